//! The layers' EROFS mounts. Each is shared by all that contain the layer, and lasts while an owner needs it mounted.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use anyhow::{Result, ensure};
use erofs_blob::Hash;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::budget::Budget;
use crate::catalog::{Catalog, Layer};
use crate::fill::Blob;
use crate::frontend::{Frontend, Kind, Mountable};
use crate::mount::{self, Erofs, SmallReadahead, Step, helper, preload, table, unmount};
use crate::retention::plan;
use crate::root::{Dir, Root};
use crate::task::blocking;

const PARALLEL_PREPARATIONS: usize = 8;
/// A preloader holds the trees of all its layers. This is the metadata of about 400,000 files.
const PRELOADED_METADATA: u64 = 32 << 20;

pub struct MountedLayer {
    pub key: Hash,
    pub path: PathBuf,
    pub blob: Option<Arc<Blob>>,
    /// The name of the mount's readahead setting.
    readahead: Mutex<Option<String>>,
    small_readahead: Mutex<Weak<SmallReadahead>>,
    /// Whether something may have run from this mount, and left pages in its page cache.
    pub was_used: AtomicBool,
}

impl MountedLayer {
    fn new(key: Hash, path: PathBuf, blob: Option<Arc<Blob>>, was_used: bool) -> Self {
        Self {
            key,
            path,
            blob,
            readahead: Mutex::default(),
            small_readahead: Mutex::default(),
            was_used: was_used.into(),
        }
    }

    pub fn is_fully_cached(&self) -> bool {
        self.blob.as_ref().is_none_or(|blob| blob.has_all())
    }

    /// For a child process that opens its files, if any has contents.
    pub fn describe(&self, root: &Root) -> Option<preload::Layer> {
        let (blob, metadata) = (self.blob.as_ref()?, root.entry(Dir::Metadata, self.key));
        Some(preload::Layer { mountpoint: self.path.clone(), metadata, blob: blob.key, pages: blob.pages })
    }

    /// Makes the kernel's readahead small while the result lives. All starts on the layer share one.
    pub fn small_readahead(&self) -> Option<Arc<SmallReadahead>> {
        let setting = self.readahead.lock().clone()?;
        if self.is_fully_cached() {
            return None;
        }
        let mut shared = self.small_readahead.lock();
        let small = shared.upgrade().unwrap_or_else(|| SmallReadahead::new(&self.path, &setting).into());
        *shared = Arc::downgrade(&small);
        Some(small)
    }
}

pub struct Layers {
    root: Root,
    catalog: Arc<Catalog>,
    frontend: Arc<dyn Frontend>,
    mounted: tokio::sync::Mutex<HashMap<Hash, Arc<MountedLayer>>>,
    /// Held during a sweep, so that one which finds nothing left to unmount still returns only when that is done.
    sweeping: tokio::sync::Mutex<()>,
    /// The daemon is stopping, and has decided whether the kernel's descriptor is kept.
    is_closed: AtomicBool,
    /// The layers whose mounts could not be taken over.
    lost: Vec<Hash>,
}

impl Layers {
    /// Takes over the mounts of an earlier process. Those that can no longer be served are detached, so that nothing
    /// new uses them, and reported as lost.
    pub async fn adopt(root: Root, catalog: Arc<Catalog>, frontend: Arc<dyn Frontend>, resumed: bool) -> Result<Self> {
        let mounts = table::read()?;
        let blobs = frontend.blobs();
        let mut mounted = HashMap::new();
        let mut lost = Vec::new();
        let mut unusable = Vec::new();
        let cached: Vec<Hash> = blobs.list()?.into_iter().map(|(key, _)| key).collect();
        for name in root.list(Dir::Layers)? {
            let path = root.entry(Dir::Layers, &name);
            let (Ok(key), Some(mount)) = (name.parse::<Hash>(), mounts.iter().rfind(|mount| mount.target == path))
            else {
                std::fs::remove_dir(&path).ok();
                continue;
            };
            SmallReadahead::restore(&path);
            let Some(layer) = catalog.layer(key) else {
                unusable.push(path);
                continue;
            };
            let has_file = layer.pages == 0 || cached.contains(&layer.data_key) || frontend.kind() == Kind::Fscache;
            let blob = if layer.pages > 0 && has_file { blobs.get(layer.data_key).await.ok() } else { None };
            if resumed && (blob.is_some() || layer.pages == 0) {
                let layer = MountedLayer::new(key, path, blob, true);
                watch_completion(&frontend, &layer, mount.options.split(',').any(|option| option == "directio"));
                mounted.insert(key, Arc::new(layer));
            } else {
                // On fanotify this marks the file again, so that whoever still uses the old mount reads no further zeros.
                frontend
                    .prepare(&Mountable {
                        metadata_key: key,
                        metadata: &root.entry(Dir::Metadata, key),
                        blob: blob.as_ref(),
                    })
                    .ok();
                unusable.push(path);
                lost.push(key);
            }
        }
        // What stays mounted here is tried again before its layer is next used.
        if let Err(error) = unmount::remove(unusable).await {
            tracing::warn!(error = format!("{error:#}"), "cannot unmount a layer");
        }
        // These readahead notes are of mounts that a reboot ended. The settings that they name may now be other mounts'.
        for note in root.list(Dir::Layers)?.into_iter().filter(|name| name.contains('.')) {
            std::fs::remove_file(root.entry(Dir::Layers, note)).ok();
        }
        let layers = Self {
            root,
            catalog,
            frontend,
            mounted: mounted.into(),
            sweeping: Default::default(),
            is_closed: false.into(),
            lost,
        };
        if !layers.lost.is_empty() {
            tracing::error!(
                images = ?layers.lost_images(),
                "THE KERNEL'S DESCRIPTOR OR A CACHE FILE WAS LOST WHILE THESE IMAGES WERE MOUNTED. Programs that were \
                 running from them may have read errors or, on fanotify, ZEROS IN PLACE OF DATA: restart them. New \
                 users get fresh mounts."
            );
        }
        Ok(layers)
    }

    pub fn lost_count(&self) -> usize {
        self.lost.len()
    }

    /// The names of the images that have a lost layer.
    pub fn lost_images(&self) -> Vec<String> {
        let images = self.catalog.select(|image| self.lost.iter().any(|&key| image.has(key)));
        images.iter().map(|image| image.name()).collect()
    }

    /// Mounts those of `layers` that are not mounted. It needs no network. The caller must own them already.
    pub async fn acquire(&self, layers: &[Layer]) -> Result<Vec<Arc<MountedLayer>>> {
        self.frontend.health().check()?;
        let mut mounted = self.mounted.lock().await;
        // Someone may have unmounted a layer. overlayfs would take its empty directory for the layer, with no error.
        let is_mounted =
            |layer: &Layer| mounted.get(&layer.metadata_key).is_some_and(|known| mount::is_erofs(&known.path));
        let new = crate::unique::without_repeats(layers.iter().map(|layer| (layer.metadata_key, layer)));
        let new: Vec<_> = new.into_iter().filter(|layer| !is_mounted(layer)).collect();
        if !new.is_empty() {
            for (layer, readahead) in self.mount(&new).await? {
                *mounted.entry(layer.key).or_insert(layer.into()).readahead.lock() = readahead;
            }
        }
        Ok(layers.iter().filter_map(|layer| mounted.get(&layer.metadata_key).cloned()).collect())
    }

    /// Mounts all of these layers or none. Each comes with the name of its readahead setting.
    async fn mount(&self, layers: &[&Layer]) -> Result<Vec<(MountedLayer, Option<String>)>> {
        ensure!(!self.is_closed.load(SeqCst), "lazulid is stopping, so try again");
        let paths = Vec::from_iter(layers.iter().map(|layer| self.root.entry(Dir::Layers, layer.metadata_key)));
        // An earlier process's helper may have finished a mount after that process died.
        unmount::remove(paths.clone()).await?;
        let memory = Budget::for_decoding();
        let preparations = Vec::from_iter(layers.iter().map(|layer| self.prepare(layer, &memory)));
        let (new, ways): (Vec<_>, Vec<_>) =
            stream::iter(preparations).buffered(PARALLEL_PREPARATIONS).try_collect().await?;
        let are_direct = Vec::from_iter(ways.iter().map(|erofs| matches!(erofs, Erofs::Files { complete: true, .. })));
        let steps = ways.into_iter().zip(paths.clone()).map(|(erofs, target)| Step::Erofs { erofs, target });
        let settings = match helper::run(steps.collect()).await {
            Ok(settings) => settings,
            Err(error) => return unmount::remove(paths).await.and(Err(error)),
        };
        for (layer, is_direct) in new.iter().zip(are_direct) {
            watch_completion(&self.frontend, layer, is_direct);
        }
        Ok(new.into_iter().zip(settings).collect())
    }

    async fn prepare(&self, layer: &Layer, memory: &Budget) -> Result<(MountedLayer, Erofs)> {
        let _memory = memory.reserve(self.catalog.metadata_work(layer)).await?;
        let blob = if layer.pages > 0 { Some(self.frontend.blobs().get(layer.data_key).await?) } else { None };
        blob.iter().for_each(Blob::start_search);
        let frontend = self.frontend.clone();
        let catalog = self.catalog.clone();
        let layer = layer.clone();
        let path = self.root.entry(Dir::Layers, layer.metadata_key);
        blocking(move || {
            let (key, metadata) = (layer.metadata_key, catalog.metadata(&layer)?);
            let erofs = frontend.prepare(&Mountable { metadata_key: key, metadata: &metadata, blob: blob.as_ref() })?;
            Ok((MountedLayer::new(key, path, blob, false), erofs))
        })
        .await
    }

    /// Whether the kernel serves an incomplete layer's cached pages by itself.
    pub fn hides_hits(&self) -> bool {
        self.frontend.kind() == Kind::Fscache
    }

    /// Those of `layers` whose cached pages are worth reading ahead of a container.
    pub fn to_preload(&self, layers: &[Arc<MountedLayer>]) -> Vec<preload::Layer> {
        let lazy = layers.iter().filter(|layer| !self.hides_hits() && !layer.is_fully_cached());
        let mut room = PRELOADED_METADATA;
        let fits = |layer: &preload::Layer| {
            let left = layer.metadata.metadata().ok().and_then(|file| room.checked_sub(file.len()));
            room = left.unwrap_or(room);
            left.is_some()
        };
        lazy.filter_map(|layer| layer.describe(&self.root)).filter(fits).collect()
    }

    /// Unmounts the layers that no owner needs mounted, and syncs their blobs.
    pub async fn sweep(&self) {
        let _sweeping = self.sweeping.lock().await;
        let mut mounted = self.mounted.lock().await;
        let idle = plan::unmount(mounted.keys().copied(), &self.catalog.owners.entries());
        let idle: Vec<_> = idle.iter().filter_map(|key| mounted.remove(key)).collect();
        if idle.is_empty() {
            return;
        }
        let paths: Vec<_> = idle.iter().map(|layer| layer.path.clone()).collect();
        paths.iter().for_each(|path| SmallReadahead::restore(path));
        let detached = unmount::remove(paths).await;
        drop(mounted);
        match detached {
            Ok(detached) => detached.torn_down().await,
            Err(error) => tracing::warn!(error = format!("{error:#}"), "cannot unmount a layer"),
        }
        for blob in idle.iter().filter_map(|layer| layer.blob.as_ref()) {
            blob.flush().await;
        }
        drop(idle);
        crate::sys::trim_memory();
    }

    /// Mounts nothing from now on. A later mount could outlive the kernel's descriptor, and on fanotify give zeros.
    pub fn close(&self) {
        self.is_closed.store(true, SeqCst);
    }

    pub async fn keys(&self) -> Vec<Hash> {
        self.mounted.lock().await.keys().copied().collect()
    }
}

/// Tells the frontend when the layer is complete. The task holds neither the blob nor the frontend meanwhile.
///
/// On fanotify, the mount reads past the cache file's page cache from then on, unless it `is_direct` already.
fn watch_completion(frontend: &Arc<dyn Frontend>, layer: &MountedLayer, is_direct: bool) {
    let Some(blob) = &layer.blob else { return };
    let completed = blob.completed();
    let key = blob.key;
    let remount = (frontend.kind() == Kind::Fanotify && !is_direct).then(|| layer.path.clone());
    let frontend = Arc::downgrade(frontend);
    tokio::spawn(async move {
        if !completed.await {
            return;
        }
        if let Some(target) = remount
            && let Err(error) = helper::run(vec![Step::ReadDirectly { target }]).await
        {
            tracing::debug!(%error, "a complete layer stays in the page cache twice");
        }
        if let Some(frontend) = frontend.upgrade() {
            tokio::task::spawn_blocking(move || frontend.on_complete(key));
        }
    });
}
