//! Estimating the link to a registry: its rate, its round trip, and how many connections it takes to fill it.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

/// Assumed until measured: 80 Mbit/s, and a registry in the same region. With too high a rate, readahead would delay
/// the first misses.
const INITIAL: Estimate = Estimate {
    bytes_per_second: 10e6,
    round_trip: Duration::from_millis(10),
    connection_rate: None,
    has_slow_start: false,
    background_cores: 0,
};
/// A smaller or shorter sample says more about socket buffers than about the link.
const SAMPLE_BYTES: u64 = 192 << 10;
const SAMPLE_TIME: Duration = Duration::from_millis(2);
/// The first sample replaces the assumed rate. Each later one counts half as much as the last, down to this.
const LEAST_WEIGHT: f64 = 0.25;
/// No deadline is longer. The bound keeps sums of times from overflowing.
const LONGEST_TRANSFER: Duration = Duration::from_secs(24 * 60 * 60);
/// Two hide each other's round trip. Sixteen fill 10 Gbit/s from S3.
pub const CONNECTIONS: RangeInclusive<usize> = 2..=16;
/// A connection's rate is measured anew after the link has been idle for this long.
const FORGET_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub struct Estimate {
    /// Of all connections together.
    pub bytes_per_second: f64,
    pub round_trip: Duration,
    /// The most bytes a second that one request has brought, with its wait for the first.
    pub connection_rate: Option<f64>,
    /// Whether a response has been seen to pause after its first few packets.
    pub has_slow_start: bool,
    /// How many cores its background fetches may keep busy, one each.
    pub background_cores: usize,
}

impl Estimate {
    /// How many bytes arrive in `time`.
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "an estimate, and never negative")]
    pub fn bytes_in(&self, time: Duration) -> u64 {
        (self.bytes_per_second * time.as_secs_f64()) as u64
    }

    pub fn bytes_per_round_trip(&self) -> u64 {
        self.bytes_in(self.round_trip)
    }

    /// How many requests to keep under way: half as many again as the link's rate takes at a connection's.
    ///
    /// While each connection is limited by itself, as at an object store, the further ones raise the link's rate, and
    /// this grows. Once the link is the limit they do not, and it stays.
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "clamped")]
    pub fn connections(&self) -> usize {
        let needed = self.connection_rate.map_or(1.0, |rate| self.bytes_per_second / rate);
        ((1.5 * needed).ceil() as usize).clamp(*CONNECTIONS.start(), *CONNECTIONS.end())
    }

    /// How long `bytes` take to arrive once they flow.
    pub fn transfer_time(&self, bytes: u64) -> Duration {
        let time = Duration::try_from_secs_f64(bytes as f64 / self.bytes_per_second);
        time.unwrap_or(Duration::MAX).min(LONGEST_TRANSFER)
    }

    /// Whether `backlog` bytes would have arrived by about the time that a new request is answered.
    pub fn is_nearly_clear(&self, backlog: u64) -> bool {
        backlog <= self.bytes_per_round_trip() * 6 / 5
    }
}

/// Turns what is seen of responses into an [`Estimate`].
pub struct Meter {
    pub estimate: Estimate,
    has_round_trip: bool,
    /// How much the next sample counts.
    weight: f64,
    /// Bodies that are arriving. They are sampled together, or parallel requests would look like a slower link.
    bodies: usize,
    sample_start: Instant,
    sample_bytes: u64,
}

impl Meter {
    pub fn new(now: Instant) -> Self {
        Self { estimate: INITIAL, has_round_trip: false, weight: 1.0, bodies: 0, sample_start: now, sample_bytes: 0 }
    }

    /// Notes how long a request waited for its headers. Queues and handshakes only add, so low values count more.
    pub fn answered(&mut self, after: Duration) {
        let known = self.estimate.round_trip;
        let is_lowest = !self.has_round_trip || after < known;
        self.estimate.round_trip = if is_lowest { after } else { (known * 31 + after.min(known * 4)) / 32 };
        self.has_round_trip = true;
    }

    pub fn body_began(&mut self, now: Instant) {
        if self.bodies == 0 {
            self.estimate.connection_rate.take_if(|_| now - self.sample_start > FORGET_AFTER);
            (self.sample_start, self.sample_bytes) = (now, 0);
        }
        self.bodies += 1;
    }

    pub fn body_ended(&mut self) {
        self.bodies -= 1;
    }

    /// Notes how long a whole request took.
    pub fn completed(&mut self, bytes: u64, after: Duration) {
        if bytes >= SAMPLE_BYTES && after >= SAMPLE_TIME {
            let rate = bytes as f64 / after.as_secs_f64();
            self.estimate.connection_rate = Some(self.estimate.connection_rate.map_or(rate, |best| best.max(rate)));
        }
    }

    pub fn received(&mut self, bytes: u64, now: Instant) {
        self.sample_bytes += bytes;
        let elapsed = now - self.sample_start;
        if self.sample_bytes >= SAMPLE_BYTES && elapsed >= SAMPLE_TIME {
            // The time per byte is averaged, not the rate, so that a burst from a buffer counts for little.
            let (known, sampled) =
                (1.0 / self.estimate.bytes_per_second, elapsed.as_secs_f64() / self.sample_bytes as f64);
            self.estimate.bytes_per_second = 1.0 / ((1.0 - self.weight) * known + self.weight * sampled);
            self.weight = (self.weight / 2.0).max(LEAST_WEIGHT);
            (self.sample_start, self.sample_bytes) = (now, 0);
        }
    }
}
