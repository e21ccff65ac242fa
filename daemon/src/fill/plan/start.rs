//! The plan for the files that an image's entry point is known to read. They are as good as certain, so they are
//! requested all at once, and not as guesses are.

use std::ops::Range;

use super::View;
use crate::metrics::Cause;

/// Of one request. A few connections get past slow start sooner than one.
const REQUEST_BYTES: u64 = 512 << 10;

/// What may still be requested for one start, over all its blobs.
pub struct Allowance {
    bytes: u64,
    requests: usize,
}

impl Default for Allowance {
    /// Half of the urgent fetches stay free for misses.
    fn default() -> Self {
        Self { bytes: 8 << 20, requests: 24 }
    }
}

pub fn plan(view: &mut View<'_>, pages: &Range<u32>, allowance: &mut Allowance) {
    let end = view.table.segments_of(pages).end;
    while let Some(page) = view.first_unrequested(pages.clone()).filter(|_| view.max_readahead > 0) {
        let fits = |segments: Range<usize>| segments.end <= end && view.table.layer_bytes(segments) <= REQUEST_BYTES;
        let segments = view.extend(view.table.segment_of(page), fits);
        let left = allowance.bytes.checked_sub(view.table.layer_bytes(segments.clone()));
        let Some((bytes, requests)) = left.zip(allowance.requests.checked_sub(1)) else { return };
        *allowance = Allowance { bytes, requests };
        view.request(segments, Cause::StartFiles);
    }
}
