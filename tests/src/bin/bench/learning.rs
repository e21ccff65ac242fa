//! A start that a node has learnt from a container, beside one from `lazuli record`; and what tracing costs.

use std::time::{Duration, Instant};

use lazuli_tests::containerd::Containerd;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::link::{CLOUD, FAR, Link, NEAR};
use lazuli_tests::registry::{Registry, index};
use lazuli_tests::setting;

use crate::samples::{seconds, timed};
use crate::start::{DEFAULTS, daemon, over, push_workload, record};
use crate::workload::{WORKLOADS, Workload};

/// Runs differ by more than the cost that is looked for, so that takes as many as fit in this time, in turns.
const TIME_PER_RUN: Duration = Duration::from_secs(12);

pub fn measure(registry: &Registry) {
    for workload in &WORKLOADS[..3] {
        println!("\n{}, learnt from a node", workload.name);
        let [plain, recorded, learnt, learnt_late] =
            ["plain", "by-record", "learnt", "learnt-late"].map(|kind| format!("{}-{kind}", workload.name));
        for name in [&plain, &recorded, &learnt, &learnt_late] {
            index(&push_workload(registry, name, workload));
        }
        record(registry, &recorded, workload.command);
        learn(registry, &learnt, workload, false);
        learn(registry, &learnt_late, workload, true);

        for shape in [FAR, NEAR, CLOUD].into_iter().filter(|shape| setting("LAZULI_BENCH_LINKS").contains(shape.name)) {
            let mut first = None;
            for (method, name) in [("record", &recorded), ("learnt", &learnt), ("learnt when cached", &learnt_late)] {
                let samples =
                    over(registry, shape, &|host| start(&daemon(), &format!("{host}/{name}:latest"), workload));
                let ratio = samples.seconds() / *first.get_or_insert(samples.seconds());
                println!("  {:5}  {method:20} {}  {ratio:5.2} x the first", shape.name, samples.describe());
            }
        }
        // The near link hides the least.
        cost(registry, &plain, workload, "not recorded");
        cost(registry, &recorded, workload, "recorded");
    }
}

/// The seconds of a pull and a run through containerd.
fn start(daemon: &Daemon, image: &str, workload: &Workload) -> f64 {
    let containerd = Containerd::using(daemon);
    seconds(|| {
        containerd.pull(daemon, image);
        containerd.ctr(&[&["run", "--rm", "--snapshotter", "lazuli", image, "c"], workload.command].concat());
    })
}

fn learn(registry: &Registry, name: &str, workload: &Workload, is_cached: bool) {
    let (daemon, image) = (daemon(), registry.name(name));
    if is_cached {
        daemon.run(&["prefetch", &image]);
    }
    start(&daemon, &image, workload);
    let socket = daemon.scratch.text("ctl.sock");
    let (report, seconds, megabytes) =
        timed(registry, &["--json", "--socket", &socket, "record", &image, "--from-node"]);
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    println!(
        "  learnt in {seconds:.1} s and {megabytes:.0} MB: {} pages in {} bytes",
        report["pages"], report["pack_bytes"]
    );
}

fn cost(registry: &Registry, name: &str, workload: &Workload, label: &str) {
    let until = Instant::now() + TIME_PER_RUN * setting("LAZULI_BENCH_RUNS").parse().unwrap();
    let mut times = [Vec::new(), Vec::new()];
    for is_traced in (0..).take_while(|_| Instant::now() < until).flat_map(|_| [0, 1, 1, 0]) {
        let config = DEFAULTS.replace("trace_starts = true", &format!("trace_starts = {}", is_traced == 1));
        let (daemon, link) = (Daemon::with(&config), Link::to(registry.host(), NEAR));
        rustix::fs::sync();
        times[is_traced].push(workload.time(|| daemon.mount(&format!("{}/{name}", link.host))));
    }
    let pairs = times[0].len();
    let [off, on] = times.map(|mut times| {
        times.sort_by(f64::total_cmp);
        times[pairs / 2]
    });
    println!(
        "  near   {label:20} {on:.3} s traced, {off:.3} s not: {:+.1}%, medians of {pairs}",
        100.0 * (on / off - 1.0)
    );
}
