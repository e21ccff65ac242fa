//! The images that have no index, and which of them is next. It has no clock, and all of it can be learnt again.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant, SystemTime};

use lazuli_registry::{Backoff, Digest, Reference, Repository};

use super::tags::by_apparent_age;

const LONGEST_BACKOFF: Duration = Duration::from_secs(6 * 3600);
/// A refusal may have been about one image, and holds up all of its repository.
const LONGEST_REFUSAL: Duration = Duration::from_secs(300);
/// A list of tags has no dates. So this many images are examined ahead for theirs, those with the newest tags first.
const EXAMINED_AHEAD: usize = 16;

/// `T` is what examining an image yields, and indexing it takes.
pub struct Queue<T> {
    failure_backoff: Backoff,
    refusal_backoff: Backoff,
    images: HashMap<(Repository, Digest), Image<T>>,
    /// The repositories that have refused a push, how often in a row, and until when they are left alone.
    refusals: HashMap<Repository, (u32, Instant)>,
}

struct Image<T> {
    tag: String,
    /// When the poll began that found it.
    found_at: Instant,
    attempts: u32,
    state: State<T>,
}

enum State<T> {
    /// Until this time, if it has failed.
    Waiting(Option<Instant>),
    /// With the time at which it was built.
    Examined(Option<SystemTime>, T),
    Busy,
    /// If a poll after this time still finds no index, something has deleted it.
    Indexed(Instant),
    Skipped,
}

pub enum Job<T> {
    Examine(Reference),
    Index(Reference, T),
}

pub enum Outcome<T> {
    Examined(Option<SystemTime>, T),
    Indexed,
    Skipped,
    Failed { is_refused: bool },
}

impl<T> Queue<T> {
    pub fn new(first_backoff: Duration) -> Self {
        Self {
            failure_backoff: Backoff::new(first_backoff, LONGEST_BACKOFF),
            refusal_backoff: Backoff::new(first_backoff, LONGEST_REFUSAL),
            images: HashMap::new(),
            refusals: HashMap::new(),
        }
    }

    /// Takes all that a repository had without an index at `now`, each with a tag.
    pub fn update(&mut self, repository: &Repository, mut unindexed: BTreeMap<Digest, String>, now: Instant) {
        self.images.retain(|(own, digest), image| {
            if own != repository {
                return true;
            }
            let is_listed = unindexed.remove(digest).map(|tag| image.tag = tag).is_some();
            if is_listed && matches!(image.state, State::Indexed(after) if after <= now) {
                image.state = State::Waiting(None);
            }
            is_listed || matches!(image.state, State::Busy)
        });
        let new = |(digest, tag)| {
            ((repository.clone(), digest), Image { tag, found_at: now, attempts: 0, state: State::Waiting(None) })
        };
        self.images.extend(unindexed.into_iter().map(new));
    }

    /// The newest image that is due, in a repository that `is_open`. Those that have failed come last.
    pub fn next(&mut self, now: Instant, is_open: impl Fn(&Repository) -> bool) -> Option<Job<T>> {
        let mut open = HashMap::new();
        let mut is_open = |own: &Repository| {
            *open
                .entry(own.clone())
                .or_insert_with(|| self.refusals.get(own).is_none_or(|&(_, until)| until <= now) && is_open(own))
        };
        let (mut waiting, mut examined) = (Vec::new(), Vec::new());
        for (key, image) in self.images.iter().filter(|((own, _), _)| is_open(own)) {
            let rank = (std::cmp::Reverse(image.attempts), image.found_at);
            match image.state {
                State::Waiting(until) if until.is_none_or(|until| until <= now) => {
                    waiting.push(((rank, None), &image.tag, key))
                }
                State::Examined(created, _) => examined.push(((rank, created), &image.tag, key)),
                _ => {}
            }
        }
        let (count, [waiting, examined]) = (
            examined.len(),
            [waiting, examined].map(|all| {
                all.into_iter()
                    .max_by(|left, right| left.0.cmp(&right.0).then_with(|| by_apparent_age(left.1, right.1)))
            }),
        );
        let is_worth_a_look = |(rank, _): &_| {
            examined.is_none_or(|((best, _), ..)| *rank > best || *rank == best && count < EXAMINED_AHEAD)
        };
        let (repository, digest) = waiting.filter(|(rank, ..)| is_worth_a_look(rank)).or(examined)?.2.clone();

        let image = self.images.get_mut(&(repository.clone(), digest))?;
        let reference = Reference { repository, tag: Some(image.tag.clone()), digest: Some(digest) };
        Some(match std::mem::replace(&mut image.state, State::Busy) {
            State::Examined(_, found) => Job::Index(reference, found),
            _ => Job::Examine(reference),
        })
    }

    /// Returns how long an image that has failed is left alone.
    pub fn finish(&mut self, reference: &Reference, outcome: Outcome<T>, now: Instant) -> Duration {
        let repository = reference.repository.clone();
        match outcome {
            Outcome::Failed { is_refused: true } => {
                let (count, until) = self.refusals.entry(repository.clone()).or_insert((0, now));
                *until = now + self.refusal_backoff.pause(*count);
                *count += 1;
            }
            Outcome::Indexed => drop(self.refusals.remove(&repository)),
            _ => {}
        }
        let Some(image) = reference.digest.and_then(|digest| self.images.get_mut(&(repository, digest))) else {
            return Duration::ZERO;
        };
        let pause = self.failure_backoff.pause(image.attempts);
        image.attempts += u32::from(matches!(outcome, Outcome::Indexed | Outcome::Failed { .. }));
        image.state = match outcome {
            Outcome::Examined(created, found) => State::Examined(created, found),
            Outcome::Indexed => State::Indexed(now + pause),
            Outcome::Skipped => State::Skipped,
            Outcome::Failed { .. } => State::Waiting(Some(now + pause)),
        };
        pause
    }

    /// How many images wait for an index, and how many of those have failed before.
    pub fn pending(&self) -> (usize, usize) {
        let pending =
            || self.images.values().filter(|image| !matches!(image.state, State::Indexed(_) | State::Skipped));
        (pending().count(), pending().filter(|image| image.attempts > 0).count())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn update(queue: &mut Queue<()>, tags: &[&str], now: Instant) {
        queue.update(
            &"r.example/app".parse().unwrap(),
            tags.iter().map(|&tag| (Digest::of(tag.as_bytes()), tag.into())).collect(),
            now,
        );
    }

    /// The tags that get indexed, in order. `v2` was built last, and `bad` fails.
    fn drain(queue: &mut Queue<()>, now: Instant) -> Vec<String> {
        let mut tags = Vec::new();
        while let Some(job) = queue.next(now, |_| true) {
            let (reference, outcome) = match job {
                Job::Examine(own) => {
                    (own.clone(), Outcome::Examined((own.tag.unwrap() == "v2").then(SystemTime::now), ()))
                }
                Job::Index(own, ()) => {
                    tags.extend(own.tag.clone());
                    (
                        own.clone(),
                        if own.tag.unwrap() == "bad" {
                            Outcome::Failed { is_refused: false }
                        } else {
                            Outcome::Indexed
                        },
                    )
                }
            };
            queue.finish(&reference, outcome, now);
        }
        tags
    }

    #[test]
    fn the_newest_come_first_and_a_failing_one_ever_more_rarely() {
        let (mut queue, start) = (Queue::new(SECOND), Instant::now());
        update(&mut queue, &["v9", "v10", "v2", "bad"], start);
        update(&mut queue, &["v9", "v10", "v2", "bad", "v1"], start + SECOND);
        assert_eq!(drain(&mut queue, start), ["v1", "v2", "bad", "v10", "v9"]);
        let retries = (1..100).filter(|&second| drain(&mut queue, start + second * SECOND) == ["bad"]);
        assert_eq!(Vec::from_iter(retries), [1, 3, 7, 15, 31, 63]);
        assert_eq!(queue.pending(), (1, 1));
    }

    #[test]
    fn an_index_that_was_deleted_is_made_again_but_not_on_a_stale_list() {
        let (mut queue, start) = (Queue::new(SECOND), Instant::now());
        for (now, expected) in [(start, 1), (start, 0), (start + SECOND, 1), (start + 2 * SECOND, 0)] {
            update(&mut queue, &["v1"], now);
            assert_eq!(drain(&mut queue, now).len(), expected);
        }
    }
}
