//! What the daemon holds on to. The memory figures are the benchmark's to report; these tests look for leaks.

use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::Files;
use lazuli_tests::process::{eventually, status_field, throughout};
use lazuli_tests::registry::Registry;

use crate::Served;
use crate::conformance::{SETTLING, settle, wakeups};

e2e! {
    fn with_fifty_images_mounted_it_does_not_poll() {
        let (registry, daemon) = (Registry::start(), Daemon::with(SETTLING));
        for seed in 0..50 {
            let files = Files::new(seed, 2, 400_001);
            files.read(&daemon.mount(&registry.publish(&format!("i{seed}"), &[files.tar().gzip()])), 0).unwrap();
        }
        // Idle connections have a timer of their own.
        drop(registry);
        let pids = [daemon.pid(), daemon.keeper().unwrap()];
        settle(pids[0]);
        let before = pids.map(wakeups);
        throughout(std::time::Duration::from_secs(3), "neither process wakes", || pids.map(wakeups) == before);
    }

    fn the_descriptor_table_is_grown_before_a_start_needs_it() {
        assert!(status_field(Daemon::start().pid(), "FDSize") >= 1024);
    }

    fn a_thousand_mount_cycles_leak_nothing() {
        let (served, daemon) = (Served::new(2, 400_001), Daemon::with(SETTLING));
        let cycles = |count| {
            for _ in 0..count {
                let root = daemon.mount(&served.reference);
                served.files.read(&root, 0).unwrap();
                daemon.unmount(&root);
            }
            settle(daemon.pid());
            (daemon.descriptors(), daemon.scratch.mounts(), status_field(daemon.pid(), "RssAnon"))
        };
        let (before, halfway, after) = (cycles(100), cycles(500), cycles(500));
        println!("anonymous memory: {} KiB before, {} KiB halfway, {} KiB after", before.2, halfway.2, after.2);
        assert_eq!((before.0, before.1), (after.0, after.1));
        // A leak shows in both halves, while a new arena of the allocator makes one step.
        assert!(halfway.2 < before.2 + 500 || after.2 < halfway.2 + 500, "a KiB or more is lost in each cycle");
        eventually("no layer is mounted", || daemon.layer_mounts() == 0);
    }
}
