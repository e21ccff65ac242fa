//! The replay: the reads of real programs, run through the real plans against a simulated link.
//!
//! `cargo test -p lazulid replay -- --nocapture` prints the figures. A change to a plan that moves them on purpose
//! updates [`EXPECTED`], and is then confirmed with the benchmark.
//!
//! `trace` loads the recorded reads, and `simulation` plays them. `model` and `pack` are the cases of a large file and of a
//! recorded start.

mod model;
mod pack;
mod simulation;
mod trace;

use std::collections::BTreeSet;
use std::time::Duration;

use erofs_blob::pack::Run;

use self::simulation::{Cost, Simulation};
use self::trace::Trace;
use super::plan::guess::Tuning;
use super::plan::link::Estimate;

/// The benchmark's links.
const FAR: Estimate = Estimate {
    bytes_per_second: 100e6 / 8.0,
    round_trip: Duration::from_millis(50),
    connection_rate: None,
    has_slow_start: false,
    background_cores: 0,
};
const NEAR: Estimate = Estimate { bytes_per_second: 1e9 / 8.0, round_trip: Duration::from_millis(20), ..FAR };
const CLOUD: Estimate = Estimate { bytes_per_second: 2e9 / 8.0, connection_rate: Some(400e6 / 8.0), ..NEAR };
/// The default.
const MAX_READAHEAD: u64 = 16 << 20;

const STARTS: [&str; 5] = ["python", "java", "nginx", "gcc", "git"];
/// For each trace, on the far and the near link: requests, kilobytes and simulated milliseconds.
const EXPECTED: [(&str, [[u64; 3]; 2]); 6] = [
    ("python", [[122, 44716, 3668], [95, 44594, 1207]]),
    ("java", [[66, 23610, 1868], [40, 28252, 467]]),
    ("nginx", [[32, 8563, 914], [26, 9234, 279]]),
    ("gcc", [[109, 36291, 3136], [67, 35667, 671]]),
    ("git", [[27, 8049, 806], [21, 8530, 216]]),
    ("cat", [[66, 50890, 4129], [41, 52917, 490]]),
];

fn replay(trace: &Trace, link: Estimate, max_readahead: u64, tuning: Tuning) -> Cost {
    let mut simulation = Simulation::new(trace, link, max_readahead, tuning);
    simulation.replay(&trace.reads);
    simulation.cost
}

#[test]
fn requests_bytes_and_times_are_as_expected() {
    let measure = |name| {
        let trace = Trace::load(name);
        [FAR, NEAR].map(|link| {
            let cost = replay(&trace, link, MAX_READAHEAD, Tuning::default());
            assert_eq!(cost.duplicate_spans, 0, "{name}");
            [cost.requests, cost.bytes / 1000, cost.time.as_millis().try_into().unwrap()]
        })
    };
    let measured = EXPECTED.map(|(name, _)| (name, measure(name)));
    measured.iter().for_each(|row| println!("{row:?},"));
    assert_eq!(measured, EXPECTED);
}

#[test]
fn guesses_halve_every_start() {
    for (name, trace) in STARTS.map(|name| (name, Trace::load(name))) {
        for link in [FAR, NEAR] {
            let [with, without] = [MAX_READAHEAD, 0].map(|most| replay(&trace, link, most, Tuning::default()).time);
            println!("{name}: {with:?} with guesses, {without:?} without");
            assert!(with < without / 2, "{name}");
        }
    }
}

#[test]
fn without_readahead_only_segments_that_are_read_are_fetched() {
    for trace in STARTS.map(Trace::load) {
        let segments = trace.reads.iter().flat_map(|(_, Run { blob, pages })| {
            trace.tables[blob].segments_of(pages).map(move |segment| (*blob, segment))
        });
        let size = |(blob, segment): (_, usize)| {
            let window = &trace.tables[&blob].segments()[segment].restart.window;
            trace.tables[&blob].layer_bytes(segment..segment + 1) + window.end - window.start
        };
        let needed: u64 = BTreeSet::from_iter(segments).into_iter().map(size).sum();
        assert!(replay(&trace, FAR, 0, Tuning::default()).bytes <= needed);
    }
}

#[test]
fn a_prefetch_keeps_the_link_full_and_fetches_nothing_twice() {
    let trace = Trace::load("python");
    let (&key, table) = trace.tables.iter().max_by_key(|(_, table)| table.layer().size).unwrap();
    for link in [FAR, NEAR] {
        let mut simulation = Simulation::new(&trace, link, MAX_READAHEAD, Tuning::default());
        simulation.prefetch(key);
        let (cost, size) = (simulation.cost, table.layer().size);
        println!("a prefetch of {size} bytes: {cost:?}");
        assert_eq!(cost.duplicate_spans, 0);
        assert!(cost.bytes < size + size / 100 && cost.requests <= size >> 20);
        assert!(cost.time < link.transfer_time(size).mul_f64(1.05));
    }
}

/// The method behind [`Tuning`]. Each constant is moved well down and well up, and the geometric means of the
/// starts' times and bytes, on both links, are compared with those of the default.
#[test]
fn no_other_tuning_is_much_faster() {
    let traces = STARTS.map(Trace::load);
    let means = |tuning| {
        let costs = traces.iter().flat_map(|trace| [FAR, NEAR].map(|link| replay(trace, link, MAX_READAHEAD, tuning)));
        let logarithms: Vec<_> = costs.map(|cost| [cost.time.as_secs_f64().ln(), (cost.bytes as f64).ln()]).collect();
        [0, 1].map(|part| (logarithms.iter().map(|pair| pair[part]).sum::<f64>() / logarithms.len() as f64).exp())
    };
    let mut variants = Vec::new();
    macro_rules! vary {
        ($($field:ident: $values:expr,)*) => {$(
            variants.extend($values.map(|value| (format!("{} = {value}", stringify!($field)), Tuning { $field: value, ..Tuning::default() })));
        )*};
    }
    vary! {
        large_file_pages: [12, 50],
        end_pages: [16, 64],
        nearest_odds: [0.45, 1.0],
        halving_within_file: [1.5e6, 6e6],
        halving_among_files: [0.5e6, 2e6],
        halving_in_other_file: [75e3, 300e3],
        decay: [0.8, 0.95],
        least_odds: [0.05, 0.2],
        saved_budgets: [2, 8],
        request_percent: [35, 140],
    }
    let [default_time, default_bytes] = means(Tuning::default());
    for (name, tuning) in variants {
        let [time, bytes] = means(tuning);
        println!("{name:32} time {:.3}  bytes {:.3}", time / default_time, bytes / default_bytes);
        assert!(time > 0.98 * default_time, "{name} is over 2% faster than the default");
    }
}
