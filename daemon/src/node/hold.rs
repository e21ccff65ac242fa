//! Using an image: its layers stay mounted, its pack streams in, and the rest follows in the background.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result};
use erofs_blob::Hash;
use futures_util::future;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::layers::{Layers, MountedLayer};
use super::resolve::Resolver;
use super::starts::{StartUse, Starts};
use crate::catalog::{Catalog, Image, Layer};
use crate::fill::{Blob, Blobs, OpenPack, PackStream, Traffic};
use crate::mount::{SmallReadahead, preload};
use crate::retention::{Owner, Ownership};
use crate::task::{Owned, blocking, uncancelled};
use crate::timers::SpeedUp;

/// A start that never goes quiet gets the kernel's usual readahead back after this long.
const LONGEST_START: Duration = Duration::from_secs(60);
/// 256 MiB. A layer with this much in long runs holds a model, and keeps the usual readahead.
const MODEL_PAGES: usize = 65536;

/// Keeps some of an image's layers mounted and safe from culling.
///
/// Once it is dropped, the collector unmounts them. [`Holds::release`] waits for that, and first ends the hold's trace.
pub struct Hold {
    pub image: Arc<Image>,
    pub layers: Vec<Arc<MountedLayer>>,
    warmup: Option<Arc<Warmup>>,
    background: Vec<Owned>,
    start: Option<StartUse>,
    _ownership: Ownership,
}

/// The start of an image that has a pack, shared by all holds that begin during it.
struct Warmup {
    /// Keeps all the image's layers mounted, until the start is over or its last hold ends.
    ownership: Arc<Mutex<Option<Ownership>>>,
    over: watch::Receiver<()>,
    _task: Owned,
}

impl Drop for Warmup {
    fn drop(&mut self) {
        // The task ends only a moment later, and the sweep that follows a release must not find it as an owner.
        self.ownership.lock().take();
    }
}

impl Hold {
    pub fn blobs(&self) -> Vec<Arc<Blob>> {
        self.layers.iter().filter_map(|layer| layer.blob.clone()).collect()
    }

    /// Returns once the pack has landed and the start has gone quiet.
    pub async fn warmed(&self) {
        if let Some(warmup) = &self.warmup {
            // Nothing is ever sent: the error that the sender is gone is the signal.
            warmup.over.clone().changed().await.ok();
        }
    }
}

/// Gives out holds on images.
pub struct Holds {
    pub layers: Layers,
    pub starts: Arc<Starts>,
    catalog: Arc<Catalog>,
    resolver: Arc<Resolver>,
    traffic: Arc<Traffic>,
    /// A daemon that records a start must see every page that the start needs, so it applies no pack.
    is_recording: bool,
    warmups: Mutex<HashMap<Hash, Weak<Warmup>>>,
}

impl Holds {
    pub fn new(
        layers: Layers,
        starts: Arc<Starts>,
        catalog: Arc<Catalog>,
        resolver: Arc<Resolver>,
        traffic: Arc<Traffic>,
        is_recording: bool,
    ) -> Self {
        Self { layers, starts, catalog, resolver, traffic, is_recording, warmups: Mutex::default() }
    }

    pub fn allows_background(&self) -> bool {
        self.traffic.allows_background()
    }

    /// Lets the rest of a hold's layers arrive whenever the node is quiet, unless that is turned off.
    pub fn fill_in_background(&self, hold: &mut Hold) {
        if self.traffic.allows_background() {
            hold.background = hold.blobs().into_iter().map(|blob| Owned::spawn(blob.fill_in_background())).collect();
        }
    }

    /// Mounts the image's layers at `positions` for `owner`.
    pub async fn acquire(
        self: &Arc<Self>,
        image: &Arc<Image>,
        owner: Owner,
        positions: impl IntoIterator<Item = usize>,
    ) -> Result<Hold> {
        let positions = Vec::from_iter(positions);
        let ownership = self.catalog.own(image, owner, positions.iter().copied())?;
        let layers = positions.iter().filter_map(|&position| image.identity.layers.get(position).cloned()).collect();
        // A mount that is under way must be seen to its end even if the caller goes, or nothing would know of it.
        uncancelled(self.clone().mount(image.clone(), layers, ownership)).await
    }

    async fn mount(self: Arc<Self>, image: Arc<Image>, layers: Vec<Layer>, ownership: Ownership) -> Result<Hold> {
        let layers = match self.layers.acquire(&layers).await {
            Ok(layers) => layers,
            // An index on disk may be missing or damaged, and the registry has it.
            Err(error) => match self.resolver.repair(&image).await {
                Ok(()) => self.layers.acquire(&layers).await,
                Err(_) => Err(error),
            }
            .with_context(|| format!("cannot mount the layers of {}", image.name()))?,
        };
        self.catalog.touch(&image);
        self.resolver.reuse.list_later(&image);
        Ok(Hold { image, layers, warmup: None, background: Vec::new(), start: None, _ownership: ownership })
    }

    /// Gets ready for the image to be started: its pack, which `pack` may have begun to fetch, is applied.
    /// Without one, its C runtime and its entry point's files will come with the first miss.
    pub async fn warm_up(self: &Arc<Self>, hold: &mut Hold, pack: Option<PackStream>) -> Result<()> {
        let image = hold.image.clone();
        let notes = image.notes.lock().clone();
        let Some(descriptor) = notes.pack.filter(|_| !self.is_recording) else {
            Blob::predict(&hold.blobs(), image.runtime.get().map_or(&[], Vec::as_slice));
            if SpeedUp::StartFiles.is_on() {
                Blob::expect_start(&hold.blobs(), &image.start_files.lock().clone());
            }
            return Ok(());
        };
        let ownership = self.catalog.own(&image, Owner::Job, image.positions())?;
        let layers = self.layers.acquire(&image.identity.layers).await?;

        let mut warmups = self.warmups.lock();
        warmups.retain(|_, warmup| warmup.upgrade().is_some_and(|warmup| warmup.over.has_changed().is_ok()));
        hold.warmup = warmups.get(&image.id).and_then(Weak::upgrade);
        if hold.warmup.is_some() {
            return Ok(());
        }
        let small = |layer: &Arc<MountedLayer>| Some((layer.blob.as_ref()?.key, layer.small_readahead()?));
        let mut small_readahead: Vec<_> = layers.iter().filter_map(small).collect();
        let blobs: Vec<_> = layers.iter().filter_map(|layer| layer.blob.clone()).collect();
        let needs_registry = blobs.iter().any(|blob| !blob.has_all() && !blob.is_stored());
        let is_needed = needs_registry && notes.loaded_pack != Some(descriptor.digest);
        let targets = Vec::from_iter(blobs.iter().map(Arc::downgrade));
        let opened = is_needed.then(|| pack.unwrap_or_else(|| self.resolver.pack(&image, &descriptor)).open(blobs));
        let to_preload = self.layers.to_preload(&layers);

        let ownership = Arc::new(Mutex::new(Some(ownership)));
        let (running, over) = watch::channel(());
        let this = self.clone();
        let task_ownership = ownership.clone();
        let task = Owned::spawn(async move {
            if let Some(opened) = opened {
                let catalog = this.catalog.clone();
                let note = move || {
                    let blobs = targets.iter().filter_map(Weak::upgrade);
                    let pages = blobs.map(|blob| (blob.key, blob.cached_pages())).collect();
                    catalog.update(&image, |notes| {
                        notes.loaded_pack = Some(descriptor.digest);
                        notes.pages_with_pack = pages;
                    })
                };
                let loaded = async {
                    apply(opened.await?, &to_preload, &mut small_readahead).await?;
                    blocking(note).await
                };
                if let Err(error) = loaded.await {
                    tracing::warn!(error = format!("{error:#}"), "going on without the pack");
                }
            }
            this.traffic.settled(LONGEST_START).await;
            drop(small_readahead);
            task_ownership.lock().take();
            drop(running);
        });
        let warmup = hold.warmup.insert(Arc::new(Warmup { ownership, over, _task: task }));
        warmups.insert(hold.image.id, Arc::downgrade(warmup));
        Ok(())
    }

    /// Notes that a `container`, or whatever uses a mounted directory, is about to run from these holds. If it is known
    /// which `image` that is, its first start is traced.
    pub fn note_start(&self, holds: &mut [Hold], image: Option<&Image>, container: bool) {
        let layers = Vec::from_iter(holds.iter().flat_map(|hold| hold.layers.iter().cloned()));
        if let Some(hold) = holds.first_mut() {
            hold.start = self.starts.begin(image, &layers, container);
        }
    }

    /// Ends holds, and returns once the layers that nothing else uses are unmounted and synced.
    ///
    /// This goes on if the caller stops waiting, so that no sweep is left half done.
    pub async fn release(self: &Arc<Self>, holds: impl IntoIterator<Item = Hold>) {
        let this = self.clone();
        let holds = Vec::from_iter(holds);
        // The task fails only with the runtime.
        tokio::spawn(async move { this.end(holds).await }).await.ok();
    }

    async fn end(&self, holds: Vec<Hold>) {
        let mut tasks = Vec::new();
        for mut hold in holds {
            if let Some(start) = hold.start.take() {
                start.end().await;
            }
            self.catalog.touch(&hold.image);
            tasks.append(&mut hold.background);
        }
        future::join_all(tasks.into_iter().map(Owned::stop)).await;
        self.layers.sweep().await;
        crate::sys::trim_memory();
    }
}

/// Has the packs fetched again that had landed, but were not synced when the last daemon ended. It blocks, and should
/// run before much else is fetched.
pub fn forget_lost_packs(catalog: &Catalog, blobs: &Blobs) {
    for image in catalog.select(|image| image.notes.lock().loaded_pack.is_some()) {
        let landed = image.notes.lock().pages_with_pack.clone();
        let has_lost_pages = |layer: &Layer| {
            let had = landed.get(&layer.data_key).copied().unwrap_or_default();
            blobs.count_up_to(layer.data_key, layer.pages, had) < had
        };
        if image.data_layers().any(has_lost_pages)
            && let Err(error) = catalog.update(&image, |notes| notes.loaded_pack = None)
        {
            tracing::warn!(error = format!("{error:#}"), "the next start of {} goes without its pack", image.name());
        }
    }
}

/// Writes a pack into its layers, and reads it into the page cache of those `to_preload`.
async fn apply(
    pack: OpenPack,
    to_preload: &[preload::Layer],
    readahead: &mut Vec<(Hash, Arc<SmallReadahead>)>,
) -> Result<()> {
    // A file keeps the readahead that it was opened with, and a long run must not be mapped in small steps.
    readahead.retain(|&(blob, _)| pack.listed_pages(blob) < MODEL_PAGES);
    let started = Some(to_preload)
        .filter(|layers| !layers.is_empty() && SpeedUp::Preloader.is_on())
        .and_then(|layers| preload::start(layers).ok());
    let Some((feed, preloader)) = started else { return pack.apply(|_| ()).await };
    let without_long_runs =
        readahead.iter().filter(|&&(blob, _)| pack.listed_pages(blob) == 0 && SpeedUp::OnePageReadahead.is_on());
    let minimal = Vec::from_iter(without_long_runs.map(|(_, small)| small.minimize()));
    let preloaded = async {
        // Without the preloader a start is only slower.
        tokio::time::timeout(LONGEST_START, preloader).await.ok();
        drop(minimal);
    };
    future::join(pack.apply(move |run| feed.push(run)), preloaded).await.0
}
