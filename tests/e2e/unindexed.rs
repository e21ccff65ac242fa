//! Images that have no index, which the daemon unpacks itself. These need containerd 1.7.18 or later.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use lazuli_registry::{Digest, Document};
use lazuli_tests::Scratch;
use lazuli_tests::containerd::Containerd;
use lazuli_tests::cri::Kubelet;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Blob, Files, Packing, Tar};
use lazuli_tests::process::{
    Running, assert_contains, eventually, fail, shell, signal, status_field, succeed, succeed_in_time,
};
use lazuli_tests::proxy::{Fault, Proxy};
use lazuli_tests::registry::Registry;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::snapshotter::{Node, base, sandbox_image};

const NO_TRUST: &str = "trust = []";

fn files(seed: u64) -> Files {
    Files::new(seed, 4, 400_001)
}

/// Large enough for an unpacker to write something of its first half.
fn large(seed: u64) -> (Files, Blob) {
    let files = Files::new(seed, 8, 1_000_001);
    (files.clone(), Packing::GzipStored.apply(&files.tar().finish()))
}

#[track_caller]
fn assert_unpacked_by(node: &Node, reference: &str, expected: &[&str]) -> Value {
    let listed = node.daemon.image(reference);
    assert_eq!(listed["unpacked_by"], json!(expected), "{listed}");
    listed
}

/// The files with this name in the snapshots' directories.
fn layer_files(daemon: &Daemon, name: &str) -> Vec<PathBuf> {
    let directories = daemon.root.join("snapshots").read_dir().unwrap().flatten();
    directories.map(|entry| entry.path().join(name)).filter(|path| path.exists()).collect()
}

fn await_disk(daemon: &Daemon) {
    eventually("the layers are on disk", || layer_files(daemon, "layer.source").is_empty());
}

fn unpackers(daemon: &Daemon) -> Vec<u32> {
    let listed = shell(&format!("pgrep --parent {} --runstates R,S,D,T --exact lazuli-unpack || true", daemon.pid()));
    listed.lines().map(|pid| pid.parse().unwrap()).collect()
}

/// The sizes of the files that the daemon has open, and that have no name yet.
fn unnamed_files(daemon: &Daemon) -> Vec<u64> {
    let descriptors =
        std::fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap().flatten().map(|entry| entry.path());
    let is_unnamed =
        |path: &PathBuf| path.read_link().is_ok_and(|target| target.to_string_lossy().contains("/snapshots/#"));
    descriptors.filter(is_unnamed).filter_map(|path| Some(path.metadata().ok()?.len())).collect()
}

fn assert_nothing_is_left(node: &Node) {
    node.assert_nothing_is_left();
    eventually("no unpacker is left", || unpackers(&node.daemon).is_empty() && unnamed_files(&node.daemon).is_empty());
}

/// A pull that unpacks while it downloads, with any containerd.
fn start_pull(node: &Node, reference: &str) -> Running {
    let mut command = node.containerd.client("ctr-remote");
    command.args(["image", "rpull", "--plain-http", "--snapshotter", "lazuli", reference]);
    Running::spawn(command.stdout(Stdio::null()))
}

fn has_succeeded(mut pull: Running) -> bool {
    eventually("the pull has ended", || pull.0.try_wait().unwrap().is_some());
    pull.0.wait().unwrap().success()
}

fn spoil(proxy: &Proxy, layer: &Blob, fault: Fault) {
    let digest = Digest::of(&layer.bytes).to_string();
    proxy.set(move |seen| if seen.path.contains(&digest) { fault.clone() } else { Fault::None });
}

/// A layer of many empty files with long names, which compresses to little.
fn many_names(count: usize) -> Blob {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    let mut diff_id = <sha2::Sha256 as sha2::Digest>::new();
    let entry = Tar::default().xattr("user.large", [b'x'; 60_000]).file("f", "").unterminated();
    for part in std::iter::repeat_n(entry, count).chain([Tar::default().finish()]) {
        sha2::Digest::update(&mut diff_id, &part);
        encoder.write_all(&part).unwrap();
    }
    Blob {
        bytes: encoder.finish().unwrap(),
        diff_id: Digest(sha2::Digest::finalize(diff_id).into()),
        ..Packing::Zstd.apply(&[])
    }
}

e2e! {
    fn every_client_and_compression_with_no_trust_and_afterwards_no_registry_cache_or_daemon() {
        let mut node = Node::shipped("trust = []\ntimers.unpacked_grace = '0s'");
        let pulls: [&dyn Fn(&str); 3] = [
            &|reference| drop(succeed(&mut node.containerd.ctr_pull("lazuli", reference))),
            &|reference| node.containerd.pull_like_nerdctl(reference),
            &|reference| drop(node.pull(reference)),
        ];
        let mut images = Vec::new();
        for (seed, (pull, packing)) in (0..).zip(pulls.into_iter().zip([Packing::Gzip, Packing::Zstd, Packing::Plain])) {
            let reference = node.registry.push(&format!("app{seed}"), &[base(), packing.apply(&files(seed).tar().finish())]);
            pull(&reference);
            assert_eq!(assert_unpacked_by(&node, &reference, &["lazuli"])["lazy"], false);
            images.push((reference, files(seed)));
        }
        assert_contains(&succeed(node.daemon.cli().arg("ls")), "unpacked by Lazuli");
        assert_eq!((node.daemon.metric("unpacked_layers_total"), node.daemon.metric("refused_layers_total")), (4, 0));

        let archive = node.daemon.scratch.text("saved.tar");
        node.containerd.ctr(&["image", "export", &archive, &images[0].0]);
        node.containerd.ctr(&["image", "push", "--plain-http", &node.registry.name("copy"), &images[0].0]);
        assert_eq!(node.registry.document("copy").descriptor.digest, node.registry.document("app0").descriptor.digest);
        node.registry.stop();
        node.daemon.run(&["gc", "--all"]);
        node.daemon.restart();
        images.iter().for_each(|(reference, files)| node.containerd.check(reference, files));
        assert_eq!(node.containerd.run(&images[0].0, "echo more >>/base; cat /base"), "base\nmore\n");

        let name = format!("unpacked-{}", node.daemon.pid());
        node.containerd.start_sleeper(&images[1].0, &name);
        node.daemon.kill_both();
        images[1].1.check(&node.containerd.root_of(&name));
        node.daemon.resume();
        node.containerd.reconnect();
        node.containerd.remove_container(&name);
        images.iter().for_each(|(reference, _)| node.containerd.remove(reference));
        assert_nothing_is_left(&node);
    }

    fn the_cri_discards_the_layers_and_the_image_still_runs_and_outlasts_an_undo() {
        let (registry, daemon) = (Registry::start(), Daemon::shipped(NO_TRUST));
        let layer = files(1).tar().file("app", "app\n").gzip();
        let (reference, pause) = (registry.push("app", &[base(), layer.clone()]), sandbox_image(&registry, &daemon));
        let containerd = Containerd::for_pods_with(&daemon, &pause, "containerd.discard_unpacked_layers = true");
        let mut node = Node { containerd, daemon, registry };
        let kubelet = Kubelet::new(&node.containerd.socket, &node.containerd.socket);
        [&reference, &pause].into_iter().for_each(|image| kubelet.pull(image, None));
        assert_unpacked_by(&node, &reference, &["lazuli"]);
        eventually("the layer is discarded", || !node.is_downloaded(&layer));
        node.registry.stop();
        node.daemon.restart();
        assert_contains(&kubelet.run_pod(&reference, ("a", "b"), "cat /app"), "app");
        let usage = node.containerd.ctr(&["snapshot", "--snapshotter", "lazuli", "usage", "-b"]);
        assert!(usage.lines().any(|line| line.contains(" 16")), "{usage}");

        node.registry.resume(&[]);
        eventually("the pod's snapshots are gone", || node.containerd.setup(&node.daemon, "containerd").arg("--undo").output().unwrap().status.success());
        assert!(!std::fs::read_to_string(node.containerd.scratch.path("config.toml")).unwrap().contains("lazuli-differ"));
        node.daemon.stop();
        node.registry.stop();
        node.containerd.resume();
        node.containerd.snapshotter = "overlayfs";
        node.containerd.check(&reference, &files(1));
    }

    fn a_wrong_diff_id_fails_the_pull_and_leaves_nothing() {
        let node = Node::shipped(NO_TRUST);
        let forged = Blob { diff_id: base().diff_id, ..files(1).tar().gzip() };
        let reference = node.registry.push("forged", &[forged, large(2).1]);
        assert_contains(&fail(node.daemon.cli().args(["pull", &reference, "-a"]).arg(&node.containerd.socket)), "wrong diff ID");
        assert!(!has_succeeded(start_pull(&node, &reference)));
        assert_nothing_is_left(&node);

        let genuine = node.registry.push("genuine", &[base()]);
        node.containerd.pull_like_nerdctl(&genuine);
        assert_eq!(node.containerd.run(&genuine, "cat /base; ls /data 2>&1 || true").lines().next(), Some("base"));
    }

    fn lazy_unpacked_and_ordinary_layers_mix_and_a_refusal_has_its_reason() {
        let node = Node::shipped("");
        let lazy = Tar::default().busybox().mode(0o1750).owner(7, 8).dir("low").gzip();
        node.pull(&node.registry.publish("lazy", std::slice::from_ref(&lazy)));
        // containerd passes over an attribute that is too large for the filesystem. EROFS can hold even less in one file.
        let too_large = (0..5).fold(Tar::default(), |tar, n| tar.xattr(&format!("user.{n}"), [b'x'; 60_000])).special(tar::EntryType::Fifo, "pipe");
        let layers = [
            lazy,
            Tar::default().file("low/implied", "1\n").mode(0o710).dir("middle").gzip(),
            Tar::default().file("middle/implied", "2\n").gzip(),
            too_large.mode(0o701).dir("high").gzip(),
            Tar::default().file("high/implied", "3\n").gzip(),
            files(1).tar().gzip(),
        ];
        let reference = node.registry.push("mixed", &layers);
        succeed(&mut node.containerd.ctr_pull("lazuli", &reference));
        let listed = assert_unpacked_by(&node, &reference, &["lazuli", "containerd"]);
        assert_contains(listed["unpack_refusal"].as_str().unwrap(), "extended attribute");
        assert_eq!((node.daemon.metric("unpacked_layers_total"), node.daemon.metric("refused_layers_total")), (3, 2));
        let said = node.containerd.run(&reference, "stat -c '%a %u' /low /middle /high; cat /*/implied");
        assert_eq!(said, "1750 7\n710 0\n701 0\n3\n1\n2\n");
        node.containerd.check(&reference, &files(1));
    }

    fn layers_are_unpacked_as_they_arrive_without_rights_and_a_stalled_pull_holds_up_no_other() {
        let node = Node::shipped(NO_TRUST);
        let (proxy, (_, slow), (_, upper)) = (Proxy::to(&node.registry), large(1), large(2));
        node.registry.push("slow", &[slow.clone(), upper]);
        spoil(&proxy, &slow, Fault::Stall);
        let stalled = start_pull(&node, &proxy.name("slow"));
        eventually("the upper layer is unpacked, and some of the lower", || {
            let mut sizes = unnamed_files(&node.daemon);
            sizes.sort_unstable();
            matches!(sizes[..], [.., 1_000_000..8_000_000, (8_000_000..)]) && unpackers(&node.daemon).len() == 1
        });
        let unpacker = unpackers(&node.daemon)[0];
        assert_eq!((status_field(unpacker, "Uid"), status_field(unpacker, "NoNewPrivs")), (65534, 1));
        assert_eq!(shell(&format!("awk '/open files/ {{ print $5 }}' /proc/{unpacker}/limits")), "0\n");

        let other = node.registry.push("other", &[base(), files(3).tar().gzip()]);
        succeed_in_time(&mut node.containerd.ctr_pull("lazuli", &other));
        node.containerd.check(&other, &files(3));
        node.containerd.remove(&other);

        // The pull is given up, as its client would do.
        drop(stalled);
        for lease in node.containerd.ctr(&["leases", "ls", "-q"]).lines() {
            node.containerd.ctr(&["leases", "rm", "--sync", lease]);
        }
        assert_nothing_is_left(&node);
    }

    fn a_pull_outlasts_the_death_of_an_unpacker_and_of_the_daemon() {
        let node = Node::shipped(NO_TRUST);
        let proxy = Proxy::to(&node.registry);
        let kills: [&dyn Fn(u32); 2] = [&|unpacker| signal(unpacker, Signal::KILL), &|_| node.daemon.crash()];
        for (seed, kill) in (0..).zip(kills) {
            // An upper layer that implies a directory waits for the one below.
            let (lower, name) = (Tar::default().busybox().file("seed", seed.to_string()).gzip(), format!("app{seed}"));
            node.registry.push(&name, &[lower.clone(), files(seed).tar().file("etc/implied", "").gzip()]);
            spoil(&proxy, &lower, Fault::Hold);
            let pull = start_pull(&node, &proxy.name(&name));
            eventually("the upper layer waits", || unnamed_files(&node.daemon).iter().any(|&size| size > 1_600_000));
            let unpacker = unpackers(&node.daemon)[0];
            kill(unpacker);
            eventually("the unpacker is gone", || unpackers(&node.daemon).is_empty() && !lazuli_tests::process::is_running(unpacker));
            proxy.release();
            assert!(has_succeeded(pull));
            assert_unpacked_by(&node, &proxy.name(&name), &["lazuli"]);
            node.containerd.check(&proxy.name(&name), &files(seed));
            node.containerd.remove(&proxy.name(&name));
        }
        assert_nothing_is_left(&node);
    }

    fn a_layer_that_takes_too_much_memory_stops_only_its_unpacker() {
        let node = Node::shipped(NO_TRUST);
        let (pid, reference) = (node.daemon.pid(), node.registry.push("greedy", &[base(), many_names(9000)]));
        // What containerd makes of it depends on the filesystem.
        node.containerd.ctr_pull("lazuli", &reference).output().unwrap();
        assert_contains(&node.daemon.log(), "took more than 512 MiB of memory");
        assert!(node.daemon.pid() == pid && status_field(pid, "VmHWM") < 100_000);
    }

    /// Shutting a filesystem down without flushing its log loses the same writes as a power cut does.
    fn after_a_power_cut_a_layer_is_whole_or_unpacked_again_and_never_wrong() {
        let scratch = Scratch::default();
        let disk = scratch.directory("disk");
        shell(&format!("truncate -s 256M {disk:?}.img; mkfs.ext4 -q -b 4096 {disk:?}.img; mount -o loop {disk:?}.img {disk:?}"));
        let (registry, mut daemon) = (Registry::start(), Daemon::stopped(NO_TRUST));
        daemon.root = disk.join("lazuli");
        daemon.resume();
        let mut node = Node { containerd: Containerd::using(&daemon), daemon, registry };
        node.containerd.stop();
        shell(&format!("mv {0:?} {disk:?}/containerd; ln -s {disk:?}/containerd {0:?}; sync -f {disk:?}", node.containerd.scratch.path("root")));
        node.containerd.resume();

        for (seed, outcome) in (0..).zip(["on disk", "not on disk", "its source is damaged too"]) {
            node.daemon.timers = if outcome == "on disk" { "" } else { "write_behind_delay = '1h'" }.into();
            node.daemon.restart();
            let reference = node.registry.push(&format!("app{seed}"), &[base(), files(seed).tar().gzip()]);
            node.pull(&reference);
            if outcome == "on disk" {
                await_disk(&node.daemon);
            }
            shell(&format!("xfs_io -x -c shutdown {disk:?}"));
            node.daemon.kill_both();
            node.containerd.stop();
            scratch.unmount_all();
            eventually("the loop device is free", || shell(&format!("losetup -j {disk:?}.img")).is_empty());
            shell(&format!("mount -o loop {disk:?}.img {disk:?}"));

            if outcome != "on disk" {
                let source = layer_files(&node.daemon, "layer.source").into_iter().max_by_key(|path| path.metadata().unwrap().mtime()).unwrap();
                // Another test's `sync` may have saved the data, and so may attaching a loop device.
                std::fs::write(source.with_extension("data"), "").unwrap();
                if outcome != "not on disk" {
                    std::fs::write(source, files(9).tar().gzip().bytes).unwrap();
                }
            }
            node.daemon.timers.clear();
            node.daemon.resume();
            node.containerd.resume();
            if outcome == "its source is damaged too" {
                let run = ["run", "--rm", "--snapshotter", "lazuli", &reference, "refused", "ls"];
                assert_contains(&fail(node.containerd.client("ctr").args(run)), "remove the image and pull it again");
            } else {
                node.containerd.check(&reference, &files(seed));
                await_disk(&node.daemon);
            }
        }
    }

    fn its_files_are_reused_by_a_lazy_image_and_its_mounts_go_when_idle() {
        let node = Node::shipped("timers.unpacked_linger = '200ms'\ntimers.unpacked_grace = '0s'");
        let old = node.registry.push("old", &[base(), Files::new(1, 20, 400_001).tar().gzip()]);
        node.pull(&old);
        let is_hashed = |list: &PathBuf| std::fs::read(list).unwrap()[16..24] != [0; 8];
        eventually("its files are hashed", || layer_files(&node.daemon, "layer.files").iter().all(is_hashed));
        eventually("its layers are unmounted", || node.daemon.layer_mounts() == 0);

        let files = Files::new(1, 20, 400_001);
        let root = node.daemon.mount(&node.registry.publish("new", &[files.tar().file("new", "1").gzip()]));
        files.check(&root);
        assert!(node.daemon.metric("reused_bytes_total") > 7_000_000 && node.daemon.fetched() < 1_000_000, "{}", node.daemon.status());
        node.daemon.unmount(&root);
        node.containerd.check(&old, &files);
    }

    fn the_key_and_the_label_leave_it_to_containerd_and_other_snapshotters_are_untouched() {
        let node = Node::shipped("unpack_layers = false");
        let reference = node.registry.push("app", &[base(), files(1).tar().gzip()]);
        succeed(&mut node.containerd.ctr_pull("lazuli", &reference));
        assert_contains(assert_unpacked_by(&node, &reference, &["containerd"])["unpack_refusal"].as_str().unwrap(), "`unpack_layers` is off");
        node.containerd.check(&reference, &files(1));

        let node = Node::shipped("");
        let manifest = node.registry.manifest("own", &[base()], json!({ "Labels": { "io.lazuli.lazy": "false" } }));
        let own = node.registry.tag("own", &Document::of(&manifest).unwrap());
        node.containerd.pull_like_nerdctl(&own);
        assert_eq!(assert_unpacked_by(&node, &own, &["containerd"])["downloaded"], false);

        // This client downloads first, so no layer is offered to be lazy.
        let manifest = node.registry.manifest("late", &[files(3).tar().gzip()], json!({ "Labels": { "io.lazuli.lazy": "false" } }));
        let late = node.registry.tag("late", &Document::of(&manifest).unwrap());
        let flags: &[&str] = if Containerd::version().starts_with("1.") { &[] } else { &["--local"] };
        node.containerd.ctr(&[&["image", "pull", "--plain-http", "--snapshotter", "lazuli"], flags, &[&late]].concat());
        assert_unpacked_by(&node, &late, &["containerd"]);

        let other = node.registry.push("other", &[base(), files(2).tar().gzip()]);
        succeed(node.containerd.client("ctr-remote").args(["image", "rpull", "--plain-http", "--snapshotter", "overlayfs", &other]));
        node.containerd.ctr(&["snapshot", "prepare", "changed", &base().diff_id.to_string()]);
        assert!(node.containerd.client("ctr").args(["snapshot", "diff", "changed"]).output().unwrap().status.success());
        assert_eq!(node.daemon.metric("unpacked_layers_total"), 0);

        let (mut setup, settings) = (node.containerd.setup(&node.daemon, "containerd"), node.containerd.scratch.path("lazuli.toml"));
        std::fs::write(&settings, format!("unpack_layers = false\n{}", std::fs::read_to_string(&settings).unwrap())).unwrap();
        let doctor = Command::new(lazuli_tests::program("lazuli")).arg("--config").arg(&settings).arg("doctor").output().unwrap();
        assert_contains(&String::from_utf8_lossy(&doctor.stdout), "containerd still asks lazulid");
        succeed(&mut setup);
        assert!(!std::fs::read_to_string(node.containerd.scratch.path("config.toml")).unwrap().contains("lazuli-differ"));
    }

    fn with_the_content_store_on_another_filesystem_a_pull_waits_for_the_disk_and_a_restart_for_that() {
        let mut node = Node::shipped("trust = []\ntimers.write_behind_delay = '5s'");
        node.containerd.stop();
        succeed(Command::new("mount").args(["-t", "tmpfs", "none"]).arg(node.containerd.scratch.directory("root/io.containerd.content.v1.content")));
        node.containerd.resume();
        let reference = node.registry.push("app", &[files(1).tar().busybox().gzip()]);
        let pull = start_pull(&node, &reference);
        eventually("the layer waits for the disk", || !layer_files(&node.daemon, "layer.data").is_empty());
        node.daemon.restart();
        assert!(has_succeeded(pull));
        assert_eq!(layer_files(&node.daemon, "layer.source"), Vec::<PathBuf>::new());
        assert_unpacked_by(&node, &reference, &["lazuli"]);
        node.containerd.check(&reference, &files(1));
    }

    fn a_daemon_that_asks_another_containerd_leaves_the_layers_to_the_right_one() {
        let (mut node, other) = (Node::shipped(NO_TRUST), Containerd::plain());
        node.daemon.containerd_address = other.socket.clone();
        node.daemon.restart();
        let reference = node.registry.push("app", &[base(), files(1).tar().gzip()]);
        node.containerd.pull_like_nerdctl(&reference);
        node.containerd.check(&reference, &files(1));
    }

    fn what_one_node_has_downloaded_is_lazy_on_the_next() {
        let (ours, theirs) = (Registry::start(), Registry::start());
        let to = format!("{}/indexes", ours.host());
        let config = format!("trust = []\nindex_repositories = ['{to}']");
        let (first, next) = (Node::shipped(&config), Node::shipped(&config));
        let images = ["library/app", "library/gone", "other/app"];
        let [app, gone, other] = [0, 1, 2].map(|seed| theirs.push(images[seed], &[base(), files(seed as u64).tar().gzip()]));
        [&app, &gone, &other].into_iter().for_each(|reference| drop(first.pull(reference)));
        // The same manifest, under a name that sorts first and does not match.
        first.pull(&theirs.push("copy/app", &[base(), files(0).tar().gzip()]));
        first.containerd.ctr(&["image", "tag", &other, &theirs.name("library/only-a-tag")]);
        theirs.delete_repository("library/gone");

        let index = || {
            let mut command = first.daemon.cli();
            let output = command.args(["--json", "index", "--from-node", &format!("{}/library/*", theirs.host()), "--to", &to]).output().unwrap();
            let report: Value = serde_json::from_slice(&output.stdout).unwrap();
            (output.status.success(), ["indexed", "known", "failed", "not_matched"].map(|key| report[key].as_array().unwrap().len()))
        };
        assert_eq!(index(), (false, [1, 0, 1, 2]));
        first.containerd.remove(&gone);
        assert_eq!(index(), (true, [0, 1, 0, 2]));
        assert_eq!((&next.pull(&app)["downloaded_layers"], &next.pull(&other)["downloaded_layers"]), (&json!(0), &json!(1)));
        next.containerd.check(&app, &files(0));
    }
}
