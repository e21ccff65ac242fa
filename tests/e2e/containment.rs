//! Nothing that a container or an image does stops the daemon, or another container.

use std::path::Path;

use lazuli_tests::containerd::Containerd;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Blob, Files, Tar};
use lazuli_tests::process::{Running, eventually, finish, shell, status_field, succeed, succeed_in_time};
use lazuli_tests::proxy::{Fault, Proxy};
use lazuli_tests::registry::Registry;
use lazuli_tests::setting;
use rustix::fs::{Advice, Mode, OFlags};

use crate::Served;
use crate::snapshotter::{Node, base};

const PATIENT: &str = "read_deadline = '10m'\nregistry.stall_timeout = '10m'";
const DEPTH: usize = 18_000;
/// Nests that many directories, a thousand at a time, since a path cannot be so long. A file lies at the bottom.
const NEST: &str = "part=$(busybox seq 999 | busybox sed s/.*/d/ | busybox tr '\\n' /); busybox seq 200000 >/deep
    for n in $(busybox seq 18); do busybox mkdir -p /new/$part && busybox mv /deep /new/${part}d && busybox mv /new /deep; done";

fn nest(top: &Path) {
    std::fs::create_dir_all(top).unwrap();
    let mut directory = rustix::fs::open(top, OFlags::DIRECTORY, Mode::empty()).unwrap();
    for _ in 0..DEPTH {
        rustix::fs::mkdirat(&directory, "d", Mode::RWXU).unwrap();
        directory = rustix::fs::openat(&directory, "d", OFlags::DIRECTORY, Mode::empty()).unwrap();
    }
}

fn is_empty(directory: &Path) -> bool {
    directory.read_dir().unwrap().next().is_none()
}

fn with_few_descriptors(config: &str) -> Daemon {
    let mut daemon = Daemon::stopped(config);
    daemon.prelude = "ulimit -n 128".into();
    daemon.resume();
    daemon
}

/// A layer of 200,000 empty files, which compresses to almost nothing.
fn wide_layer(number: usize) -> Blob {
    (0..200_000).fold(Tar::default(), |tar, file| tar.file(format!("{number}/{}/{file}", file / 1000), "")).gzip()
}

e2e! {
    fn directories_that_a_container_nests_deeply_are_measured_and_deleted() {
        let (registry, daemon) = (Registry::start(), with_few_descriptors(""));
        let (containerd, pid) = (Containerd::using(&daemon), daemon.pid());
        let reference = registry.publish("app", &[base()]);
        containerd.pull(&daemon, &reference);
        containerd.ctr(&["run", "--snapshotter", "lazuli", &reference, "nested", "sh", "-ec", NEST]);
        let usage = containerd.ctr(&["snapshot", "--snapshotter", "lazuli", "usage", "-b", "nested"]);
        let inodes: usize = usage.split_whitespace().last().unwrap().parse().unwrap();

        containerd.ctr(&["container", "rm", "nested"]);
        containerd.remove(&reference);
        eventually("all is deleted", || is_empty(&daemon.root.join("snapshots")) && is_empty(&daemon.root.join("trash")));
        assert_eq!(daemon.pid(), pid);
        assert!(inodes > DEPTH, "{usage}");
    }

    fn deep_directories_that_an_earlier_daemon_left_are_deleted() {
        let mut daemon = with_few_descriptors("");
        daemon.stop();
        nest(&daemon.root.join("trash/1-0/fs"));
        nest(&daemon.root.join("snapshots/2/fs"));
        // What is mounted in there is not the container's.
        let (outside, inside) = (daemon.scratch.write("outside/kept", ""), daemon.scratch.directory("root/trash/3-0/fs/volume"));
        shell(&format!("mount --bind {:?} {inside:?}", outside.parent().unwrap()));
        daemon.resume();
        let pid = daemon.pid();
        eventually("the others are deleted", || {
            daemon.root.join("trash").read_dir().unwrap().count() == 1 && daemon.log().contains("cannot delete")
        });
        assert!(daemon.pid() == pid && is_empty(&daemon.root.join("snapshots")) && outside.exists());
    }

    fn a_recording_of_a_container_that_nests_directories_leaves_nothing() {
        let (registry, daemon) = (Registry::start(), Daemon::stopped(""));
        let (reference, temporary) = (registry.publish("app", &[base()]), daemon.scratch.directory("tmp"));
        let mut command = std::process::Command::new("sh");
        let lazuli = daemon.cli();
        command.args(["-c", "ulimit -n 128 && exec \"$@\"", "sh"]).arg(lazuli.get_program()).args(lazuli.get_args());
        succeed(command.env("TMPDIR", &temporary).args(["record", &reference, "--", "sh", "-ec", NEST]));
        assert!(is_empty(&temporary));
    }

    fn removing_a_container_whose_read_waits_holds_up_no_other_and_no_successor() {
        let (node, files) = (Node::with(PATIENT), Files::new(1, 4, 400_001));
        let (containerd, proxy) = (&node.containerd, Proxy::to(&node.registry));
        node.registry.publish("stalled", &[base(), files.tar().gzip()]);
        let cached = node.registry.publish("cached", &[base()]);
        for reference in [&cached, &proxy.name("stalled")] {
            node.pull(reference);
        }
        node.daemon.run(&["prefetch", &cached]);
        proxy.spoil(usize::MAX, Fault::Hold);
        proxy.take();
        containerd.ctr(&["run", "--detach", "--null-io", "--snapshotter", "lazuli", &proxy.name("stalled"), "waits", "cat", "/data/2"]);
        eventually("its read waits", || proxy.ranged_requests() > 0);

        containerd.remove_container("waits");
        eventually("its layers are let go", || node.daemon.layer_mounts() < 2);
        let run_another = || {
            succeed_in_time(containerd.client("ctr").args(["run", "--rm", "--snapshotter", "lazuli", &cached, "other", "cat", "/base"]));
        };
        run_another();
        node.daemon.crash();
        run_another();
        proxy.release();
        containerd.check(&proxy.name("stalled"), &files);
    }

    fn unmounting_an_image_whose_read_waits_holds_up_no_stop_and_no_successor() {
        let (served, mut daemon) = (Served::default(), Daemon::with(PATIENT));
        let root = daemon.mount(&served.reference);
        served.proxy.spoil(usize::MAX, Fault::Hold);
        served.proxy.take();
        let reader = Running::spawn(std::process::Command::new("cat").arg(root.join("data/2")).stdout(std::process::Stdio::null()));
        eventually("the read waits", || served.proxy.ranged_requests() > 0);
        drop(reader);

        succeed_in_time(daemon.cli().arg("umount").arg(&root));
        succeed_in_time(daemon.cli().arg("gc"));
        daemon.crash();
        daemon.restart();
        served.proxy.release();
        served.files.check(&daemon.mount(&served.reference));
    }

    fn more_waiting_reads_than_the_daemon_can_hold_block_no_other_image() {
        // One thread can start any number of reads on a file-backed mount of FUSE. Elsewhere each takes a thread.
        let is_asynchronous = setting("LAZULI_TEST_FRONTEND") == "fuse";
        let (registry, daemon) = (Registry::start(), with_few_descriptors(&format!("{PATIENT}\ntimers.crowded = '300ms'")));
        let (count, pages) = if is_asynchronous { (1, 17_000) } else { (100, 1) };
        let (crowd, other) = (Files(vec![vec![1; pages * 4096]; count].into()), Files::new(2, 2, 400_001));
        registry.publish("crowd", &[crowd.tar().gzip()]);
        let proxy = Proxy::to(&registry);
        let (crowd_root, other_root) = (daemon.mount(&proxy.name("crowd")), daemon.mount(&registry.publish("other", &[other.tar().gzip()])));
        proxy.spoil(usize::MAX, Fault::Hold);

        let asked = daemon.metric("kernel_requests_total");
        let readers = Vec::from_iter((0..count).map(|number| {
            let file = std::fs::File::open(crowd_root.join(format!("data/{number}"))).unwrap();
            std::thread::spawn(move || {
                for page in 0..pages as u64 {
                    rustix::fs::fadvise(&file, page * 4096, 4096.try_into().ok(), Advice::WillNeed).unwrap();
                }
            })
        }));
        let least = if is_asynchronous { 16_384 } else { 32 };
        eventually("the reads wait", || daemon.metric("kernel_requests_total") >= asked + least);
        finish("the other image is read", other.spawn_read(&other_root, 1)).unwrap();

        proxy.release();
        readers.into_iter().for_each(|reader| finish("the crowd is served", reader));
        crowd.check(&crowd_root);
    }

    fn the_memory_for_an_image_follows_its_largest_layer() {
        let (registry, layers) = (Registry::start(), Vec::from_iter((0..5).map(wide_layer)));
        let images = [registry.publish("five", &layers), registry.publish("one", &layers[..1])];
        let [five, one] = images.map(|reference| {
            let daemon = Daemon::start();
            assert!(daemon.mount(&reference).join("0/199/199999").exists());
            status_field(daemon.pid(), "VmHWM")
        });
        println!("five layers take {five} KiB, and one takes {one} KiB");
        assert!(five < 2 * one, "five layers take {five} KiB, and one takes {one} KiB");
    }
}
