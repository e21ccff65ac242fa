//! What looking for files costs a start that finds none: on an empty node, and on one that lists a million.

use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::Tar;
use lazuli_tests::link::{Link, NEAR};
use lazuli_tests::process::shell;
use lazuli_tests::registry::{Registry, index};

use crate::start::{DEFAULTS, push_workload, record};
use crate::workload::WORKLOADS;

const IMAGES: u32 = 50;
const FILES: u32 = 20_000;
/// A difference of a few percent takes many runs to show.
const ROUNDS: usize = 15;

pub fn measure(registry: &Registry) {
    println!("\nwith nothing to reuse, on the near link, as the median of {ROUNDS} runs in turn");
    let mut crowded = Daemon::with(DEFAULTS);
    for image in 0..IMAGES {
        let tar = (0..FILES)
            .fold(Tar::default(), |tar, file| tar.file(format!("{}/{file}", file / 500), format!("{image} {file}")));
        crowded.run(&["prefetch", &registry.publish(&format!("crowd-{image}"), &[tar.gzip()]), "--path", "0/0"]);
    }
    assert_eq!(crowded.root.join("files").read_dir().unwrap().count(), IMAGES as usize);
    crowded.stop();

    for (workload, is_recorded) in [(&WORKLOADS[0], true), (&WORKLOADS[2], true), (&WORKLOADS[2], false)] {
        let name = format!("alone-{}-{is_recorded}", workload.name);
        index(&push_workload(registry, &name, workload));
        if is_recorded {
            record(registry, &name, workload.command);
        }
        let run = |(is_crowded, reuses): (bool, bool)| {
            let mut daemon = Daemon::stopped(&DEFAULTS.replace("reuse = true", &format!("reuse = {reuses}")));
            if is_crowded {
                shell(&format!("cp -al {:?} {:?}; rm -f {1:?}/{{lock,keeper.sock}}", crowded.root, daemon.root));
            }
            daemon.resume();
            rustix::fs::sync();
            let link = Link::to(registry.host(), NEAR);
            let seconds = workload.time(|| daemon.mount(&format!("{}/{name}", link.host)));
            let peak = shell(&format!("awk '/VmHWM/ {{ print $2 }}' /proc/{}/status", daemon.pid()));
            [seconds, peak.trim().parse::<f64>().unwrap() * 1024.0 / 1e6]
        };
        let nodes = [(false, false), (false, true), (true, false), (true, true)];
        let rounds = Vec::from_iter((0..ROUNDS).map(|_| nodes.map(run)));
        let median = |node: usize, figure: usize| {
            let mut all = Vec::from_iter(rounds.iter().map(|round| round[node][figure]));
            all.sort_by(f64::total_cmp);
            all[ROUNDS / 2]
        };
        for (node, off, on) in [("empty", 0, 1), ("a million files", 2, 3)] {
            println!(
                "  {:6} recorded: {is_recorded:5}  {node:15}  {:.3} s and {:.0} MB without reuse; {:.3} times that and {:.0} MB with",
                workload.name,
                median(off, 0),
                median(off, 1),
                median(on, 0) / median(off, 0),
                median(on, 1)
            );
        }
    }
}
