//! Giving back the memory of a large file's pages once the kernel has read them.
//!
//! EROFS keeps what it reads in a page cache of its own, so the cache file's is a second copy. Without this, loading a
//! model would take twice its size.

use std::collections::VecDeque;
use std::ops::Range;

use rangemap::RangeSet;

/// 16 MiB.
const ROUND_PAGES: usize = 4096;
/// The first attempt to drop a page only starts writing it to disk, so each round's pages are tried this often.
const ATTEMPTS: usize = 6;

#[derive(Default)]
pub struct Spent {
    /// What was read in this round, and how much that is.
    read: RangeSet<u32>,
    count: usize,
    /// The earlier rounds, the latest last.
    rounds: VecDeque<RangeSet<u32>>,
}

impl Spent {
    /// Notes a request. At the end of a round, returns the pages to drop. The kernel may still be reading that round's.
    pub fn note(&mut self, pages: &Range<u32>) -> Option<RangeSet<u32>> {
        self.read.insert(pages.clone());
        self.count += pages.len();
        if self.count < ROUND_PAGES {
            return None;
        }
        let due = self.rounds.iter().flat_map(RangeSet::iter).cloned().collect();
        self.rounds.push_back(std::mem::take(&mut self.read));
        self.rounds.drain(..self.rounds.len().saturating_sub(ATTEMPTS));
        self.count = 0;
        Some(due)
    }
}
