//! Giving a lazy image its layers, which also proves its index.

use std::time::Duration;

use lazuli_registry::{Digest, Document};
use lazuli_tests::layer::{Blob, Files, Packing, Tar};
use lazuli_tests::process::{Running, assert_contains, eventually, fail, shell, succeed};
use lazuli_tests::proxy::{Fault, Proxy, Seen};
use lazuli_tests::registry::index;
use serde_json::{Value, json};

use crate::indexes::{forge_diff_id, tamper};
use crate::snapshotter::{Node, base};

const IN_BACKGROUND: &str =
    "background.enabled = true\nbackground.quiet = '100ms'\nsnapshotter.complete_namespaces = ['default']";

/// A lazily pulled image of several parts, behind a proxy.
struct Pulled {
    files: Files,
    layer: Blob,
    reference: String,
    proxy: Proxy,
    node: Node,
}

impl Pulled {
    fn with(config: &str, rule: impl FnMut(&Seen) -> Fault + Send + 'static) -> Self {
        let (node, files) = (Node::with(config), Files::new(1, 12, 2_000_001));
        let (layer, proxy) = (files.tar().gzip(), Proxy::to(&node.registry));
        node.registry.publish("app", &[base(), layer.clone()]);
        proxy.set(rule);
        let reference = proxy.name("app");
        assert_eq!(node.containerd.pull(&node.daemon, &reference)["downloaded_layers"], 0);
        Self { files, layer, reference, proxy, node }
    }

    fn new() -> Self {
        Self::with("", |_| Fault::None)
    }

    /// The bytes that it downloaded.
    fn complete(&self) -> u64 {
        let report = succeed(&mut self.node.containerd.complete(&self.node.daemon, &self.reference));
        assert!(
            self.is_complete() && self.node.daemon.is_complete(&self.reference) && self.node.is_downloaded(&self.layer)
        );
        serde_json::from_str::<Value>(&report).unwrap()["images"][0]["downloaded_bytes"].as_u64().unwrap()
    }

    fn is_complete(&self) -> bool {
        self.node.daemon.image(&self.reference)["complete"] == true
    }

    fn size(&self) -> u64 {
        (base().bytes.len() + self.layer.bytes.len()) as u64
    }

    fn has_ingest(&self) -> bool {
        self.node.containerd.ctr(&["content", "active"]).lines().count() > 1
    }
}

/// Whether it asks for a range that begins beyond the first 5 MB of a layer.
fn is_half_way(seen: &Seen) -> bool {
    seen.header("range").trim_start_matches("bytes=").split('-').next().unwrap().parse().unwrap_or(0) > 5_000_000
}

fn stall_half_way(seen: &Seen) -> Fault {
    if is_half_way(seen) { Fault::Delay(Duration::from_secs(600)) } else { Fault::None }
}

fn assert_refuted(node: &mut Node, reference: &str) {
    assert_contains(&fail(&mut node.containerd.complete(&node.daemon, reference)), "does not match the index");
    assert_contains(&node.daemon.log(), "AN INDEX DOES NOT MATCH ITS LAYER");
    assert_eq!(node.daemon.metric("index_mismatches_total"), 1);
    node.daemon.restart();
    assert_contains(&succeed(node.daemon.cli().arg("ls")), "FALSE INDEX");
    let run = ["run", "--rm", "--snapshotter", "lazuli", reference, "refused", "sh"];
    assert_contains(&fail(node.containerd.client("ctr").args(run)), "cannot be trusted");
}

e2e! {
    fn one_download_fills_the_store_and_the_cache_and_the_image_needs_no_registry() {
        let mut pulled = Pulled::new();
        pulled.node.registry.publish("app", &[Tar::default().file("moved", "").gzip()]);
        let before = pulled.node.daemon.fetched();
        assert!(!pulled.is_complete());
        assert_eq!([pulled.complete(), pulled.complete()], [pulled.size(), 0]);
        assert_eq!(pulled.node.daemon.fetched() - before, pulled.size());
        assert_eq!(pulled.node.containerd.ctr(&["leases", "ls", "-q"]), "");

        pulled.node.registry.stop();
        pulled.node.daemon.restart();
        pulled.node.daemon.run(&["gc", "--all"]);
        pulled.node.containerd.check(&pulled.reference, &pulled.files);
        pulled.node.containerd.ctr(&["image", "export", &pulled.node.daemon.scratch.text("saved.tar"), &pulled.reference]);
        pulled.node.containerd.remove(&pulled.reference);
        assert!(!pulled.node.is_downloaded(&pulled.layer));
        eventually("the cache is empty", || pulled.node.daemon.cache_bytes() == 0);
    }

    fn its_labels_are_those_of_an_ordinary_pull() {
        let (pulled, ordinary) = (Pulled::new(), lazuli_tests::containerd::Containerd::plain());
        pulled.complete();
        ordinary.ctr(&["image", "pull", "--plain-http", &pulled.reference]);
        let [ours, theirs] = [&pulled.node.containerd, &ordinary].map(|containerd| {
            let listing = containerd.ctr(&["content", "ls"]).replace("snapshot.lazuli", "snapshot.overlayfs");
            let blob = |line: &str| {
                let (digest, labels) = (line.split('\t').next().unwrap(), line.rsplit('\t').next().unwrap());
                (digest.to_owned(), std::collections::BTreeSet::from_iter(labels.trim().split(',').map(String::from)))
            };
            Vec::from_iter(listing.lines().skip(1).map(blob))
        });
        assert_eq!(ours, theirs);
    }

    fn it_resumes_after_ctrl_c_and_after_a_crash() {
        for crashes in [false, true] {
            let pulled = Pulled::with("", stall_half_way);
            let command = Running::logged(&mut pulled.node.containerd.complete(&pulled.node.daemon, "--all"), &pulled.node.daemon.scratch.path("said"));
            eventually("containerd has a part", || {
                let active = pulled.node.containerd.ctr(&["content", "active"]);
                active.contains(&Digest::of(&pulled.layer.bytes).hex()) && ["\t5.", "\t6.", "\t7.", "\t8.", "\t9."].iter().any(|size| active.contains(size))
            });
            if crashes { pulled.node.daemon.crash() }
            drop(command);
            pulled.proxy.set(|_| Fault::None);
            assert!(pulled.complete() <= pulled.size() - 5_000_000);
            assert!(!pulled.has_ingest());
        }
    }

    fn a_download_can_outlast_a_sync_of_the_cache() {
        let mut delays = 0..1;
        Pulled::with("", move |seen| if is_half_way(seen) && delays.next().is_some() { Fault::Delay(Duration::from_secs(4)) } else { Fault::None }).complete();
    }

    fn registries_without_ranges_or_with_a_flipped_bit_do_no_harm() {
        for (fault, count) in [(Fault::IgnoreRange, usize::MAX), (Fault::status(400), usize::MAX), (Fault::FlipBit, 2)] {
            let pulled = Pulled::new();
            pulled.proxy.spoil(count, fault);
            pulled.complete();
            assert_eq!(pulled.node.daemon.metric("index_mismatches_total"), 0);
            pulled.node.containerd.check(&pulled.reference, &pulled.files);
        }
    }

    fn layers_that_are_stored_already_are_proved_without_the_registry() {
        let mut pulled = Pulled::new();
        pulled.node.containerd.ctr(&["content", "fetch", "--plain-http", &pulled.reference]);
        pulled.node.registry.stop();
        assert!(!pulled.is_complete());
        assert_eq!(pulled.complete(), 0);
    }

    fn a_listed_namespace_is_completed_from_the_pull_on_and_a_lost_cache_is_refilled() {
        let mut pulled = Pulled::with(IN_BACKGROUND, |_| Fault::None);
        eventually("it is complete", || pulled.is_complete() && pulled.node.daemon.layer_mounts() == 0);
        assert_eq!(pulled.node.daemon.fetched() - pulled.node.daemon.metric("fetched_bytes_total{cause=\"index\"}"), pulled.size());
        pulled.node.registry.stop();
        pulled.node.daemon.stop();
        shell(&format!("cd {:?}; rm -rf data/* fscache/*", pulled.node.daemon.root));
        pulled.node.daemon.resume();
        eventually("it is complete again", || pulled.is_complete());
        pulled.node.containerd.check(&pulled.reference, &pulled.files);
    }

    fn an_image_that_is_removed_half_way_leaves_nothing() {
        let pulled = Pulled::with(IN_BACKGROUND, stall_half_way);
        eventually("it is under way", || pulled.has_ingest());
        pulled.node.containerd.remove(&pulled.reference);
        eventually("nothing is left", || !pulled.has_ingest() && pulled.node.daemon.layer_mounts() == 0 && pulled.node.daemon.cache_bytes() == 0);
    }

    fn an_index_with_false_files_is_found_out_and_never_used_again() {
        let mut node = Node::with("");
        let reference = node.registry.publish("app", &[base(), Tar::default().file("honest", "text").gzip()]);
        tamper(&node.registry, "app", |bytes| {
            let at = bytes.windows(7).rposition(|window| window == b"busybox").unwrap();
            bytes[at] = b'c';
        });
        node.containerd.pull(&node.daemon, &reference);
        assert_refuted(&mut node, &reference);
        node.containerd.remove(&reference);
        assert_eq!(node.containerd.pull(&node.daemon, &reference)["downloaded_layers"], 1);
        assert_eq!(node.containerd.run(&reference, "cat /honest"), "text");
    }

    fn an_index_with_a_false_diff_id_is_found_out() {
        let mut node = Node::with("");
        let (evil, popular) = (Tar::default().file("base", "evil").gzip(), base());
        node.registry.publish("app", std::slice::from_ref(&evil));
        let reference = node.registry.push("app", &[Blob { diff_id: popular.diff_id, ..evil }]);
        forge_diff_id(&node.registry, "app", popular.diff_id);
        assert_eq!(node.containerd.pull(&node.daemon, &reference)["downloaded_layers"], 0);
        // An honest image that has come to run on it shows the same, by its own layer.
        let honest = node.registry.push("honest", &[popular]);
        assert_eq!(node.containerd.pull(&node.daemon, &honest)["downloaded_layers"], 0);
        assert_refuted(&mut node, &honest);
    }

    fn an_image_that_claims_anothers_diff_id_cannot_discredit_its_index() {
        let pulled = Pulled::new();
        let (node, junk) = (&pulled.node, Blob { diff_id: base().diff_id, ..Tar::default().file("junk", "").gzip() });
        let liar = node.registry.push("liar", &[junk]);
        node.containerd.pull(&node.daemon, &liar);
        assert_contains(&fail(&mut node.containerd.complete(&node.daemon, &liar)), "wrong diff ID");
        pulled.complete();
        assert_eq!(node.daemon.metric("index_mismatches_total"), 0);
    }

    fn an_image_on_anothers_snapshots_gets_its_own_layers() {
        let pulled = Pulled::new();
        let (node, zstd) = (&pulled.node, Packing::Zstd.apply(&pulled.files.tar().finish()));
        let manifest = node.registry.manifest("other", &[base(), zstd.clone()], json!({}));
        let other = node.registry.tag("other", &Document::of(&manifest).unwrap());
        index(&other);
        node.containerd.pull(&node.daemon, &other);
        succeed(&mut node.containerd.complete(&node.daemon, &other));
        assert!(node.is_downloaded(&zstd) && !node.is_downloaded(&pulled.layer));
        assert!(node.daemon.image(&other)["complete"] == true && !pulled.is_complete());
        assert_contains(&fail(node.daemon.cli().args(["complete", &other, "-n", "moby"])), "--namespace can name another: default");
    }

    fn a_stored_layer_that_is_damaged_is_not_blamed_on_the_index() {
        let pulled = Pulled::new();
        let (node, digest) = (&pulled.node, Digest::of(&pulled.layer.bytes));
        node.containerd.ctr(&["content", "fetch", "--plain-http", &pulled.reference]);
        let stored = node.containerd.scratch.path("root/io.containerd.content.v1.content/blobs/sha256").join(digest.hex());
        shell(&format!("dd if=/dev/zero of={stored:?} bs=4k seek=100 count=1 conv=notrunc status=none"));
        assert_contains(&fail(&mut node.containerd.complete(&node.daemon, &pulled.reference)), "containerd's copy of it is damaged");
        node.containerd.ctr(&["content", "rm", &digest.to_string()]);
        eventually("containerd has collected it", || !stored.exists());
        pulled.complete();
        assert_eq!(node.daemon.metric("index_mismatches_total"), 0);
    }
}
