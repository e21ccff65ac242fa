//! Recorded starts on a node whose every core is taken, and how often they wait for the daemon.

use std::cell::RefCell;
use std::path::PathBuf;
use std::process::Command;

use lazuli_tests::link::NEAR;
use lazuli_tests::process::Running;
use lazuli_tests::registry::{Registry, index};
use nix::sys::resource::{UsageWho, getrusage};

use crate::start::{daemon, over, push, record};
use crate::workload::WORKLOADS;

pub fn measure(registry: &Registry) {
    println!("\nrecorded starts on the near link, on a calm node and with a spinning process on every core");
    for workload in WORKLOADS.iter().filter(|workload| !workload.reads_all && !workload.is_optional) {
        let name = format!("{}-busy", workload.name);
        index(&push(registry, &name, workload.image));
        record(registry, &name, workload.command);
        let [calm, busy] = [0, std::thread::available_parallelism().unwrap().get()].map(|spinners| {
            let counts = RefCell::new(Vec::new());
            let samples = over(registry, NEAR, &|host| {
                let (daemon, spin) =
                    (daemon(), |_| Running::spawn(Command::new("sh").args(["-c", "while :; do :; done"])));
                let _spinning = Vec::from_iter((0..spinners).map(spin));
                let (mut root, mut before) = (PathBuf::new(), 0);
                let seconds = workload.time(|| {
                    (root, before) = (daemon.mount(&format!("{host}/{name}")), switches());
                    &root
                });
                let (cold, requests) = (switches(), daemon.metric("kernel_requests_total"));
                workload.run(&root);
                let waits = (cold - before).saturating_sub(switches() - cold);
                counts.borrow_mut().push([waits, requests, daemon.metric("misses_total")]);
                seconds
            });
            let mut counts = counts.into_inner();
            counts.sort();
            let ([waits, requests, misses], most) = (counts[counts.len() / 2], counts[counts.len() - 1][0]);
            let node = if spinners == 0 { "calm" } else { "busy" };
            println!(
                "  {:6} {node}  {}  {waits} waits (at most {most}), {requests} kernel requests, {misses} misses",
                workload.name,
                samples.describe()
            );
            samples.seconds()
        });
        println!("  {:6} ratio {:.2}", workload.name, busy / calm);
    }
}

/// How often the children that have ended left a processor. A workload does so at each wait for the daemon or the
/// preloader, so what a cold run has more of these than a warm one is its waits.
fn switches() -> u64 {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
    (usage.voluntary_context_switches() + usage.involuntary_context_switches()).unsigned_abs()
}
