//! The pauses between attempts at something that keeps failing.

use std::time::Duration;

/// Pauses that double from `first` up to `longest`.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
}

impl Backoff {
    /// The pause after the first failure, and the one that no later pause exceeds.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest }
    }

    /// The pause after a failure that had this many `earlier` ones in a row before it.
    pub fn pause(self, earlier: u32) -> Duration {
        self.first.saturating_mul(2u32.saturating_pow(earlier)).min(self.longest)
    }

    /// [`Backoff::pause`], made up to half shorter or longer. Many nodes that failed together then do not return together.
    pub fn with_jitter(self, earlier: u32) -> Duration {
        self.pause(earlier).mul_f64(0.5 + fastrand::f64())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_longest_and_never_overflow() {
        let backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(10));
        let seconds = [0, 1, 2, 3, 4, u32::MAX].map(|earlier| backoff.pause(earlier).as_secs());
        assert_eq!(seconds, [1, 2, 4, 8, 10, 10]);
        assert!((0..100).all(|_| (2..6).contains(&backoff.with_jitter(2).as_secs())));
        assert_eq!(Backoff::new(Duration::MAX, Duration::from_secs(1)).pause(9), Duration::from_secs(1));
    }
}
