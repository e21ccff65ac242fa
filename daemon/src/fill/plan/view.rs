//! What a plan knows of a blob.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use erofs_blob::{Hash, Table};
use rangemap::RangeSet;

use super::link::Estimate;
use super::pack::Incoming;
use crate::metrics::Cause;

/// How long after its pack has arrived a start is taken to go on.
const PACKED_START: Duration = Duration::from_secs(1);

/// One blob at one moment.
pub struct View<'a> {
    pub now: Instant,
    pub blob: Hash,
    pub table: &'a Table,
    pub cached: &'a RangeSet<u32>,
    /// The pages that other cached blobs have, so that they need no request.
    pub local: &'a RangeSet<u32>,
    pub packs: Vec<Incoming<'a>>,
    pub link: Estimate,
    pub max_readahead: u64,
    pub history: &'a mut History,
    /// The fetches in progress, followed by one for each of `requests`.
    pub fetches: Vec<InProgress>,
    /// What the plans have decided so far.
    pub requests: Vec<Request>,
}

/// What plans remember of a blob from one read to the next.
#[derive(Default)]
pub struct History {
    /// The sequential readers, with the latest last.
    pub streams: Vec<Stream>,
    /// The large files that were read, with the latest last.
    pub large_files: Vec<LargeFile>,
    /// Segments of the image's blobs that any start reads, in order. They are guessed at the first miss.
    pub predicted: Arc<[(Hash, Range<usize>)]>,
    /// When a pack last began or ended.
    pub packed_at: Option<Instant>,
}

/// One sequential reader.
pub struct Stream {
    /// From where it was last seen up to where requests for it may start.
    pub pages: Range<u32>,
    /// Those before this have been requested once. If that fails, it takes a reader to ask again.
    pub next: u32,
    pub request_bytes: u64,
}

/// How a large file has been read.
pub struct LargeFile {
    pub pages: Range<u32>,
    /// A bit for each of them that was, and the number of those.
    pub seen: Vec<u64>,
    pub read: u32,
    /// The page that last was, and when.
    pub reader: u32,
    pub read_at: Instant,
}

/// One ranged request to make.
#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub segments: Range<usize>,
    pub cause: Cause,
}

/// How far a fetch has come.
#[derive(Clone)]
pub struct InProgress {
    /// The pages that it has yet to bring.
    pub pages: Range<u32>,
    /// The offset in the layer of its next byte.
    pub position: u64,
    /// Whether it runs at full priority, so that a request of a reader's own would be no faster.
    pub urgent: bool,
    /// A failed fetch stays listed during its backoff, so that nobody asks for its pages again too soon.
    pub failed: bool,
}

impl InProgress {
    /// A fetch that has received nothing yet.
    pub fn new(table: &Table, request: &Request) -> Self {
        Self {
            pages: table.segment_pages(request.segments.clone()),
            position: table.layer_range(request.segments.clone()).start,
            urgent: matches!(request.cause, Cause::Miss | Cause::Readahead | Cause::Guess | Cause::StartFiles),
            failed: false,
        }
    }
}

impl View<'_> {
    /// Decides on a request, and returns its position in `fetches`.
    pub fn request(&mut self, segments: Range<usize>, cause: Cause) -> usize {
        let request = Request { segments, cause };
        self.fetches.push(InProgress::new(self.table, &request));
        self.requests.push(request);
        self.fetches.len() - 1
    }

    /// The first of `pages` that the node has in no blob.
    fn first_remote(&self, pages: &Range<u32>) -> Option<u32> {
        self.cached.gaps(pages).find_map(|gap| self.local.gaps(&gap).next()).map(|gap| gap.start)
    }

    /// Whether a segment has missing pages that no fetch brings.
    pub fn is_unrequested(&self, segment: usize) -> bool {
        let Some(page) = self.first_remote(&self.table.segment_pages(segment..segment + 1)) else { return false };
        !self.fetches.iter().any(|fetch| fetch.pages.contains(&page))
    }

    /// The first of `pages` that is neither cached nor on its way.
    pub fn first_unrequested(&self, mut pages: Range<u32>) -> Option<u32> {
        while !pages.is_empty() {
            let page = self.first_remote(&pages)?;
            match self.fetches.iter().find(|fetch| fetch.pages.contains(&page)) {
                Some(fetch) => pages.start = fetch.pages.end,
                None => return Some(page),
            }
        }
        None
    }

    /// The segments from `first` on: that one, and each further unrequested one while `fits` accepts the whole.
    pub fn extend(&self, first: usize, fits: impl Fn(Range<usize>) -> bool) -> Range<usize> {
        let mut end = first + 1;
        while end < self.table.segments().len() && self.is_unrequested(end) && fits(first..end + 1) {
            end += 1;
        }
        first..end
    }

    /// How many bytes a miss is worth fetching beyond its own: those that flow during one round trip.
    pub fn readahead_budget(&self) -> u64 {
        // A read that a pack has left out is rarely followed by more.
        let after_pack = self.history.packed_at.is_some_and(|at| self.now - at < PACKED_START);
        if after_pack || !self.packs.is_empty() {
            return 0;
        }
        self.link.bytes_per_round_trip().min(self.max_readahead / 4)
    }

    /// About how long a fetch needs to reach an offset in the layer.
    pub fn time_to(&self, fetch: usize, layer_offset: u64) -> Duration {
        match &self.fetches[fetch] {
            InProgress { failed: true, .. } => Duration::MAX,
            fetch => self.link.transfer_time(layer_offset.saturating_sub(fetch.position)),
        }
    }

    /// Whether a segment lies wholly within one file, and `page` is not in that file.
    pub fn is_inside_other_file(&self, segment: usize, page: u32) -> bool {
        let pages = self.table.segment_pages(segment..segment + 1);
        let file = self.table.file_pages(pages.start);
        file.end >= pages.end && !file.contains(&page)
    }
}
