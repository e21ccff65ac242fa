//! Every way to get a blob's pages, and which of them is in use.
//!
//! Pages are checked against the blob's own hashes, so they may come from anywhere. A read fails only when all
//! sources have. `finder` lists the registries in order of preference. Before any of them comes containerd's content
//! store, which can gain or lose a layer at any time, and so is asked before each fetch.

mod finder;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use erofs_blob::{Hash, Table};
use lazuli_registry::manifest::Descriptor;
use lazuli_registry::{Backoff, Digest, Remote};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use self::finder::SourceFinder;
use super::link::Link;
use crate::task::blocking;

const BACKOFF: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));
/// Wrong bytes this many times in a row are no accident of the network, so waiting for the deadline is pointless.
const MAX_CORRUPT_FETCHES: usize = 4;
/// The urgent fetches that a blob may make even while other blobs' stalled ones have taken all the shared slots.
const RESERVED_FETCHES: usize = 2;

/// One way to get a blob's pages.
pub struct Source {
    pub table: Arc<Table>,
    pub origin: Origin,
    pub link: Arc<Link>,
}

pub enum Origin {
    /// Ranges of the layer that the table describes.
    Ranges { layer: Remote, windows: Option<Windows> },
    /// A layer with the table's diff ID, read from its start. That needs neither ranges nor windows.
    Stream { layer: Remote, digest: Digest, size: u64 },
    /// The whole layer, for the self-test.
    Memory(Bytes),
}

/// A layer's windows, and the repositories that may have them.
pub struct Windows {
    pub blob: Descriptor,
    pub remotes: Vec<Remote>,
    /// The position of the repository that had them last.
    pub preferred: AtomicUsize,
}

impl Source {
    pub fn is_unhealthy(&self) -> bool {
        matches!(&self.origin, Origin::Ranges { layer, .. } | Origin::Stream { layer, .. } if layer.is_unhealthy())
    }

    fn is_stream(&self) -> bool {
        matches!(self.origin, Origin::Stream { .. })
    }
}

/// Why a fetch failed.
#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    /// The cache could not take the pages. Another source would do no better.
    Local,
    /// The registry lacks the blob, or refuses it.
    Refused,
    Corrupt,
    Unavailable,
}

/// The sources of one blob.
pub struct Sources {
    key: Hash,
    finder: Arc<SourceFinder>,
    state: Mutex<State>,
    /// Fetches that have failed since one last brought pages.
    failures: AtomicUsize,
    /// Held by the one fetch that downloads the whole layer.
    pub whole_layer: tokio::sync::Mutex<()>,
    /// Held by the one fetch that takes the whole layer from the content store. It must not wait for a download.
    pub stored_layer: tokio::sync::Mutex<()>,
    pub reserved_slots: Semaphore,
}

struct State {
    current: Arc<Source>,
    /// How many sources have been given up. They are tried in a circle.
    turn: usize,
    count: usize,
    ranges: Ranges,
    /// The files of the content store that have turned out not to hold the layer.
    rejected: Vec<PathBuf>,
}

/// What is known of why ranges failed. A passing outage must not turn a small read into a download of the whole layer.
#[derive(Clone, Copy, PartialEq)]
enum Ranges {
    NoDoubt,
    MayWorkAgain,
    /// They are being tried once more, now that a registry is known to answer.
    Retrying,
}

impl Sources {
    pub fn new(key: Hash, first: Source, finder: Arc<SourceFinder>) -> Self {
        // A first source that is a stream was chosen only because the hosts of the ranges had just failed.
        let ranges = if first.is_stream() { Ranges::MayWorkAgain } else { Ranges::NoDoubt };
        let state = State { current: first.into(), turn: 0, count: 1, ranges, rejected: Vec::new() };
        Self {
            key,
            finder,
            state: state.into(),
            failures: 0.into(),
            whole_layer: Default::default(),
            stored_layer: Default::default(),
            reserved_slots: Semaphore::new(RESERVED_FETCHES),
        }
    }

    pub fn current(&self) -> Arc<Source> {
        self.state.lock().current.clone()
    }

    /// A file of the content store that may hold the layer.
    pub fn stored(&self) -> Option<PathBuf> {
        let files = self.finder.stored(&self.current().table);
        let state = self.state.lock();
        files.into_iter().find(|file| !state.rejected.contains(file))
    }

    pub fn reject(&self, stored: PathBuf) {
        self.state.lock().rejected.push(stored);
    }

    /// Whether a fetch has failed since one last brought pages.
    pub fn is_failing(&self) -> bool {
        self.failures.load(Relaxed) > 0
    }

    /// After how many corrupt fetches a reader gives up. Each source gets its chance before that.
    pub fn corrupt_limit(&self) -> usize {
        MAX_CORRUPT_FETCHES.max(3 * self.state.lock().count)
    }

    pub fn note_success(&self) {
        if self.failures.swap(0, Relaxed) > 0 {
            self.state.lock().ranges = Ranges::NoDoubt;
        }
    }

    /// Called when a stream's registry has answered. Tells whether to go on; if not, ranges are in use again.
    pub async fn confirm_stream(&self, stream: &Arc<Source>) -> bool {
        let turn = {
            let mut state = self.state.lock();
            if state.ranges != Ranges::MayWorkAgain {
                return true;
            }
            state.ranges = Ranges::Retrying;
            state.turn.next_multiple_of(state.count)
        };
        self.switch(stream, turn).await;
        false
    }

    /// Turns to the next source after a failed fetch, unless another fetch has done so. Returns after a backoff.
    pub async fn fail_over(&self, failed: &Arc<Source>, fault: Fault) {
        let failures = self.failures.fetch_add(1, Relaxed);
        let (turn, count) = {
            let mut state = self.state.lock();
            let may_pass = matches!(fault, Fault::Unavailable | Fault::Corrupt);
            state.ranges = match (state.ranges, failed.is_stream()) {
                (Ranges::NoDoubt, false) if may_pass => Ranges::MayWorkAgain,
                // A refusal of the whole layer is not about ranges. A new login would cure both.
                (Ranges::NoDoubt, true) if fault == Fault::Refused => Ranges::MayWorkAgain,
                (Ranges::Retrying, true) if may_pass => Ranges::NoDoubt,
                (known, _) => known,
            };
            (state.turn, state.count)
        };
        if fault != Fault::Local {
            self.switch(failed, turn + 1).await;
        }
        // The pause grows fourfold with each round through all sources, so a few dead ones delay a live one only a little.
        let rounds = u32::try_from(failures / count).unwrap_or(u32::MAX);
        tokio::time::sleep(BACKOFF.with_jitter(rounds.saturating_mul(2))).await;
    }

    async fn switch(&self, from: &Arc<Source>, turn: usize) {
        if !Arc::ptr_eq(from, &self.current()) {
            return;
        }
        let (finder, key) = (self.finder.clone(), self.key);
        let Ok(found) = blocking(move || finder.find(key, turn)).await else { return };
        let mut state = self.state.lock();
        if Arc::ptr_eq(from, &state.current) {
            (state.current, state.turn, state.count) = (found.source.into(), found.turn, found.count);
        }
    }
}
