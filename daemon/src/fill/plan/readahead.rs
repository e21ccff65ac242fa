//! The plan for sequential readers: requests stay ahead of each, on as many connections as the link rewards.

use std::ops::Range;
use std::time::Duration;

use erofs_blob::{Table, byte_offset};

use super::view::Stream;
use super::{View, large_file};
use crate::metrics::Cause;

/// A reader with this many bytes cached right behind it is taken to read sequentially.
const SEQUENTIAL_BYTES: u64 = 2 << 20;
/// How much of the link's time the requests under way take together, and how far ahead of its reader one may start.
const AHEAD_TIME: Duration = Duration::from_millis(300);
/// On a distant link that time is this many round trips, so that a connection spends most of it receiving.
const AHEAD_ROUND_TRIPS: u32 = 6;
/// A smaller request is not worth a connection.
const LEAST_REQUEST: u64 = 1 << 20;
/// A stream is planned again when its reader has moved on by this many pages.
const STEP_PAGES: u32 = 64;
/// In one blob. The reader that has paused for longest gives way.
const MAX_STREAMS: usize = 16;

/// Notes a request of the kernel, whether or not its pages are cached.
pub fn note_read(view: &mut View<'_>, pages: &Range<u32>) {
    let stream = view.history.streams.iter().rfind(|stream| stream.pages.contains(&pages.start));
    let moved = stream.map(|stream| pages.start - stream.pages.start);
    large_file::note_read(view, pages, moved.is_some());
    if moved.map_or_else(|| distance_in_large_file(view, pages.start).is_some(), |moved| moved >= STEP_PAGES) {
        plan(view, pages.start);
    }
}

/// Stays ahead of a sequential reader, if one has come to `page`. The distance grows with what it has read, so that no
/// more is wasted than was used.
pub fn plan(view: &mut View<'_>, page: u32) {
    let distance =
        distance_in_large_file(view, page).unwrap_or_else(|| read_behind(view, page) / 2).min(bytes_ahead(view));
    if distance == 0 || view.max_readahead == 0 {
        return;
    }
    let reach = page_after(view.table, page, distance);
    let stream = Stream { pages: page..reach, next: page, request_bytes: request_bytes(view, distance) };
    let streams = &mut view.history.streams;
    streams.retain(|other| !other.pages.contains(&page));
    streams.drain(..(streams.len() + 1).saturating_sub(MAX_STREAMS));
    streams.push(stream);
    resume(view);
}

/// Uses the connections that are free, first for what a reader will need soonest. It is due whenever a fetch has
/// succeeded.
pub fn resume(view: &mut View<'_>) {
    let mut streams = std::mem::take(&mut view.history.streams);
    while view.fetches.iter().filter(|fetch| fetch.urgent).count() < view.link.connections() {
        for stream in &mut streams {
            stream.next = view.first_unrequested(stream.next..stream.pages.end).unwrap_or(stream.pages.end);
        }
        let open = streams.iter().filter(|stream| stream.next < stream.pages.end);
        if let Some(stream) = open.min_by_key(|stream| stream.next - stream.pages.start) {
            request(view, stream.next, stream.request_bytes);
        } else if let Some(page) = large_file::next_page(view).filter(|_| view.max_readahead > 0) {
            request(view, page, request_bytes(view, bytes_ahead(view)));
        } else {
            break;
        }
    }
    view.history.streams = streams;
}

fn request(view: &mut View<'_>, page: u32, bytes: u64) {
    let segments = view.extend(view.table.segment_of(page), |segments| view.table.layer_bytes(segments) <= bytes);
    view.request(segments, Cause::Readahead);
}

/// In a file that is being loaded, a reader need not prove itself after each jump: it is as far ahead as was read.
fn distance_in_large_file(view: &View<'_>, page: u32) -> Option<u64> {
    let file = large_file::loading(view).find(|file| file.pages.contains(&page))?;
    let end = page.saturating_add(file.read).min(file.pages.end);
    Some(view.table.layer_bytes(view.table.segments_of(&(page..end))))
}

/// The bytes of the layer that a reader at `page` seems to have read without a gap, if it is a sequential one.
fn read_behind(view: &View<'_>, page: u32) -> u64 {
    let (table, here) = (view.table, view.table.segment_of(page));
    let start = table.segment_pages(here..here + 1).start;
    let Some(behind) = start.checked_sub(1).and_then(|before| view.cached.get(&before)) else { return 0 };
    let read = table.layer_bytes(table.segments_of(&(behind.start..start)));
    // Guesses alone can have cached a few round trips' worth.
    let is_sequential =
        byte_offset(start - behind.start) >= SEQUENTIAL_BYTES && read >= 3 * view.link.bytes_per_round_trip();
    if is_sequential { read } else { 0 }
}

fn bytes_ahead(view: &View<'_>) -> u64 {
    let most = view.max_readahead.saturating_mul(view.link.connections() as u64);
    view.link.bytes_in(AHEAD_TIME.max(AHEAD_ROUND_TRIPS * view.link.round_trip)).min(most)
}

fn request_bytes(view: &View<'_>, distance: u64) -> u64 {
    (distance / view.link.connections() as u64).max(LEAST_REQUEST).min(view.max_readahead)
}

/// The end of the pages that the next `bytes` of the layer yield after those of `page`.
fn page_after(table: &Table, page: u32, bytes: u64) -> u32 {
    let (spans, here) = (table.spans(), table.span_of(page));
    spans[spans.partition_point(|span| span.layer_end <= spans[here].layer_end.saturating_add(bytes)) - 1].pages.end
}
