//! Following containerd's images through all its namespaces and names.

use std::time::Duration;

use lazuli_tests::layer::Files;
use lazuli_tests::process::{eventually, succeed};
use lazuli_tests::slow_socket::SlowSocket;

use crate::snapshotter::{Node, base};

e2e! {
    /// Debian's containerd 1.6 and 1.7 give the second namespace the snapshots of the first.
    fn an_image_on_the_layers_of_another_namespace_is_listed_and_completed_before_lazuli_goes() {
        let (mut node, files) = (Node::with(""), Files::new(1, 4, 400_001));
        let layers = [base(), files.tar().gzip()];
        let [first, second] = ["first", "second"].map(|name| {
            let reference = node.registry.publish(name, &layers);
            node.containerd.namespace = name.into();
            assert_eq!(node.pull(&reference)["downloaded_layers"], 0);
            reference
        });
        node.containerd.namespace = "first".into();
        node.containerd.remove(&first);
        node.registry.delete_repository("first");
        node.containerd.namespace = "second".into();
        node.daemon.restart();
        assert!(node.daemon.image(&second)["lazy"] == true && node.daemon.image(&first).is_null());

        node.containerd.start_sleeper(&second, "second");
        let refusal = lazuli_tests::process::fail(node.containerd.setup(&node.daemon, "containerd").arg("--undo"));
        lazuli_tests::process::assert_contains(&refusal, "second: second");
        node.containerd.remove_container("second");
        succeed(node.containerd.setup(&node.daemon, "containerd").arg("--undo"));
        node.registry.stop();
        node.containerd.resume();
        node.containerd.snapshotter = "overlayfs";
        node.containerd.check(&second, &files);
    }

    fn a_name_that_containerd_has_lost_is_not_listed() {
        let mut node = Node::with("");
        let (pulled, alias) = (node.registry.publish("app", &[base()]), node.registry.name("alias"));
        let names = |node: &Node| Vec::from_iter(node.daemon.run(&["ls"]).as_array().unwrap().iter().map(|image| image["reference"].clone()));
        node.pull(&pulled);
        node.containerd.ctr(&["image", "tag", &pulled, &alias]);
        assert_eq!(names(&node), [alias.as_str(), pulled.as_str()]);
        node.containerd.remove(&pulled);
        assert_eq!(names(&node), [alias.as_str()]);
        node.daemon.restart();
        assert_eq!(names(&node), [alias.as_str()]);
        // A name that Lazuli itself is asked for is listed, whatever containerd calls the image.
        node.daemon.run(&["prefetch", &pulled]);
        assert_eq!(names(&node), [alias.as_str(), pulled.as_str()]);
    }

    fn a_slow_containerd_with_150_images_is_listed_to_the_end() {
        let mut node = Node::with("");
        let layers = [base()];
        let reference = node.registry.publish("app", &layers);
        node.pull(&reference);
        node.containerd.load(&Vec::from_iter((1..150).map(|number| (format!("example.test/i{number}:1"), &layers[..]))));
        node.daemon.stop();
        node.daemon.containerd_address = node.daemon.scratch.path("slow.sock");
        let _slow = SlowSocket::new(&node.daemon.containerd_address, &node.containerd.socket, Duration::from_millis(20));
        let config = std::fs::read_to_string(node.daemon.scratch.path("config.toml")).unwrap();
        node.daemon.scratch.write("config.toml", config.replace("background.enabled = false", "snapshotter.complete_namespaces = ['default']"));
        node.daemon.resume();
        eventually("all are listed as complete", || {
            node.daemon.run(&["ls"]).as_array().unwrap().iter().filter(|image| image["complete"] == true).count() == 150
        });
    }
}
