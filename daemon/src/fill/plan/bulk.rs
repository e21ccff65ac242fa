//! The plan for prefetch and background completion: the missing pages in order, in requests of bounded duration.

use std::ops::Range;
use std::time::Duration;

use rangemap::RangeSet;

use super::View;
use super::link::{CONNECTIONS, Estimate};
use crate::metrics::Cause;

/// How much of the link's time the requests under way take together. It bounds how long a reader shares the link.
const PREFETCH_TIME: Duration = Duration::from_secs(1);
const BACKGROUND_TIME: Duration = Duration::from_millis(200);
/// Enough to hide round trips and keep every core of a small node decoding.
const LEAST_PREFETCHES: usize = 4;
const REQUEST_BYTES: Range<u64> = 1 << 20..16 << 20;

/// How many requests of this cause may be under way on one link.
pub fn connections(link: &Estimate, cause: Cause) -> usize {
    match cause {
        Cause::Prefetch => link.connections().max(LEAST_PREFETCHES),
        _ => link.connections().min(link.background_cores).max(*CONNECTIONS.start()),
    }
}

/// The first segment with pages of `wanted` that are neither cached nor on their way.
pub fn first_unrequested(view: &View<'_>, wanted: &RangeSet<u32>) -> Option<usize> {
    wanted.iter().find_map(|run| view.first_unrequested(run.clone())).map(|page| view.table.segment_of(page))
}

/// Requests the next part of `wanted`, if any is left. Returns its position in [`View::fetches`].
pub fn plan(view: &mut View<'_>, wanted: &RangeSet<u32>, cause: Cause) -> Option<usize> {
    let time = if cause == Cause::Prefetch { PREFETCH_TIME } else { BACKGROUND_TIME };
    let time = time.div_f64(connections(&view.link, cause) as f64);
    let size = view.link.bytes_in(time.max(2 * view.link.round_trip)).clamp(REQUEST_BYTES.start, REQUEST_BYTES.end);
    let segments = view.extend(first_unrequested(view, wanted)?, |segments| {
        let added = view.table.segment_pages(segments.end - 1..segments.end);
        view.table.layer_bytes(segments) <= size && wanted.overlaps(&added)
    });
    Some(view.request(segments, cause))
}
