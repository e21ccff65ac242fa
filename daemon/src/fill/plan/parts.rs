//! How to divide a blob that a start waits for among connections.
//!
//! A new connection sends 14 kB in its first round trip and doubles that in each further one, so the first megabyte
//! takes six. Several connections get past that sooner. But where the link is the limit they only delay the first bytes,
//! so a blob starts as one plain request, until a response has shown this slow start.

use std::ops::Range;
use std::time::Duration;

use super::link::Estimate;

/// On a nearer link slow start is over at once.
const LEAST_ROUND_TRIP: Duration = Duration::from_millis(4);
/// No server's initial window is larger.
pub const INITIAL_WINDOW: u64 = 64 << 10;
/// The first parts of a pack, and of all of an image's indexes together.
const FIRST_PARTS: u64 = 8;
/// The first parts of a pack cover at most this. A larger one is divided on any link.
const FIRST_BYTES: u64 = 16 << 20;
/// Parts that are requested once slow start has shown are over a round trip late. A smaller blob would not gain.
const LEAST_DIVIDED_LATE: u64 = 2 << 20;
const LEAST_INDEX_PART: u64 = 64 << 10;
const BUNDLE_PART: u64 = 40 << 10;
/// How much of the link's time the later parts take together. A start may be that far behind the download.
const PARTS_TIME: Duration = Duration::from_millis(300);
/// A part stays in memory until its turn.
const PART_BYTES: Range<u64> = 1 << 20..4 << 20;

/// How to begin a download. Each number is the end of a part.
#[derive(Debug, PartialEq)]
pub enum Division {
    Whole,
    /// Whole at first, and then these parts if the response shows slow start.
    Late(Vec<u64>),
    AtOnce(Vec<u64>),
}

/// The sizes of a pack's parts are as 3, 4, 5 and so on. If they fill the link, they still end in the order in which
/// the start needs them, and it can run while the later ones arrive.
pub fn of_pack(size: u64, link: &Estimate) -> Division {
    let shares = |parts: u64| parts * (parts + 5) / 2;
    let ends = (1..=FIRST_PARTS).map(|part| size.min(FIRST_BYTES) * shares(part) / shares(FIRST_PARTS)).collect();
    match size {
        ..LEAST_DIVIDED_LATE => Division::Whole,
        LEAST_DIVIDED_LATE..=FIRST_BYTES => if_faster(ends, size, link),
        _ => Division::AtOnce(ends),
    }
}

/// For one of an image's indexes, which have `total` bytes.
pub fn of_index(size: u64, total: u64, link: &Estimate) -> Division {
    if_faster(evenly(size, size / (total / FIRST_PARTS).max(LEAST_INDEX_PART)), size, link)
}

/// A bundle stands for many requests, so it is divided on any distant link, into parts that take two round trips.
pub fn of_bundle(size: u64, link: &Estimate) -> Division {
    let ends = evenly(size, size.div_ceil(BUNDLE_PART));
    if_faster(ends, size, &Estimate { has_slow_start: true, ..*link })
}

fn evenly(size: u64, count: u64) -> Vec<u64> {
    let count = count.min(FIRST_PARTS);
    (1..=count).map(|part| size - size / count * (count - part)).collect()
}

fn if_faster(ends: Vec<u64>, size: u64, link: &Estimate) -> Division {
    match link.has_slow_start {
        _ if ends.len() < 2 || link.round_trip < LEAST_ROUND_TRIP => Division::Whole,
        true => Division::AtOnce(ends),
        false if size >= LEAST_DIVIDED_LATE => Division::Late(ends),
        false => Division::Whole,
    }
}

/// The size of the next of a large pack's later parts.
pub fn later_bytes(link: &Estimate) -> u64 {
    (link.bytes_in(PARTS_TIME) / link.connections() as u64).clamp(PART_BYTES.start, PART_BYTES.end)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link(milliseconds: u64, has_slow_start: bool) -> Estimate {
        let round_trip = Duration::from_millis(milliseconds);
        Estimate { bytes_per_second: 1e7, round_trip, connection_rate: None, has_slow_start, background_cores: 0 }
    }

    #[test]
    fn only_slow_start_on_a_distant_link_divides_a_small_blob() {
        let ends = || Vec::from([3, 7, 12, 18, 25, 33, 42, 52].map(|end| end * 100_000));
        assert_eq!(of_pack(5_200_000, &link(1, true)), Division::Whole);
        assert_eq!(of_pack(1_000_000, &link(20, true)), Division::Whole);
        assert_eq!(of_pack(5_200_000, &link(20, false)), Division::Late(ends()));
        assert_eq!(of_pack(5_200_000, &link(20, true)), Division::AtOnce(ends()));
        assert!(matches!(of_pack(u64::MAX, &link(1, false)), Division::AtOnce(ends) if ends[7] == FIRST_BYTES));

        assert_eq!(of_index(300_001, 800_000, &link(20, false)), Division::Whole);
        assert_eq!(of_index(300_001, 800_000, &link(20, true)), Division::AtOnce(vec![100_001, 200_001, 300_001]));
        assert_eq!(of_index(100_000, 100_000, &link(20, true)), Division::Whole);
    }
}
