//! What an operator hears when the registry, the disk or the daemon fails.

use lazuli_tests::cluster::{Cluster, PRIVATE, kubectl, object, try_kubectl};
use lazuli_tests::process::{assert_contains, eventually};
use lazuli_tests::registry::index;
use serde_json::json;

use super::{NO_BACKGROUND, NODES_ONLY, refusal};

e2e! {
    fn a_registry_that_is_down_gives_events_and_a_few_lines() {
        let cluster = Cluster::with_nodes(&["node1"]);
        let app = cluster.publish("app");
        let unindexed = cluster.push(PRIVATE, "unindexed");
        cluster.install(&format!("{NODES_ONLY} {NO_BACKGROUND}"), &["node1"]);
        cluster.run_pod("other", "node1", &unindexed, 0);
        assert_contains(&cluster.await_event("other", "FullDownload"), "Warning: registry.test:5000/unindexed:latest is downloaded in full: the image has no index");
        cluster.run_pod("first", "node1", &app, 0);

        let log = || kubectl(&format!("logs {}", cluster.name_of_pod_on("node1")));
        let before = log().lines().count();
        cluster.registry(&["stop", "private"]);
        cluster.create_pod("stuck", "node1", &app, 7, json!({}));
        for reason in ["ReadWaiting", "ReadFailed"] {
            let event = cluster.await_event("stuck", reason);
            assert!(event.starts_with("Warning: A read of registry.test:5000/app") && event.contains("refused"), "{event}");
        }
        assert_eq!(kubectl("get events --field-selector involvedObject.name=other,reason=ReadFailed -o name"), "");
        eventually("the repeats are summed up", || log().contains("left out lines like this"));
        let log = log();
        assert!(log.lines().count() - before <= 15, "{log}");
    }

    fn running_images_fill_the_disk_up_to_the_kubelets_line_and_then_say_so() {
        let cluster = Cluster::with_nodes(&["node1"]);
        let small = cluster.publish("small");
        let large = cluster.push_with(PRIVATE, "large", 40);
        index(&cluster.private.name("large"));
        cluster.install(NODES_ONLY, &["node1"]);
        cluster.on("node1", "fallocate -l $(( $(stat -f -c '(%a - %b * 18 / 100) * %S' /var/lib) )) /var/lib/filler");

        cluster.run_pod("small", "node1", &small, 0);
        eventually("the first image is cached", || {
            let listed = cluster.listed("node1", &small);
            listed["cached_bytes"] == listed["size_bytes"]
        });
        cluster.run_pod("large", "node1", &large, 0);
        assert_contains(&cluster.await_event("large", "CacheFull"), "Warning: The rest of registry.test:5000/large");
        let metrics = cluster.on("node1", "busybox wget -qO- http://127.0.0.1:9746/metrics");
        assert!(!metrics.contains("lazuli_background_no_room_total 0\n") && metrics.contains("lazuli_background_no_room_total"), "{metrics}");
        assert_eq!(cluster.on("node1", "echo $(( $(stat -f -c '(%a * 1000 / %b + 5) / 10' /var/lib) ))"), "16\n");
        assert_eq!(kubectl("get events --field-selector reason=Evicted -o name"), "");
    }

    fn a_node_whose_daemon_cannot_serve_takes_no_pods_even_after_a_reboot() {
        let cluster = Cluster::with_nodes(&["node1", "node2"]);
        let app = cluster.publish("app");
        cluster.install("--set watch.enabled=false --set-json 'controller.nodeSelector={\"kubernetes.io/hostname\": \"node2\"}'", &["node1", "node2"]);
        kubectl("taint node node1 other=kept:PreferNoSchedule");

        // No pod can start on it, and so neither can Lazuli's.
        cluster.on("node1", "mv /var/lib/lazuli/images /var/lib/aside; touch /var/lib/lazuli/images; sync -f /var/lib");
        cluster.power("cut-power", "node1");
        cluster.power("boot", "node1");
        eventually("the node is tainted", || cluster.is_tainted("node1"));
        let condition = cluster.condition("node1");
        assert_eq!((&condition["status"], &condition["reason"]), (&json!("False"), &json!("CannotServe")));
        assert_contains(condition["message"].as_str().unwrap(), "images");
        cluster.create_pod("waiting", "node1", &app, 1, json!({ "imagePullSecrets": [{ "name": "pull" }] }));
        cluster.await_event("waiting", "FailedScheduling");

        cluster.on("node1", "rm /var/lib/lazuli/images; mv /var/lib/aside /var/lib/lazuli/images");
        cluster.await_pod("waiting", &app, 1);
        assert_eq!(object("node node1")["spec"]["taints"], json!([{ "key": "other", "value": "kept", "effect": "PreferNoSchedule" }]));

        cluster.on("node1", "systemctl stop lazuli lazuli.socket lazuli-snapshotter.socket");
        eventually("the node is tainted again", || cluster.is_tainted("node1"));
        assert_contains(cluster.condition("node1")["message"].as_str().unwrap(), "was stopped on the node");
        cluster.on("node1", "systemctl start lazuli");
        eventually("the taint is lifted", || !cluster.is_tainted("node1"));

        // An intruder in the controller's pod.
        let user = "--as system:serviceaccount:lazuli:lazuli-controller";
        let patch = |change: &serde_json::Value| {
            let body = format!("<(echo '{change}')");
            format!("curl -sS --fail-with-body --cacert $CLUSTER/ca.crt --cert $CLUSTER/admin.crt --key $CLUSTER/admin.key -X PATCH \
                -H 'Impersonate-User: {}' -H 'Content-Type: application/merge-patch+json' -d @{body} https://10.99.0.1:6443/api/v1/nodes/node1 >&2", &user[5..])
        };
        for change in [
            json!({ "spec": { "taints": [] } }),
            json!({ "spec": { "taints": [{ "key": "other", "value": "kept", "effect": "PreferNoSchedule" }, { "key": "lazuli.io/not-ready", "effect": "NoExecute" }] } }),
            json!({ "spec": { "unschedulable": true } }),
            json!({ "metadata": { "labels": { "a": "b" } } }),
            json!({ "metadata": { "annotations": { "lazuli.io/uninstall": "true" } } }),
            json!({ "metadata": { "finalizers": ["a.example/b"] } }),
        ] {
            assert_contains(&refusal(&patch(&change)), "ValidatingAdmissionPolicy 'lazuli-nodes'");
        }
        assert_eq!(try_kubectl(&format!("{user} get secrets -A")), None);
    }
}
