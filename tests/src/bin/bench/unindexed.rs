//! An image that has no index: from the pull until the workload exits, beside containerd 2's own snapshotters.

use std::cell::Cell;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use lazuli_registry::manifest::Platform;
use lazuli_tests::containerd::Containerd;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::link::{CLOUD, FAR, NEAR};
use lazuli_tests::process::shell;
use lazuli_tests::registry::Registry;
use lazuli_tests::setting;

use crate::samples::{is_wanted, seconds};
use crate::start::{DEFAULTS, download, over, push_workload};
use crate::workload::Workload;

const TRANSFER: &str = "plugins.'io.containerd.transfer.v1.local'";
const IN_PARTS: &str = "max_concurrent_downloads = 8\nconcurrent_layer_fetch_buffer = 16777216";
const SAMPLE_PAUSE: Duration = Duration::from_millis(50);

pub fn measure(registry: &Registry, workload: &Workload) {
    assert!(Containerd::version().trim_start_matches('v').starts_with("2."), "this needs containerd 2");
    let name = format!("{}-unindexed", workload.name);
    push_workload(registry, &name, workload);
    println!("\n{} with no index", workload.name);
    let in_parts = format!("[{TRANSFER}]\n{IN_PARTS}\n");
    let erofs = format!(
        "{in_parts}[[{TRANSFER}.unpack_config]]\nplatform = '{}'\nsnapshotter = 'erofs'\ndiffer = 'erofs'",
        Platform::host()
    );
    let pull_and_run = |containerd: &Containerd, snapshotter: &str, host: &str| {
        let image = format!("{host}/{name}:latest");
        seconds(|| {
            containerd.ctr(&["image", "pull", "--plain-http", "--snapshotter", snapshotter, &image]);
            containerd.ctr(&[&["run", "--rm", "--snapshotter", snapshotter, &image, "c"], workload.command].concat());
        })
    };

    for shape in [FAR, NEAR, CLOUD].into_iter().filter(|shape| setting("LAZULI_BENCH_LINKS").contains(shape.name)) {
        let (memory, disk) = (Cell::new(0), Cell::new(0));
        let row = |method: &str, run: &dyn Fn(&str) -> f64| {
            if !is_wanted(method) {
                return;
            }
            let samples = over(registry, shape, run);
            let megabytes = |name, bytes: u64| (bytes > 0).then(|| format!("  {name} {:.0} MB", bytes as f64 / 1e6));
            let costs = [megabytes("disk", disk.take()), megabytes("memory", memory.take())];
            println!(
                "  {:5}  {method:30} {}{}",
                shape.name,
                samples.describe(),
                String::from_iter(costs.into_iter().flatten())
            );
        };
        row("plain download", &|host| seconds(|| download(host, &name)));
        let without = "timers.without = ['source_write_behind']";
        let nodes =
            [("Lazuli", "", ""), ("Lazuli, in parts", "", &in_parts), ("Lazuli, no source_write_behind", without, "")];
        // The other two matter only where one connection is slower than the link.
        let count = if shape.connection_limit.is_some() { nodes.len() } else { 1 };
        for (method, settings, config) in nodes.into_iter().take(count) {
            row(method, &|host| {
                let daemon = Daemon::with(&format!("{DEFAULTS}\n{settings}"));
                let containerd = Containerd::using_with(&daemon, config);
                let (taken, peak) = with_peak_memory(daemon.pid(), || pull_and_run(&containerd, "lazuli", host));
                assert_eq!(daemon.metric("refused_layers_total"), 0);
                assert!(daemon.metric("unpacked_layers_total") > 0);
                memory.set(peak.max(memory.get()));
                disk.set(disk_usage(&daemon.root) + disk_usage(&containerd.scratch.path("root")));
                taken
            });
        }
        // On the far link, the download alone is the measure.
        if shape.name == FAR.name || setting("LAZULI_BENCH_PEERS") == "no" {
            continue;
        }
        for (method, snapshotter, config) in [
            ("overlayfs", "overlayfs", ""),
            ("overlayfs, in parts", "overlayfs", &in_parts),
            ("erofs, in parts", "erofs", &erofs),
        ] {
            row(method, &|host| {
                let containerd = Containerd::plain_with(config);
                let taken = pull_and_run(&containerd, snapshotter, host);
                disk.set(disk_usage(&containerd.scratch.path("root")));
                taken
            });
        }
    }
}

fn disk_usage(directory: &Path) -> u64 {
    let printed = shell(&format!("du --summarize --one-file-system --block-size=1 {directory:?}"));
    printed.split_whitespace().next().unwrap().parse().unwrap()
}

/// The most resident memory that a process and its children have had together, in bytes.
fn with_peak_memory<T>(pid: u32, work: impl FnOnce() -> T) -> (T, u64) {
    let read = |path: String| std::fs::read_to_string(path).unwrap_or_default();
    let resident =
        |pid: &str| read(format!("/proc/{pid}/statm")).split(' ').nth(1).map_or(0, |pages| pages.parse().unwrap());
    let in_all = || {
        let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        let children = String::from_iter(threads.map(|thread| read(format!("{}/children", thread.path().display()))));
        let pages: u64 = children.split_whitespace().chain([pid.to_string().as_str()]).map(resident).sum();
        pages * rustix::param::page_size() as u64
    };
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let sampler = scope.spawn(|| {
            let mut peak = 0;
            while !is_over.load(Relaxed) {
                peak = in_all().max(peak);
                std::thread::sleep(SAMPLE_PAUSE);
            }
            peak
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_over.store(true, Relaxed);
        (outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic)), sampler.join().unwrap())
    })
}
