//! What a start reads, in order, and how long it waits.

use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use erofs_blob::Hash;
use erofs_blob::pack::{PageSets, Run};
use parking_lot::{Mutex, MutexGuard};
use rangemap::RangeSet;
use tokio::sync::Notify;

/// The traces that are being taken.
#[derive(Default)]
pub struct Traces(Mutex<Vec<Weak<Trace>>>);

pub struct Trace {
    /// `None` for all blobs.
    blobs: Option<Vec<Hash>>,
    log: Mutex<Log>,
    /// Signalled by each read of new pages.
    pub grown: Notify,
}

/// Each page once, at its first read.
pub struct Log {
    pub runs: Vec<Run>,
    pub pages: usize,
    /// The requests to a registry that readers have caused.
    pub misses: u64,
    pub grown_at: Instant,
    seen: PageSets,
    waits: RangeSet<Instant>,
    max_runs: usize,
}

impl Traces {
    /// The trace is taken for as long as it lives.
    pub fn open(&self, blobs: Option<Vec<Hash>>, max_runs: usize) -> Arc<Trace> {
        let trace = Arc::new(Trace { blobs, log: Log::new(max_runs).into(), grown: Notify::new() });
        self.0.lock().push(Arc::downgrade(&trace));
        trace
    }

    pub(super) fn note_read(&self, blob: Hash, pages: &Range<u32>) {
        self.for_each(blob, |trace| {
            if trace.log().push(blob, pages) {
                trace.grown.notify_waiters();
            }
        });
    }

    pub(super) fn note_miss(&self, blob: Hash) {
        self.for_each(blob, |trace| trace.log().misses += 1);
    }

    pub(super) fn note_wait(&self, blob: Hash, since: Instant) {
        self.for_each(blob, |trace| trace.log().add_wait(since..Instant::now()));
    }

    fn for_each(&self, blob: Hash, note: impl Fn(&Trace)) {
        self.0.lock().retain(|trace| {
            let Some(trace) = trace.upgrade() else { return false };
            if trace.blobs.as_ref().is_none_or(|blobs| blobs.contains(&blob)) {
                note(&trace);
            }
            true
        });
    }
}

impl Trace {
    pub fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock()
    }
}

impl Log {
    fn new(max_runs: usize) -> Self {
        let (seen, waits) = Default::default();
        Self { runs: Vec::new(), pages: 0, misses: 0, grown_at: Instant::now(), seen, waits, max_runs }
    }

    /// Tells whether any of the pages is new.
    pub fn push(&mut self, blob: Hash, pages: &Range<u32>) -> bool {
        let new = self.take_unseen(blob, pages);
        for pages in new.iter().cloned() {
            match self.runs.last_mut().filter(|last| last.blob == blob && last.pages.end == pages.start) {
                Some(last) => last.pages.end = pages.end,
                None => self.runs.push(Run { blob, pages }),
            }
            self.grown_at = Instant::now();
        }
        !new.is_empty()
    }

    /// Adds pages that were read at an unknown time. Each run follows the nearest one of its blob, which is most often
    /// in the same file or directory. Those of a blob with no other runs come first.
    pub fn insert(&mut self, blob: Hash, read: &[Range<u32>]) {
        let own = self.runs.iter().enumerate().filter(|(_, run)| run.blob == blob);
        let mut known = Vec::from_iter(own.map(|(time, run)| (run.pages.clone(), time)));
        known.sort_unstable_by_key(|(pages, _)| pages.start);
        let mut timed = Vec::from_iter((1..).zip(self.runs.iter().cloned()));
        for pages in read {
            for pages in self.take_unseen(blob, pages) {
                let after = known.partition_point(|(own, _)| own.start < pages.start);
                let distance = |own: &Range<u32>| own.start.max(pages.start) - own.end.min(pages.end);
                let nearest =
                    known.iter().take(after + 1).skip(after.saturating_sub(1)).min_by_key(|(own, _)| distance(own));
                timed.push((nearest.map_or(0, |(_, time)| time + 1), Run { blob, pages }));
                self.grown_at = Instant::now();
            }
        }
        timed.sort_by_key(|(time, _)| *time);
        timed.truncate(self.max_runs);
        self.runs = timed.into_iter().map(|(_, run)| run).collect();
    }

    /// How many of these pages it lacks.
    pub fn count_unseen(&self, blob: Hash, pages: &Range<u32>) -> usize {
        self.seen.get(&blob).map_or(pages.len(), |seen| seen.gaps(pages).map(|gap| gap.len()).sum())
    }

    /// How long at least one reader has waited.
    pub fn waited(&self) -> Duration {
        self.waits.iter().map(|wait| wait.end - wait.start).sum()
    }

    fn add_wait(&mut self, wait: Range<Instant>) {
        if !wait.is_empty() && self.waits.len() < self.max_runs {
            self.waits.insert(wait);
        }
    }

    fn take_unseen(&mut self, blob: Hash, pages: &Range<u32>) -> Vec<Range<u32>> {
        if pages.is_empty() {
            return Vec::new();
        }
        let seen = self.seen.entry(blob).or_default();
        let new = Vec::from_iter(seen.gaps(pages).take(self.max_runs.saturating_sub(self.runs.len())));
        seen.extend(new.iter().cloned());
        self.pages += new.iter().map(ExactSizeIterator::len).sum::<usize>();
        new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_has_each_page_once_in_order_and_is_bounded() {
        let (traces, [own, base, other]) = (Traces::default(), [1, 2, 3].map(|byte| Hash([byte; 32])));
        let trace = traces.open(Some(vec![own, base]), 7);
        for (blob, pages) in [(own, 90..91), (other, 0..9), (own, 10..12), (own, 11..14), (own, 9..9), (own, 90..91)] {
            traces.note_read(blob, &pages);
        }
        trace.log().insert(own, &[5..15, 80..81]);
        trace.log().insert(base, &[3..4, 3..4]);
        (200..300).for_each(|page| traces.note_read(own, &(2 * page..2 * page + 1)));
        let runs = Vec::from_iter(trace.log().runs.iter().map(|run| run.pages.clone()));
        assert_eq!((runs, trace.log().pages), (vec![3..4, 90..91, 80..81, 10..14, 5..10, 14..15, 400..401], 14));
    }

    #[test]
    fn readers_that_wait_together_count_once() {
        let (mut log, start) = (Log::new(9), Instant::now());
        for (from, to) in [(2, 3), (1, 4), (6, 7), (7, 7)] {
            log.add_wait(start + Duration::from_secs(from)..start + Duration::from_secs(to));
        }
        assert_eq!(log.waited(), Duration::from_secs(4));
    }
}
