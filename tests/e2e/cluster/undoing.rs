//! Upgrades and settings that fail.

use lazuli_tests::cluster::{App, Cluster, PRIVATE, PULL_PASSWORD, kubectl, set_pull_secret, try_kubectl};
use lazuli_tests::process::{assert_contains, eventually, shell};
use lazuli_tests::{checkout, setting};

use super::{NO_BACKGROUND, NODES_ONLY, is_recorded};

/// The installer finds no fault with it, and the daemon cannot start with it.
const FATAL: &str = "/etc/machine-id";

/// What the node's pod says once its installer has failed, in a message that has `part`.
#[track_caller]
fn await_failure(cluster: &Cluster, part: &str) -> String {
    let mut message = String::new();
    eventually(&format!("the pod says {part:?}"), || {
        let status = &cluster.pod_on("node1")["status"]["initContainerStatuses"][0];
        let ended = [&status["state"], &status["lastState"]].map(|state| state["terminated"]["message"].as_str());
        message = ended.into_iter().flatten().next().unwrap_or_default().into();
        message.contains(part)
    });
    message
}

/// The running pod reads what is not cached, and a new one starts.
#[track_caller]
fn assert_serves(cluster: &Cluster, app: &App, file: usize) {
    assert_eq!(kubectl(&format!("exec first -- sha256sum /data/{file}")).trim(), app.sum(file));
    cluster.run_pod(&format!("pod{file}"), "node1", app, file);
}

e2e! {
    fn a_setting_that_fails_is_undone_and_one_that_need_not_is_a_warning() {
        let cluster = Cluster::with_nodes(&["node1"]);
        let app = cluster.publish("app");
        let usual = format!("{NODES_ONLY} {NO_BACKGROUND}");
        cluster.install(&usual, &["node1"]);
        cluster.run_pod("first", "node1", &app, 0);
        let files = || cluster.on("node1", "find /etc/lazuli /etc/systemd /usr/local -type f | sort | xargs md5sum");
        let daemon = || cluster.on("node1", "systemctl show -P MainPID lazuli");
        let original = files();
        let set = |setting: &str| cluster.helm("upgrade", &format!("{usual} --set node.settings.{setting}"));

        set(&format!("snapshotter.socket={FATAL}"));
        let message = await_failure(&cluster, "so the earlier ones are back");
        assert_contains(&message, "a file of that name is in the way");
        let restored = daemon();
        await_failure(&cluster, "delete this pod to try the same again");
        assert_eq!((files(), daemon()), (original.clone(), restored.clone()));
        assert_serves(&cluster, &app, 2);

        for (setting, complaint) in [("read_dedline=1s", "unknown field `read_dedline`"), ("frontend=fscache", "cannot use the frontend fscache")] {
            set(setting);
            assert!(!await_failure(&cluster, complaint).contains("/proc/"));
            assert_eq!((files(), daemon()), (original.clone(), restored.clone()));
        }

        // The port is the kubelet's.
        let frontend = cluster.on("node1", "lazuli --json status | jq -j .frontend");
        set("frontend=fuse --set node.settings.metrics_address=0.0.0.0:10250");
        cluster.await_lazuli("node1");
        let log = || kubectl(&format!("logs {}", cluster.name_of_pod_on("node1")));
        eventually("the log has the warning", || log().contains("cannot listen on 0.0.0.0:10250"));
        assert_eq!(log().contains("so fuse is used only after a reboot"), frontend != "fuse");
        assert_serves(&cluster, &app, 4);
        shell("helm rollback lazuli 1 --namespace lazuli");
        cluster.await_lazuli("node1");
        assert_eq!(files(), original);

        // An installer that is killed leaves the undoing to the agent.
        cluster.on("node1", &format!(
            "printf 'trust = []\\nsnapshotter.socket = \"{FATAL}\"' >/run/fatal.toml
             mkdir /run/slow; printf '#!/bin/sh\\nkill -KILL $PPID' >/run/slow/journalctl; chmod +x /run/slow/journalctl
             PATH=/run/slow:$PATH lazuli --config /run/fatal.toml setup node || test $? = 137"
        ));
        eventually("the agent has undone the upgrade", || log().contains("an upgrade was cut off"));
        eventually("the files are back", || cluster.on("node1", "ls /etc/lazuli/node /etc/lazuli") == "/etc/lazuli:\nconfig.toml\nnode\n\n/etc/lazuli/node:\ncerts.d\nstate\n");
        assert_eq!(files(), original);
        assert_serves(&cluster, &app, 6);
    }

    fn the_released_manifests_are_upgraded_with_kustomize_after_an_attempt_that_fails() {
        let cluster = Cluster::with_nodes(&["node1"]);
        let work = cluster.file("kustomize").display().to_string();
        let (release, images) = (setting("LAZULI_TEST_RELEASE"), setting("LAZULI_TEST_RELEASED_IMAGES"));
        let push = "skopeo --insecure-policy copy -q --dest-tls-verify=false";
        shell(&format!(
            "{push} oci:{images}:lazuli docker://registry.test:5001/lazuli:0.1.0
             {push} oci:$IMAGES:lazuli docker://registry.test:5001/lazuli:$(cat $IMAGES/version)
             mkdir -p {work}/old; cd {}; git archive {release} deploy/kubernetes | tar -x -C {work}/old --strip-components 2
             cp -r deploy/kubernetes {work}/new; cd {work}
             sed -i 's|registry.example/lazuli|registry.test:5001/lazuli|; s|registry.example|{PRIVATE}|' */*/*.*
             sed -i '1i background.enabled = false' */base/config.toml",
            checkout("").display()
        ));
        kubectl(&format!("apply -k {work}/old/base; kubectl label node node1 lazuli.io/enabled=true"));
        eventually("the release is installed", || cluster.pod_on("node1")["status"]["containerStatuses"][0]["ready"] == true);
        // The release finds no pull secret by itself.
        cluster.on("node1", &format!("mkdir /root/.docker; echo '{{\"auths\": {{\"{PRIVATE}\": {{\"username\": \"puller\", \"password\": \"{PULL_PASSWORD}\"}}}}}}' >/root/.docker/config.json"));
        let app = cluster.publish("app");
        cluster.run_pod("first", "node1", &app, 0);
        let files = || cluster.on("node1", "find /etc/lazuli /etc/systemd /usr/local ! -type d | sort | xargs md5sum");
        let released = files();

        shell(&format!("cd {work}; cp -r new/base fatal; sed -i '1i snapshotter.socket = \"{FATAL}\"' fatal/config.toml; kubectl apply -k fatal"));
        await_failure(&cluster, "so the earlier ones are back");
        assert_eq!(files(), released);
        assert_serves(&cluster, &app, 2);

        kubectl(&format!("apply -k {work}/new/base"));
        cluster.await_lazuli("node1");
        cluster.on("node1", "rm -r /root/.docker");
        assert_serves(&cluster, &app, 4);
        cluster.assert_lazy("node1", &app);

        // The watcher of these manifests has no place for a private authority, so it gets a variable.
        set_pull_secret("lazuli", "lazuli-push", PULL_PASSWORD);
        shell(&format!(
            "kubectl -n lazuli create secret generic lazuli-learn --from-literal secret=s --from-file ca.crt=$CLUSTER/ca.crt
             cd {work}/new; sed -i '/DOCKER_CONFIG/a\\            - {{name: SSL_CERT_FILE, value: /learn/ca.crt}}' watch/deployment.yaml
             for part in watch controller learn; do kubectl apply -k $part; done
             kubectl -n lazuli delete pod -l app.kubernetes.io/name=lazuli
             kubectl taint node node1 lazuli.io/not-ready:NoSchedule"
        ));
        eventually("the controller has lifted the taint", || !cluster.is_tainted("node1"));
        eventually("the start is recorded", || is_recorded(&cluster, "app") == Some(true));
        kubectl("-n lazuli create job once --from cronjob/lazuli-learn");
        eventually("the CronJob has run", || try_kubectl("-n lazuli logs job/once").is_some_and(|log| log.contains("nothing was published")));
    }
}
