//! What each speed-up gains, and what FUSE over loop devices costs: the same start with and without, in turn.

use lazuli_tests::daemon::Daemon;
use lazuli_tests::link::{CLOUD, FAR, Link, NEAR};
use lazuli_tests::registry::{Registry, index};
use lazuli_tests::setting;

use crate::samples::is_wanted;
use crate::start::{DEFAULTS, push_workload, record};
use crate::workload::Workload;

/// A node to compare with the usual one: whether it has FUSE over loop devices, and the speed-up that it lacks.
type Variant = (bool, &'static str);

const USUAL: Variant = (false, "");
const SHORT_STARTS: [&str; 3] = ["python", "java", "nginx"];

pub fn measure(registry: &Registry) {
    let of_packs = ["slow_start", "lanes", "preloader", "one_page_readahead"].map(|name| (false, name));
    for name in SHORT_STARTS {
        compare(registry, name, true, &of_packs);
        compare(registry, name, false, &[(false, "start_files")]);
    }
    compare(registry, "thirty", true, &[(false, "bundle")]);
}

/// Its pack is ten times as large as the others'.
pub fn measure_torch(registry: &Registry) {
    compare(registry, "torch", true, &["slow_start", "lanes"].map(|name| (false, name)));
}

pub fn measure_loop_devices(registry: &Registry) {
    for name in SHORT_STARTS.into_iter().chain(["node"]) {
        compare(registry, name, true, &[(true, "")]);
        compare(registry, name, false, &[(true, "")]);
    }
}

/// Prints the usual node's median, and each variant's as a multiple of that.
fn compare(registry: &Registry, workload: &str, is_recorded: bool, variants: &[Variant]) {
    let name = format!("{workload}-{}", if is_recorded { "recorded" } else { "unrecorded" });
    if !is_wanted(&name) {
        return;
    }
    let workload = Workload::named(workload);
    println!("\n{name}");
    let repository = format!("{name}-{}", fastrand::u32(..));
    index(&push_workload(registry, &repository, workload));
    if is_recorded {
        record(registry, &repository, workload.command);
    }
    // Differences of a few percent take many runs to show, and short starts vary the most.
    let rounds = setting("LAZULI_BENCH_RUNS").parse::<usize>().unwrap() * if is_recorded { 3 } else { 1 };
    for shape in [FAR, NEAR, CLOUD].into_iter().filter(|shape| setting("LAZULI_BENCH_LINKS").contains(shape.name)) {
        let run = |&(is_looped, without): &Variant| {
            let without = Vec::from_iter(Some(without).filter(|name| !name.is_empty()));
            let mut daemon =
                Daemon::stopped(&format!("{DEFAULTS}\nfuse.loop_devices = true\ntimers.without = {without:?}"));
            if is_looped {
                daemon.frontend = "fuse".into();
            }
            daemon.resume();
            rustix::fs::sync();
            let link = Link::to(registry.host(), shape);
            workload.time(|| daemon.mount(&format!("{}/{repository}", link.host)))
        };
        let all = Vec::from_iter((0..rounds).map(|_| Vec::from_iter([USUAL].iter().chain(variants).map(run))));
        let median = |position: usize| {
            let mut times = Vec::from_iter(all.iter().map(|round| round[position]));
            times.sort_by(f64::total_cmp);
            times[rounds / 2]
        };
        print!("  {:5} {:5.2} s", shape.name, median(0));
        for (position, (is_looped, without)) in (1..).zip(variants) {
            let words =
                [if *is_looped { "loop" } else { "" }, if without.is_empty() { "" } else { "without" }, without];
            print!(";  {} {:.2} s, {:.2} x", words.join(" ").trim(), median(position), median(position) / median(0));
        }
        println!();
    }
}
