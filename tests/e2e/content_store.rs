//! Layers in containerd's content store: they serve reads, and are downloaded once between Lazuli and other clients.

use std::time::Duration;

use lazuli_registry::Digest;
use lazuli_tests::layer::{Blob, Files, Packing, Tar};
use lazuli_tests::process::{Running, eventually, shell, succeed_in_time, throughout};
use lazuli_tests::proxy::{Fault, Proxy};

use crate::snapshotter::{Node, base};

/// A lazily pulled image behind a proxy.
struct Lazy {
    files: Files,
    layer: Blob,
    reference: String,
    proxy: Proxy,
    node: Node,
}

impl Lazy {
    fn published(node: Node, file_size: usize) -> Self {
        let files = Files::new(1, 12, file_size);
        let (layer, proxy) = (files.tar().gzip(), Proxy::to(&node.registry));
        node.registry.publish("app", &[base(), layer.clone()]);
        Self { files, layer, reference: proxy.name("app"), proxy, node }
    }

    fn pulled(node: Node) -> Self {
        let this = Self::published(node, 200_001);
        this.pull();
        this
    }

    fn pull(&self) {
        assert_eq!(self.node.pull(&self.reference)["downloaded_layers"], 0);
    }

    /// What nerdctl does before it saves, tags, pushes or commits, and BuildKit before it exports.
    fn fetch_by_name(&self) -> std::process::Command {
        let mut command = self.node.containerd.client("ctr");
        command.args(["content", "fetch", "--plain-http", &self.reference]).stdout(std::process::Stdio::null());
        command
    }

    fn is_complete(&self) -> bool {
        self.node.daemon.image(&self.reference)["complete"] == true
    }

    #[track_caller]
    fn assert_downloaded_once(&self) {
        eventually("the image is complete", || self.is_complete());
        let (sent, size) = (self.proxy.sent_of(&self.layer.bytes), self.layer.bytes.len());
        assert!(sent < size * 3 / 2, "{sent} bytes were sent of a layer of {size}");
        eventually("no ingest is left", || self.node.containerd.ctr(&["content", "active"]).lines().count() == 1);
    }
}

fn in_namespace(namespace: &str, config: &str) -> Node {
    let mut node = Node::shipped(config);
    node.containerd.namespace = namespace.into();
    node
}

e2e! {
    fn stored_layers_are_read_before_any_registry() {
        let lazy = Lazy::pulled(Node::with(""));
        succeed_in_time(&mut lazy.fetch_by_name());
        lazy.proxy.take();
        lazy.node.containerd.check(&lazy.reference, &lazy.files);
        assert_eq!(lazy.proxy.take().len(), 0);
    }

    fn a_loaded_archive_serves_reads_under_any_compression_when_the_registry_has_stopped() {
        for packing in [Packing::Gzip, Packing::Plain, Packing::Zstd] {
            let mut lazy = Lazy::pulled(Node::with("read_deadline = '10s'"));
            lazy.node.containerd.start_sleeper(&lazy.reference, "loaded");
            lazy.node.registry.stop();
            lazy.node.containerd.load(&[("example.test/loaded:1".into(), &[base(), packing.apply(&lazy.files.tar().finish())])]);
            lazy.files.check(&lazy.node.containerd.root_of("loaded"));
            lazy.node.containerd.remove_container("loaded");
        }
    }

    fn a_read_that_waits_for_the_registry_is_served_by_a_layer_that_is_loaded_meanwhile() {
        let mut lazy = Lazy::pulled(Node::with(""));
        let root = lazy.node.daemon.mount(&lazy.reference);
        lazy.node.registry.stop();
        let reader = lazy.files.spawn_read(&root, 7);
        eventually("the read has met the outage", || lazy.node.daemon.metric("retries_total") > 0);
        lazy.node.containerd.load(&[("example.test/loaded:1".into(), &[base(), lazy.layer.clone()])]);
        lazuli_tests::process::finish("the read is answered", reader).unwrap();
    }

    fn a_stored_layer_that_is_damaged_or_false_gives_way_to_the_registry() {
        let lazy = Lazy::pulled(Node::with(""));
        succeed_in_time(&mut lazy.fetch_by_name());
        let liar = Blob { diff_id: lazy.layer.diff_id, ..Files::new(9, 12, 200_001).tar().gzip() };
        lazy.node.containerd.load(&[("example.test/liar:1".into(), &[base(), liar])]);
        let stored = lazy.node.containerd.scratch.path("root/io.containerd.content.v1.content/blobs/sha256");
        shell(&format!("cd {stored:?}; truncate -s 300000 {}; echo >{}", Digest::of(&lazy.layer.bytes).hex(), Digest::of(&base().bytes).hex()));
        assert!(lazy.node.daemon.image("example.test/liar:1").is_object());
        lazy.node.containerd.check(&lazy.reference, &lazy.files);
        assert_eq!(lazy.node.daemon.metric("failed_reads_total"), 0);
    }

    fn a_cache_with_no_room_for_a_stored_layer_takes_only_what_is_read() {
        let mut lazy = Lazy::published(Node::with("cache.max_size = '3MB'"), 1_000_001);
        lazy.pull();
        succeed_in_time(&mut lazy.fetch_by_name());
        let root = lazy.node.daemon.mount(&lazy.reference);
        lazy.node.registry.stop();
        lazuli_tests::process::finish("the read is answered", lazy.files.spawn_read(&root, 10)).unwrap();
        assert!(lazy.node.daemon.image(&lazy.reference)["cached_bytes"].as_u64() < Some(3_000_000));
    }

    fn an_image_whose_layers_are_all_stored_becomes_complete_in_any_namespace() {
        let mut lazy = Lazy::pulled(in_namespace("k8s.io", ""));
        throughout(Duration::from_secs(2), "Kubernetes' images are left alone", || !lazy.node.is_downloaded(&base()));
        succeed_in_time(&mut lazy.fetch_by_name());
        lazy.node.registry.stop();
        eventually("it is complete", || lazy.is_complete());
    }

    fn by_default_an_image_is_completed_so_a_tag_that_moves_changes_nothing_that_is_saved() {
        let lazy = Lazy::pulled(in_namespace("default", ""));
        let pulled = lazy.node.registry.document("app").descriptor.digest;
        lazy.node.containerd.run(&lazy.reference, "cat /base");
        lazy.node.registry.publish("app", &[Tar::default().file("moved", "").gzip()]);
        // nerdctl fetches by name only if a layer is missing.
        eventually("no layer is missing", || lazy.node.is_downloaded(&base()) && lazy.node.is_downloaded(&lazy.layer));
        let saved = lazy.node.daemon.scratch.text("saved.tar");
        lazy.node.containerd.ctr(&["image", "export", &saved, &lazy.reference]);
        assert_eq!(shell(&format!("tar -xOf {saved} index.json | jq -j '.manifests[0].digest'")), pulled.to_string());
    }

    fn an_image_that_runs_and_is_then_committed_is_downloaded_once() {
        let lazy = Lazy::pulled(in_namespace("default", "background.quiet = '1s'"));
        lazy.node.containerd.start_sleeper(&lazy.reference, "committed");
        eventually("it is cached", || lazy.node.daemon.is_complete(&lazy.reference));
        succeed_in_time(&mut lazy.fetch_by_name());
        lazy.assert_downloaded_once();
    }

    fn two_namespaces_download_a_layer_once() {
        let mut lazy = Lazy::pulled(in_namespace("first", ""));
        lazy.proxy.spoil(usize::MAX, Fault::Delay(Duration::from_millis(700)));
        lazy.node.containerd.namespace = "second".into();
        lazy.pull();
        lazy.assert_downloaded_once();
    }

    fn a_client_waits_for_a_download_that_is_under_way() {
        let lazy = Lazy::published(in_namespace("moby", ""), 2_000_001);
        lazy.proxy.spoil(usize::MAX, Fault::Delay(Duration::from_millis(700)));
        lazy.pull();
        eventually("a part has arrived", || lazy.proxy.sent_of(&lazy.layer.bytes) > 0);
        succeed_in_time(&mut lazy.fetch_by_name());
        lazy.assert_downloaded_once();
        assert_eq!(lazy.proxy.sent_of(&lazy.layer.bytes), lazy.layer.bytes.len());
    }

    fn a_client_overtakes_a_download_that_is_limited_in_its_rate() {
        let lazy = Lazy::published(in_namespace("moby", "background.rate_limit = '1MB'"), 4_000_001);
        lazy.pull();
        eventually("a part has arrived", || lazy.proxy.sent_of(&lazy.layer.bytes) > 0);
        succeed_in_time(&mut lazy.fetch_by_name());
        let layer = Digest::of(&lazy.layer.bytes).hex();
        assert!(lazy.proxy.take().iter().any(|seen| seen.method == "GET" && seen.path.contains(&layer) && !seen.is_ranged()));
        lazy.assert_downloaded_once();
    }

    fn a_client_is_harmed_by_no_download_that_brings_wrong_bytes_and_stalls() {
        let lazy = Lazy::published(in_namespace("moby", "registry.stall_timeout = '10m'"), 2_000_001);
        let layer = Digest::of(&lazy.layer.bytes).hex();
        lazy.proxy.set(move |seen| match seen.header("range") {
            range if range.is_empty() || !seen.path.contains(&layer) => Fault::None,
            range if range.starts_with("bytes=0-") => Fault::FlipBit,
            _ => Fault::Hold,
        });
        lazy.pull();
        eventually("a part has arrived", || lazy.proxy.sent_of(&lazy.layer.bytes) > 0);
        succeed_in_time(&mut lazy.fetch_by_name());
        lazy.proxy.release();
        eventually("the image is complete", || lazy.is_complete());
        lazy.node.containerd.check(&lazy.reference, &lazy.files);
    }

    fn completing_waits_for_a_client_that_is_downloading_the_layer() {
        let lazy = Lazy::pulled(Node::with(""));
        let layer = Digest::of(&lazy.layer.bytes).hex();
        lazy.proxy.set(move |seen| if seen.path.contains(&layer) && !seen.is_ranged() { Fault::Hold } else { Fault::None });
        let mut client = Running::spawn(&mut lazy.fetch_by_name());
        eventually("the client has begun", || {
            lazy.node.containerd.ctr(&["content", "active"]).contains(&Digest::of(&lazy.layer.bytes).hex())
        });
        let mut command = Running::spawn(lazy.node.containerd.complete(&lazy.node.daemon, &lazy.reference).stdout(std::process::Stdio::null()));
        throughout(Duration::from_secs(3), "the command waits", || command.0.try_wait().unwrap().is_none());
        lazy.proxy.release();
        assert!(client.0.wait().unwrap().success() && command.0.wait().unwrap().success());
        lazy.assert_downloaded_once();
    }
}
