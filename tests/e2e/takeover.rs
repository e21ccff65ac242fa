//! Each request of the kernel is answered once and rightly, however a daemon ends and its successors start.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread::JoinHandle;

use lazuli_tests::daemon::{Daemon, Obstacle};
use lazuli_tests::layer::Files;
use lazuli_tests::process::{eventually, finish, shell, signal};
use lazuli_tests::proxy::Fault;
use lazuli_tests::registry::Registry;
use rustix::process::Signal;

use crate::Served;

/// Nothing times out, so a reader waits for as long as the proxy holds its request.
const PATIENT: &str = "read_deadline = '10m'\nregistry.stall_timeout = '10m'";

/// Starts a reader of one cold file, and returns once the daemon waits for the registry on its behalf.
fn waiting_reader(served: &Served, root: &Path, number: usize) -> JoinHandle<std::io::Result<()>> {
    served.proxy.spoil(usize::MAX, Fault::Hold);
    served.proxy.take();
    let reader = served.files.spawn_read(root, number);
    eventually("the read waits", || served.proxy.ranged_requests() > 0);
    reader
}

/// Has the daemon answer many requests at once. On fanotify they take the descriptor numbers that are free, and the
/// kernel gives an answer to the oldest event that had its number.
fn read_another_image(daemon: &Daemon, registry: &Registry, seed: u64) {
    let files = Files::new(seed, 24, 20_000);
    let root = daemon.mount(&registry.publish(&format!("other{seed}"), &[files.tar().gzip()]));
    for reader in Vec::from_iter((0..24).map(|number| files.spawn_read(&root, number))) {
        finish("another image is read", reader).unwrap();
    }
    daemon.unmount(&root);
}

e2e! {
    fn a_waiting_read_outlasts_a_start_that_fails_at_any_step() {
        let mut daemon = Daemon::with(PATIENT);
        for (seed, obstacle) in (2..).zip(Obstacle::ALL) {
            let served = Served::new(2, 100_000 + usize::try_from(seed).unwrap());
            let root = daemon.mount(&served.reference);
            let reader = waiting_reader(&served, &root, 1);
            daemon.stop();
            daemon.fail_to_start(obstacle);
            daemon.resume();
            read_another_image(&daemon, &served.registry, seed);
            assert!(!reader.is_finished(), "the read was answered without its data, after {obstacle:?}");
            served.proxy.release();
            finish("the read is answered", reader).unwrap();
        }
    }

    fn a_waiting_read_outlasts_a_change_of_frontend_and_a_port_that_is_taken() {
        let (served, mut daemon) = (Served::default(), Daemon::with(PATIENT));
        let root = daemon.mount(&served.reference);
        let reader = waiting_reader(&served, &root, 1);
        daemon.stop();
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let config = std::fs::read_to_string(daemon.scratch.path("config.toml")).unwrap();
        daemon.scratch.write("config.toml", format!("metrics_address = '{address}'\n{config}"));
        let other = if daemon.frontend == "fuse" { "fanotify" } else { "fuse" };
        let first = std::mem::replace(&mut daemon.frontend, other.into());
        daemon.resume();

        served.proxy.release();
        finish("the read is answered", reader).unwrap();
        let status = daemon.status();
        assert_eq!(status["frontend"], first);
        assert_eq!(status["passed_over"][other], format!("images are still mounted through {first}"));
        assert!(daemon.log().contains(&format!("cannot listen on {address}")));
        drop(listener);
        eventually("the metrics are served", || std::net::TcpStream::connect(address).is_ok());
    }

    fn a_waiting_read_outlasts_kills_at_any_moment_of_a_start() {
        let (served, mut daemon) = (Served::default(), Daemon::with(PATIENT));
        let root = daemon.mount(&served.reference);
        let reader = waiting_reader(&served, &root, 1);
        daemon.stop();
        let started = std::time::Instant::now();
        daemon.resume();
        let one_start = started.elapsed();
        for step in 0..12 {
            daemon.stop();
            daemon.kill_while_starting(one_start * step / 12);
        }
        // A panic aborts, as this signal does.
        let pid = daemon.pid();
        signal(pid, Signal::ABORT);
        eventually("there is a successor", || daemon.try_pid().is_some_and(|new| new != pid));
        read_another_image(&daemon, &served.registry, 2);
        assert!(!reader.is_finished());
        served.proxy.release();
        finish("the read is answered", reader).unwrap();
        served.files.check(&root);
    }

    fn the_keeper_goes_on_restarting_a_daemon_whose_start_fails_late() {
        let (served, daemon) = (Served::default(), Daemon::start());
        let root = daemon.mount(&served.reference);
        shell(&format!("cd {:?}; mv mounts aside; touch mounts", daemon.root));
        signal(daemon.pid(), Signal::KILL);
        eventually("a start has failed", || daemon.log().contains("Not a directory"));
        shell(&format!("cd {:?}; rm mounts; mv aside mounts", daemon.root));
        eventually("a start succeeds", || daemon.try_pid().is_some());
        served.files.check(&root);
    }

    /// A failed start of release 0.2.0 leaves such events.
    fn fanotify_events_that_the_journal_lacks_are_asked_for_again() {
        let (served, mut daemon) = (Served::default(), Daemon::stopped(PATIENT));
        daemon.frontend = "fanotify".into();
        daemon.resume();
        let root = daemon.mount(&served.reference);
        let reader = waiting_reader(&served, &root, 1);
        let keeper = daemon.keeper().unwrap();
        daemon.stop();
        let journal = shell(&format!("find /proc/{keeper}/fd -lname '*lazuli-journal*'"));
        let journal = std::fs::File::options().write(true).open(journal.trim()).unwrap();
        journal.write_all_at(&vec![0; journal.metadata().unwrap().len().try_into().unwrap()], 0).unwrap();
        daemon.resume();
        read_another_image(&daemon, &served.registry, 2);
        served.proxy.release();
        // The event is denied, and the kernel tries a failed read once more.
        finish("the read is answered", reader).unwrap();
    }

    fn a_pack_whose_pages_a_kill_has_lost_is_fetched_again() {
        let (registry, files) = (Registry::start(), Files::new(3, 8, 400_001));
        let reference = crate::indexes::recordable(&registry, &files);
        let daemon = Daemon::with("timers.sync_delay = '10m'");
        daemon.run(&["record", &reference, "--", "sh", "-c", "cat /data/3 | wc -c"]);
        let root = daemon.mount(&reference);
        eventually("the pack has landed", || shell(&format!("cat {:?}/images/*", daemon.root)).contains("\"loaded_pack\":\""));
        let landed = daemon.image(&reference)["cached_bytes"].as_u64();
        daemon.crash();
        daemon.unmount(&root);

        let root = daemon.mount(&reference);
        eventually("its pages are back", || daemon.image(&reference)["cached_bytes"].as_u64() >= landed);
        files.read(&root, 3).unwrap();
        assert_eq!(daemon.metric("misses_total"), 0);

        // A pack that was synced is not fetched again.
        let mut daemon = daemon;
        daemon.unmount(&root);
        daemon.restart();
        files.read(&daemon.mount(&reference), 3).unwrap();
        assert_eq!(daemon.metric("fetched_bytes_total{cause=\"pack\"}"), 0);
    }
}
