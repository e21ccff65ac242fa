//! How much to fetch for a miss. A round trip costs as much as the bytes that would flow during it, so a request
//! brings about that many more than the reader needs; the reader is answered as soon as its own span is checked.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use erofs_blob::{Table, byte_offset};

use super::blob::{Blob, State};
use super::flight::Flight;
use crate::metrics::Cause;

/// A reader that has come this far without a gap is taken to be streaming.
const STREAM_THRESHOLD: u64 = 2 << 20;
/// How long after its pack has landed a start is taken to go on.
const PACKED_START: Duration = Duration::from_secs(1);
/// How much of the link's time one request of a stream may take.
const STREAM_REQUEST: Duration = Duration::from_millis(300);

/// Launches the flight for a reader that needs `pages`, the first of which is missing.
pub(super) fn launch_for_miss(blob: &Arc<Blob>, state: &mut State, pages: Range<u32>) -> Arc<Flight> {
    let source = state.source.clone();
    let table = &source.table;
    let (first, last) = (table.segment_of(pages.start), table.segment_of(pages.end - 1));
    // What a pack leaves out is rarely followed by more.
    let is_packed = !state.promises.is_empty() || state.packed_at.is_some_and(|at| at.elapsed() < PACKED_START);
    let spare = if !is_packed {
        source.link.bytes_in(source.link.round_trip()).min(blob.shared.config.max_readahead.0 / 4)
    } else {
        0
    };

    let needed = table.layer_range(first..last + 1);
    let end =
        extend(state, first + 1, |end| end <= last + 1 || table.layer_range(first..end).end <= needed.end + spare);
    let flight = Flight::launch(blob, state, first..end, Cause::Miss, ());

    // Programs jump about within a file, so what precedes the miss there is about as likely to be next.
    let file_start = table.segment_of(table.extents()[table.extent_of(pages.start)].first_page);
    let fits = |&start: &usize| is_open(state, start) && needed.start - table.layer_range(start..first).start <= spare;
    if let Some(start) = (file_start..first).rev().take_while(fits).last() {
        Flight::launch(blob, state, start..first, Cause::Readahead, ());
    }
    flight
}

/// Keeps requests going ahead of a reader that waits for `page` after reading what lies before it. The distance
/// grows with what it has read, so that no more is wasted than was used.
pub(super) fn keep_streaming(blob: &Arc<Blob>, state: &mut State, page: u32) {
    let source = state.source.clone();
    let table = &source.table;
    let here = table.segment_of(page);
    let start = table.segment_pages(here..here + 1).start;
    let Some(behind) = start.checked_sub(1).and_then(|before| state.present.get(&before)) else { return };
    let read = layer_bytes(table, behind.start..start);
    if byte_offset(start - behind.start) < STREAM_THRESHOLD || read < 3 * source.link.bytes_in(source.link.round_trip())
    {
        return;
    }
    let request = (read / 2).min(source.link.bytes_in(STREAM_REQUEST)).min(blob.shared.config.max_readahead.0);
    let within = |first: usize, end: usize, bytes: u64| {
        let range = table.layer_range(first..end);
        range.end - range.start <= bytes
    };
    let mut ahead = (here + 1..table.segments().len()).take_while(|&next| within(here, next + 1, request));
    if let Some(first) = ahead.find(|&next| is_open(state, next)) {
        let end = extend(state, first + 1, |end| within(first, end, request));
        Flight::launch(blob, state, first..end, Cause::Readahead, ());
    }
}

/// Moves `end` over open segments for as long as `fits` accepts the new end.
pub(super) fn extend(state: &State, mut end: usize, fits: impl Fn(usize) -> bool) -> usize {
    while end < state.source.table.segments().len() && is_open(state, end) && fits(end + 1) {
        end += 1;
    }
    end
}

/// Whether a segment has missing pages that no flight brings.
pub(super) fn is_open(state: &State, segment: usize) -> bool {
    let pages = state.source.table.segment_pages(segment..segment + 1);
    let is_flown = |gap: &Range<u32>| state.flights.iter().any(|flight| flight.pages().contains(&gap.start));
    state.present.gaps(&pages).next().is_some_and(|gap| !is_flown(&gap))
}

fn layer_bytes(table: &Table, pages: Range<u32>) -> u64 {
    let range = table.layer_range(table.segment_of(pages.start)..table.segment_of(pages.end - 1) + 1);
    range.end - range.start
}
