//! The plan for a miss: each missing page comes with a pack, from another blob, with a fetch in progress, or with a new
//! request.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::guess::Guesses;
use super::{View, readahead};
use crate::metrics::Cause;

/// A reader that waits for a pack checks on it no more often than this.
const PACK_POLL: Duration = Duration::from_millis(20);
/// A reader waits for bulk work three times as long as its own request would take, plus this.
const BULK_GRACE: Duration = Duration::from_millis(250);

/// A reader that waits.
pub struct Reader {
    pub pages: Range<u32>,
    pub since: Instant,
    /// The fetches that it waits for already, as positions in [`View::fetches`].
    pub awaited: Vec<usize>,
}

/// What the reader is to do.
#[derive(Default)]
pub struct Wait {
    /// Further fetches to wait for, as positions in [`View::fetches`].
    pub fetches: Vec<usize>,
    /// The first pages to take from other blobs.
    pub local: Option<Range<u32>>,
    /// When to plan again even if nothing has happened, since a pack or bulk work may have stalled.
    pub review_at: Option<Instant>,
}

impl Wait {
    fn review_by(&mut self, time: Instant) {
        self.review_at = Some(self.review_at.map_or(time, |earlier| earlier.min(time)));
    }
}

/// Sees to it that each of the reader's missing pages is on its way. Each new wait also drives readahead and guesses.
pub fn plan(view: &mut View<'_>, guesses: &mut Guesses, reader: &Reader) -> Wait {
    let (table, mut wait, mut next) = (view.table, Wait::default(), reader.pages.start);
    while let Some(page) = view.cached.gaps(&(next..reader.pages.end)).next().map(|gap| gap.start) {
        let (segment, span) = (table.segment_of(page), &table.spans()[table.span_of(page)]);
        let own_bytes = span.layer_end - table.layer_range(segment..segment + 1).start;
        let own_time = view.link.round_trip + view.link.transfer_time(own_bytes);

        if let Some(end) = view.packs.iter().find_map(|pack| pack.worth_waiting(page, reader.since, own_time, view.now))
        {
            wait.review_by(view.now + own_time.max(PACK_POLL));
            next = end.min(reader.pages.end);
            continue;
        }
        if let Some(local) = view.local.get(&page) {
            next = local.end.min(reader.pages.end);
            wait.local.get_or_insert(page..next);
            continue;
        }
        let covering = (0..view.fetches.len()).filter(|&fetch| view.fetches[fetch].pages.contains(&page));
        let give_up_at = reader.since + 3 * own_time + BULK_GRACE;
        let fetch = match covering.max_by_key(|&fetch| view.fetches[fetch].urgent) {
            Some(fetch) if view.fetches[fetch].urgent => fetch,
            Some(bulk) if view.time_to(bulk, span.layer_end) <= 2 * own_time && view.now < give_up_at => {
                wait.review_by(give_up_at);
                bulk
            }
            _ => request(view, page..reader.pages.end),
        };
        if !reader.awaited.contains(&fetch) && !wait.fetches.contains(&fetch) {
            wait.fetches.push(fetch);
            readahead::plan(view, page);
            let busy = view.time_to(fetch, span.layer_end);
            guesses.note_miss(view, page, busy);
        }
        next = span.pages.end.min(reader.pages.end);
    }
    wait
}

/// Requests `pages` and a little more, since the next segments cost neither a request nor a window of their own.
fn request(view: &mut View<'_>, pages: Range<u32>) -> usize {
    let needed = view.table.segments_of(&pages);
    let limit = view.table.layer_bytes(needed.clone()) + view.readahead_budget() / 2;
    let segments = view.extend(needed.start, |segments| {
        let last = segments.end - 1;
        last < needed.end
            || (view.table.layer_bytes(segments) <= limit && !view.is_inside_other_file(last, pages.start))
    });
    view.request(segments, Cause::Miss)
}
