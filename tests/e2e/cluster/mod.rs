//! Real Kubernetes, with nodes under systemd. Each test gets an empty cluster of its own from `tests/cluster/run`.

mod failures;
mod foreign;
mod installing;
mod logins;
mod monitoring;
mod undoing;

use std::process::Command;

use lazuli_tests::RUNTIME;
use lazuli_tests::cluster::{Cluster, PRIVATE, PUBLIC, PULL_PASSWORD, kubectl, object, try_kubectl};
use lazuli_tests::process::{assert_contains, eventually, fail, shell};
use serde_json::json;

/// For the tests that index their images themselves, and taint no node.
const NODES_ONLY: &str = "--set watch.enabled=false --set controller.enabled=false";
const STARTUP_TAINTS: &str =
    "lazuli.io/not-ready:NoSchedule,startup-taint.cluster-autoscaler.kubernetes.io/lazuli:NoSchedule";
/// What was not read then stays uncached.
const NO_BACKGROUND: &str = "--set node.settings.background.enabled=false";

#[track_caller]
fn refusal(script: &str) -> String {
    fail(Command::new("bash").args(["-c", script]))
}

/// `None` if the image has no index, and else whether it has a recording.
fn is_recorded(cluster: &Cluster, name: &str) -> Option<bool> {
    let digest = cluster.private.document(name).descriptor.digest;
    RUNTIME
        .block_on(cluster.private.remote(name).artifact(digest))
        .ok()
        .flatten()
        .map(|artifact| artifact.pack.is_some())
}

fn check_the_pod_shows_all_and_changes_nothing(cluster: &Cluster) {
    assert_contains(&kubectl(&format!("logs {}", cluster.name_of_pod_on("node1"))), "INFO ready frontend=");
    assert_contains(&kubectl("-n lazuli exec daemonset/lazuli -- lazuli ls"), &format!("{PRIVATE}/app:latest"));
    assert_contains(&cluster.lazuli("node1", "ls"), "it was on the node before Lazuli");
    assert_contains(&cluster.lazuli("node1", "status"), "/var/lib/lazuli");
    let findings = cluster.lazuli("node1", "doctor");
    assert_contains(&findings, "has the snapshotter lazuli");
    assert_contains(&findings, "the kubelet's login shows the");

    let in_pod = format!("kubectl exec {} --", cluster.name_of_pod_on("node1"));
    for command in ["gc --all", "mount r.example/a /etc", "pin r.example/a"] {
        assert_contains(&refusal(&format!("{in_pod} lazuli {command}")), "can only look");
    }
    assert_eq!(shell(&format!("{in_pod} ls -A /run/lazuli")), "lazuli.sock\n");
    for path in ["/proc/1/root/etc", "/var/run/secrets"] {
        refusal(&format!("{in_pod} ls {path}"));
    }
    // The watcher and the controller run on this node too, and the pod sees their processes.
    let secrets = "/proc/*/root/login/config.json /proc/*/root/var/run/secrets/*";
    assert!(!cluster.on("node1", &format!("ls -d {secrets} 2>/dev/null || true")).is_empty());
    assert_eq!(shell(&format!("{in_pod} sh -c 'ls -d {secrets} 2>/dev/null || true'")), "");
    let as_nobody = "setpriv --reuid 60746 lazuli --socket /run/lazuli/pod/shared/lazuli.sock ls";
    assert_contains(&fail(&mut cluster.command_on("node1", as_nobody)), "no permission");
}

e2e! {
    fn one_install_makes_private_images_lazy_and_recorded_and_one_uninstall_leaves_them_running() {
        let cluster = Cluster::with_nodes(&["node1"]);
        let [app, second] = ["app", "second"].map(|name| cluster.push(PRIVATE, name));
        let foreign = cluster.push(PUBLIC, "foreign");
        cluster.install("", &["node1"]);
        eventually("the watcher has indexed both", || ["app", "second"].iter().all(|name| is_recorded(&cluster, name).is_some()));

        // As under an autoscaler, these pods wait for a node that does not exist yet. Their secret is their service account's.
        kubectl(r#"create serviceaccount own; kubectl patch serviceaccount own -p '{"imagePullSecrets": [{"name": "pull"}]}'"#);
        cluster.create_pod("app2", "node2", &app, 1, json!({ "serviceAccountName": "own" }));
        cluster.create_pod("second", "node2", &second, 1, json!({ "serviceAccountName": "own" }));
        cluster.add_node("node2", &format!("echo FLAGS=--register-with-taints={STARTUP_TAINTS} >etc/kubernetes/flags"));

        cluster.run_pod("app1", "node1", &app, 1);
        cluster.assert_lazy("node1", &app);
        check_the_pod_shows_all_and_changes_nothing(&cluster);
        cluster.run_pod("foreign", "node1", &foreign, 1);
        assert_eq!(cluster.listed("node1", &foreign)["unpacked_by"], json!(["lazuli"]));
        let event = cluster.await_event("foreign", "FullDownload");
        assert_contains(&event, &format!("Normal: {} is downloaded in full: {PUBLIC}/foreign is not trusted", foreign.image));
        // Other pods' secrets for the same registry are on this node, but not this pod's to use.
        cluster.create_pod("stranger", "node1", &second, 1, json!({}));
        assert_contains(&cluster.await_event("stranger", "Failed"), "ull");
        assert!(cluster.listed("node1", &second).is_null());

        cluster.await_pod("app2", &app, 1);
        cluster.await_pod("second", &second, 1);
        cluster.await_lazuli("node2");
        [&app, &second].iter().for_each(|app| cluster.assert_lazy("node2", app));
        eventually("both starts are recorded", || ["app", "second"].iter().all(|name| is_recorded(&cluster, name) == Some(true)));
        let login = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, format!("puller:{PULL_PASSWORD}"));
        let search = format!("grep -rlsF -D skip -e {PULL_PASSWORD} -e {login} /etc /var/log /run/log /var/lib/lazuli --exclude-dir layers --exclude-dir fuse");
        assert_eq!(cluster.on("node1", &format!("{search} || true")), "");

        let said = shell("helm uninstall lazuli --namespace lazuli 2>&1");
        assert_contains(&said, "node2: new pods do not use Lazuli");
        assert!(said.contains("pod default/second") && !said.contains("pod lazuli/"), "{said}");
        cluster.registry(&["stop", "private"]);
        assert_eq!(kubectl("exec second -- sha256sum /data/7").trim(), second.sum(7));
        kubectl("delete pods --all");
        for node in ["node1", "node2"] {
            cluster.await_no_trace(node);
            cluster.run_pod(node, node, &app, 5);
        }
        eventually("nothing of the chart is left", || {
            try_kubectl("-n lazuli get all,secrets,clusterroles,validatingadmissionpolicies -o name").is_some_and(|names| !names.contains("lazuli"))
        });
        assert!(object("runtimeclass lazuli").is_null());
    }
}
