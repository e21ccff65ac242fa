//! The cache looks after itself, on every frontend.

use std::io::{Read, Write};

use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::Files;
use lazuli_tests::process::{assert_contains, eventually, fail, shell};
use lazuli_tests::registry::{Registry, free_port};

use crate::Served;

/// A daemon whose state and log are on a filesystem of 32 MB, of which about 25 are usable.
fn on_a_small_disk(config: &str) -> Daemon {
    let mut daemon = Daemon::stopped(config);
    let disk = daemon.scratch.directory("disk");
    shell(&format!(
        "truncate -s 32M {disk:?}.img; mkfs.ext4 -q -b 4096 -m 0 -N 4096 {disk:?}.img; mount -o loop {disk:?}.img {disk:?}"
    ));
    (daemon.root, daemon.prelude) = (disk.join("root"), format!("exec 2>>{disk:?}/log"));
    daemon.resume();
    daemon
}

/// Images of 6 MB each.
fn images(registry: &Registry, count: u64) -> Vec<(String, Files)> {
    let publish = |seed| {
        let files = Files::new(seed, 4, 1_500_000);
        (registry.publish(&format!("i{seed}"), &[files.tar().gzip()]), files)
    };
    (0..count).map(publish).collect()
}

fn use_once(daemon: &Daemon, (reference, files): &(String, Files)) {
    let root = daemon.mount(reference);
    files.check(&root);
    daemon.unmount(&root);
}

e2e! {
    fn three_times_the_disk_runs_through_and_nothing_pinned_or_in_use_is_culled() {
        let (mut registry, mut daemon) = (Registry::start(), on_a_small_disk(""));
        let images = images(&registry, 17);
        daemon.run(&["prefetch", "--pin", &images[0].0]);
        let in_use = daemon.mount(&images[1].0);
        images[1].1.check(&in_use);
        images[2..].iter().for_each(|image| use_once(&daemon, image));
        assert!(daemon.metric("culls_total") >= 12 && daemon.metric("failed_reads_total") == 0);

        registry.stop();
        lazuli_tests::process::drop_page_cache();
        images[1].1.check(&in_use);
        daemon.unmount(&in_use);
        daemon.run(&["gc", "--all"]);
        daemon.restart();
        use_once(&daemon, &images[0]);
    }

    fn a_full_disk_recovers_unaided() {
        let (served, daemon) = (Served::default(), on_a_small_disk("read_deadline = '1s'"));
        let (root, filler) = (daemon.mount(&served.reference), daemon.root.with_file_name("filler"));
        served.files.read(&root, 0).unwrap();
        shell(&format!("cat /dev/zero >{filler:?} 2>/dev/null || true"));
        assert!(served.files.read(&root, 15).is_err());
        daemon.crash();
        served.files.read(&root, 0).unwrap();
        std::fs::remove_file(filler).unwrap();
        eventually("reads work again", || served.files.read(&root, 15).is_ok());
        served.files.check(&root);
    }

    fn the_size_cap_culls_the_least_recently_used_and_a_pin_must_fit() {
        let (registry, daemon) = (Registry::start(), Daemon::with("cache.max_size = '17MB'"));
        let images = images(&registry, 3);
        [0, 1, 0, 2].into_iter().for_each(|number| use_once(&daemon, &images[number]));
        eventually("the cache is under its cap", || daemon.status()["cache_bytes"].as_u64() < Some(17_000_000));
        assert_eq!([0, 1, 2].map(|number| daemon.is_complete(&images[number].0)), [true, false, true]);

        images[..2].iter().for_each(|(reference, _)| drop(daemon.run(&["prefetch", "--pin", reference])));
        let before = daemon.fetched();
        eventually("the unpinned image is culled", || !daemon.is_complete(&images[2].0));
        assert_contains(&fail(daemon.cli().args(["prefetch", "--pin", &images[2].0])), "the cache has room for");
        assert!(daemon.fetched() < before + 10_000);
        daemon.run(&["unpin", &images[0].0]);
        daemon.run(&["prefetch", "--pin", &images[2].0]);
    }

    fn the_rest_arrives_in_the_background_at_the_rate_limit() {
        let port = free_port();
        let config = format!("background.enabled = true\nbackground.quiet = '200ms'\nbackground.rate_limit = '500kB'\nmetrics_address = '127.0.0.1:{port}'\nlog.json = true");
        let (mut served, daemon) = (Served::default(), Daemon::with(&config));
        let lazy = daemon.scratch.directory("lazy");
        daemon.run(&["mount", &served.reference, lazy.to_str().unwrap(), "--no-background"]);
        lazuli_tests::process::throughout(std::time::Duration::from_secs(1), "nothing is fetched", || daemon.image(&served.reference)["cached_bytes"] == 0);

        let (started, root) = (std::time::Instant::now(), daemon.mount(&served.reference));
        eventually("the image is complete", || daemon.is_complete(&served.reference));
        // The last chunk of each request is written before it is paid for.
        assert!(started.elapsed().as_secs_f64() > (daemon.fetched() as f64 - 1e6) / 500e3);
        served.registry.stop();
        served.files.check(&root);

        let (mut stream, mut text) = (std::net::TcpStream::connect(("127.0.0.1", port)).unwrap(), String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").and_then(|()| stream.read_to_string(&mut text)).unwrap();
        assert_contains(&text, "lazuli_misses_total 0\n");
        assert!(!text.contains("cause=\"background\"} 0\n"));
        assert!(daemon.log().lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()));
    }
}
