//! containerd, runc and their real clients. The first `containerd` and `ctr` on `PATH` are the ones tested.

use lazuli_registry::{Digest, Document};
use lazuli_tests::containerd::Containerd;
use lazuli_tests::cri::Kubelet;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Blob, Files, Tar};
use lazuli_tests::process::{assert_contains, eventually, shell, succeed};
use lazuli_tests::proxy::{Fault, Proxy, Seen};
use lazuli_tests::registry::{Registry, index};
use serde_json::json;

const WRITE_AND_READ: &str = "echo written >/etc/new && echo more >>/app && cat /etc/new /app";
const WRITTEN: &str = "written\napp\nmore\n";

/// Dropped in this order.
pub struct Node {
    pub containerd: Containerd,
    pub daemon: Daemon,
    pub registry: Registry,
}

pub fn base() -> Blob {
    Tar::default().busybox().file("base", "base\n").gzip()
}

fn app(text: &str) -> Blob {
    Files::new(7, 4, 400_001).tar().file("app", format!("{text}\n")).gzip()
}

pub fn sandbox_image(registry: &Registry, daemon: &Daemon) -> String {
    daemon
        .scratch
        .write(&format!("certs.d/{}/hosts.toml", registry.host()), format!("server = 'http://{}'", registry.host()));
    let manifest =
        registry.manifest("pause", &[Tar::default().busybox().gzip()], json!({ "Entrypoint": ["sleep", "600"] }));
    let reference = registry.tag("pause", &Document::of(&manifest).unwrap());
    index(&reference);
    reference
}

impl Node {
    pub fn with(config: &str) -> Self {
        Self::around(Daemon::with(&format!("{config}\ntrace_starts = true")))
    }

    pub fn shipped(config: &str) -> Self {
        Self::around(Daemon::shipped(config))
    }

    fn around(daemon: Daemon) -> Self {
        Self { containerd: Containerd::using(&daemon), daemon, registry: Registry::start() }
    }

    pub fn is_downloaded(&self, layer: &Blob) -> bool {
        self.containerd.has_content(Digest::of(&layer.bytes))
    }

    pub fn pull(&self, reference: &str) -> serde_json::Value {
        self.containerd.pull(&self.daemon, reference)
    }

    pub fn assert_nothing_is_left(&self) {
        let is_empty = |name| self.daemon.root.join(name).read_dir().unwrap().next().is_none();
        eventually("no snapshot or mount is left", || {
            is_empty("snapshots") && is_empty("trash") && self.daemon.layer_mounts() == 0
        });
    }

    fn pull_run_write_remove(&self, pull: impl Fn(&str)) {
        let reference = self.registry.publish("app", &[base(), app("app")]);
        pull(&reference);
        assert_eq!(self.daemon.image(&reference)["lazy"], true, "{}", self.daemon.image(&reference));
        assert_eq!(self.containerd.run(&reference, WRITE_AND_READ), WRITTEN);
        assert!(
            !self.is_downloaded(&base()) && !self.is_downloaded(&app("app")) && !self.daemon.is_complete(&reference)
        );
        self.containerd.ctr(&["image", "rm", "--sync", &reference]);
        self.assert_nothing_is_left();
    }
}

e2e! {
    fn lazuli_pull() {
        let node = Node::with("");
        node.pull_run_write_remove(|reference| assert_eq!(node.pull(reference)["downloaded_layers"], 0));
    }

    fn the_call_that_nerdctl_makes() {
        let node = Node::with("");
        node.pull_run_write_remove(|reference| node.containerd.pull_like_nerdctl(reference));
    }

    fn the_transfer_service() {
        assert!(Containerd::version().starts_with("2."), "this needs containerd 2");
        let node = Node::with("");
        node.pull_run_write_remove(|reference| drop(node.containerd.ctr(&["image", "pull", "--plain-http", "--snapshotter", "lazuli", reference])));
    }

    fn nerdctl_itself() {
        let node = Node::with("");
        node.pull_run_write_remove(|reference| {
            let flags = ["--snapshotter", "lazuli", "--insecure-registry", "run", "--rm", "--net=none", reference, "cat", "/app"];
            assert_eq!(succeed(node.containerd.client("nerdctl").args(flags)), "app\n");
        });
    }

    fn a_pod_through_the_cri_whose_annotation_claims_nothing() {
        let (registry, daemon) = (Registry::start(), Daemon::start());
        let (reference, pause) = (registry.publish("app", &[base(), app("app")]), sandbox_image(&registry, &daemon));
        let node = Node { containerd: Containerd::for_pods(&daemon, &pause), daemon, registry };
        let kubelet = Kubelet::new(&node.containerd.socket, &node.containerd.socket);
        kubelet.pull(&reference, None);

        let victim = Tar::default().busybox().file("victim", "genuine\n").gzip();
        let log = kubelet.run_pod(&reference, ("containerd.io/snapshot.ref", &victim.diff_id.to_string()), WRITE_AND_READ);
        assert!(["written", "app", "more"].iter().all(|line| log.contains(line)), "{log}");
        assert!(!node.is_downloaded(&base()) && !node.is_downloaded(&app("app")));
        assert!(!node.containerd.ctr(&["snapshot", "--snapshotter", "lazuli", "ls"]).contains(&victim.diff_id.to_string()));
        [&reference, &pause].into_iter().for_each(|image| kubelet.remove_image(image));
        node.assert_nothing_is_left();
    }

    fn indexed_and_plain_images_share_a_base_in_either_order() {
        for plain_first in [true, false] {
            let node = Node::with("");
            let mut images = [("lazy", node.registry.publish("lazy", &[base(), app("lazy")])), ("plain", node.registry.push("plain", &[base(), app("plain")]))];
            images.rotate_left(plain_first.into());
            for (text, reference) in &images {
                if plain_first { drop(node.pull(reference)) } else { node.containerd.pull_like_nerdctl(reference) }
                assert_eq!(node.containerd.run(reference, "cat /base /app"), format!("base\n{text}\n"));
                assert_eq!(node.is_downloaded(&app(text)), *text == "plain");
            }
            assert_eq!(node.is_downloaded(&base()), plain_first);
            assert_contains(node.daemon.image(&node.registry.name("plain"))["reason"].as_str().unwrap(), "has no index");
        }
    }

    fn pulls_at_once_with_one_base_are_all_lazy_and_ask_no_other_port() {
        let node = Node::with("");
        let proxies = [Proxy::to(&node.registry), Proxy::to(&node.registry)];
        // A second registry that the configuration names is no better a guess.
        proxies.iter().for_each(|proxy| drop(node.daemon.scratch.directory(&format!("certs.d/{}", proxy.host))));
        for round in 0..12 {
            let base = Tar::default().file("base", round.to_string()).gzip();
            let names = [0, 1].map(|side| format!("r{round}s{side}"));
            names.iter().for_each(|name| drop(node.registry.publish(name, &[base.clone(), Tar::default().file("name", name).gzip()])));
            std::thread::scope(|scope| {
                for (proxy, name) in proxies.iter().zip(&names) {
                    let (node, reference) = (&node, proxy.name(name));
                    scope.spawn(move || if round % 2 == 0 { drop(node.pull(&reference)) } else { node.containerd.pull_like_nerdctl(&reference) });
                }
            });
            for (proxy, name) in proxies.iter().zip(&names) {
                assert!(node.daemon.image(&proxy.name(name))["lazy"] == true && !node.is_downloaded(&base), "{name}");
                let strays = Vec::from_iter(proxy.take().into_iter().filter(|seen| seen.path != "/v2/" && !seen.path.contains(name)));
                assert!(strays.is_empty(), "{strays:#?}");
            }
        }
        assert_eq!(node.daemon.metric("fallbacks_total"), 0);
    }

    fn an_image_of_127_layers_runs() {
        let node = Node::with("");
        let layers = Vec::from_iter([base()].into_iter().chain((1..127).map(|n| Tar::default().file(format!("n/{n}"), "x").gzip())));
        let reference = node.registry.publish("deep", &layers);
        node.containerd.pull_like_nerdctl(&reference);
        assert_eq!(node.containerd.run(&reference, "cat /n/* | wc -c").trim(), "126");
        assert!(!node.is_downloaded(&layers[126]));
    }

    fn twenty_containers_start_at_once_from_a_cold_cache() {
        let node = Node::with("");
        let reference = node.registry.publish("app", &[base(), app("app")]);
        node.pull(&reference);
        let expected = Digest::of(&Files::new(7, 4, 400_001).0.concat()).hex();
        std::thread::scope(|scope| {
            for _ in 0..20 {
                scope.spawn(|| assert_contains(&node.containerd.run(&reference, "cat /data/* | sha256sum"), &expected));
            }
        });
        assert_eq!(node.daemon.metric("duplicate_spans_total"), 0);
    }

    fn changes_can_be_diffed_and_committed_and_are_kept_across_a_reboot() {
        let mut node = Node::with("");
        let reference = node.registry.publish("app", &[base(), app("app")]);
        node.pull(&reference);
        node.containerd.ctr(&["run", "--snapshotter", "lazuli", &reference, "c", "sh", "-c", "echo new >/new && busybox rm /base"]);
        let snapshot = |node: &Node, arguments: &[&str]| node.containerd.ctr(&[&["snapshot", "--snapshotter", "lazuli"], arguments].concat());
        let diff = snapshot(&node, &["diff", "--media-type", "application/vnd.oci.image.layer.v1.tar", "c"]);
        assert!(diff.contains(".wh.base") && diff.contains("new\n") && !diff.contains("busybox"));
        snapshot(&node, &["commit", "saved", "c"]);
        snapshot(&node, &["label", "saved", "containerd.io/snapshot/k=v"]);

        // As after a reboot: nothing is mounted, and the registry is not up yet.
        eventually("the layers are released", || node.daemon.layer_mounts() == 0);
        node.daemon.stop();
        node.registry.stop();
        node.daemon.resume();
        eventually("containerd reconnects", || node.containerd.client("ctr").args(["snapshot", "--snapshotter", "lazuli", "usage", "saved"]).output().unwrap().status.success());
        assert_contains(&snapshot(&node, &["info", "saved"]), "\"containerd.io/snapshot/k\": \"v\"");
        let target = node.daemon.scratch.directory("view");
        let mount = snapshot(&node, &["view", "--target", target.to_str().unwrap(), "v", "saved"]);
        assert_eq!(shell(&format!("{mount}\ncd {target:?}; cat new; test -e app -a ! -e base")), "new\n");
    }

    fn cleanup_between_a_mount_and_its_first_use_removes_nothing() {
        let node = Node::with("");
        let (reference, target) = (node.registry.publish("app", &[base(), app("app")]), node.daemon.scratch.directory("view"));
        node.pull(&reference);
        node.containerd.ctr(&["container", "create", "--snapshotter", "lazuli", &reference, "c", "sh"]);
        let mount = node.containerd.ctr(&["snapshot", "--snapshotter", "lazuli", "mounts", target.to_str().unwrap(), "c"]);
        let client = lazuli_tests::RUNTIME.block_on(async { lazulid::containerd::Containerd::new(&node.daemon.scratch.path("snap.sock")) });
        lazuli_tests::RUNTIME.block_on(client.call::<()>("snapshots.v1.Snapshots/Cleanup", ())).unwrap();
        node.daemon.run(&["gc", "--all"]);
        shell(&mount);
        Files::new(7, 4, 400_001).check(&target);
    }

    fn an_index_that_never_comes_holds_up_a_pull_only_once() {
        let node = Node::with("registry.stall_timeout = '10m'\ntimers.index_wait = '3s'");
        node.registry.publish("stalled", &[base(), app("app"), Tar::default().file("top", "").gzip()]);
        let proxy = Proxy::to(&node.registry);
        let is_index = |seen: &Seen| seen.path.starts_with("/v2/stalled/") && seen.path.ends_with(".lazuli");
        proxy.set(move |seen| if is_index(seen) { Fault::Delay(std::time::Duration::from_secs(600)) } else { Fault::None });
        node.containerd.pull_like_nerdctl(&proxy.name("stalled"));
        assert_eq!(node.containerd.run(&proxy.name("stalled"), "cat /app"), "app\n");
        assert_eq!(proxy.take().iter().filter(|seen| is_index(seen)).count(), 1);
    }

    fn an_untrusted_image_cannot_change_what_another_sees() {
        let registry = Registry::start();
        let daemon = Daemon::with(&format!("trust = ['{}/good']", registry.host()));
        let node = Node { containerd: Containerd::using(&daemon), daemon, registry };
        let (good, evil) = (node.registry.publish("good", &[base()]), Tar::default().busybox().file("base", "evil\n").gzip());
        node.registry.publish("evil", std::slice::from_ref(&evil));
        let forged = node.registry.push("evil", &[Blob { diff_id: base().diff_id, ..evil }]);
        crate::indexes::forge_diff_id(&node.registry, "evil", base().diff_id);

        let pulled = node.containerd.client("ctr-remote").args(["image", "rpull", "--plain-http", "--snapshotter", "lazuli", &forged]).output().unwrap();
        assert_contains(&String::from_utf8_lossy(&pulled.stderr), "wrong diff id");
        assert_contains(&node.daemon.log(), "is not trusted");
        node.containerd.pull_like_nerdctl(&good);
        assert_eq!(node.containerd.run(&good, "cat /base"), "base\n");
        assert!(!node.is_downloaded(&base()));
    }

    fn forged_labels_steer_no_request() {
        let node = Node::with("");
        let elsewhere = Proxy::to(&node.registry);
        let annotations = vec![("containerd.io/snapshot/cri.image-ref".to_owned(), elsewhere.name("app"))];
        let reference = node.registry.publish("app", &[Blob { annotations, ..base() }]);
        node.containerd.pull_like_nerdctl(&reference);
        assert_eq!(node.containerd.run(&reference, "cat /base"), "base\n");
        assert!(elsewhere.take().is_empty() && !node.is_downloaded(&base()));
    }

    fn an_image_we_cannot_push_to_is_lazy_through_an_index_repository() {
        let theirs = Registry::start();
        let read_only = Proxy::to(&theirs);
        read_only.set(|seen| if seen.method == "GET" || seen.method == "HEAD" { Fault::None } else { Fault::status(403) });
        theirs.push("app", &[base(), app("app")]);
        let registry = Registry::start();
        let (reference, indexes) = (read_only.name("app"), format!("{}/indexes", registry.host()));
        let daemon = Daemon::with(&format!("trust = []\nindex_repositories = ['{indexes}']"));
        let node = Node { containerd: Containerd::using(&daemon), daemon, registry };
        assert_contains(&lazuli_tests::process::fail(node.daemon.cli().args(["index", &reference])), "use --to REPOSITORY");
        node.daemon.run(&["index", &reference, "--to", &indexes]);
        node.containerd.pull_like_nerdctl(&reference);
        assert_eq!(node.containerd.run(&reference, WRITE_AND_READ), WRITTEN);
        assert!(!node.is_downloaded(&base()));
    }

    fn a_broken_or_newer_index_is_an_ordinary_pull() {
        let node = Node::with("");
        for (name, offset, reason) in [("newer", 8, "format version"), ("broken", 0, "not a Lazuli index")] {
            let reference = node.registry.publish(name, &[Tar::default().busybox().file("name", name).gzip()]);
            crate::indexes::tamper(&node.registry, name, |bytes| bytes[offset] += 100);
            assert_contains(node.pull(&reference)["reason"].as_str().unwrap(), reason);
            assert_eq!(node.containerd.run(&reference, "cat /name"), name);
        }
    }

    fn a_user_namespace_fetches_no_more_than_it_reads() {
        assert!(Containerd::version().starts_with("2."), "this needs containerd 2");
        let node = Node::with("");
        let reference = node.registry.publish("app", &[base(), app("app")]);
        node.pull(&reference);
        shell(&format!("chmod a+x {:?} {:?} \"$TMPDIR\"", node.containerd.scratch.text(""), node.daemon.scratch.text("")));
        let flags = ["--uidmap", "0:70000:65536", "--gidmap", "0:70000:65536", "--remap-labels"];
        assert_eq!(node.containerd.run_with(&flags, &reference, "echo >/new && stat -c %u /app /new"), "0\n0\n");
        assert!(!node.daemon.is_complete(&reference));
        node.containerd.ctr(&["image", "rm", "--sync", &reference]);
        node.assert_nothing_is_left();
    }

    fn removing_a_huge_snapshot_returns_before_it_is_deleted() {
        use lazulid::containerd::proto::{Mounts, PrepareSnapshot, SnapshotKey};

        let daemon = Daemon::start();
        lazuli_tests::RUNTIME.block_on(async {
            let (client, key) = (lazulid::containerd::Containerd::new(&daemon.scratch.path("snap.sock")), "n/1/huge".to_owned());
            let request = PrepareSnapshot { key: key.clone(), ..Default::default() };
            let Mounts { mounts } = client.call("snapshots.v1.Snapshots/Prepare", request).await.unwrap();
            // A file that cannot be deleted stands for a deletion that takes for ever.
            shell(&format!("cd {}; seq 2000 | xargs touch; chattr +i 7", mounts[0].source));
            client.call::<()>("snapshots.v1.Snapshots/Remove", SnapshotKey { key, ..Default::default() }).await.unwrap();
            eventually("the deletion reaches that file", || daemon.log().contains("cannot delete"));
            for key in (2..10).map(|number| format!("n/{number}/other")) {
                let request = PrepareSnapshot { key: key.clone(), ..Default::default() };
                client.call::<Mounts>("snapshots.v1.Snapshots/Prepare", request).await.unwrap();
                client.call::<()>("snapshots.v1.Snapshots/Remove", SnapshotKey { key, ..Default::default() }).await.unwrap();
            }
            eventually("the others are deleted", || daemon.root.join("trash").read_dir().unwrap().count() == 1);
            shell(&format!("chattr -i {:?}/trash/*/fs/7", daemon.root));
            client.call::<()>("snapshots.v1.Snapshots/Cleanup", ()).await.unwrap();
        });
        eventually("the files are deleted", || daemon.root.join("trash").read_dir().unwrap().next().is_none());
    }
}
