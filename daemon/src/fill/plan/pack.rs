//! Whether a reader should wait for a pack that will bring its pages.

use std::time::{Duration, Instant};

use rangemap::RangeMap;

/// A pack that brings nothing for this long, plus a few round trips, is not waited for.
const STALL: Duration = Duration::from_millis(300);
/// Without the pack's end, a start on large pages would make a request for nearly each of its reads.
const LARGE_PAGE_PATIENCE: Duration = Duration::from_secs(10);
/// A pack's speed is not judged by fewer pages than this, since they arrive in blocks.
const SAMPLE_PAGES: u64 = 256;

/// How far a pack has come.
#[derive(Clone, Copy)]
pub struct Progress {
    pub started: Instant,
    pub advanced: Instant,
    pub pages: u64,
    /// The pages after these are spare.
    pub recorded_pages: u64,
    /// On a kernel with large pages, nearly every read needs some of the spare pages up to here. Otherwise it is 0.
    pub aligned_pages: u64,
}

impl Progress {
    pub fn new(now: Instant) -> Self {
        Self { started: now, advanced: now, pages: 0, recorded_pages: 0, aligned_pages: 0 }
    }
}

/// For each run of one blob's pages in a pack, how many pages of the whole pack have arrived once that run has.
pub type Positions = RangeMap<u32, u64>;

/// A pack that is arriving.
pub struct Incoming<'a> {
    pub progress: Progress,
    /// `None` until the pack's list of runs has arrived.
    pub positions: Option<&'a Positions>,
}

impl Incoming<'_> {
    /// If a reader should wait for the pack to bring `page`, the end of the pages for which that holds. A request of
    /// the reader's own would take the time `own`, but would also slow the pack, so the pack may take longer.
    pub fn worth_waiting(&self, page: u32, waiting_since: Instant, own: Duration, now: Instant) -> Option<u32> {
        let Progress { started, advanced, pages: arrived, recorded_pages, aligned_pages } = self.progress;
        if now - advanced.max(waiting_since) > STALL + 2 * own {
            return None;
        }
        let Some(positions) = self.positions else { return Some(u32::MAX) };
        let (run, &position) = positions.get_key_value(&page)?;
        let seconds_per_page = (advanced - started).as_secs_f64() / arrived.max(SAMPLE_PAGES) as f64;
        let seconds_left = seconds_per_page * position.saturating_sub(arrived) as f64;
        // Spare pages come last, and a start that waited for them would stand still for most of the pack.
        let patience = if position <= aligned_pages {
            LARGE_PAGE_PATIENCE
        } else if position > recorded_pages {
            own
        } else {
            3 * own + STALL
        };
        (seconds_left <= patience.as_secs_f64()).then_some(run.end)
    }
}
