//! What every frontend must do.

use std::time::Duration;

use lazuli_tests::containerd::Containerd;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Files, Tar};
use lazuli_tests::process::{assert_contains, drop_page_cache, eventually, fail, finish, shell, status_field};
use lazuli_tests::proxy::{Fault, Seen};
use lazuli_tests::registry::Registry;

use crate::Served;

#[expect(unsafe_code, reason = "mapping a file")]
fn read_mapped(files: &Files, root: &std::path::Path, number: usize) {
    let file = std::fs::File::open(root.join(format!("data/{number}"))).unwrap();
    // SAFETY: the file is on a read-only mount.
    let map = unsafe { memmap2::Mmap::map(&file) }.unwrap();
    assert!(map.chunks(5000).rev().eq(files.0[number].chunks(5000).rev()), "WRONG BYTES in data/{number}");
}

/// How often any of the daemon's threads has been scheduled.
pub fn wakeups(pid: u32) -> std::collections::BTreeMap<String, u64> {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task"))
        .unwrap()
        .flatten()
        .map(|thread| thread.file_name().into_string().unwrap());
    threads
        .map(|thread| (thread.clone(), status_field(format!("{pid}/task/{thread}"), "voluntary_ctxt_switches")))
        .collect()
}

/// Timers with which [`settle`] is quick. A thread outlasts the wait for a sync.
pub const SETTLING: &str = "timers.sync_delay = '100ms'\ntimers.idle_thread = '1s'";

/// Waits until the daemon's timers have run out and its spare threads have ended.
pub fn settle(pid: u32) {
    eventually("the daemon is idle", || status_field(pid, "Threads") <= 4);
    eventually("its threads sleep", || {
        let before = wakeups(pid);
        std::thread::sleep(Duration::from_millis(100));
        wakeups(pid) == before
    });
}

e2e! {
    fn concurrent_readers_get_the_right_bytes_and_no_span_is_fetched_twice() {
        let (Served { files, reference, proxy, registry: _registry }, daemon) = (Served::new(16, 800_001), Daemon::with(crate::READAHEAD));
        let root = daemon.mount(&reference);
        proxy.set(|_| Fault::Delay(Duration::from_millis(10)));
        std::thread::scope(|scope| {
            for reader in 0..32 {
                let (files, root) = (&files, &root);
                scope.spawn(move || {
                    for number in (0..16).map(|step| (reader / 2 + step) % 16) {
                        if reader % 2 == 0 { files.read(root, number).unwrap() } else { read_mapped(files, root, number) }
                    }
                });
            }
        });
        assert!(daemon.is_complete(&reference) && daemon.metric("spans_total") > 50);
        assert_eq!(daemon.metric("duplicate_spans_total"), 0);
        let ranges = Vec::from_iter(proxy.take().iter().filter(|seen| seen.is_ranged()).map(|seen| (seen.path.clone(), seen.header("range").to_owned())));
        assert_eq!(std::collections::HashSet::<_>::from_iter(&ranges).len(), ranges.len(), "a range was asked for twice");
    }

    fn the_tree_equals_containerds_unpack() {
        let (registry, daemon, containerd) = (Registry::start(), Daemon::start(), Containerd::plain());
        let base = Files::new(8, 3, 300_001).tar().mode(0o1777).dir("tmp").file("gone", "1").file("d/old", "2");
        let base = (0..400).fold(base, |tar, n| tar.file(format!("wide/{n}"), n.to_string()));
        let top = Tar::default().file(".wh.gone", "").file("d/.wh..wh..opq", "").file("d/.wh.never", "").file("tmp/x", "");
        let top = top.owner(70_000, 5).mode(0o4755).xattr("user.k", b"a\n\0").pax("mtime", "1.5").file("a", "3");
        let top = top.file("b", "4").link("c", "b").symlink("l", &"t".repeat(4000)).special(tar::EntryType::Char, "dev");
        let reference = registry.publish("app", &[base.gzip(), top.gzip()]);
        lazuli_tests::listing::assert_same(&daemon.mount(&reference), &containerd.unpack(&reference).unwrap(), "two layers");
    }

    /// On a file-backed mount, this has crashed Linux 6.12.
    fn statx_may_ask_for_everything() {
        use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

        let (served, daemon) = (Served::new(1, 5000), Daemon::start());
        for _cold_then_complete in 0..2 {
            let root = daemon.mount(&served.reference);
            let all = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID | StatxFlags::DIOALIGN;
            assert_eq!(statx(CWD, root.join("data/0"), AtFlags::empty(), all).unwrap().stx_size, 5000);
            daemon.run(&["prefetch", &served.reference]);
            daemon.unmount(&root);
        }
    }

    fn a_slow_read_holds_up_no_other() {
        let (served, daemon) = (Served::default(), Daemon::with("registry.stall_timeout = '10m'"));
        let root = daemon.mount(&served.reference);
        let is_slow = |seen: &Seen| seen.header("range").starts_with("bytes=0-");
        served.proxy.take();
        let mut once = 0..1;
        served.proxy.set(move |seen| if is_slow(seen) && once.next().is_some() { Fault::Hold } else { Fault::None });
        std::thread::scope(|scope| {
            let slow = scope.spawn(|| served.files.read(&root, 0));
            eventually("the slow request is made", || served.proxy.take().iter().any(is_slow));
            finish("the other read is answered", served.files.spawn_read(&root, 15)).unwrap();
            let is_waiting = !slow.is_finished();
            served.proxy.release();
            assert!(is_waiting);
            slow.join().unwrap().unwrap();
        });
    }

    fn a_flipped_bit_is_never_seen_or_cached() {
        let (served, daemon) = (Served::default(), Daemon::start());
        let root = daemon.mount(&served.reference);
        served.proxy.spoil(2, Fault::FlipBit);
        served.files.read(&root, 7).unwrap();
        assert!(daemon.metric("check_failures_total") > 0);

        served.proxy.spoil_all(Fault::FlipBit);
        assert_eq!(served.files.read(&root, 15).unwrap_err().raw_os_error(), Some(5), "EIO");
        served.proxy.spoil(0, Fault::None);
        served.files.check(&root);
        drop_page_cache();
        served.files.check(&root);
    }

    fn a_prefetched_image_needs_no_registry_and_is_never_fetched_again() {
        let (mut served, mut daemon) = (Served::default(), Daemon::start());
        let report = daemon.run(&["prefetch", &served.reference]);
        assert_eq!(report["cached_bytes"], report["total_bytes"]);
        let (fetched, root) = (daemon.fetched(), daemon.mount(&served.reference));
        served.files.check(&root);
        daemon.unmount(&root);
        assert_eq!(daemon.fetched(), fetched);

        served.registry.stop();
        daemon.restart();
        served.files.check(&daemon.mount(&served.reference));
        assert_eq!(daemon.fetched(), 0);
    }

    fn what_was_read_stays_cached_across_mounts_and_restarts() {
        let (served, mut daemon) = (Served::default(), Daemon::start());
        for round in 0..3 {
            let (before, root) = (daemon.fetched(), daemon.mount(&served.reference));
            served.files.read(&root, 7).unwrap();
            daemon.unmount(&root);
            assert_eq!(daemon.fetched() > before, round == 0);
            if round == 1 {
                daemon.restart();
            }
        }
    }

    fn prefetch_takes_paths_or_one_layer() {
        let (mut registry, files) = (Registry::start(), Files::new(2, 16, 400_001));
        let top = Tar::default().symlink("alias", "/data/9").file("top", "text").file("data/.wh.3", "").gzip();
        let layer = format!("{}/app@{}", registry.host(), lazuli_registry::Digest::of(&top.bytes));
        let (reference, daemon) = (registry.publish("app", &[files.tar().gzip(), top]), Daemon::with("read_deadline = '1s'"));
        assert_eq!(daemon.run(&["prefetch", &layer])["total_bytes"], 4096);
        assert_eq!(daemon.run(&["prefetch", &reference, "--path", "alias"])["total_bytes"], 401_408);
        assert_contains(&fail(daemon.cli().args(["prefetch", &reference, "--path", "/data/3"])), "the image has no /data/3");
        registry.stop();
        let root = daemon.mount(&reference);
        files.read(&root, 9).unwrap();
        assert_eq!(std::fs::read(root.join("top")).unwrap(), b"text");
        assert!(files.read(&root, 0).is_err());
    }

    fn unmounting_releases_every_descriptor_and_mount() {
        let (served, daemon) = (Served::default(), Daemon::with("log.level = 'debug'"));
        eventually("the self-test has been cleared away", || {
            daemon.cache_bytes() == 0 && daemon.log().matches(" OPEN").count() == daemon.log().matches(" CLOSE").count()
        });
        let (before, root) = (daemon.descriptors(), daemon.mount(&served.reference));
        served.files.read(&root, 3).unwrap();
        assert!(daemon.descriptors() > before);
        let busy = std::fs::File::open(&root).unwrap();
        assert_contains(&fail(daemon.cli().arg("umount").arg(&root)), "is in use");
        drop(busy);
        daemon.unmount(&root);
        eventually("the descriptors are back", || daemon.descriptors() == before);
        assert_eq!(daemon.layer_mounts(), 0);
        let log = daemon.log();
        assert_eq!(log.matches(" OPEN").count(), log.matches(" CLOSE").count());
        assert_eq!(log.contains(" CLOSE"), daemon.frontend == "fscache");
    }

    /// On FUSE, this holds for mounts that are made once the image is complete.
    fn reading_a_complete_image_wakes_the_daemon_zero_times() {
        let (served, daemon) = (Served::default(), Daemon::with(SETTLING));
        let early = (daemon.frontend != "fuse").then(|| daemon.mount(&served.reference));
        daemon.run(&["prefetch", &served.reference]);
        let (root, pid) = (early.unwrap_or_else(|| daemon.mount(&served.reference)), daemon.pid());
        drop_page_cache();
        settle(pid);
        let before = wakeups(pid);
        served.files.check(&root);
        assert_eq!(wakeups(pid), before);
    }

    /// FUSE goes on reading through the cache file's page cache, in a mount that was made cold.
    fn a_layer_that_completes_under_its_mount_is_in_the_page_cache_once() {
        let (served, daemon) = (Served::default(), Daemon::start());
        let root = daemon.mount(&served.reference);
        served.files.read(&root, 0).unwrap();
        daemon.run(&["prefetch", &served.reference]);
        let resident = || shell(&format!("fincore -bno RES $(find {:?}/{{data,fscache}} -type f -size +1M)", daemon.root));
        let is_small = |bytes: String| bytes.trim().parse::<u64>().unwrap() < 100_000;
        eventually("the cache file has left the page cache", || is_small(resident()));
        served.files.check(&root);
        assert!(daemon.frontend == "fuse" || is_small(resident()), "{}", resident());
    }

    fn a_layer_that_is_still_in_use_elsewhere_mounts_again() {
        let (served, daemon) = (Served::default(), Daemon::start());
        let root = daemon.mount(&served.reference);
        let elsewhere = daemon.scratch.directory("elsewhere");
        shell(&format!("mount --bind {root:?} {elsewhere:?}"));
        daemon.unmount(&root);
        daemon.run(&["gc"]);
        served.files.read(&elsewhere, 2).unwrap();
        served.files.check(&daemon.mount(&served.reference));
    }
}
