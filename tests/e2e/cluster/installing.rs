//! Nodes that are set up in other ways, and undoing that.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use lazuli_tests::cluster::{Cluster, PRIVATE, PUBLIC, kubectl, object};
use lazuli_tests::process::{assert_contains, eventually, fail, shell};
use lazuli_tests::program;
use lazuli_tests::registry::index;

use super::{NO_BACKGROUND, NODES_ONLY};

const PROXY: &str = "10.99.0.1:3128";

/// Answers CONNECT for as long as the test runs.
fn start_proxy() {
    let listener = TcpListener::bind(PROXY).unwrap();
    let tunnel = |mut client: TcpStream| {
        let head = BufReader::new(&client).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let head = Vec::from_iter(head);
        let mut server = TcpStream::connect(head.first()?.split(' ').nth(1)?).ok()?;
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").ok()?;
        let (mut from, mut to) = (client.try_clone().ok()?, server.try_clone().ok()?);
        std::thread::spawn(move || std::io::copy(&mut from, &mut to));
        std::io::copy(&mut server, &mut client).ok()
    };
    std::thread::spawn(move || {
        listener.incoming().flatten().for_each(|client| drop(std::thread::spawn(move || tunnel(client))))
    });
}

e2e! {
    fn a_node_with_a_proxy_a_read_only_usr_earlier_pods_and_a_cri_that_pulls_by_itself() {
        let cluster = Cluster::default();
        start_proxy();
        cluster.add_node("node1", &format!(
            "echo 'Environment=HTTPS_PROXY=http://{PROXY}' >>etc/systemd/system/containerd.service
             sed -i '/^pinned_images/a discard_unpacked_layers = true' etc/containerd/config.toml"
        ));
        cluster.on("node1", "mount -o remount,bind,ro /usr/local; iptables -A OUTPUT -p tcp --dport 5000:5001 -j DROP");
        let earlier = cluster.push(PRIVATE, "earlier");
        cluster.run_pod("earlier", "node1", &earlier, 0);

        // Only the image's name tells these two registries apart.
        cluster.install(&format!("{NODES_ONLY} --set 'trust={{{PUBLIC}}}'"), &["node1"]);
        let said = kubectl(&format!("logs {} -c install", cluster.name_of_pod_on("node1")));
        assert_contains(&said, "changed /opt/bin/lazulid");
        assert_contains(&said, "ephemeral-storage limits do not hold: default/earlier\nhint: drain the node");
        let (private, public) = (cluster.publish("app"), cluster.push(PUBLIC, "open"));
        index(&cluster.public.name("open"));
        for (name, app) in [("private", &private), ("public", &public)] {
            cluster.run_pod(name, "node1", app, 1);
            cluster.assert_lazy("node1", app);
        }
        assert_contains(&cluster.lazuli("node1", "doctor"), "the daemon has containerd's settings");

        cluster.on("node1", "echo Environment=NO_PROXY=other.example >>/etc/systemd/system/containerd.service
            systemctl daemon-reload; systemctl restart containerd");
        assert_contains(&cluster.on("node1", "/opt/bin/lazuli doctor"), "differ in NO_PROXY");
        let planned = cluster.on("node1", "/opt/bin/lazuli --json setup containerd --cri --dry-run");
        assert!(planned.contains("proxy.env") && !planned.contains(PROXY), "{planned}");
        assert_contains(&cluster.on("node1", "/opt/bin/lazuli setup containerd --cri; systemctl restart lazuli"), "changed /etc/lazuli/proxy.env");
        assert_contains(&cluster.on("node1", "/opt/bin/lazuli doctor"), "the daemon has containerd's settings");

        // One node leaves, through kubectl alone.
        kubectl("label node node1 lazuli.io/enabled=false; kubectl annotate node node1 lazuli.io/uninstall=true");
        eventually("the node names its pods", || cluster.condition("node1")["message"].as_str().is_some_and(|message| message.contains("pod default/private, pod default/public")));
        kubectl("delete pod private public");
        cluster.await_no_trace("node1");
        cluster.registry(&["stop", "private"]);
        cluster.run_pod("again", "node1", &private, 6);
    }

    fn a_node_is_installed_before_its_kubelet_starts_and_refuses_an_undo_that_would_harm_it() {
        let cluster = Cluster::default();
        let programs = program("lazuli").with_file_name("");
        cluster.add_node("node1", &format!(
            "rm etc/systemd/system/multi-user.target.wants/kubelet.service
             for name in lazuli lazulid; do strip -o root/$name {}/$name; done
             printf 'trust = [\"{PRIVATE}\"]\\nbackground.enabled = false' >root/node.toml
             echo FLAGS=--image-service-endpoint=unix:///var/run/lazuli/snapshotter.sock >etc/kubernetes/flags",
            programs.display()
        ));
        cluster.on("node1", "/root/lazuli --config /root/node.toml setup node; systemctl start kubelet");
        let app = cluster.publish("app");
        cluster.run_pod("first", "node1", &app, 1);
        assert_eq!(cluster.on("node1", "lazuli --json ls | jq -c '[.[] | select(.lazy).reference]'"), format!("[\"{}\"]\n", app.image));

        let undo = || fail(&mut cluster.command_on("node1", "lazuli setup node --undo"));
        assert_contains(&undo(), "the kubelet has Lazuli's socket as its image service");
        cluster.on("node1", "systemctl stop kubelet");
        assert_contains(&undo(), "as its image service in /etc/kubernetes/flags");
        cluster.on("node1", "systemctl start kubelet");
        cluster.run_pod("second", "node1", &app, 3);
        cluster.on("node1", "echo FLAGS= >/etc/kubernetes/flags; systemctl restart kubelet");
        assert_contains(&undo(), "these containers do:\n  k8s.io: pod default/first\n  k8s.io: pod default/second;");
        kubectl("delete pods --all");
        eventually("the containers are gone", || cluster.on("node1", "ctr -n k8s.io containers ls -q").is_empty());
        cluster.on("node1", "lazuli setup node --undo");
        cluster.await_no_trace("node1");
    }

    fn an_uninstall_that_would_strand_an_image_fails_until_it_is_forced() {
        let cluster = Cluster::with_nodes(&["node1"]);
        let app = cluster.publish("app");
        cluster.install(&format!("{NODES_ONLY} {NO_BACKGROUND} --set 'registry.mirrors={{https://{PUBLIC}}}'"), &["node1"]);
        let mirrored = cluster.publish("mirrored");
        shell("cp -r $CLUSTER/private/docker $CLUSTER/public");
        cluster.run_pod("first", "node1", &app, 1);
        cluster.run_pod("mirrored", "node1", &mirrored, 1);
        cluster.registry(&["stop", "private"]);
        assert_eq!(kubectl("exec mirrored -- sha256sum /data/7").trim(), mirrored.sum(7));
        cluster.public.delete_repository("app");

        let said = super::refusal("helm uninstall lazuli --namespace lazuli >&2");
        assert_contains(&said, "node1: FAILED: these images lack layers");
        assert_contains(&said, &app.image);
        assert_eq!(cluster.condition("node1")["reason"], "UninstallFailed");
        assert!(!object("-n lazuli daemonset lazuli").is_null());

        kubectl("delete pod first mirrored; kubectl annotate node node1 lazuli.io/uninstall=force");
        shell("helm uninstall lazuli --namespace lazuli");
        cluster.await_no_trace("node1");
        assert!(!cluster.on("node1", "ctr -n k8s.io images ls -q").contains(&app.image));
        cluster.run_pod("again", "node1", &mirrored, 3);
    }
}
