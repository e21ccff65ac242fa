//! Recorded starts on a node whose every core is taken, and how often they wait for the daemon.

use std::cell::Cell;
use std::process::Command;

use lazuli_tests::link::NEAR;
use lazuli_tests::process::Running;
use lazuli_tests::registry::{Registry, index};

use crate::start::{daemon, over, push, record};
use crate::workload::WORKLOADS;

pub fn measure(registry: &Registry) {
    println!("\nrecorded starts on the near link, on a calm node and with a spinning process on every core");
    for workload in WORKLOADS.iter().filter(|workload| !workload.reads_all && !workload.is_optional) {
        let name = format!("{}-busy", workload.name);
        index(&push(registry, &name, workload.image));
        record(registry, &name, workload.command);
        let [calm, busy] = [0, std::thread::available_parallelism().unwrap().get()].map(|spinners| {
            let counts = Cell::new([0; 2]);
            let samples = over(registry, NEAR, &|host| {
                let (daemon, spin) =
                    (daemon(), |_| Running::spawn(Command::new("sh").args(["-c", "while :; do :; done"])));
                let _spinning = Vec::from_iter((0..spinners).map(spin));
                let seconds = workload.time(|| daemon.mount(&format!("{host}/{name}")));
                counts.set(["kernel_requests_total", "misses_total"].map(|metric| daemon.metric(metric)));
                seconds
            });
            let ([requests, misses], node) = (counts.get(), if spinners == 0 { "calm" } else { "busy" });
            println!(
                "  {:6} {node}  {}  {requests} kernel requests, {misses} misses",
                workload.name,
                samples.describe()
            );
            samples.seconds()
        });
        println!("  {:6} ratio {:.2}", workload.name, busy / calm);
    }
}
