//! The Kubernetes cluster that `tests/cluster/run` has started around this process.

use std::path::{Path, PathBuf};
use std::process::Command;

use lazuli_registry::Digest;
use serde_json::{Value, json};

use crate::layer::{Files, Tar};
use crate::process::{eventually, shell, succeed};
use crate::registry::{Registry, free_port, index};
use crate::{Scratch, checkout, setting};

pub const PRIVATE: &str = "registry.test:5000";
pub const PUBLIC: &str = "registry.test:5001";
pub const PULL_PASSWORD: &str = "pull-password";
/// An image has so many files of this size, of which a start reads one.
const FILES: u64 = 8;
const FILE_SIZE: usize = 1_500_000;

pub struct Cluster {
    directory: PathBuf,
    /// The storage of the two registries, served once more on loopback and with no login.
    pub private: Registry,
    pub public: Registry,
}

/// An image of checkable files.
pub struct App {
    pub image: String,
    files: Files,
}

impl App {
    /// What `sha256sum` prints for one of its files.
    pub fn sum(&self, file: usize) -> String {
        format!("{}  /data/{file}", Digest::of(&self.files.0[file]).hex())
    }
}

pub fn kubectl(arguments: &str) -> String {
    shell(&format!("kubectl {arguments}"))
}

/// `None` if it fails, as it does for a pod that is not there yet.
pub fn try_kubectl(arguments: &str) -> Option<String> {
    let output = Command::new("bash").args(["-c", &format!("kubectl {arguments}")]).output().unwrap();
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into())
}

pub fn object(what: &str) -> Value {
    try_kubectl(&format!("get {what} -o json")).map_or(Value::Null, |text| serde_json::from_str(&text).unwrap())
}

/// Makes a pull secret for the private registry, or changes its password.
pub fn set_pull_secret(namespace: &str, name: &str, password: &str) {
    let login = format!("--docker-server {PRIVATE} --docker-username puller --docker-password {password}");
    kubectl(&format!(
        "-n {namespace} create secret docker-registry {name} {login} --dry-run=client -o json | kubectl apply -f -"
    ));
}

fn script(name: &str) -> Command {
    Command::new(checkout("tests/cluster").join(name))
}

impl Default for Cluster {
    fn default() -> Self {
        let directory = PathBuf::from(setting("CLUSTER"));
        let serve =
            |name| Registry::serving(directory.join(name).display().to_string(), free_port(), Scratch::default());
        set_pull_secret("default", "pull", PULL_PASSWORD);
        Self { private: serve("private"), public: serve("public"), directory }
    }
}

impl Cluster {
    pub fn with_nodes(names: &[&str]) -> Self {
        let this = Self::default();
        names.iter().for_each(|name| this.add_node(name, ""));
        this
    }

    /// `preparation` is a script that runs in the node's root directory before its first boot.
    pub fn add_node(&self, name: &str, preparation: &str) {
        succeed(script("node").args(["create", name]));
        shell(&format!("cd {}; {preparation}", self.root_of(name).display()));
        self.power("boot", name);
    }

    pub fn root_of(&self, node: &str) -> PathBuf {
        self.directory.join("nodes").join(node).join("root")
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    /// `action` is `boot` or `cut-power`.
    pub fn power(&self, action: &str, node: &str) {
        // The node would keep the pipes of `succeed` open.
        assert!(script("node").args([action, node]).status().unwrap().success());
    }

    /// The arguments of `tests/cluster/registry`.
    pub fn registry(&self, arguments: &[&str]) {
        assert!(script("registry").args(arguments).status().unwrap().success());
    }

    pub fn command_on(&self, node: &str, text: &str) -> Command {
        let mut command = script("node");
        command.args(["exec", node, "bash", "-eo", "pipefail", "-c", text]);
        command
    }

    #[track_caller]
    pub fn on(&self, node: &str, text: &str) -> String {
        succeed(&mut self.command_on(node, text))
    }

    /// Pushes an image to `host`, which is one of the two registries. It is not indexed.
    pub fn push(&self, host: &str, name: &str) -> App {
        self.push_with(host, name, FILES)
    }

    pub fn push_with(&self, host: &str, name: &str, files: u64) -> App {
        let files =
            Files::new(name.bytes().fold(0, |seed, byte| (seed * 31 + u64::from(byte)) % 999_983), files, FILE_SIZE);
        let layers = [Tar::default().busybox().file("name", name).gzip(), files.tar().gzip()];
        if host == PRIVATE { &self.private } else { &self.public }.push(name, &layers);
        App { image: format!("{host}/{name}:latest"), files }
    }

    /// Pushes an image to the private registry, and indexes it.
    pub fn publish(&self, name: &str) -> App {
        let app = self.push(PRIVATE, name);
        index(&self.private.name(name));
        app
    }

    /// `helm VERB` with all that this cluster needs, and with further `flags`. It does not wait.
    pub fn helm(&self, verb: &str, flags: &str) -> String {
        shell(&format!(
            "helm {verb} lazuli {} --namespace lazuli --create-namespace --set registry.name={PRIVATE} \
             --set registry.username=pusher --set registry.password=push-password --set-file registry.ca={} \
             --set image.username=puller --set image.password={PULL_PASSWORD} {flags}",
            checkout("deploy/helm/lazuli").display(),
            self.file("ca.crt").display()
        ))
    }

    /// Installs the chart, and waits for these nodes.
    pub fn install(&self, flags: &str, nodes: &[&str]) {
        self.helm("install", flags);
        nodes.iter().for_each(|node| self.await_lazuli(node));
    }

    /// Waits until the node's pod is of the latest kind and ready, and the node says that Lazuli serves.
    pub fn await_lazuli(&self, node: &str) {
        eventually(&format!("Lazuli is ready on {node}"), || {
            let pod = self.pod_on(node);
            let generation = object("-n lazuli daemonset lazuli")["metadata"]["annotations"]["deprecated.daemonset.template.generation"].clone();
            pod["metadata"]["labels"]["pod-template-generation"] == generation
                && pod["metadata"]["deletionTimestamp"].is_null()
                && pod["status"]["containerStatuses"][0]["ready"] == true
                && self.condition(node)["reason"] == "Serving"
        });
    }

    /// Lazuli's pod on a node.
    pub fn pod_on(&self, node: &str) -> Value {
        object(&format!("-n lazuli pods -l app.kubernetes.io/name=lazuli --field-selector spec.nodeName={node}"))["items"][0].clone()
    }

    /// The arguments of kubectl that name that pod.
    pub fn name_of_pod_on(&self, node: &str) -> String {
        format!("-n lazuli {}", self.pod_on(node)["metadata"]["name"].as_str().unwrap())
    }

    /// Runs a command of `lazuli` in that pod.
    #[track_caller]
    pub fn lazuli(&self, node: &str, arguments: &str) -> String {
        kubectl(&format!("exec {} -- lazuli {arguments}", self.name_of_pod_on(node)))
    }

    /// What `lazuli ls` says of an image.
    pub fn listed(&self, node: &str, app: &App) -> Value {
        let images: Vec<Value> = serde_json::from_str(&self.lazuli(node, "--json ls")).unwrap();
        images.into_iter().find(|image| image["reference"] == app.image).unwrap_or_default()
    }

    #[track_caller]
    pub fn assert_lazy(&self, node: &str, app: &App) {
        let listed = self.listed(node, app);
        assert!(listed["lazy"] == true && listed["complete"] == false, "{listed}");
    }

    /// The node's condition `LazuliReady`.
    pub fn condition(&self, node: &str) -> Value {
        let conditions = object(&format!("node {node}"))["status"]["conditions"].clone();
        conditions
            .as_array()
            .and_then(|all| all.iter().find(|own| own["type"] == "LazuliReady").cloned())
            .unwrap_or_default()
    }

    pub fn is_tainted(&self, node: &str) -> bool {
        object(&format!("node {node}"))["spec"]["taints"].to_string().contains("lazuli.io/not-ready")
    }

    /// Creates a pod that prints the sum of one file, and then sleeps. `spec` has further keys for it.
    pub fn create_pod(&self, name: &str, node: &str, app: &App, file: usize, mut spec: Value) {
        let script = format!("sha256sum /data/{file}; exec sleep 3000");
        spec["containers"] = json!([{ "name": "app", "image": app.image, "imagePullPolicy": "IfNotPresent", "command": ["sh", "-c", script] }]);
        spec["nodeSelector"] = json!({ "kubernetes.io/hostname": node });
        spec["terminationGracePeriodSeconds"] = 1.into();
        let pod = json!({ "apiVersion": "v1", "kind": "Pod", "metadata": { "name": name }, "spec": spec });
        std::fs::write(self.file("pod.json"), pod.to_string()).unwrap();
        kubectl(&format!("create -f {}", self.file("pod.json").display()));
    }

    #[track_caller]
    pub fn await_pod(&self, name: &str, app: &App, file: usize) {
        let mut log = String::new();
        eventually(&format!("the pod {name} has run"), || {
            log = try_kubectl(&format!("logs {name}")).unwrap_or_default();
            log.contains("/data/")
        });
        assert_eq!(log.trim(), app.sum(file));
    }

    /// Runs a pod that has the secret `pull`, until it has read the right bytes.
    #[track_caller]
    pub fn run_pod(&self, name: &str, node: &str, app: &App, file: usize) {
        self.create_pod(name, node, app, file, json!({ "imagePullSecrets": [{ "name": "pull" }] }));
        self.await_pod(name, app, file);
    }

    /// Waits for an event on a pod, and returns its type and message.
    #[track_caller]
    pub fn await_event(&self, pod: &str, reason: &str) -> String {
        let mut event = Value::Null;
        eventually(&format!("{pod} has the event {reason}"), || {
            event = object(&format!("events --field-selector involvedObject.name={pod},reason={reason}"))["items"][0]
                .clone();
            !event.is_null()
        });
        format!("{}: {}", event["type"].as_str().unwrap(), event["message"].as_str().unwrap())
    }

    #[track_caller]
    pub fn await_no_trace(&self, node: &str) {
        eventually(&format!("Lazuli has left {node}"), || self.condition(node).is_null());
        eventually("the agent has ended", || self.on(node, "systemctl show -P MainPID lazuli-agent") == "0\n");
        let search = "find /etc /usr/local /opt/bin /var/lib/lazuli* /var/lib/containerd -maxdepth 4 -path '*lazuli*' 2>/dev/null
            grep -rls lazuli /etc/containerd /etc/systemd; pgrep -x lazulid; true";
        assert_eq!(self.on(node, &format!("set +e; {search}")), "");
        assert!(
            !self.is_tainted(node)
                && !object(&format!("node {node}"))["metadata"].to_string().contains("lazuli.io/uninstall")
        );
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            show_state(&self.directory);
        }
    }
}

fn show_state(directory: &Path) {
    let text = format!(
        "kubectl get pods -A -o wide; kubectl get events -A --field-selector type=Warning | tail -n 12
         kubectl -n lazuli logs -l app.kubernetes.io/name --all-containers --ignore-errors --prefix --tail 6
         for node in $(ls {}/nodes); do
           kubectl get node $node -o jsonpath='{{.spec.taints}} {{.status.conditions[?(@.type==\"LazuliReady\")]}}'; echo
           {} exec $node bash -c 'journalctl -n 14 -u lazuli -u lazuli-agent; journalctl -n 3 -u kubelet'
         done",
        directory.display(),
        checkout("tests/cluster/node").display()
    );
    let output = Command::new("bash").args(["-c", &format!("({text}) 2>&1 | cut -c 1-330")]).output().unwrap();
    eprintln!("{}", String::from_utf8_lossy(&output.stdout));
}
