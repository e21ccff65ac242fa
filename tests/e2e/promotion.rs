//! Images that share snapshots, and names that move: containerd reuses a layer without telling the snapshotter.

use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Blob, Files, Packing, Tar};
use lazuli_tests::process::{Running, assert_contains, eventually, fail};
use lazuli_tests::proxy::{Fault, Proxy};
use lazuli_tests::registry::Registry;

use crate::Served;
use crate::snapshotter::{Node, base};

const CONFIG: &str = "read_deadline = '20s'";

fn files() -> Files {
    Files::new(4, 4, 400_001)
}

/// Layers with the same diff IDs, however they are packed.
fn layers(packing: Packing) -> [Blob; 2] {
    [base(), packing.apply(&files().tar().finish())]
}

fn names(daemon: &Daemon) -> Vec<String> {
    let listed = daemon.run(&["ls"]);
    listed.as_array().unwrap().iter().map(|image| image["reference"].as_str().unwrap().into()).collect()
}

e2e! {
    fn a_promoted_image_outlives_the_repository_that_it_was_first_pulled_from() {
        for (packing, is_indexed) in [(Packing::Gzip, true), (Packing::Gzip, false), (Packing::Zstd, false)] {
            let (node, other) = (Node::with(CONFIG), Registry::start());
            let staging = node.registry.publish("staging", &layers(Packing::Gzip));
            let prod = if is_indexed { other.publish("prod", &layers(packing)) } else { other.push("prod", &layers(packing)) };
            node.pull(&staging);
            node.containerd.pull_like_nerdctl(&prod);
            node.containerd.remove(&staging);
            node.registry.delete_repository("staging");
            node.containerd.check(&prod, &files());
        }
    }

    fn a_repository_still_serves_after_its_image_has_left_the_node() {
        let mut node = Node::with(CONFIG);
        let [first, second, third] = ["first", "second", "third"].map(|name| node.registry.publish(name, &layers(Packing::Gzip)));
        [&first, &second, &third].into_iter().for_each(|reference| drop(node.pull(reference)));
        assert_eq!(names(&node.daemon), [first.clone(), second.clone(), third.clone()]);
        [&first, &second].into_iter().for_each(|reference| node.containerd.remove(reference));
        ["first", "third"].into_iter().for_each(|name| node.registry.delete_repository(name));
        node.daemon.restart();
        node.containerd.reconnect();
        node.containerd.check(&third, &files());
    }

    fn an_image_that_is_unpacked_after_its_download_is_a_source_for_its_lazy_base() {
        let node = Node::with(CONFIG);
        node.pull(&node.registry.publish("base", &layers(Packing::Gzip)));
        let plain = node.registry.push("plain", &[&layers(Packing::Gzip)[..], &[Tar::default().file("top", "").gzip()]].concat());
        node.containerd.ctr(&["content", "fetch", "--plain-http", &plain]);
        // This has the daemon see the image with nothing unpacked.
        assert!(node.daemon.image(&plain).is_null());
        node.registry.delete_repository("base");
        node.containerd.check(&plain, &files());
    }

    fn a_local_tag_is_no_source() {
        let node = Node::with("read_deadline = '1s'");
        let (reference, elsewhere) = (node.registry.publish("app", &layers(Packing::Gzip)), Proxy::to(&node.registry));
        node.pull(&reference);
        node.containerd.ctr(&["image", "tag", &reference, &elsewhere.name("mine")]);
        assert_eq!(node.daemon.image(&elsewhere.name("mine"))["lazy"], true);
        let root = node.daemon.mount(&reference);
        node.registry.delete_repository("app");
        assert!(files().read(&root, 3).is_err() && elsewhere.take().is_empty());
    }

    fn a_pin_covers_the_blobs_that_the_snapshots_use() {
        for pin_first in [false, true] {
            let mut node = Node::with("read_deadline = '2s'\nbackground.quiet = '100ms'");
            let first = node.registry.publish("first", &layers(Packing::Gzip));
            let second = node.registry.publish("second", &layers(Packing::GzipStored));
            node.pull(&first);
            let pin = || node.daemon.run(&["prefetch", "--pin", &second]);
            pin_first.then(pin);
            node.pull(&second);
            (!pin_first).then(pin);
            eventually("it is complete", || node.daemon.is_complete(&second) && node.daemon.image(&second)["pinned"] == true);
            node.containerd.remove(&first);
            node.registry.stop();
            node.daemon.run(&["gc", "--all"]);
            node.containerd.check(&second, &files());
            files().check(&node.daemon.mount(&second));
            node.daemon.run(&["unpin", &second]);
            assert!(node.daemon.run(&["ls"]).as_array().unwrap().iter().all(|image| image["pinned"] == false));
        }
    }

    fn an_image_without_an_index_on_a_lazy_base_can_be_pinned() {
        let mut node = Node::with("read_deadline = '2s'");
        node.pull(&node.registry.publish("base", &layers(Packing::Gzip)));
        let top = Tar::default().file("top", "text").gzip();
        let plain = node.registry.push("plain", &[&layers(Packing::Gzip)[..], &[top]].concat());
        node.pull(&plain);
        let listed = node.daemon.image(&plain);
        assert!(listed["lazy"] == false && listed["cached_bytes"].as_u64() < listed["size_bytes"].as_u64(), "{listed}");
        node.daemon.run(&["prefetch", "--pin", &plain]);
        assert_contains(&fail(node.daemon.cli().args(["mount", &plain]).arg(node.daemon.scratch.directory("m"))), "has no index");
        node.registry.stop();
        node.daemon.run(&["gc", "--all"]);
        node.containerd.check(&plain, &files());
    }

    fn an_expired_index_breaks_neither_its_image_nor_one_on_the_same_base() {
        let node = Node::with(CONFIG);
        let old = node.registry.publish("old", &layers(Packing::Gzip));
        let new = node.registry.push("new", &[&layers(Packing::Gzip)[..], &[Tar::default().file("top", "").gzip()]].concat());
        [&old, &new].into_iter().for_each(|reference| drop(node.pull(reference)));
        node.registry.delete_indexes("old");
        node.containerd.check(&new, &files());
        node.daemon.run(&["prefetch", &old]);
        files().check(&node.daemon.mount(&old));
    }

    fn a_pin_outlasts_another_that_is_cancelled() {
        let (served, daemon) = (Served::default(), Daemon::with("registry.stall_timeout = '3s'"));
        let pin = || Running::spawn(daemon.cli().args(["--json", "prefetch", "--pin", &served.reference]));
        served.proxy.spoil(usize::MAX, Fault::Delay(std::time::Duration::from_secs(600)));
        let first = pin();
        eventually("the first is under way", || daemon.image(&served.reference)["pinned"] == true);
        served.proxy.take();
        let mut second = pin();
        eventually("the second has found the index", || served.proxy.take().iter().any(|seen| seen.path.ends_with(".lazuli")));
        drop(first);
        served.proxy.set(|_| Fault::None);
        assert!(second.0.wait().unwrap().success());
        assert!(daemon.image(&served.reference)["pinned"] == true && daemon.is_complete(&served.reference));
    }

    fn a_prefetch_says_when_containerd_has_an_earlier_image_of_the_name() {
        let node = Node::with("");
        let reference = node.registry.publish("app", &layers(Packing::Gzip));
        let digest = node.pull(&reference)["digest"].as_str().unwrap().to_owned();
        node.registry.publish("app", &[base()]);
        assert_contains(node.daemon.run(&["prefetch", "--pin", &reference])["warning"].as_str().unwrap(), &digest);
    }

    fn a_command_says_when_it_uses_the_last_known_image() {
        let (mut served, daemon) = (Served::new(2, 1000), Daemon::start());
        assert!(daemon.run(&["prefetch", &served.reference]).get("warning").is_none());
        served.registry.stop();
        let target = daemon.scratch.directory("target").display().to_string();
        for arguments in [&["prefetch", &served.reference][..], &["mount", &served.reference, &target]] {
            let output = daemon.cli().arg("--json").args(arguments).output().unwrap();
            assert!(output.status.success());
            [output.stdout, output.stderr].iter().for_each(|said| assert_contains(&String::from_utf8_lossy(said), "last stood for"));
        }
    }

    fn a_name_never_stands_for_an_old_image_while_its_registry_answers() {
        let (served, daemon) = (Served::new(2, 1000), Daemon::start());
        let (reference, target) = (&served.reference, daemon.scratch.text("target"));
        daemon.scratch.directory("target");
        let digest = daemon.run(&["mount", reference, &target])["digest"].as_str().unwrap().to_owned();
        daemon.run(&["umount", &target]);
        let refused = |why: &str| {
            assert_contains(&fail(daemon.cli().args(["mount", reference, &target])), why);
            assert_contains(&fail(daemon.cli().args(["prefetch", reference])), why);
        };
        served.registry.push("app", &[Tar::default().file("new", "").gzip()]);
        refused("has no index");
        served.proxy.set(|seen| if seen.path.ends_with("/latest") { Fault::status(404) } else { Fault::None });
        refused(&digest);
        served.files.check(&daemon.mount(&format!("{}/app@{digest}", served.proxy.host)));
    }
}
