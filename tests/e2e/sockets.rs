//! Calls wait for a daemon that is away, instead of failing. The `docker-restarts` suite has systemd's socket units.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use lazuli_tests::daemon::Obstacle;
use lazuli_tests::layer::Tar;
use lazuli_tests::process::{Running, assert_contains, eventually, fail, shell, throughout};

use crate::snapshotter::Node;

/// What Docker asks about each container when it starts.
const STAT: [&str; 5] = ["snapshot", "--snapshotter", "lazuli", "info", "container"];

/// Its one snapshot needs no mount, so nothing but the sockets is left for the keeper.
fn node() -> Node {
    let node = Node::with("timers.command_wait = '2s'");
    node.containerd.ctr(&["snapshot", "--snapshotter", "lazuli", "prepare", "container"]);
    node
}

e2e! {
    fn a_call_waits_for_a_daemon_that_is_stopped_for_longer_than_containerd_would() {
        let mut node = node();
        node.daemon.stop();
        let mut call = Running::spawn(node.containerd.client("ctr").args(STAT).stdout(std::process::Stdio::null()));
        assert_contains(&fail(node.daemon.cli().arg("status")), "lazulid is not running; start it with `systemctl start lazuli`");
        for obstacle in [Obstacle::FileInPlaceOfSocket, Obstacle::IsNoDirectory("traces")].repeat(3) {
            node.daemon.fail_to_start(obstacle);
        }
        assert!(call.0.try_wait().unwrap().is_none(), "the call has failed");
        node.daemon.resume();
        assert!(call.0.wait().unwrap().success());
    }

    fn no_call_or_command_fails_through_restarts() {
        let (Node { containerd, mut daemon, registry }, is_done) = (node(), AtomicBool::new(false));
        containerd.pull(&daemon, &registry.publish("app", &[Tar::default().busybox().gzip()]));
        let calls = [AtomicUsize::new(0), AtomicUsize::new(0)];
        let mut status = daemon.cli();
        status.arg("status");
        std::thread::scope(|scope| {
            let mut stat = containerd.client("ctr");
            stat.args(STAT);
            let callers = [(status, &calls[0]), (stat, &calls[1])].map(|(mut command, calls)| {
                let is_done = &is_done;
                scope.spawn(move || {
                    let outputs = std::iter::from_fn(|| (!is_done.load(Relaxed)).then(|| command.output().unwrap()));
                    let outputs = outputs.inspect(|_| _ = calls.fetch_add(1, Relaxed));
                    Vec::from_iter(outputs.filter(|output| !output.status.success()).map(|output| String::from_utf8(output.stderr)))
                })
            });
            for _ in 0..10 {
                daemon.restart();
                let before = calls.each_ref().map(|calls| calls.load(Relaxed));
                eventually("both have called again", || calls.iter().zip(before).all(|(calls, before)| calls.load(Relaxed) > before + 1));
            }
            is_done.store(true, Relaxed);
            assert_eq!(callers.map(|caller| caller.join().unwrap()), [[], []]);
        });
    }

    fn a_socket_that_was_deleted_is_made_again() {
        let mut node = node();
        node.daemon.stop();
        ["ctl.sock", "snap.sock"].iter().for_each(|name| std::fs::remove_file(node.daemon.scratch.path(name)).unwrap());
        node.daemon.resume();
        node.containerd.reconnect();
        node.containerd.ctr(&STAT);
    }

    fn a_call_that_comes_during_a_start_that_fails_waits_for_the_next() {
        let mut node = node();
        node.daemon.stop();
        // The start stops at this pipe, until it is opened and closed, and then finds that no frontend works.
        let trace = node.daemon.root.join("traces").join("0".repeat(64));
        shell(&format!("mkfifo {trace:?}; mv {0:?}/metadata {0:?}/aside; touch {0:?}/metadata", node.daemon.root));
        let mut failing = node.daemon.spawn();
        let pipe = std::fs::File::options().write(true).open(&trace).unwrap();
        let mut call = Running::spawn(node.containerd.client("ctr").args(STAT).stdout(std::process::Stdio::null()));
        throughout(std::time::Duration::from_secs(1), "the call waits", || call.0.try_wait().unwrap().is_none());
        std::fs::remove_file(trace).unwrap();
        drop(pipe);
        assert!(!failing.0.wait().unwrap().success());
        shell(&format!("rm {0:?}/metadata; mv {0:?}/aside {0:?}/metadata", node.daemon.root));
        node.daemon.resume();
        assert!(call.0.wait().unwrap().success());
    }
}
