//! Keeping one image's waiting reads from taking all of the journal.
//!
//! The kernel has one queue for all images. While the journal is full no request is read from it, so a container with
//! thousands of reads that wait for a slow registry would stop every other container. Its reads are failed instead.

use std::time::{Duration, Instant};

use super::journal::Journal;
use crate::fill::Blobs;
use crate::timers::TIMERS;

/// How long one look for room lasts. Between two, the listener can stop, and the limit can change.
const POLL: Duration = Duration::from_millis(20);
/// A full journal is moving if one in so many of its requests makes room within `TIMERS.crowded`.
const MOVING: usize = 8;

/// What a listener knows of its journal.
#[derive(Default)]
pub struct Crowding {
    full_since: Option<Instant>,
    /// How often there has been room since then.
    admitted: usize,
}

impl Crowding {
    /// Whether fewer than `limit` requests are pending, so that another can be read. If the journal has hardly moved for
    /// too long, it fails the requests of the blob that has the most.
    pub fn has_room(&mut self, journal: &Journal, limit: usize, blobs: &Blobs) -> bool {
        if journal.falls_below(limit, POLL) {
            self.note_room(limit);
            return true;
        }
        if self.is_stuck(Instant::now())
            && let Some(blob) = blobs.all_loaded().into_iter().max_by_key(|blob| blob.waiting_readers())
        {
            blob.turn_readers_away();
        }
        false
    }

    fn note_room(&mut self, limit: usize) {
        self.admitted += 1;
        if self.admitted >= limit / MOVING || self.full_since.is_none() {
            *self = Self::default();
        }
    }

    /// Notes that the journal is full.
    fn is_stuck(&mut self, now: Instant) -> bool {
        let is_stuck = now - *self.full_since.get_or_insert(now) >= TIMERS.crowded;
        if is_stuck {
            *self = Self::default();
        }
        is_stuck
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How often a journal of 800 that stays full for 10 s is found stuck, if it makes room so often in each second.
    fn times_stuck(rate: usize) -> usize {
        let mut crowding = Crowding::default();
        let began = Instant::now();
        let is_stuck = |second: &u64| {
            (0..rate).for_each(|_| crowding.note_room(800));
            crowding.is_stuck(began + Duration::from_secs(*second))
        };
        (0..10).filter(is_stuck).count()
    }

    #[test]
    fn a_trickle_of_answers_is_no_better_than_none() {
        assert_eq!([0, 5, 50].map(times_stuck), [2, 2, 0]);
    }
}
