//! Guessing what a start that was never recorded will read next.
//!
//! While a reader waits for its round trip, the link is idle. So each miss raises the odds of the segments around
//! it, and the likeliest are fetched whenever less than a round trip's worth of bytes is under way. The link then
//! stays full, yet is clear again by the time that the answer to the next miss comes.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use erofs_blob::Hash;

use super::View;
use crate::metrics::Cause;

/// The odds of a predicted segment. They are above 1, so that it is still first after some further misses.
const PREDICTED_ODDS: f64 = 2.0;

/// The constants of guessing.
///
/// Their method is `fill/replay`, which runs recorded reads of real programs through these plans. Its test
/// `no_other_tuning_is_much_faster` varies each of them, and prints what that does to the times and bytes.
#[derive(Clone, Copy)]
pub struct Tuning {
    /// Programs seek within a file of this many pages. A smaller one is read whole, and then its neighbours are.
    pub large_file_pages: usize,
    /// How many pages count as a file's end.
    pub end_pages: u32,
    /// The odds right beside a miss.
    pub nearest_odds: f64,
    /// The bytes of the layer over which the odds halve: within the file that missed,
    pub halving_within_file: f64,
    /// among small files,
    pub halving_among_files: f64,
    /// and inside another large file.
    pub halving_in_other_file: f64,
    /// What is left of the odds after each later miss.
    pub decay: f64,
    /// A guess with lower odds is dropped.
    pub least_odds: f64,
    /// Each miss pays for one readahead budget of guesses, and this many can be saved up.
    pub saved_budgets: u64,
    /// The size of one request, in percent of that budget.
    pub request_percent: u64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            large_file_pages: 25,
            end_pages: 32,
            nearest_odds: 0.9,
            halving_within_file: 3e6,
            halving_among_files: 1e6,
            halving_in_other_file: 150e3,
            decay: 0.9,
            least_odds: 0.1,
            saved_budgets: 4,
            request_percent: 70,
        }
    }
}

/// The guesses for all blobs behind one link.
#[derive(Default)]
pub struct Guesses {
    pub tuning: Tuning,
    /// A guess that is requested earlier would share the link with the span that a reader waits for.
    pub not_before: Option<Instant>,
    odds: BTreeMap<(Hash, usize), f64>,
    /// The bytes that may yet be fetched on a guess.
    credit: u64,
}

/// A segment that is likely to be read.
pub struct Guess {
    pub blob: Hash,
    segment: usize,
    odds: f64,
}

impl Guesses {
    /// Notes that a reader waits for `page`, which keeps the link `busy` for some time.
    pub fn note_miss(&mut self, view: &mut View<'_>, page: u32, busy: Duration) {
        let (tuning, budget @ 1..) = (self.tuning, view.readahead_budget()) else { return };
        request_file_end(view, page, tuning.end_pages);
        self.odds.retain(|_, odds| {
            *odds *= tuning.decay;
            *odds >= tuning.least_odds
        });
        for (segment, added) in odds_around(view, page, &tuning) {
            if view.is_unrequested(segment) {
                let odds = self.odds.entry((view.blob, segment)).or_default();
                *odds += added * (1.0 - *odds).max(0.0);
            }
        }
        for (rank, (blob, segments)) in std::mem::take(&mut view.history.predicted).iter().rev().enumerate() {
            self.odds.extend(segments.clone().map(|segment| ((*blob, segment), PREDICTED_ODDS + rank as f64 / 100.0)));
        }
        self.credit = (self.credit + budget).min(tuning.saved_budgets * budget);
        self.not_before = Some(view.now + busy.min(view.link.round_trip / 2));
    }

    /// Whether there is a guess, and credit for it.
    pub fn has_work(&self) -> bool {
        self.credit > 0 && !self.odds.is_empty()
    }

    /// Takes out the likeliest guess, for [`Guesses::plan`].
    pub fn take_best(&mut self) -> Option<Guess> {
        let best = self.odds.iter().max_by(|left, right| left.1.total_cmp(right.1));
        let (&(blob, segment), &odds) = best.filter(|_| self.has_work())?;
        self.odds.remove(&(blob, segment));
        Some(Guess { blob, segment, odds })
    }

    /// Requests a guess together with those of its neighbours that are at least half as likely.
    pub fn plan(&mut self, view: &mut View<'_>, guess: &Guess) {
        let size = view.readahead_budget() * self.tuning.request_percent / 100;
        // The blob may have turned to a source with other segments since the guess was made.
        let is_wanted = |segment: &usize| *segment < view.table.segments().len() && view.is_unrequested(*segment);
        if size == 0 || !is_wanted(&guess.segment) {
            return;
        }
        let mut chosen = guess.segment..guess.segment + 1;
        while view.table.layer_bytes(chosen.clone()) < size {
            let neighbours = chosen.start.checked_sub(1).into_iter().chain([chosen.end]).filter(is_wanted);
            let rated = neighbours.filter_map(|next| Some((next, *self.odds.get(&(view.blob, next))?)));
            let likely = rated.filter(|&(_, odds)| odds >= guess.odds / 2.0);
            let Some((next, _)) = likely.max_by(|left, right| left.1.total_cmp(&right.1)) else { break };
            self.odds.remove(&(view.blob, next));
            chosen = chosen.start.min(next)..chosen.end.max(next + 1);
        }
        self.credit = self.credit.saturating_sub(view.table.layer_bytes(chosen.clone()));
        view.request(chosen, Cause::Guess);
    }

    /// Drops the guesses for a blob that is no longer in use.
    pub fn forget(&mut self, blob: Hash) {
        self.odds.retain(|&(own, _), _| own != blob);
    }
}

/// After a file's first page comes its end, where a program has its dynamic section and an archive its directory.
/// That is as good as certain, so it is requested at once.
fn request_file_end(view: &mut View<'_>, page: u32, end_pages: u32) {
    let file = view.table.file_pages(page);
    if page != file.start {
        return;
    }
    let end = view.table.segments_of(&(file.end.saturating_sub(end_pages).max(file.start)..file.end));
    if let Some(first) = end.clone().find(|&segment| view.is_unrequested(segment)) {
        let segments = view.extend(first, |segments| segments.end <= end.end);
        view.request(segments, Cause::Guess);
    }
}

/// The segments near `page`, with odds that fall with their distance from it.
fn odds_around(view: &View<'_>, page: u32, tuning: &Tuning) -> Vec<(usize, f64)> {
    let (table, file) = (view.table, view.table.file_pages(page));
    let (here, own) = (table.segment_of(page), table.segments_of(&file));
    let candidates = if file.len() >= tuning.large_file_pages { own.clone() } else { 0..table.segments().len() };
    let step = |odds: &mut f64, segment: usize| {
        let halving = if own.contains(&segment) {
            tuning.halving_within_file
        } else if view.is_inside_other_file(segment, page) {
            tuning.halving_in_other_file
        } else {
            tuning.halving_among_files
        };
        *odds *= 0.5f64.powf(table.layer_bytes(segment..segment + 1) as f64 / halving);
        (*odds >= tuning.least_odds).then_some((segment, *odds))
    };
    let (after, before) = (here + 1..candidates.end, (candidates.start..here).rev());
    after.scan(tuning.nearest_odds, step).chain(before.scan(tuning.nearest_odds, step)).collect()
}
