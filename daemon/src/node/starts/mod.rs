//! The trace of each image's first start on this node, from which `lazuli record --from-node` makes a pack.
//!
//! [`Starts`] has the starts that are being traced, by manifest. Each is a `Start`, which collects the pages that are read
//! until the start goes quiet or its last hold ends. `stored` is the trace's file. It is written every second, so a
//! successor can go on with it.

mod start;
mod stored;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::SystemTime;

use anyhow::{Context, Result};
use erofs_blob::pack::Run;
use lazuli_registry::Digest;
use parking_lot::{Mutex, MutexGuard};

use self::start::Start;
pub use self::start::StartUse;
use self::stored::{Head, Stored};
use super::layers::MountedLayer;
use super::runtime;
use crate::api::StartInfo;
use crate::catalog::Image;
use crate::fill::Traces;
use crate::root::{Dir, Root};
use crate::task::blocking;

/// Further images that start meanwhile are traced at a later start.
const MAX_OPEN: usize = 32;

pub struct Starts {
    root: Root,
    traces: Arc<Traces>,
    is_enabled: bool,
    /// Whether the kernel serves cached pages without asking, as it does on fscache.
    hides_hits: AtomicBool,
    /// What an earlier process left mounted has started long ago.
    is_adopting: AtomicBool,
    /// By manifest.
    open: Mutex<HashMap<Digest, Arc<Start>>>,
}

impl Starts {
    pub fn new(root: Root, traces: Arc<Traces>, is_enabled: bool) -> Self {
        Self { root, traces, is_enabled, hides_hits: false.into(), is_adopting: true.into(), open: Mutex::default() }
    }

    /// Goes on with the starts that an earlier process was tracing.
    pub fn resume(self: &Arc<Self>) -> Result<()> {
        for image in self.root.list(Dir::Traces)?.into_iter().filter_map(|hex| format!("sha256:{hex}").parse().ok()) {
            let is_unfinished = Head::read(&self.root, image).is_some_and(|head| !head.info.finished);
            let Some(mut stored) = is_unfinished.then(|| Stored::read(&self.root, image)).flatten() else { continue };
            if self.is_enabled && stored.head.began.elapsed().is_ok_and(|age| age < start::LONGEST) {
                self.open.lock().insert(image, self.follow(image, stored));
            } else {
                stored.head.info.finished = true;
                stored.write(&self.root, image).ok();
            }
        }
        Ok(())
    }

    /// Starts are resumed before the frontend is chosen, so this comes later.
    pub fn set_hides_hits(&self, hides_hits: bool) {
        self.hides_hits.store(hides_hits, SeqCst);
    }

    pub fn end_adoption(&self) {
        self.is_adopting.store(false, SeqCst);
    }

    /// Notes that something is about to run from `layers`. If that is the first start of `image`, it is traced.
    pub fn begin(
        self: &Arc<Self>,
        image: Option<&Image>,
        layers: &[Arc<MountedLayer>],
        container: bool,
    ) -> Option<StartUse> {
        let layers = Vec::from_iter(layers.iter().map(|layer| (layer, layer.was_used.swap(true, SeqCst))));
        let image = image?;
        if !self.is_enabled {
            return None;
        }
        let mut open = self.open_starts();
        let manifest = image.identity.manifest;
        // A container says more than a directory in which somebody has looked around.
        let will_do = |head: Head| head.info.container || !container;
        let is_new = || !self.is_adopting.load(SeqCst) && !Head::read(&self.root, manifest).is_some_and(will_do);
        let is_superseded = open.get(&manifest).is_some_and(|start| container && !start.is_container());
        if is_superseded || !open.contains_key(&manifest) && open.len() < MAX_OPEN && is_new() {
            let blobs = image.data_layers().map(|layer| layer.data_key).collect();
            let head = Head {
                info: StartInfo { container, ..StartInfo::default() },
                began: SystemTime::now(),
                blobs,
                own_blobs: Vec::new(),
            };
            let stored = Stored { head, runs: Vec::new(), runtime: image.runtime.get().cloned().unwrap_or_default() };
            open.insert(manifest, self.follow(manifest, stored)).inspect(|old| old.abandon());
        }
        let start = open.get(&manifest)?.clone();
        drop(open);
        start.add_layers(&layers, image.notes.lock().pack.is_some(), self.hides_hits.load(SeqCst));
        Some(start.used())
    }

    /// The starts that are being traced. This is also where those that are over leave the list.
    fn open_starts(&self) -> MutexGuard<'_, HashMap<Digest, Arc<Start>>> {
        let mut open = self.open.lock();
        open.retain(|_, start| !start.is_over());
        open
    }

    fn follow(self: &Arc<Self>, image: Digest, stored: Stored) -> Arc<Start> {
        let start = Arc::new(Start::new(self.root.clone(), image, &self.traces, stored));
        let this = self.clone();
        let followed = start.clone();
        tokio::spawn(async move {
            followed.follow().await;
            drop(this.open_starts());
        });
        start
    }

    /// An image's first start, or as much as there is of it yet. It blocks.
    pub fn info(&self, image: Digest) -> Option<StartInfo> {
        let open = self.open_starts().get(&image).cloned();
        open.and_then(|start| start.info()).or_else(|| Some(Head::read(&self.root, image)?.info))
    }

    /// What an image's first start has read, or has read so far.
    pub async fn runs(&self, image: Digest) -> Result<Vec<Run>> {
        let (start, root) = (self.open.lock().get(&image).cloned(), self.root.clone());
        if let Some(start) = start {
            start.scan().await;
            start.save(false).await;
        }
        let Stored { runs, runtime, .. } = blocking(move || read(&root, image)).await?;
        Ok(runtime::with_files(runs, runtime))
    }

    /// Notes that the image's pack now has the trace, which ends here if it had not.
    pub async fn note_published(&self, image: Digest) -> Result<()> {
        let (start, root) = (self.open.lock().remove(&image), self.root.clone());
        if let Some(start) = start {
            start.finish().await;
        }
        blocking(move || {
            let mut stored = read(&root, image)?;
            stored.head.info.published = true;
            stored.write(&root, image)
        })
        .await
    }

    /// Writes the traces that are being taken.
    pub async fn flush(&self) {
        let open = Vec::from_iter(self.open.lock().values().cloned());
        for start in open {
            start.save(false).await;
        }
    }
}

fn read(root: &Root, image: Digest) -> Result<Stored> {
    Stored::read(root, image).with_context(|| {
        format!("this node has no trace of {image}; hint: run a container of it here first, with `trace_starts` on")
    })
}
