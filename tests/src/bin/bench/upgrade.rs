//! A new build of an image: on a node that has the old one, and on a cold node with the old one's recording.

use std::path::Path;

use lazuli_tests::daemon::Daemon;
use lazuli_tests::link::{CLOUD, FAR, NEAR};
use lazuli_tests::process::shell;
use lazuli_tests::registry::{Registry, index};
use lazuli_tests::{Scratch, setting};
use serde_json::Value;

use crate::samples::timed;
use crate::start::{DEFAULTS, daemon, over, push_workload, record};
use crate::workload::{WORKLOADS, Workload};

const VENV: Workload = Workload {
    name: "venv",
    image: "venv",
    command: &["/srv/venv/bin/python", WORKLOADS[0].command[1], WORKLOADS[0].command[2]],
    reads_all: false,
    is_optional: true,
};

pub fn measure(registry: &Registry) {
    for (old, next) in [(&WORKLOADS[0], "python-next"), (&WORKLOADS[1], "java-next"), (&VENV, "venv-next")] {
        println!("\n{}, built again", old.name);
        let (new, [builds, own, replaced, bare]) = (
            Workload { image: next, ..*old },
            ["builds", "own", "replaced", "bare"].map(|kind| format!("{next}-{kind}")),
        );
        index(&push_workload(registry, &builds, old));
        record(registry, &builds, old.command);
        let old_reference = format!("{}/{builds}@{}", registry.host(), registry.document(&builds).descriptor.digest);
        let (report, seconds, megabytes) =
            timed(registry, &["--json", "index", &push_workload(registry, &builds, &new)]);
        let report = serde_json::from_str::<Value>(&report).unwrap()["images"][0].take();
        println!("  indexed in {seconds:.1} s and {megabytes:.0} MB, inheriting {}", report["inherited"]);
        index(&push_workload(registry, &bare, &new));
        index(&push_workload(registry, &own, &new));
        record(registry, &own, new.command);
        timed(registry, &["index", &push_workload(registry, &replaced, &new), "--inherit", &old_reference]);
        record(registry, &replaced, new.command);

        for shape in [FAR, NEAR, CLOUD].into_iter().filter(|shape| setting("LAZULI_BENCH_LINKS").contains(shape.name)) {
            let mut first = None;
            for (method, name, has_old) in [
                ("cold, own recording", &own, false),
                ("cold, inherited", &builds, false),
                ("upgrade, inherited", &builds, true),
                ("upgrade, recorded after", &replaced, true),
                ("upgrade, recorded alone", &own, true),
                ("upgrade, not recorded", &bare, true),
            ] {
                let samples = over(registry, shape, &|host| {
                    let daemon = daemon();
                    if has_old {
                        daemon.run(&["prefetch", &old_reference]);
                        // It ran yesterday, so it is on the disk and not in memory.
                        shell(&format!(
                            "for file in {:?}/data/*; do dd if=$file iflag=nocache count=0 status=none; done",
                            daemon.root
                        ));
                    }
                    new.time(|| daemon.mount(&format!("{host}/{name}")))
                });
                let ratio = samples.seconds() / *first.get_or_insert(samples.seconds());
                println!("  {:5}  {method:24} {}  {ratio:5.2} x the first", shape.name, samples.describe());
            }
        }
        complete(registry, &old_reference, &builds);
    }
}

/// What the rest of the new build takes from the link, and from the disk.
fn complete(registry: &Registry, old: &str, name: &str) {
    let manifest: Value = serde_json::from_slice(&registry.document(name).bytes).unwrap();
    let layer = manifest["layers"].as_array().unwrap().last().unwrap()["size"].as_f64().unwrap();
    for filesystem in ["xfs", "btrfs"] {
        let (scratch, mut daemon) = (Scratch::default(), Daemon::stopped(DEFAULTS));
        let disk = scratch.directory("disk");
        shell(&format!(
            "truncate -s 4G {disk:?}.img; mkfs.{filesystem} -q {disk:?}.img; mount -o loop {disk:?}.img {disk:?}"
        ));
        daemon.root = disk.join("root");
        daemon.resume();
        let used = || {
            shell(&format!("sync -f {disk:?}; df --output=used -B1 {disk:?} | tail -1")).trim().parse::<f64>().unwrap()
        };
        let costs = [old, &registry.name(name)].map(|reference| {
            let (disk, link) = (used(), daemon.fetched());
            daemon.run(&["prefetch", reference]);
            ((used() - disk) / 1e6, (daemon.fetched() - link) as f64 / 1e6)
        });
        let [(first, _), (second, fetched)] = costs;
        println!("  on {filesystem}, the builds take {first:.0} MB and {second:.1} MB: {:.1}%", 100.0 * second / first);
        if filesystem == "xfs" {
            let changed = changed_bytes(&daemon.mount(old), &daemon.mount(&registry.name(name)), &scratch) / 1e6;
            let (layer, share) = (layer / 1e6, 1e8 * fetched / layer);
            println!(
                "  completed on {fetched:.1} MB: {share:.1}% of its layer of {layer:.1} MB; the changed files are {changed:.1} MB in gzip"
            );
        }
    }
}

/// The compressed size of the files of `new` whose contents `old` has nowhere.
fn changed_bytes(old: &Path, new: &Path, scratch: &Scratch) -> f64 {
    let (hashes, known) = ("find . -type f -exec sha256sum {} +", scratch.path("known"));
    let changed = format!("{hashes} | {{ grep -vFf {known:?} || true; }} | sort -u -k1,1 | cut -c67- | sort");
    let script = format!(
        "cd {old:?}; {hashes} | cut -c-64 >{known:?}; cd {new:?}; {changed} | xargs -d '\\n' cat | gzip | wc -c"
    );
    shell(&script).trim().parse().unwrap()
}
