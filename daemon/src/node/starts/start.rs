//! One start that is being traced.
//!
//! The kernel's requests give the order. They leave out what fscache or a complete layer serves without the daemon, and
//! what another container had read already. The page cache of the layers' mounts has those.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use erofs_blob::Hash;
use erofs_blob::pack::Run;
use lazuli_registry::Digest;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::stored::{Head, Stored};
use crate::api::StartInfo;
use crate::fill::{Trace, Traces};
use crate::mount::resident;
use crate::node::layers::MountedLayer;
use crate::root::Root;
use crate::task::{Participant, Participants, blocking};
use crate::timers::TIMERS;

/// A start that never goes quiet is over after this long.
pub const LONGEST: Duration = Duration::from_secs(60);
/// A container starts at once, but somebody may take their time with a directory that they have mounted.
const MOUNT_PATIENCE: Duration = Duration::from_secs(600);
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
const SCAN_TIMEOUT: Duration = Duration::from_secs(20);
/// About 10 MB of memory, and 2 MB on the disk.
const MAX_RUNS: usize = 100_000;
/// Ignore shorter traces: the runtime reads `/etc/passwd` even if the container never starts.
const MIN_PAGES: usize = 16;
/// 64 MiB. If other containers have read more than this of a layer, or than half of it, that says little of this start.
const SHARED_PAGES: usize = 16384;

pub struct Start {
    root: Root,
    image: Digest,
    /// As it was before this process traced it.
    head: Head,
    runtime: Vec<Run>,
    trace: Arc<Trace>,
    layers: Mutex<Vec<Layer>>,
    /// The holds that keep its layers mounted.
    holds: Participants,
    /// What is on the disk. Held while the page cache is scanned, and while the trace is written.
    saved: tokio::sync::Mutex<Option<Head>>,
    is_over: watch::Sender<bool>,
}

/// A hold's part in a start. It does not keep the trace going.
pub struct StartUse {
    start: Weak<Start>,
    hold: Participant,
}

impl StartUse {
    /// The start is over with its last hold. The page cache goes with the mounts, so that looks at it first.
    pub async fn end(self) {
        drop(self.hold);
        let is_unused = |start: &Arc<Start>| start.holds.is_empty();
        let Some(start) = self.start.upgrade().filter(is_unused) else { return };
        start.scan().await;
        if is_unused(&start) {
            start.finish().await;
        }
    }
}

struct Layer {
    mount: Weak<MountedLayer>,
    blob: Hash,
    reads: Reads,
}

/// Where the start's reads of a layer show.
#[derive(Clone, Copy, PartialEq)]
enum Reads {
    /// As requests, until the layer is complete.
    Requests,
    PageCache,
    /// There too, but among those of other containers.
    SharedPageCache,
}

impl Start {
    /// Goes on from what is `stored`.
    pub fn new(root: Root, image: Digest, traces: &Traces, Stored { head, runs, runtime }: Stored) -> Self {
        let trace = traces.open(Some(head.blobs.clone()), MAX_RUNS);
        for Run { blob, pages } in runs {
            trace.log().push(blob, &pages);
        }
        Self {
            root,
            image,
            head,
            runtime,
            trace,
            layers: Mutex::default(),
            holds: Participants::default(),
            saved: None.into(),
            is_over: watch::Sender::new(false),
        }
    }

    /// Notes the mounts that it runs from, each with whether something else has run from it.
    pub fn add_layers(&self, mounts: &[(&Arc<MountedLayer>, bool)], has_pack: bool, hides_hits: bool) {
        let mut layers = self.layers.lock();
        layers.retain(|layer| layer.mount.strong_count() > 0);
        for &(mount, is_shared) in mounts {
            let Some(blob) = mount.blob.as_ref().filter(|blob| self.head.blobs.contains(&blob.key)) else { continue };
            if layers.iter().any(|layer| layer.mount.as_ptr() == Arc::as_ptr(mount)) {
                continue;
            }
            let reads = match (is_shared, has_pack) {
                // Some of its requests have gone to an earlier process.
                (true, _) if self.head.own_blobs.contains(&blob.key) => Reads::PageCache,
                // Others' reads would only pad a recording that exists.
                (true, true) => continue,
                (true, false) => Reads::SharedPageCache,
                (false, _) if hides_hits => Reads::PageCache,
                (false, _) => Reads::Requests,
            };
            layers.push(Layer { mount: Arc::downgrade(mount), blob: blob.key, reads });
        }
    }

    pub fn is_container(&self) -> bool {
        self.head.info.container
    }

    pub fn is_over(&self) -> bool {
        *self.is_over.borrow()
    }

    /// Stores the trace for good, if there was a start.
    pub async fn finish(&self) {
        self.save(true).await;
        self.abandon();
    }

    /// Stops tracing, and stores no more.
    pub fn abandon(&self) {
        self.is_over.send_replace(true);
        let layers = std::mem::take(&mut *self.layers.lock());
        // A container that was only created may start later.
        if self.trace.log().pages < MIN_PAGES {
            let own = layers.iter().filter(|layer| layer.reads != Reads::SharedPageCache);
            own.filter_map(|layer| layer.mount.upgrade()).for_each(|mount| mount.was_used.store(false, SeqCst));
        }
    }

    /// Returns when the start is over, and its trace is stored.
    pub async fn follow(&self) {
        let mut is_over = self.is_over.subscribe();
        tokio::select! {
            _ = is_over.wait_for(|&is_over| is_over) => {}
            () = self.trace_to_the_end() => {}
        }
    }

    async fn trace_to_the_end(&self) {
        let patience = if self.head.info.container { TIMERS.trace_quiet } else { MOUNT_PATIENCE };
        loop {
            let grown = self.trace.grown.notified();
            if self.trace.log().pages >= MIN_PAGES || timeout(patience, grown).await.is_err() {
                break;
            }
        }
        let began = Instant::now();
        let goes_on = || began.elapsed() < LONGEST && self.trace.log().grown_at.elapsed() < TIMERS.trace_quiet;
        loop {
            while goes_on() {
                sleep(SAVE_INTERVAL).await;
                self.save(false).await;
            }
            // It may only have seemed quiet.
            self.scan().await;
            if !goes_on() {
                break;
            }
        }
        self.finish().await;
    }

    pub fn used(self: &Arc<Self>) -> StartUse {
        StartUse { start: Arc::downgrade(self), hold: self.holds.join() }
    }

    /// Adds the reads that were no requests.
    pub async fn scan(&self) {
        let _turn = self.saved.lock().await;
        let mut hidden = Vec::from_iter(self.layers.lock().iter().filter_map(|layer| {
            let mount =
                layer.mount.upgrade().filter(|mount| layer.reads != Reads::Requests || mount.is_fully_cached())?;
            Some((mount.describe(&self.root)?, layer.reads == Reads::SharedPageCache))
        }));
        hidden.sort_by_key(|&(_, is_shared)| is_shared);
        let scan = async {
            let mut outcome = Ok(());
            for (layer, is_shared) in hidden {
                // What others have read is no sign that this image has started.
                if is_shared && self.trace.log().pages < MIN_PAGES {
                    break;
                }
                let Ok(found) = resident::pages(&layer).await.map_err(|error| outcome = Err(error)) else { continue };
                let mut log = self.trace.log();
                let unseen: usize = found.iter().map(|pages| log.count_unseen(layer.blob, pages)).sum();
                if !is_shared || unseen <= SHARED_PAGES.min(layer.pages as usize / 2) {
                    log.insert(layer.blob, &found);
                }
            }
            outcome
        };
        if let Err(error) = timeout(SCAN_TIMEOUT, scan).await.unwrap_or_else(|late| Err(late.into())) {
            tracing::warn!(image = %self.image, error = format!("{error:#}"), "a trace may lack some pages");
        }
    }

    /// `None` until it has read enough to be a start.
    pub fn info(&self) -> Option<StartInfo> {
        let (log, earlier) = (self.trace.log(), &self.head.info);
        let (misses, waited_seconds) =
            (earlier.misses + log.misses, earlier.waited_seconds + log.waited().as_secs_f64());
        (log.pages >= MIN_PAGES).then(|| StartInfo { pages: log.pages, misses, waited_seconds, ..earlier.clone() })
    }

    /// Writes the trace if it has changed.
    pub async fn save(&self, finished: bool) {
        let mut saved = self.saved.lock().await;
        let Some(info) = self.info().filter(|_| !self.is_over()) else { return };
        let mut head = Head { info: StartInfo { finished, ..info }, ..self.head.clone() };
        let is_own =
            |layer: &&Layer| layer.reads != Reads::SharedPageCache && !self.head.own_blobs.contains(&layer.blob);
        head.own_blobs.extend(self.layers.lock().iter().filter(is_own).map(|layer| layer.blob));
        if saved.as_ref().is_some_and(|saved| *saved == head || saved.info.finished) {
            return;
        }
        let runs = self.trace.log().runs.clone();
        *saved = Some(head.clone());
        let (stored, root, image) =
            (Stored { head, runs, runtime: self.runtime.clone() }, self.root.clone(), self.image);
        if let Err(error) = blocking(move || stored.write(&root, image)).await {
            tracing::warn!(error = format!("{error:#}"), "cannot keep a trace");
        }
    }
}
