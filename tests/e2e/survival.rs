//! Crashes, restarts and outages, on every frontend.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use lazuli_tests::daemon::Daemon;
use lazuli_tests::process::{
    Running, assert_contains, drop_page_cache, eventually, fail, is_running, shell, signal, throughout,
};
use lazuli_tests::proxy::Fault;
use parking_lot::Mutex;
use rustix::process::Signal;

use crate::Served;

e2e! {
    /// Each reader takes one cold file a round, and the kill comes at a random moment of the round.
    fn a_hundred_kills_under_cold_readers_cause_no_error() {
        const READERS: usize = 3;
        let (served, daemon) = (Served::new(100 * READERS as u64, 420_001), Daemon::with("registry.stall_timeout = '60s'"));
        let (root, interrupted) = (daemon.mount(&served.reference), AtomicUsize::new(0));
        served.proxy.set(|_| Fault::Delay(Duration::from_millis(fastrand::u64(5..30))));
        for round in 0..100 {
            let killed = AtomicBool::new(false);
            std::thread::scope(|scope| {
                for reader in 0..READERS {
                    let (files, root, killed, interrupted) = (&served.files, &root, &killed, &interrupted);
                    // A stride keeps readahead from warming the next round's files.
                    scope.spawn(move || {
                        files.read(root, (round * READERS + reader) * 37 % files.0.len()).unwrap();
                        interrupted.fetch_add(killed.load(SeqCst).into(), SeqCst);
                    });
                }
                std::thread::sleep(Duration::from_micros(fastrand::u64(..20_000)));
                killed.store(true, SeqCst);
                daemon.crash();
            });
        }
        println!("{} reads were under way at a kill", interrupted.load(SeqCst));
        assert!(interrupted.load(SeqCst) >= 30, "too few kills met a read to mean much");
        drop_page_cache();
        served.files.check(&root);
    }

    fn reads_wait_through_an_ordinary_stop() {
        let (served, mut daemon) = (Served::default(), Daemon::with("timers.command_wait = '1s'"));
        let root = daemon.mount(&served.reference);
        daemon.stop();
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| served.files.read(&root, 5));
            throughout(Duration::from_millis(1500), "the read waits", || !reader.is_finished());
            assert!(daemon.try_pid().is_none());
            daemon.resume();
            reader.join().unwrap().unwrap();
        });
        daemon.run(&["prefetch", &served.reference]);
        served.files.check(&root);
        daemon.unmount(&root);
        let keeper = daemon.keeper().unwrap();
        daemon.stop();
        eventually("the keeper leaves with nothing mounted", || !is_running(keeper));
        assert_eq!(daemon.scratch.mounts(), [""; 0]);
    }

    fn killing_the_keeper_loses_nothing_either() {
        let (served, daemon) = (Served::default(), Daemon::start());
        let (root, keeper) = (daemon.mount(&served.reference), daemon.keeper().unwrap());
        signal(keeper, Signal::KILL);
        eventually("there is a new keeper", || daemon.keeper().is_some_and(|new| new != keeper));
        daemon.crash();
        served.files.check(&root);
    }

    fn a_lost_descriptor_is_reported_and_nothing_new_uses_its_mounts() {
        let (served, mut daemon) = (Served::default(), Daemon::start());
        let root = daemon.mount(&served.reference);
        let old_user = std::fs::File::open(root.join("data/9")).unwrap();
        let untouched = std::fs::File::open(root.join("data/2")).unwrap();
        daemon.kill_both();
        // On fanotify this puts zeros into the old mount's page cache.
        std::io::Read::read(&mut &old_user, &mut [0; 100_000]).ok();
        daemon.resume();
        let mut bytes = Vec::new();
        std::io::Read::read_to_end(&mut &untouched, &mut bytes).ok();
        assert!(served.files.0[2].starts_with(&bytes), "the old mount goes on giving zeros");
        assert_contains(&daemon.log(), "WAS LOST");
        assert_eq!(daemon.status()["lost"][0], served.reference);
        fail(daemon.cli().arg("doctor"));
        served.files.check(&root);
    }

    fn the_registry_may_be_down_at_a_start_or_a_mount() {
        let (mut served, daemon) = (Served::default(), Daemon::start());
        let first = daemon.mount(&served.reference);
        served.registry.stop();
        daemon.crash();
        let second = daemon.mount(&served.reference);
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| served.files.read(&second, 5));
            eventually("the read has met the outage", || daemon.metric("retries_total") > 3);
            served.registry.resume(&[]);
            reader.join().unwrap().unwrap();
        });
        served.files.check(&first);
    }

    fn a_reader_takes_its_span_over_from_a_stuck_prefetch() {
        let (served, daemon) = (Served::default(), Daemon::with("registry.stall_timeout = '10m'"));
        let root = daemon.mount(&served.reference);
        served.proxy.take();
        served.proxy.spoil(usize::MAX, Fault::Delay(Duration::from_secs(600)));
        let mut prefetch = Running::spawn(daemon.cli().args(["--json", "prefetch", &served.reference]));
        eventually("the prefetch is stuck", || served.proxy.take().iter().any(|seen| seen.header("range").starts_with("bytes=0-")));
        served.proxy.spoil(0, Fault::None);
        served.files.read(&root, 1).unwrap();
        assert!(prefetch.0.try_wait().unwrap().is_none());
    }

    fn a_reader_outlasts_a_failing_prefetch() {
        // At this level no repeated line is left out.
        let (served, daemon) = (Served::default(), Daemon::with("log.level = 'debug'"));
        let root = daemon.mount(&served.reference);
        served.proxy.take();
        served.proxy.spoil_all(Fault::status(404));
        let mut prefetch = Running::spawn(daemon.cli().args(["--json", "prefetch", &served.reference]));
        eventually("the prefetch has begun", || served.proxy.take().iter().any(|seen| seen.is_ranged()));
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| served.files.read(&root, 15));
            let failures = || daemon.log().matches("a fetch failed").count();
            let before = failures();
            eventually("more fetches have failed", || failures() > before + 4);
            assert!(!reader.is_finished());
            prefetch.0.kill().ok();
            served.proxy.spoil(0, Fault::None);
            reader.join().unwrap().unwrap();
        });
        served.files.check(&root);
    }

    fn a_stop_keeps_the_descriptor_for_a_cache_file_that_was_deleted() {
        let (served, mut daemon) = (Served::default(), Daemon::with("read_deadline = '1s'"));
        let (root, keeper) = (daemon.mount(&served.reference), daemon.keeper().unwrap());
        shell(&format!("cd {:?}; rm $(find data fscache -type f -size +1M)", daemon.root));
        daemon.stop();
        assert_eq!(daemon.keeper(), Some(keeper));
        daemon.resume();
        // It may fail, but must not give zeros.
        served.files.read(&root, 9).ok();
    }

    fn more_readers_than_descriptors_wait_through_a_restart() {
        let (served, mut daemon) = (Served::new(200, 40_000), Daemon::stopped(""));
        daemon.prelude = "ulimit -n 128".into();
        daemon.resume();
        let (root, begun) = (daemon.mount(&served.reference), Mutex::new(Vec::new()));
        daemon.stop();
        std::thread::scope(|scope| {
            for number in 0..200 {
                let (files, root, begun) = (&served.files, &root, &begun);
                // Those beyond the limit may be refused, but none may hang or get wrong bytes.
                scope.spawn(move || {
                    begun.lock().push(rustix::thread::gettid().as_raw_nonzero());
                    files.read(root, number)
                });
            }
            let is_blocked = |thread| !std::fs::read_to_string(format!("/proc/self/task/{thread}/status")).unwrap_or_default().contains("State:\tR");
            eventually("all wait", || begun.lock().len() == 200 && begun.lock().iter().copied().all(is_blocked));
            daemon.resume();
        });
        served.files.check(&root);
    }

    fn deleted_or_stale_files_are_fetched_again() {
        let (served, mut daemon) = (Served::default(), Daemon::start());
        let blobs = "$(find data fscache -type f -size +1M)";
        for damage in [format!("rm {blobs}"), format!("fallocate -p -o 1MiB -l 2MiB {blobs}"), "truncate -s 9 indexes/* metadata/*".into()] {
            daemon.run(&["prefetch", &served.reference]);
            daemon.stop();
            shell(&format!("cd {:?}; {damage}", daemon.root));
            daemon.resume();
            let root = daemon.mount(&served.reference);
            served.files.check(&root);
            assert!(daemon.fetched() > 0, "{damage}");
            daemon.unmount(&root);
        }
    }

    fn thousands_of_files_are_first_touched_under_a_low_descriptor_limit() {
        let (served, mut daemon) = (Served::new(3000, 4000), Daemon::stopped(""));
        daemon.prelude = "ulimit -n 128".into();
        daemon.resume();
        let root = daemon.mount(&served.reference);
        served.proxy.set(|_| Fault::Delay(Duration::from_millis(100)));
        std::thread::scope(|scope| {
            for reader in 0..200 {
                let (files, root) = (&served.files, &root);
                scope.spawn(move || (0..15).for_each(|step| files.read(root, reader * 15 + step).unwrap()));
            }
        });
    }
}
