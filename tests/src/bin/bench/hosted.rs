//! What TLS, a token login and a redirect to a second host cost a start.

use lazuli_tests::hosted::Hosted;
use lazuli_tests::link::{CLOUD, Link};
use lazuli_tests::registry::{Registry, index};

use crate::samples::Samples;
use crate::start::{daemon, over, push_workload, record};
use crate::workload::WORKLOADS;

pub fn measure(registry: &Registry) {
    println!("\nstarts on the cloud link, from a plain registry and from one with TLS, a login and a redirect");
    for workload in WORKLOADS.iter().filter(|workload| !workload.reads_all && !workload.is_optional) {
        let name = format!("{}-hosted", workload.name);
        index(&push_workload(registry, &name, workload));
        for kind in ["not recorded", "recorded"] {
            if kind == "recorded" {
                record(registry, &name, workload.command);
            }
            let plain = over(registry, CLOUD, &|host| {
                let daemon = daemon();
                workload.time(|| daemon.mount(&format!("{host}/{name}")))
            });
            let hosted = Samples::take(|| {
                rustix::fs::sync();
                let (hosted, daemon) = (Hosted::new(registry, CLOUD), daemon());
                hosted.trust_in(&daemon);
                let seconds = workload.time(|| daemon.mount(&format!("{}/{name}", hosted.host())));
                (seconds, hosted.links.iter().map(Link::delivered).sum())
            });
            let more = (hosted.seconds() - plain.seconds()) / CLOUD.round_trip.as_secs_f64();
            println!("  {:6} {kind:12} plain  {}", workload.name, plain.describe());
            println!("  {:6} {kind:12} hosted {}  {more:4.1} round trips more", workload.name, hosted.describe());
        }
    }
}
