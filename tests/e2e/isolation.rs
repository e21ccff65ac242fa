//! One image's trouble never holds up another.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::Files;
use lazuli_tests::process::{Running, eventually, shell};
use lazuli_tests::proxy::Fault;
use lazuli_tests::registry::Registry;

use crate::Served;

e2e! {
    /// Nothing that waits here ever times out, so whatever is held up fails the test.
    fn readers_of_a_stalled_image_hold_up_no_work_on_another() {
        const READERS: usize = 300;
        let config = "read_deadline = '10m'\nregistry.stall_timeout = '10m'\nbackground.enabled = true\nbackground.quiet = '100ms'";
        let (served, daemon) = (Served::new(READERS as u64, 300_000), Daemon::with(config));
        // The others come through the same proxy, and so from the same host.
        let [cached, cold, prefetched, completed] = [2, 3, 4, 5].map(|seed| {
            let (name, files) = (format!("other{seed}"), Files::new(seed, 3, 400_001));
            served.registry.publish(&name, &[files.tar().gzip()]);
            (served.proxy.name(&name), files)
        });
        let mount = |reference: &str| {
            let target = daemon.scratch.directory(&format!("m{:x}", fastrand::u32(..)));
            daemon.run(&["mount", "--no-background", reference, target.to_str().unwrap()]);
            target
        };
        let (stalled_root, cached_root) = (mount(&served.reference), mount(&cached.0));
        daemon.run(&["prefetch", &cached.0]);
        served.proxy.set(|seen| if seen.path.starts_with("/v2/app/blobs/") { Fault::Delay(Duration::from_secs(600)) } else { Fault::None });
        let _prefetch = Running::spawn(daemon.cli().args(["--json", "prefetch", &served.reference]));
        let (asked, ended) = (daemon.metric("kernel_requests_total"), AtomicUsize::new(0));
        std::thread::scope(|scope| {
            for number in 0..READERS {
                let (files, root, ended) = (&served.files, &stalled_root, &ended);
                scope.spawn(move || (files.read(root, number), ended.fetch_add(1, SeqCst)));
            }
            let others = scope.spawn(|| {
                // A loop device passes on 128 requests at a time.
                let least = if daemon.frontend == "fuse" { 100 } else { READERS as u64 };
                eventually("the readers wait", || daemon.metric("kernel_requests_total") >= asked + least);
                cached.1.check(&cached_root);
                cold.1.check(&mount(&cold.0));
                daemon.run(&["prefetch", &prefetched.0]);
                daemon.mount(&completed.0);
                eventually("background work goes on", || daemon.is_complete(&completed.0));
            });
            let is_done = (0..900).any(|_| (std::thread::sleep(Duration::from_millis(100)), others.is_finished()).1);
            let still_waiting = READERS - ended.load(SeqCst);
            served.proxy.set(|_| Fault::None);
            daemon.crash();
            assert!(is_done && still_waiting == READERS, "done: {is_done}, with {still_waiting} readers waiting");
        });
    }

    fn a_layer_that_someone_has_unmounted_is_mounted_again() {
        let node = crate::snapshotter::Node::with("");
        let files = Files::new(1, 4, 400_001);
        let reference = node.registry.publish("app", &[crate::snapshotter::base(), files.tar().gzip()]);
        node.pull(&reference);
        node.containerd.start_sleeper(&reference, "first");
        let unmount = || shell(&format!("umount {:?}/layers/*/", node.daemon.root));
        unmount();
        node.containerd.check(&reference, &files);
        unmount();
        node.containerd.ctr(&["task", "rm", "--force", "first"]);
        node.containerd.ctr(&["task", "start", "--detach", "--null-io", "first"]);
        files.check(&node.containerd.root_of("first"));
    }

    fn a_snapshot_that_needs_a_stalled_registry_holds_up_no_other() {
        let mut node = crate::snapshotter::Node::with("registry.stall_timeout = '10m'");
        let (proxy, other) = (lazuli_tests::proxy::Proxy::to(&node.registry), Registry::start());
        node.registry.publish("app", &[Files::new(1, 1, 10).tar().gzip()]);
        node.pull(&proxy.name("app"));
        // Without its index on disk, mounting the layer needs the registry.
        node.daemon.stop();
        shell(&format!("cd {:?}; rm indexes/* metadata/*", node.daemon.root));
        node.daemon.resume();
        node.containerd.reconnect();
        let healthy = other.publish("app", &[crate::snapshotter::base()]);
        node.pull(&healthy);
        let create = |reference: &str, name: &str| {
            Running::spawn(node.containerd.client("ctr").args(["container", "create", "--snapshotter", "lazuli", reference, name, "sh"]))
        };
        proxy.spoil_all(Fault::Delay(Duration::from_secs(600)));
        proxy.take();
        let _stalled = create(&proxy.name("app"), "stalled");
        eventually("the index is asked for", || proxy.take().iter().any(|seen| seen.is_for_blob()));
        let mut created = create(&healthy, "healthy");
        eventually("the other container is created", || created.0.try_wait().unwrap().is_some_and(|status| status.success()));
        node.daemon.crash();
    }
}
