//! What is particular to FUSE.

use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::Tar;
use lazuli_tests::process::{assert_contains, eventually, fail, shell};
use lazuli_tests::registry::Registry;

use crate::Served;

e2e! {
    fn a_forced_unmount_is_reported_as_lost_and_new_mounts_work() {
        for while_stopped in [false, true] {
            let (served, mut daemon) = (Served::default(), Daemon::start());
            let (root, pid) = (daemon.mount(&served.reference), daemon.pid());
            while_stopped.then(|| daemon.stop());
            shell(&format!("umount -f -c {:?}/fuse || true", daemon.root));
            let _started = while_stopped.then(|| daemon.spawn());
            eventually("the loss is reported", || {
                daemon.try_pid().is_some_and(|new| new != pid) && daemon.status()["lost"][0] == served.reference
            });
            assert_contains(&daemon.log(), "unmounted or aborted");
            fail(daemon.cli().arg("doctor"));
            served.files.check(&root);
            served.files.check(&daemon.mount(&served.reference));
        }
    }

    fn udev_ignores_the_loop_devices() {
        std::fs::create_dir_all("/run/udev").unwrap();
        let (registry, daemon) = (Registry::start(), Daemon::with("fuse.loop_devices = true"));
        let disk = daemon.scratch.path("disk");
        shell(&format!("truncate -s 4M {disk:?}; mkfs.ext4 -q -b 4096 -L planted {disk:?}"));
        daemon.mount(&registry.publish("app", &[Tar::default().file("disk", std::fs::read(&disk).unwrap()).gzip()]));
        // It runs the rules as udev would. The links that they make go to a private /dev.
        let rules_say = |backing: &str| {
            shell(&format!(
                "device=$(grep -l {backing:?} /sys/block/loop*/loop/backing_file | cut -d / -f 4)
                 unshare --mount sh -ec \"mount -t tmpfs none /mnt; cp -a /dev/$device /dev/null /mnt; mount --bind /mnt /dev
                   udevadm test /sys/block/$device 2>&1\""
            ))
        };
        let ours = rules_say(&daemon.scratch.text("root/fuse/"));
        assert!(!ours.contains("planted") && daemon.metric("misses_total") == 0, "{ours}");
        // Other loop devices are probed as before.
        shell(&format!("mount -o loop {disk:?} {:?}", daemon.scratch.directory("plain")));
        assert_contains(&rules_say(disk.to_str().unwrap()), "ID_FS_LABEL=planted");
    }

    fn new_mounts_work_after_a_lazy_or_a_plain_unmount() {
        let (first, second, daemon) = (Served::default(), Served::new(3, 5000), Daemon::start());
        let pid = daemon.pid();
        shell(&format!("umount -c {:?}/fuse", daemon.root));
        eventually("the daemon starts afresh", || daemon.try_pid().is_some_and(|new| new != pid));
        let root = daemon.mount(&first.reference);
        shell(&format!("umount -l -c {:?}/fuse", daemon.root));
        second.files.check(&daemon.mount(&second.reference));
        first.files.check(&root);
        assert!(daemon.status()["lost"][0].is_null());
    }

    fn du_can_walk_the_state_directory() {
        let (served, daemon) = (Served::default(), Daemon::start());
        daemon.mount(&served.reference);
        assert_eq!(shell(&format!("cd {:?}; du -s . 2>&1 >/dev/null; ls -A fuse", daemon.root)), "");
    }
}
