//! What indexing costs, what the daemon holds in memory, and how fast a complete image reads.

use std::io::Write;

use lazuli_registry::Digest;
use lazuli_tests::containerd::Containerd;
use lazuli_tests::layer::{Blob, Files, Packing, Tar, contents};
use lazuli_tests::link::{FAR, Link};
use lazuli_tests::process::{drop_page_cache, shell, status_field};
use lazuli_tests::registry::{Registry, index};
use sha2::Digest as _;

use crate::samples::{Samples, seconds, timed};
use crate::start::{daemon, push};

pub type Measure = fn(&Registry);
pub const ALL: [(&str, Measure); 3] = [("indexing", indexing), ("memory", memory), ("warm", warm)];

/// Seconds, and peak memory in MB.
fn time_indexing(registry: &Registry, reference: &str) -> (f64, f64) {
    let (_, seconds, megabytes) = timed(registry, &["index", "--force", reference]);
    (seconds, megabytes)
}

fn indexing(registry: &Registry) {
    let (mut encoder, mut diff_id) =
        (flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(2)), sha2::Sha256::new());
    for number in 0..2048 {
        let entry = Tar::default().file(format!("d/{number}"), contents(number, 1 << 20)).unterminated();
        diff_id.update(&entry);
        encoder.write_all(&entry).unwrap();
    }
    let large = Blob {
        bytes: encoder.finish().unwrap(),
        diff_id: Digest(diff_id.finalize().into()),
        ..Packing::Gzip.apply(b"")
    };
    println!("\nindexing, against containerd's pull and unpack from the same registry");
    for (name, reference) in
        [("a layer of 2 GiB", registry.push("large", &[large])), ("python", push(registry, "python", "python"))]
    {
        let ((time, memory), containerd) = (time_indexing(registry, &reference), Containerd::plain());
        let pull = seconds(|| drop(containerd.ctr(&["image", "pull", "--plain-http", &reference])));
        println!("  {name}: {time:.2} s and {memory:.0} MB; containerd {pull:.2} s; ratio {:.2}", time / pull);
    }
    for count in [30_000, 100_000, 300_000] {
        let layer = (0..count)
            .fold(Tar::default(), |tar, n| tar.file(format!("d{}/file-{n}", n % 300), contents(n, 200)))
            .gzip();
        let (time, memory) = time_indexing(registry, &registry.push("many", &[layer]));
        println!("  {count} files: {time:.2} s and {memory:.0} MB");
    }
}

fn memory(registry: &Registry) {
    let (daemon, link) =
        (lazuli_tests::daemon::Daemon::with("max_readahead = '16MiB'"), Link::to(registry.host(), FAR));
    let mount = |seed| {
        let files = Files::new(seed, 4, 1_000_000);
        // As many files as a base image has.
        let layer = (0..6000).fold(files.tar(), |tar, n| tar.file(format!("etc/{seed}-{n}"), "x")).gzip();
        registry.publish(&format!("m{seed}"), &[layer]);
        (daemon.mount(&format!("{}/m{seed}", link.host)), files)
    };
    let (images, megabytes) =
        (Vec::from_iter((0..50).map(mount)), |field| status_field(daemon.pid(), field) as f64 * 1024.0 / 1e6);
    println!("\nmemory with 50 images mounted: {:.0} MB idle", megabytes("VmRSS"));
    std::thread::scope(|scope| {
        for (root, files) in &images {
            (0..4).for_each(|number| drop(scope.spawn(move || files.read(root, number).unwrap())));
        }
    });
    println!("  at most {:.0} MB with 200 cold readers", megabytes("VmHWM"));
}

fn warm(registry: &Registry) {
    let (reference, daemon, containerd) = (push(registry, "small", "small"), daemon(), Containerd::plain());
    index(&reference);
    daemon.run(&["prefetch", &reference]);
    let roots = [daemon.mount(&reference), containerd.unpack(&reference).unwrap()];
    println!("\na complete image with the page cache dropped, against containerd's overlay on the same disk");
    for (name, size) in [("large files", "+1M"), ("small files", "-64k")] {
        let list =
            registry.scratch.write("list", shell(&format!("cd {:?}; find usr -type f -size {size} | sort", roots[0])));
        let [ours, local] = roots.each_ref().map(|root| {
            Samples::take(|| {
                drop_page_cache();
                shell("xargs cat </dev/null");
                (seconds(|| drop(shell(&format!("cd {root:?}; xargs -d '\\n' cat <{list:?} >/dev/null")))), 0)
            })
        });
        println!(
            "  {name}: {:.2} s against {:.2} s; ratio {:.2}",
            ours.seconds(),
            local.seconds(),
            ours.seconds() / local.seconds()
        );
    }
}
