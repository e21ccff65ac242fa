//! The benchmark. `tests/bench` prepares its images and runs it; `docs/benchmark.md` gives the method.
#![allow(clippy::unwrap_used, reason = "a measurement that goes wrong should stop the run")]

mod busy;
mod completing;
mod crowded;
mod hosted;
mod layers;
mod learning;
mod nydus;
mod report;
mod resources;
mod samples;
mod speed_ups;
mod start;
mod traces;
mod unindexed;
mod upgrade;
mod weights;
mod workload;

use lazuli_tests::registry::Registry;
use lazuli_tests::setting;

use self::workload::WORKLOADS;

const PARTS: [(&str, resources::Measure); 10] = [
    ("weights", weights::measure),
    ("busy", busy::measure),
    ("hosted", hosted::measure),
    ("layers", layers::measure),
    ("upgrade", upgrade::measure),
    ("learning", learning::measure),
    ("crowded", crowded::measure),
    ("speed-ups", speed_ups::measure),
    ("loop-devices", speed_ups::measure_loop_devices),
    ("completing", completing::measure),
];

fn main() {
    let chosen: Vec<String> = std::env::args().skip(1).collect();
    let names = |name: &str| chosen.iter().any(|own| own == name);
    let wants = |name: &str| chosen.is_empty() || names(name);
    let (registry, mut rows) = (Registry::start(), Vec::new());
    for workload in WORKLOADS
        .iter()
        .filter(|workload| if workload.is_optional { names(workload.name) } else { wants(workload.name) })
    {
        rows.extend(start::measure(&registry, workload));
    }
    if chosen.is_empty() {
        std::fs::write(setting("LAZULI_BENCH_CHART"), report::chart(&rows)).unwrap();
    }
    for workload in WORKLOADS.iter().filter(|workload| names(&format!("unindexed-{}", workload.name))) {
        unindexed::measure(&registry, workload);
    }
    if names("speed-ups-torch") {
        speed_ups::measure_torch(&registry);
    }
    if names("traces") {
        traces::record(&registry);
    }
    for (name, measure) in PARTS.into_iter().chain(resources::ALL) {
        if wants(name) {
            measure(&registry);
        }
    }
}
