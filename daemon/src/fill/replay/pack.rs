//! Readers of a pack that is arriving.

use std::time::{Duration, Instant};

use crate::fill::plan::pack::{Incoming, Positions, Progress};

#[test]
fn a_reader_waits_longer_for_a_recorded_page_than_for_a_spare_one() {
    // A page takes 1 ms, and a request of the reader's own 50 ms.
    let (started, own) = (Instant::now(), Duration::from_millis(50));
    let positions = Positions::from_iter([(0..1, 1200), (1..2, 1201)]);
    let waits = |arrived, page| {
        let now = started + Duration::from_millis(arrived);
        let progress = Progress { started, advanced: now, pages: arrived, recorded_pages: 1200, aligned_pages: 0 };
        Incoming { progress, positions: Some(&positions) }.worth_waiting(page, now, own, now).is_some()
    };
    assert_eq!([waits(1000, 0), waits(1000, 1), waits(1190, 1)], [true, false, true]);
}

#[test]
fn a_spare_page_is_waited_for_only_where_the_kernels_pages_are_large() {
    let started = Instant::now();
    let now = started + Duration::from_secs(1);
    let positions = Positions::from_iter([(0..4, 3000)]);
    let waits = |aligned_pages| {
        let progress = Progress { started, advanced: now, pages: 1000, recorded_pages: 2000, aligned_pages };
        Incoming { progress, positions: Some(&positions) }.worth_waiting(1, now, Duration::from_millis(50), now)
    };
    assert_eq!([0, 3000].map(waits), [None, Some(4)]);
}
