//! The DaemonSet's installer on Kubernetes nodes with real systemd. Each test needs a fresh machine, and changes it for good.

use std::path::Path;
use std::process::Command;

use lazuli_registry::Document;
use lazuli_tests::cri::Kubelet;
use lazuli_tests::layer::Tar;
use lazuli_tests::process::{assert_contains, fail, shell, succeed};
use lazuli_tests::registry::Registry;
use lazuli_tests::{Scratch, program, setting};
use serde_json::json;

use crate::snapshotter::base;

const CONTAINERD: &str = "/run/containerd/containerd.sock";
const RANCHERS: &str = "/run/k3s/containerd/containerd.sock";

struct Node {
    registry: Registry,
    socket: &'static str,
    pause: String,
    config: Scratch,
}

impl Node {
    fn new(socket: &'static str, hosts_dir: &str) -> Self {
        let (registry, config) = (Registry::start(), Scratch::default());
        let host = registry.host();
        shell(&format!(
            "mkdir -p {hosts_dir}/{host}; echo 'server = \"http://{host}\"' >{hosts_dir}/{host}/hosts.toml"
        ));
        config.write("config.toml", format!("trust = ['{host}']\nbackground.enabled = false\n"));
        let manifest =
            registry.manifest("pause", &[Tar::default().busybox().gzip()], json!({ "Entrypoint": ["sleep", "3000"] }));
        Self { pause: registry.tag("pause", &Document::of(&manifest).unwrap()), registry, socket, config }
    }

    /// Writes containerd's file anew and restarts it, as a node's boot script does.
    fn boot(&self, settings: &str, cri_settings: &str) {
        let text = format!(
            "version = 2\n{settings}\n[plugins.'io.containerd.grpc.v1.cri']\nsandbox_image = '{}'\n\
             registry.config_path = '/etc/containerd/certs.d'\n[plugins.'io.containerd.grpc.v1.cri'.containerd]\n{cri_settings}\n",
            self.pause
        );
        std::fs::write("/etc/containerd/config.toml", text).unwrap();
        shell("systemctl restart containerd");
    }

    /// The installer, with files that only its own mount namespace has, as in a pod.
    fn installer(&self) -> Command {
        let script =
            "mount -t tmpfs pod /opt; cp deploy/install-node \"$@\" /opt; CONFIG=/opt/config.toml /opt/install-node";
        let mut command = Command::new("unshare");
        command.args(["--mount", "bash", "-ec", script, "pod"]).args([
            program("lazuli"),
            program("lazulid"),
            self.config.path("config.toml"),
        ]);
        command
    }

    fn kubelet(&self) -> Kubelet {
        Kubelet::new(Path::new(self.socket), Path::new(self.socket))
    }

    /// An image with a deleted file and a file called `name`, pulled through the CRI.
    fn pull(&self, name: &str) -> String {
        let image =
            self.registry.publish(name, &[base(), Tar::default().file(".wh.base", "").file("name", name).gzip()]);
        self.kubelet().pull(&image, None);
        image
    }

    /// `root` is the end of the snapshotter's directory.
    #[track_caller]
    fn assert_runs(&self, name: &str, root: &str) {
        let script = "test -e /base || echo runs $(cat /name); busybox head -n 1 /proc/self/mounts";
        let log = self.kubelet().run_pod(&self.registry.name(name), ("k", "v"), script);
        assert_contains(&log, &format!("runs {name}"));
        assert_contains(&log, &format!("{root}/snapshots/"));
    }

    /// Installs under an image that is there already, and checks that a new one is lazy.
    fn install(&self) {
        self.pull("old");
        self.assert_runs("old", "overlayfs");
        ["old", "pause"].iter().for_each(|name| self.registry.delete_repository(name));
        assert_contains(&succeed(&mut self.installer()), "changed /usr/local/bin/lazulid");
        self.assert_runs("old", "lazuli");
        let new = self.pull("new");
        shell(&format!(
            "lazuli --json ls | jq -e '.[] | select(.reference == \"{new}\") | .lazy and (.complete | not)'"
        ));
        self.assert_runs("new", "lazuli");

        let services = || shell("systemctl show -p MainPID lazuli containerd k3s rke2-agent");
        let before = services();
        assert_contains(&succeed(&mut self.installer()), "nothing to change");
        assert_eq!(services(), before);
    }

    fn uninstall(&mut self) {
        let ctr = format!("ctr -a {} -n k8s.io container", self.socket);
        shell(&format!("{ctr} create --snapshotter lazuli {} undrained sh", self.registry.name("new")));
        assert_contains(
            &fail(Command::new("/usr/local/bin/lazuli").args(["setup", "node", "--undo"])),
            "k8s.io: undrained",
        );
        self.assert_runs("new", "overlayfs");
        assert_eq!(shell("grep -rs runtimes.lazuli /etc/containerd /var/lib/rancher/*/agent/etc || true"), "");
        shell(&format!("{ctr} rm undrained; lazuli setup node --undo"));
        succeed(Command::new(program("lazuli")).args(["setup", "node", "--undo"]));
        self.registry.stop();
        ["old", "new"].iter().for_each(|name| self.assert_runs(name, "overlayfs"));
        assert_no_trace();
    }
}

#[track_caller]
fn assert_no_trace() {
    let search = "find /etc /usr/local /var/lib /data -type f,l -path '*lazuli*' 2>/dev/null
        grep -rls lazuli /etc/{containerd,systemd,rancher} /var/lib/rancher/*/agent/etc /proc/self/mounts";
    assert_eq!(shell(&format!("set +e; {search}; true")), "");
}

/// `suite` is the Debian suite whose containerd the distribution brings.
fn rancher(name: &str, unit: &str, suite: &str, config_version: u32) -> Node {
    let data = format!("/var/lib/rancher/{name}");
    let node = Node::new(RANCHERS, &format!("{data}/agent/etc/containerd/certs.d"));
    let programs = setting("LAZULI_TEST_IMAGE").replace("images/small", &format!("containerd-{suite}/usr/bin"));
    let service = format!(
        "[Service]\nExecStart=/bin/bash {}/tests/e2e/rancher.sh {name} {data}/data/1/bin/containerd {config_version} {}\n\
         KillMode=process\nDelegate=yes\n",
        std::env::current_dir().unwrap().display(),
        node.pause
    );
    std::fs::write(format!("/etc/systemd/system/{unit}.service"), service).unwrap();
    shell(&format!(
        "mkdir -p {data}/data/1; cp -r /host{programs} {data}/data/1; systemctl daemon-reload; systemctl start {unit}"
    ));
    node
}

e2e! {
    fn one_that_discards_layers_and_writes_its_configuration_at_every_boot() {
        let mut node = Node::new(CONTAINERD, "/etc/containerd/certs.d");
        node.boot("", "discard_unpacked_layers = true");
        node.install();
        node.boot("", "discard_unpacked_layers = true");
        node.assert_runs("new", "lazuli");
        assert_contains(&fail(Command::new(program("lazuli")).args(["setup", "containerd", "--undo"])), "setup node --undo");

        // One that release 0.1.0 installed has nothing to put Lazuli back by itself.
        shell("rm /etc/systemd/system/containerd.service.d/lazuli.conf; systemctl daemon-reload");
        node.boot("", "discard_unpacked_layers = true");
        assert_contains(&succeed(&mut node.installer()), "changed /etc/containerd/config.toml");
        node.assert_runs("new", "lazuli");
        node.uninstall();
    }

    fn one_with_containerd_on_another_disk_after_some_that_are_refused() {
        let mut node = Node::new(CONTAINERD, "/etc/containerd/certs.d");
        let assert_refused = |cause| {
            let mut installer = node.installer();
            installer.envs((cause == "another runtime").then_some(("KUBERNETES_SERVICE_HOST", "127.0.0.1")));
            let complaint = fail(&mut installer);
            assert!(complaint.contains(cause) && complaint.contains("has changed nothing"), "{complaint}");
            assert_no_trace();
        };
        assert_refused("another runtime");
        shell("systemctl stop containerd; systemd-run --unit other --service-type notify containerd");
        assert_refused("no containerd runs under");
        shell("systemctl stop other");
        node.boot("disabled_plugins = ['io.containerd.grpc.v1.cri']", "");
        assert_refused("turn the CRI off");

        shell("truncate -s 2G /disk; mkfs.ext4 -q /disk; mkdir /data; mount -o loop /disk /data");
        node.boot("root = '/data/containerd'", "");
        node.install();
        assert_eq!(shell("stat -c %m $(lazuli --json status | jq -r .root)"), "/data\n");
        node.uninstall();
    }

    fn one_whose_installation_goes_wrong() {
        let mut node = Node::new(CONTAINERD, "/etc/containerd/certs.d");
        let config = format!("root = '/srv'\n{}", std::fs::read_to_string(node.config.path("config.toml")).unwrap());
        node.config.write("config.toml", &config);
        node.boot("", "discard_unpacked_layers = true");
        let (old, original) = (node.pull("old"), shell("echo mine >/srv/file; cat /etc/containerd/config.toml"));
        node.assert_runs("old", "overlayfs");

        // A CRI that fails to load once Lazuli is its snapshotter.
        let spoiler = "/etc/systemd/system/containerd.service.d/spoiler.conf";
        let edit = r#"'/^snapshotter = "lazuli"/a default_runtime_name = "missing"' /etc/containerd/config.toml"#;
        shell(&format!("mkdir $(dirname {spoiler})"));
        std::fs::write(spoiler, format!("[Service]\nExecStartPre=/bin/sed -i {edit}\n")).unwrap();
        assert_contains(&fail(&mut node.installer()), "which has been undone");
        node.assert_runs("old", "overlayfs");

        // As if it was killed before an image's copy got its label, and before the daemon read its new files.
        let ctr = "ctr -n k8s.io";
        shell(&format!(
            "rm {spoiler}; {ctr} container create --snapshotter lazuli {old} keeps sh
             for digest in $({ctr} content ls -q); do {ctr} content label $digest containerd.io/gc.ref.snapshot.lazuli=; done"
        ));
        node.config.write("config.toml", format!("max_readahead = 0\n{config}"));
        let (before, refuser) = (shell("systemctl show -p MainPID lazuli"), "/usr/local/sbin/systemctl");
        shell(&format!(r#"printf '#!/bin/sh\n[ $1 != enable ] && exec /bin/systemctl "$@"' >{refuser}; chmod +x {refuser}"#));
        assert_contains(&fail(&mut node.installer()), "systemctl enable");
        std::fs::remove_file(refuser).unwrap();
        succeed(&mut node.installer());
        assert_ne!(shell("systemctl show -p MainPID lazuli"), before);
        shell(&format!("{ctr} container rm keeps; {ctr} leases create --id collect; {ctr} leases rm --sync collect"));
        node.registry.stop();
        node.assert_runs("old", "/srv");

        shell("lazuli setup node --undo");
        assert_eq!(shell("cat /srv/file /etc/containerd/config.toml"), format!("mine\n{original}"));
    }

    fn k3s() {
        let mut node = rancher("k3s", "k3s", "sid", 3);
        let before = shell("cat /etc/containerd/config.toml");
        node.install();
        assert_eq!(shell("cat /etc/containerd/config.toml"), before);
        node.uninstall();
    }

    fn rke2_with_a_template_of_the_operators() {
        let mut node = rancher("rke2", "rke2-agent", "trixie", 2);
        let file = "/var/lib/rancher/rke2/agent/etc/containerd/config.toml.tmpl";
        let template = "{{ template \"base\" . }}\n[debug]\nlevel = 'warn'\n";
        std::fs::write(file, template).unwrap();
        shell("systemctl restart rke2-agent");
        node.install();
        node.uninstall();
        assert_eq!(std::fs::read_to_string(file).unwrap(), template);
    }
}
