//! The disk follows containerd's images.

use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use lazuli_tests::containerd::Containerd;
use lazuli_tests::cri::Kubelet;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::Files;
use lazuli_tests::process::{eventually, succeed};
use lazuli_tests::registry::Registry;
use lazuli_tests::{RUNTIME, setting};
use serde_json::json;

use crate::snapshotter::{Node, base, sandbox_image};

const MB: u64 = 1_000_000;

/// An image with 4 MB of its own, on a base of about 2 MB.
fn publish(registry: &Registry, seed: u64) -> (String, Files) {
    let files = Files::new(seed, 4, 1_000_000);
    (registry.publish(&format!("i{seed}"), &[base(), files.tar().gzip()]), files)
}

fn shrinks_to(daemon: &Daemon, bytes: u64) {
    eventually(&format!("the cache has at most {bytes} bytes"), || daemon.cache_bytes() <= bytes);
}

e2e! {
    fn the_cri_sees_the_usage_and_a_removal_frees_it() {
        let (registry, daemon) = (Registry::start(), Daemon::start());
        let containerd = Containerd::for_pods(&daemon, &sandbox_image(&registry, &daemon));
        let kubelet = Kubelet::new(&containerd.socket, &containerd.socket);
        let images = [1, 2, 3].map(|seed| publish(&registry, seed).0);
        for reference in &images {
            kubelet.pull(reference, None);
            daemon.run(&["prefetch", reference]);
        }
        let cached = daemon.cache_bytes();
        assert!(cached > 12 * MB);
        eventually("the CRI reports the cache's size", || kubelet.image_fs_usage().abs_diff(cached) < cached / 10);

        kubelet.remove_image(&images[0]);
        shrinks_to(&daemon, cached - 4 * MB);
        assert!(daemon.image(&images[0]).is_null() && daemon.is_complete(&images[1]));
        images[1..].iter().for_each(|reference| kubelet.remove_image(reference));
        shrinks_to(&daemon, 0);
        let is_empty = |name| daemon.root.join(name).read_dir().unwrap().next().is_none();
        eventually("the images are forgotten", || ["images", "indexes", "metadata", "sources"].into_iter().all(is_empty));
    }

    fn removing_only_the_snapshots_frees_the_layers_too() {
        let node = Node::with("");
        let reference = node.registry.publish("app", &[Files::new(1, 4, 1_000_000).tar().gzip()]);
        node.pull(&reference);
        node.daemon.run(&["prefetch", &reference]);
        let listed = node.containerd.ctr(&["snapshots", "--snapshotter", "lazuli", "ls"]);
        let layer = listed.split_whitespace().find(|word| word.starts_with("sha256:")).unwrap();
        node.containerd.ctr(&["snapshots", "--snapshotter", "lazuli", "rm", layer]);
        // containerd tells the snapshotter at its next collection, which deleting a lease can force.
        node.containerd.ctr(&["leases", "create", "--id", "nothing"]);
        node.containerd.ctr(&["leases", "rm", "--sync", "nothing"]);
        shrinks_to(&node.daemon, 0);
    }

    fn ls_says_what_keeps_an_image() {
        let node = Node::with("");
        let (reference, _) = publish(&node.registry, 1);
        let is_kept_by = |owners: &[&str]| {
            eventually(&format!("it is kept by {owners:?}"), || node.daemon.image(&reference)["kept_by"] == json!(owners));
        };
        node.daemon.run(&["prefetch", &reference]);
        is_kept_by(&[]);
        let root = node.daemon.mount(&reference);
        node.daemon.run(&["pin", &reference]);
        is_kept_by(&["mount", "pin"]);
        node.daemon.unmount(&root);
        node.daemon.run(&["unpin", &reference]);
        node.pull(&reference);
        is_kept_by(&["snapshot"]);
        node.daemon.run(&["complete", &reference]);
        is_kept_by(&["complete", "snapshot"]);
        assert!(succeed(node.daemon.cli().arg("ls")).contains("  complete,snapshot  "));
    }

    fn gc_gives_the_same_result_beside_clients_that_poll_ls() {
        let node = Node::with("");
        let [pulled, prefetched] = [1, 2].map(|seed| node.registry.publish(&format!("i{seed}"), &[Files::new(seed, 2, 5000).tar().gzip()]));
        node.pull(&pulled);
        let round = || {
            node.daemon.run(&["prefetch", &pulled]);
            node.daemon.run(&["prefetch", &prefetched]);
            [node.daemon.run(&["gc"]), node.daemon.run(&["gc", "--all"])].map(|done| [done["blobs"].clone(), done["images"].clone()])
        };
        let alone = round();
        assert_eq!(json!(alone), json!([[1, 1], [1, 0]]));

        let is_done = AtomicBool::new(false);
        let poll = || {
            let client = node.daemon.api_client();
            let mut polls = 0;
            while !is_done.load(Relaxed) {
                RUNTIME.block_on(async { client.get("http://lazulid/v1/images").send().await?.error_for_status()?.bytes().await }).unwrap();
                polls += 1;
            }
            polls
        };
        let rounds = setting("LAZULI_TEST_STEPS").parse().unwrap();
        let (differing, polls) = std::thread::scope(|scope| {
            let clients = [scope.spawn(poll), scope.spawn(poll), scope.spawn(poll)];
            let differing = std::panic::catch_unwind(AssertUnwindSafe(|| (0..rounds).filter(|_| round() != alone).count()));
            is_done.store(true, Relaxed);
            (differing.unwrap(), clients.map(|client| client.join().unwrap()).iter().sum::<usize>())
        });
        println!("{differing} of {rounds} rounds differed, beside {polls} polls");
        assert!(differing == 0 && polls > rounds);
    }

    fn a_removal_frees_nothing_that_is_pinned_mounted_or_prefetched_for_another_image() {
        let mut node = Node::with("read_deadline = '2s'");
        let [pinned, mounted, removed, coming] = [1, 2, 3, 4].map(|seed| publish(&node.registry, seed));
        // A pull must not lose what was prefetched for it either.
        for (reference, _) in [&pinned, &mounted, &removed, &coming] {
            node.daemon.run(&["prefetch", reference]);
        }
        [&pinned, &mounted, &removed].into_iter().for_each(|(reference, _)| drop(node.pull(reference)));
        node.daemon.run(&["prefetch", "--pin", &pinned.0]);
        let (root, cached) = (node.daemon.mount(&mounted.0), node.daemon.cache_bytes());
        node.registry.stop();
        [&pinned, &mounted, &removed].into_iter().for_each(|(reference, _)| node.containerd.remove(reference));
        shrinks_to(&node.daemon, cached - 4 * MB);
        mounted.1.check(&root);
        assert!(node.daemon.is_complete(&pinned.0));

        node.daemon.unmount(&root);
        shrinks_to(&node.daemon, cached - 8 * MB);
        node.daemon.run(&["unpin", &pinned.0]);
        shrinks_to(&node.daemon, cached - 12 * MB);
        assert!(node.daemon.is_complete(&coming.0));
    }
}
