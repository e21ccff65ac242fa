//! Looking at a notified tag again.
//!
//! distribution sends its notification when it has stored the manifest, and moves the tag only afterwards. A look that
//! comes in between finds no tag, or the earlier image. A registry with replicas can lag for longer.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use lazuli_registry::Repository;

/// How long after the first look the others come.
const DELAYS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(15)];

/// The tags that notifications have named, by repository.
pub type Notified = BTreeMap<Repository, BTreeSet<String>>;

#[derive(Default)]
pub struct FollowUps {
    pending: Vec<(Instant, Notified)>,
}

impl FollowUps {
    /// The tags to look at `now`: the `new` ones, and those whose further look is due.
    pub fn take(&mut self, mut new: Notified, now: Instant) -> Notified {
        if !new.is_empty() {
            self.pending.extend(DELAYS.map(|delay| (now + delay, new.clone())));
        }
        for (_, due) in self.pending.extract_if(.., |(time, _)| *time <= now) {
            for (repository, tags) in due {
                new.entry(repository).or_default().extend(tags);
            }
        }
        new
    }

    /// When the next further look is due.
    pub fn next(&self) -> Option<Instant> {
        self.pending.iter().map(|(time, _)| *time).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_notified_tag_is_looked_at_three_times() {
        let start = Instant::now();
        let mut follow_ups = FollowUps::default();
        let notified = Notified::from([("r.example/app".parse().unwrap(), ["v1".into()].into())]);
        assert_eq!(follow_ups.take(notified.clone(), start), notified);
        assert_eq!(follow_ups.next(), Some(start + DELAYS[0]));

        let has_look =
            |second: &u64| follow_ups.take(Notified::new(), start + Duration::from_secs(*second)) == notified;
        assert_eq!(Vec::from_iter((0..60).filter(has_look)), [2, 15]);
        assert_eq!(follow_ups.next(), None);
    }
}
