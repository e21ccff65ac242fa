//! What the daemon holds on to. The memory figures are the benchmark's to report; these tests look for leaks.

use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::Files;
use lazuli_tests::process::{eventually, status_field};
use lazuli_tests::registry::Registry;

use crate::Served;
use crate::conformance::{settle, wakeups};

e2e! {
    fn with_fifty_images_mounted_it_does_not_poll() {
        let (registry, daemon) = (Registry::start(), Daemon::start());
        for seed in 0..50 {
            let files = Files::new(seed, 2, 400_001);
            files.read(&daemon.mount(&registry.publish(&format!("i{seed}"), &[files.tar().gzip()])), 0).unwrap();
        }
        // Idle connections have a timer of their own.
        drop(registry);
        let pids = [daemon.pid(), daemon.keeper().unwrap()];
        settle(pids[0]);
        let before = pids.map(wakeups);
        std::thread::sleep(std::time::Duration::from_secs(3));
        assert_eq!(pids.map(wakeups), before);
    }

    fn the_descriptor_table_is_grown_before_a_start_needs_it() {
        assert!(status_field(Daemon::start().pid(), "FDSize") >= 1024);
    }

    fn a_thousand_mount_cycles_leak_nothing() {
        let (served, daemon) = (Served::new(2, 400_001), Daemon::start());
        let cycles = |count| {
            for _ in 0..count {
                let root = daemon.mount(&served.reference);
                served.files.read(&root, 0).unwrap();
                daemon.unmount(&root);
            }
            settle(daemon.pid());
            (daemon.descriptors(), daemon.scratch.mounts(), status_field(daemon.pid(), "RssAnon"))
        };
        let (before, after) = (cycles(100), cycles(1000));
        println!("anonymous memory: {} KiB before, {} KiB after", before.2, after.2);
        assert_eq!((before.0, before.1), (after.0, after.1));
        assert!(after.2 < before.2 + 1000, "a KiB or more is lost in each cycle");
        eventually("no layer is mounted", || daemon.layer_mounts() == 0);
    }
}
