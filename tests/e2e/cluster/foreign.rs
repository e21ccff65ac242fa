//! Other people's images.

use lazuli_tests::RUNTIME;
use lazuli_tests::cluster::{Cluster, PRIVATE, PUBLIC};
use lazuli_tests::process::eventually;
use serde_json::json;

e2e! {
    fn only_the_first_node_downloads_an_image_of_a_named_repository() {
        let cluster = Cluster::with_nodes(&["node1", "node2"]);
        let [named, other] = ["library/named", "other"].map(|name| cluster.push(PUBLIC, name));
        // The watcher must be able to read that registry, whose authority is the same.
        let authority = "--set 'watch.env[0].name=SSL_CERT_FILE' --set 'watch.env[0].value=/etc/containerd/certs.d/{PRIVATE}/ca.crt'";
        let authority = authority.replace("{PRIVATE}", PRIVATE);
        let flags = format!("--set indexRepository={PRIVATE}/indexes --set 'watch.fromNodes={{{PUBLIC}/library/*}}' {authority}");
        cluster.install(&flags, &["node1", "node2"]);
        for (name, app) in [("other", &other), ("first", &named)] {
            cluster.run_pod(name, "node1", app, 1);
            assert_eq!(cluster.listed("node1", app)["unpacked_by"], json!(["lazuli"]));
        }
        let has_index = |name| {
            let digest = cluster.public.document(name).descriptor.digest;
            RUNTIME.block_on(cluster.private.remote("indexes").artifact(digest)).is_ok_and(|found| found.is_some())
        };
        eventually("the watcher has indexed it", || has_index("library/named"));
        cluster.run_pod("second", "node2", &named, 2);
        cluster.assert_lazy("node2", &named);
        assert!(!has_index("other"));
    }
}
