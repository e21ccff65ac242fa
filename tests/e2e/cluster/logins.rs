//! Private images, with each kind of login and through all that can lose one.

use lazuli_tests::cluster::{Cluster, PRIVATE, kubectl, object, set_pull_secret, try_kubectl};
use lazuli_tests::process::{eventually, succeed};
use lazuli_tests::registry::lazuli;
use serde_json::json;

use super::{NO_BACKGROUND, NODES_ONLY};

/// As on EKS, GKE and AKS: the kubelet has a provider, and logs in to the API server through a plugin.
const CLOUD_NODE: &str = r#"
mkdir -p etc/providers
cat >etc/providers/cloud <<'END'
#!/bin/sh
echo '{"apiVersion": "credentialprovider.kubelet.k8s.io/v1", "kind": "CredentialProviderResponse", "cacheKeyType": "Registry",
  "auth": {"registry.test:5000": {"username": "puller", "password": "'$CLOUD_PASSWORD'"}}}'
END
cat >etc/providers.yaml <<'END'
apiVersion: kubelet.config.k8s.io/v1
kind: CredentialProviderConfig
providers:
  - {name: cloud, matchImages: ["registry.test:5000"], defaultCacheDuration: 1h, apiVersion: credentialprovider.kubelet.k8s.io/v1}
END
echo 'FLAGS=--image-credential-provider-config /etc/providers.yaml --image-credential-provider-bin-dir=/etc/providers
CLOUD_PASSWORD=pull-password' >etc/kubernetes/flags
jq -n --rawfile certificate etc/kubernetes/kubelet.crt --rawfile key etc/kubernetes/kubelet.key '{kind: "ExecCredential",
  apiVersion: "client.authentication.k8s.io/v1beta1", status: {clientCertificateData: $certificate, clientKeyData: $key}}' >etc/login.json
sed -i '/^users:/c users: [{name: test, user: {exec: {apiVersion: client.authentication.k8s.io/v1beta1, command: cat, args: [/etc/login.json]}}}]' \
  etc/kubernetes/kubelet.conf
chmod +x etc/providers/cloud
"#;

e2e! {
    fn a_credential_provider_and_an_index_repository_need_no_setting() {
        let cluster = Cluster::default();
        cluster.add_node("node1", CLOUD_NODE);
        cluster.add_node("node2", "");
        let app = cluster.push(PRIVATE, "app");
        succeed(lazuli().args(["index", &cluster.private.name("app"), "--to", &format!("{}/indexes", cluster.private.host())]));
        cluster.install(&format!("{NODES_ONLY} --set indexRepository={PRIVATE}/indexes"), &["node1", "node2"]);

        cluster.create_pod("provided", "node1", &app, 1, json!({}));
        cluster.await_pod("provided", &app, 1);
        cluster.assert_lazy("node1", &app);
        // This node reads the index repository with the secret of Lazuli's own pod.
        cluster.run_pod("secret", "node2", &app, 1);
        cluster.assert_lazy("node2", &app);
    }

    fn a_partly_cached_image_runs_after_a_rotated_secret_an_outage_and_a_reboot() {
        let cluster = Cluster::with_nodes(&["node1"]);
        let app = cluster.publish("app");
        cluster.install(&format!("{NODES_ONLY} {NO_BACKGROUND}"), &["node1"]);
        cluster.run_pod("first", "node1", &app, 0);
        let misses = || serde_json::from_str::<serde_json::Value>(&cluster.on("node1", "lazuli --json status")).unwrap()["misses"].as_u64().unwrap();
        let read_cold_file = |file| {
            let before = misses();
            assert_eq!(kubectl(&format!("exec first -- sha256sum /data/{file}")).trim(), app.sum(file));
            assert!(misses() > before, "the file {file} was cached");
        };

        // Another tenant names the same image, with more wrong logins than a registry is asked about in a row.
        kubectl("create namespace another");
        let names = Vec::from_iter((0..12).map(|number| format!("wrong{number}")));
        names.iter().for_each(|name| set_pull_secret("another", name, name));
        let spec = json!({ "spec": { "imagePullSecrets": Vec::from_iter(names.iter().map(|name| json!({ "name": name }))) } });
        kubectl(&format!("-n another run stranger --image {} --image-pull-policy Always --overrides '{spec}'", app.image));

        cluster.registry(&["start", "private", "rotated"]);
        set_pull_secret("default", "pull", "rotated");
        read_cold_file(7);

        // The password changes once more while the registry is down and a read waits.
        cluster.registry(&["stop", "private"]);
        cluster.create_pod("patient", "node1", &app, 5, json!({ "imagePullSecrets": [{ "name": "pull" }] }));
        cluster.await_event("patient", "ReadWaiting");
        set_pull_secret("default", "pull", "again");
        cluster.registry(&["start", "private", "again"]);
        cluster.await_pod("patient", &app, 5);

        cluster.on("node1", "sync -f /var/lib");
        cluster.power("cut-power", "node1");
        cluster.power("boot", "node1");
        eventually("the pod runs again", || {
            object("pod first")["status"]["containerStatuses"][0]["restartCount"] == 1 && try_kubectl("exec first -- ls").is_some()
        });
        cluster.await_pod("first", &app, 0);
        let before = misses();
        cluster.run_pod("new", "node1", &app, 3);
        assert!(misses() > before, "the file was cached");
        cluster.assert_lazy("node1", &app);
    }
}
