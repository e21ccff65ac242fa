//! Time to ready: from a node with an empty cache until the workload exits.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use lazuli_tests::containerd::Containerd;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::link::{CLOUD, FAR, Link, NEAR, Shape};
use lazuli_tests::process::shell;
use lazuli_tests::registry::{Registry, index};
use lazuli_tests::{RUNTIME, setting};
use serde_json::json;

use crate::nydus;
use crate::report::Row;
use crate::samples::{Samples, seconds, timed};
use crate::workload::{PATH, Workload};

/// The floor's allowance for metadata.
const METADATA_BYTES: u64 = 500_000;

/// The settings that the daemon ships with, and the tests turn off.
pub const DEFAULTS: &str =
    "background.enabled = true\nmax_readahead = '16MiB'\ncache.reuse = true\ntrace_starts = true";

pub fn daemon() -> Daemon {
    Daemon::with(DEFAULTS)
}

pub fn push(registry: &Registry, name: &str, image: &str) -> String {
    registry.push_layout(name, &format!("{}/images/{image}", setting("LAZULI_TEST_CACHE")))
}

/// The workload's image, with the workload as its entry point.
pub fn push_workload(registry: &Registry, name: &str, workload: &Workload) -> String {
    push(registry, name, workload.image);
    registry.tag(name, &registry.configured(name, json!({ "Env": [format!("PATH={PATH}")], "Cmd": workload.command })))
}

pub fn measure(registry: &Registry, workload: &'static Workload) -> Vec<Row> {
    let (name, recorded) = (workload.name, format!("{}-recorded", workload.name));
    let (reference, local, bare) =
        (push_workload(registry, name, workload), Containerd::plain(), format!("{name}-bare"));
    let report = index(&reference);
    let share = |key: &str| 100.0 * report[key].as_f64().unwrap() / report["image_bytes"].as_f64().unwrap();
    println!(
        "\n{name}: {} bytes; before the mount {:.2}%, whole index {:.2}%",
        report["image_bytes"],
        share("metadata_bytes"),
        share("index_bytes")
    );
    if !workload.reads_all {
        index(&push(registry, &bare, workload.image));
        index(&push(registry, &recorded, workload.image));
        record(registry, &recorded, workload.command);
    }

    let rootfs = local.unpack(&reference).unwrap();
    let (files, touched_bytes) = if workload.reads_all {
        (vec!["usr".into()], report["image_bytes"].as_u64().unwrap())
    } else {
        touched(&reference, workload)
    };
    let with_peers = setting("LAZULI_BENCH_PEERS") == "yes";
    if with_peers {
        nydus::convert(registry, &format!("{name}-nydus"), &rootfs, &files);
    }
    workload.run(&rootfs);
    let on_disk = Samples::take(|| (workload.time(|| &rootfs), 0));
    let run = |containerd: &Containerd, flags: &[&str], reference: &str| {
        containerd.ctr(&[&["run", "--rm"], flags, &[reference, "c"], workload.command].concat());
    };
    let local_container = Samples::take(|| (seconds(|| run(&local, &[], &reference)), 0));
    println!("  on local disk {}; as a container {}", on_disk.describe(), local_container.describe());

    let mut rows = Vec::new();
    for shape in [FAR, NEAR, CLOUD].into_iter().filter(|shape| setting("LAZULI_BENCH_LINKS").contains(shape.name)) {
        let bytes = touched_bytes + METADATA_BYTES;
        let floor = 4.0 * shape.round_trip.as_secs_f64() + shape.transfer_seconds(bytes) + on_disk.seconds();
        let mut add = |method, samples: Samples| {
            println!(
                "  {:5}  {method:28} {}  {:5.2} x floor",
                shape.name,
                samples.describe(),
                samples.seconds() / floor
            );
            rows.push(Row { workload: name, link: shape.name, method, samples });
        };
        let over = |run: &dyn Fn(&str) -> f64| over(registry, shape, run);
        let mounted = |host: &str, name: &str| {
            let daemon = daemon();
            workload.time(|| daemon.mount(&format!("{host}/{name}")))
        };
        add("floor", Samples::exactly(floor, bytes));
        add("Lazuli", over(&|host| mounted(host, name)));
        if workload.reads_all {
            let prefetched = |host: &str| {
                let daemon = daemon();
                seconds(|| drop(daemon.run(&["prefetch", &format!("{host}/{name}")])))
            };
            add("Lazuli, prefetch alone", over(&prefetched));
            add("plain download", over(&|host| seconds(|| download(host, name))));
        } else {
            add("Lazuli, no entry point", over(&|host| mounted(host, &bare)));
            add("Lazuli, recorded", over(&|host| mounted(host, &recorded)));
            let through_containerd = |host: &str| {
                let (daemon, image) = (daemon(), format!("{host}/{recorded}:latest"));
                let containerd = Containerd::using(&daemon);
                seconds(|| {
                    containerd.pull(&daemon, &image);
                    run(&containerd, &["--snapshotter", "lazuli"], &image);
                })
            };
            add("Lazuli, recorded, containerd", over(&through_containerd));
        }
        if with_peers {
            for (method, prefetch) in
                [("Nydus, file list", Some(false)), ("Nydus, on demand", None), ("Nydus, prefetching all", Some(true))]
            {
                if !workload.reads_all || prefetch == Some(true) {
                    add(method, over(&|host| workload.time(|| nydus::mount(host, &format!("{name}-nydus"), prefetch))));
                }
            }
            let pulled = |host: &str| {
                let (containerd, image) = (Containerd::plain(), format!("{host}/{name}:latest"));
                let pull = seconds(|| drop(containerd.ctr(&["image", "pull", "--plain-http", &image])));
                // That row is to be compared with a prefetch, which runs nothing.
                if workload.reads_all { pull } else { pull + seconds(|| run(&containerd, &[], &image)) }
            };
            add("containerd, full pull", over(&pulled));
        }
    }
    rows
}

/// Records a start, and prints what that cost.
pub fn record(registry: &Registry, name: &str, command: &[&str]) {
    let (report, seconds, megabytes) =
        timed(registry, &[&["--json", "record", &registry.name(name), "--"], command].concat());
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    println!(
        "  recorded in {seconds:.1} s and {megabytes:.0} MB: {} pages in {} bytes",
        report["pages"], report["pack_bytes"]
    );
}

pub fn over(registry: &Registry, shape: Shape, run: &dyn Fn(&str) -> f64) -> Samples {
    Samples::take(|| {
        rustix::fs::sync();
        let link = Link::to(registry.host(), shape);
        (run(&link.host), link.delivered())
    })
}

pub fn download(host: &str, name: &str) {
    let remote = lazuli_registry::Client::new(Default::default()).remote(&format!("{host}/{name}").parse().unwrap());
    RUNTIME.block_on(async {
        let image = remote.image("latest", &lazuli_registry::manifest::Platform::host()).await.unwrap();
        let discard = async |layer: &lazuli_registry::manifest::Descriptor| {
            let mut reader = remote.read(layer.digest, layer.size, 0..layer.size);
            while reader.next().await.unwrap().is_some() {}
        };
        futures_util::future::join_all(image.manifest.layers.iter().map(discard)).await;
    });
}

/// The files that the workload touches, and the size of its touched pages at zstd level 19. It is run on a fresh
/// mount with no readahead, and the page cache then shows what it read; no pack has a part in this.
fn touched(reference: &str, workload: &Workload) -> (Vec<PathBuf>, u64) {
    let settings = || {
        HashSet::<PathBuf>::from_iter(std::fs::read_dir("/sys/class/bdi").unwrap().map(|entry| entry.unwrap().path()))
    };
    let daemon = Daemon::start();
    daemon.run(&["prefetch", reference]);
    let (before, root) = (settings(), daemon.mount(reference));
    settings().difference(&before).for_each(|setting| std::fs::write(setting.join("read_ahead_kb"), "0").unwrap());
    workload.run(&root);
    let (mut files, mut pages) = (Vec::new(), Vec::new());
    for file in shell(&format!("find {root:?} -type f -size +0 -printf '%P\\n' | sort")).lines() {
        let resident = resident_pages(&root.join(file));
        files.extend((!resident.is_empty()).then(|| file.into()));
        pages.extend(resident);
    }
    (files, zstd::bulk::compress(&pages, 19).unwrap().len() as u64)
}

#[expect(unsafe_code, reason = "mincore has no safe wrapper")]
fn resident_pages(path: &Path) -> Vec<u8> {
    // SAFETY: the file is on a read-only mount.
    let map = unsafe { memmap2::Mmap::map(&std::fs::File::open(path).unwrap()) }.unwrap();
    let mut flags = vec![0u8; map.len().div_ceil(4096)];
    // SAFETY: the range is the mapping, and there is a flag for each of its pages.
    assert_eq!(unsafe { libc::mincore(map.as_ptr().cast_mut().cast(), map.len(), flags.as_mut_ptr()) }, 0);
    map.chunks(4096).zip(flags).filter(|(_, flag)| flag & 1 == 1).flat_map(|(page, _)| page).copied().collect()
}
