//! Real Docker on Lazuli, compared with the same Docker on containerd's overlayfs.

use lazuli_registry::Document;
use lazuli_registry::manifest::{Descriptor, OCI_INDEX, Platform};
use lazuli_tests::containerd::Containerd;
use lazuli_tests::docker::Docker;
use lazuli_tests::layer::{Blob, Files, Tar};
use lazuli_tests::process::{assert_contains, bytes_read, complaint, eventually, fail, succeed};
use lazuli_tests::proxy::{Fault, Proxy};
use lazuli_tests::registry::{Registry, index};
use lazuli_tests::{RUNTIME, checkout};
use serde_json::{Value, json};

use crate::snapshotter::{Node, base};

const ON_OVERLAYFS: &str = r#"{"features": {"containerd-snapshotter": true}}"#;
const COMPLETING: &str = "background.enabled = true\nbackground.quiet = '100ms'";

fn app() -> Blob {
    Files::new(7, 4, 400_001).tar().gzip()
}

/// With its own platform, and the dates and history that a build leaves.
fn built(registry: &Registry, name: &str, top: Blob, platform: &Platform) -> Document {
    let mut manifest = registry.manifest(name, &[base(), top], json!({}));
    let mut config = registry.get(&format!("{name}/blobs/{}", manifest.config.digest));
    let created = "2026-01-02T03:04:05Z";
    config["architecture"] = platform.architecture.as_str().into();
    config["created"] = created.into();
    config["history"] = json!(["ADD base", "ADD top"].map(|step| json!({ "created": created, "created_by": step })));
    let config = config.to_string().into_bytes();
    manifest.config = Descriptor::of(&manifest.config.media_type, &config);
    RUNTIME.block_on(registry.remote(name).push_blob(manifest.config.digest, config.into())).unwrap();
    Document::of(&manifest).unwrap()
}

/// Dropped in this order.
struct Host {
    docker: Docker,
    node: Node,
    image: String,
}

impl Host {
    fn with(config: &str, docker_config: &str) -> Self {
        let mut node = Node::with(config);
        node.containerd.namespace = "moby".into();
        let mut docker = Docker::stopped(&node.containerd, docker_config);
        succeed(&mut docker.setup(&node.containerd, &node.daemon));
        docker.resume();
        let image = node.registry.tag("app", &built(&node.registry, "app", app(), &Platform::host()));
        index(&image);
        Self { docker, node, image }
    }

    /// An indexed image behind a manifest list.
    fn publish_list(&self, platform: Platform) {
        let registry = &self.node.registry;
        let manifest = built(registry, "list", Tar::default().file("listed", "").gzip(), &platform);
        RUNTIME.block_on(registry.remote("list").push_document("one", &manifest)).unwrap();
        let entry = Descriptor { platform: Some(platform), ..manifest.descriptor };
        let list = json!({ "schemaVersion": 2, "mediaType": OCI_INDEX, "manifests": [entry] });
        index(&registry.tag("list", &Document::of(&list).unwrap()));
    }

    fn pull_with(&self, usual: &Docker, image: &str) {
        self.docker.run(&["pull", image]);
        usual.run(&["pull", image]);
    }

    fn step(&self, docker: &Docker, step: &str) -> String {
        let mut command = docker.command("bash");
        command.arg(checkout("tests/e2e/docker.sh")).args([step, &self.node.registry.host()]);
        succeed(command.current_dir(docker.scratch.directory("work")))
    }

    #[track_caller]
    fn assert_same(&self, usual: &Docker, step: &str) {
        let [ours, theirs] = [&self.docker, usual].map(|docker| self.step(docker, step));
        assert!(ours == theirs, "on Lazuli:\n{ours}\non overlayfs:\n{theirs}");
    }
}

e2e! {
    fn a_pull_is_lazy_and_containers_need_no_more() {
        let (host, containerd) = (Host::with("", ""), Containerd::plain());
        let usual = Docker::with(&containerd, ON_OVERLAYFS);
        host.pull_with(&usual, &host.image);
        assert_eq!(host.docker.run(&["run", "--rm", "--network=none", &host.image, "cat", "/base"]), "base\n");
        assert!(!host.node.is_downloaded(&base()) && !host.node.is_downloaded(&app()) && !host.node.daemon.is_complete(&host.image));
        host.assert_same(&usual, "containers");
        for name in ["committed", "built"] {
            assert_contains(host.node.daemon.image(&host.node.registry.name(name))["reason"].as_str().unwrap(), "it is local");
        }
        assert!(host.node.is_downloaded(&app()), "docs/docker.md says that a build downloads its base");
    }

    fn a_start_under_docker_is_learnt() {
        let host = Host::with("", "");
        host.docker.run(&["run", "--rm", "--network=none", &host.image, "sh", "-c", "cat /data/2 >/dev/null"]);
        eventually("the start is over", || host.node.daemon.image(&host.image)["start"]["finished"] == true);
        host.node.daemon.run(&["record", "--from-node", "--all"]);
        crate::learning::assert_recorded(&host.image, &Files::new(7, 4, 400_001), [2]);
    }

    fn what_needs_the_layers_works_once_they_are_asked_for() {
        let host = Host::with("", "");
        host.docker.run(&["pull", &host.image]);
        host.docker.run(&["create", "--network=none", "--name=base", &host.image, "sh"]);
        let committed = host.node.registry.name("committed");
        host.docker.run(&["commit", "base", &committed]);
        let description = || host.docker.run(&["image", "inspect", "--format={{.Created}} {{.Config.Env}}", &host.image]);
        let saved = || host.docker.client().args(["save", &host.image]).output().unwrap().stdout.len();
        // What docs/docker.md warns of.
        assert!(!description().contains("PATH") && saved() < app().bytes.len());
        assert_contains(&fail(host.docker.client().args(["push", &committed])), "not found");

        assert_eq!(host.node.daemon.run(&["complete", &committed])["namespace"], "moby");
        assert_eq!(description(), "2026-01-02T03:04:05Z [PATH=/bin]\n");
        assert!(saved() > app().bytes.len() + base().bytes.len());
        host.docker.run(&["push", &committed]);
    }

    fn images_complete_by_themselves_and_are_then_as_on_overlayfs() {
        let (mut host, containerd) = (Host::with(COMPLETING, ""), Containerd::plain());
        let usual = Docker::with(&containerd, ON_OVERLAYFS);
        host.node.registry.push("plain", &[base(), Tar::default().file("made", "plain").dir("data").file("data/0", "").gzip()]);
        host.publish_list(Platform::host());
        let images = ["app", "plain", "list"].map(|name| host.node.registry.name(name));
        images.iter().for_each(|image| host.pull_with(&usual, image));
        eventually("they are complete", || images.iter().all(|image| host.node.daemon.image(image)["complete"] == true));
        assert_eq!(images.map(|image| host.node.daemon.image(&image)["lazy"].clone()), [true, false, true]);
        // Each driver counts its own blocks.
        let [ours, theirs] = [&host.docker, &usual].map(|docker| {
            let sizes = docker.run(&["history", "--human=false", "--format={{.Size}}", &host.image]);
            sizes.lines().map(|size| size.parse::<u64>().unwrap()).sum::<u64>()
        });
        assert!(ours.abs_diff(theirs) < theirs / 20, "{ours} and {theirs}");
        host.assert_same(&usual, "containers");
        host.assert_same(&usual, "images");
        host.node.assert_nothing_is_left();
        host.node.registry.stop();
        host.assert_same(&usual, "load");
        host.node.assert_nothing_is_left();
        eventually("the disk is free", || host.node.daemon.cache_bytes() == 0 && host.node.containerd.ctr(&["content", "ls", "-q"]).is_empty());
    }

    fn an_image_for_another_platform_is_completed_too() {
        let (host, platform) = (Host::with(COMPLETING, ""), "linux/riscv64");
        host.publish_list(platform.parse().unwrap());
        let image = host.node.registry.name("list");
        host.docker.run(&["pull", "--platform", platform, &image]);
        eventually("it is complete", || host.node.daemon.image(&image)["complete"] == true);
        assert!(host.node.daemon.image(&image)["lazy"] == true && host.node.is_downloaded(&base()));
    }

    fn a_docker_that_starts_while_the_daemon_is_stopped_keeps_its_containers_and_volumes() {
        let mut host = Host::with("", r#"{"live-restore": true}"#);
        host.docker.run(&["run", "--detach", "--network=none", "--name=kept", "--volume=/etc", &host.image, "sleep", "600"]);
        let volumes = host.docker.run(&["volume", "ls", "--quiet"]);
        host.node.daemon.stop();
        host.docker.spawn();
        assert_contains(&fail(host.node.daemon.cli().arg("status")), "lazulid is not running; start it with `systemctl start lazuli`");
        host.node.daemon.resume();
        host.docker.wait_until_ready();
        host.docker.run(&["volume", "prune", "--force"]);
        assert_eq!(host.docker.run(&["volume", "ls", "--quiet"]), volumes);
        assert_eq!(host.docker.run(&["exec", "kept", "cat", "/base"]), "base\n");
        host.docker.run(&["rm", "--force", "kept"]);
    }

    fn setup_can_be_tried_and_repeated_and_refuses_what_docker_would() {
        let (node, original) = (Node::with(""), "{\"log-level\": \"warn\", \"storage-driver\": \"overlay2\"}");
        let docker = Docker::stopped(&node.containerd, original);
        let setup = |flags: &[&str]| {
            let output = docker.setup(&node.containerd, &node.daemon).args(flags).output().unwrap();
            let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            (output.status.success(), said, std::fs::read_to_string(docker.scratch.path("daemon.json")).unwrap())
        };
        let (_, said, unchanged) = setup(&["--dry-run"]);
        assert!(said.contains("will not show the images") && said.contains("\"storage-driver\": \"lazuli\""), "{said}");
        assert_eq!(unchanged, original);
        let (_, _, changed) = setup(&[]);
        assert_eq!(setup(&[]), (true, "nothing to change\n".into(), changed.clone()));
        assert_eq!(setup(&["--undo"]).2, original);

        setup(&[]);
        docker.scratch.write("daemon.json", changed.replace("warn", "error"));
        let kept = json!({ "log-level": "error", "storage-driver": "overlay2", "features": {} });
        assert_eq!(serde_json::from_str::<Value>(&setup(&["--undo"]).2).unwrap(), kept);

        for (text, cause) in [("{\"debug\": tru}", "line 1"), ("{\"no-such-key\": 1}", "no-such-key"), ("{\"userns-remap\": \"default\"}", "userns-remap")] {
            docker.scratch.write("daemon.json", text);
            let (succeeded, said, after) = setup(&[]);
            assert!(!succeeded && said.contains(cause) && after == text, "{said}");
        }
    }

    fn undoing_it_leaves_images_that_run_without_lazuli_or_a_registry() {
        let mut host = Host::with("", ON_OVERLAYFS);
        host.docker.run(&["create", "--network=none", "--name=kept", &host.image, "sh"]);
        let undo = |host: &Host| {
            let mut command = host.docker.setup(&host.node.containerd, &host.node.daemon);
            command.arg("--undo");
            command
        };
        let id = host.docker.run(&["inspect", "--format={{.Id}}", "kept"]);
        assert_contains(&complaint(&mut undo(&host)), &format!("moby: {id}"));
        host.docker.run(&["rm", "kept"]);
        succeed(&mut undo(&host));
        succeed(host.node.containerd.setup(&host.node.daemon, "containerd").arg("--undo"));

        host.docker.stop();
        host.node.registry.stop();
        host.node.daemon.stop();
        host.node.containerd.resume();
        host.docker.resume();
        assert_eq!(host.docker.run(&["info", "--format={{.Driver}}"]), "overlayfs\n");
        assert_eq!(host.docker.run(&["run", "--rm", "--network=none", &host.image, "cat", "/base"]), "base\n");
    }

    fn a_build_on_a_complete_image_reads_none_of_it_and_one_on_a_lazy_image_downloads_it_once() {
        let host = Host::with(COMPLETING, "");
        let (layer, proxy) = (Files::new(1, 30, 2_000_001).tar().gzip(), Proxy::to(&host.node.registry));
        index(&host.node.registry.tag("large", &built(&host.node.registry, "large", layer.clone(), &Platform::host())));
        let image = proxy.name("large");
        let build = |steps: &[&str]| {
            let steps: String = steps.iter().map(|word| format!("RUN echo {word} >/{word}\n")).collect();
            host.docker.scratch.write("context/Dockerfile", format!("FROM {image}\n{steps}"));
            host.docker.run(&["build", "--network=none", "--tag=built", &host.docker.scratch.text("context")]);
        };
        // The build needs the layers while Lazuli is still downloading them.
        proxy.spoil(usize::MAX, Fault::Delay(std::time::Duration::from_millis(700)));
        host.docker.run(&["pull", &image]);
        build(&["early"]);
        eventually("the image is complete", || host.node.daemon.image(&image)["complete"] == true);
        let sent = proxy.sent_of(&layer.bytes);

        let read = || bytes_read(host.docker.pid()) + bytes_read(host.node.containerd.pid());
        let before = read();
        build(&["one", "two", "three"]);
        let read = read() - before;
        println!("three steps read {read} bytes; {sent} bytes were sent of a layer of {}", layer.bytes.len());
        assert!(read < 20_000_000 && sent < layer.bytes.len() * 3 / 2, "{read} bytes were read, and {sent} sent");
        assert_eq!(host.docker.run(&["run", "--rm", "--network=none", "built", "cat", "/one", "/three", "/base"]), "one\nthree\nbase\n");
    }

    fn an_image_with_no_index_is_unpacked_by_lazuli_and_can_be_built_on_saved_and_pushed() {
        let Host { docker, node, .. } = &Host::with("", "{}");
        let top = Files::new(8, 4, 400_001).tar().file("top", "top\n").gzip();
        let image = node.registry.tag("plain", &built(&node.registry, "plain", top, &Platform::host()));
        docker.run(&["pull", &image]);
        assert_eq!(node.daemon.image(&image)["unpacked_by"], json!(["lazuli"]));
        let context = node.daemon.scratch.write("context/Dockerfile", format!("FROM {image}\nRUN echo built >>/top"));
        let built = node.registry.name("built");
        docker.run(&["build", "--network", "none", "--tag", &built, context.with_file_name("").to_str().unwrap()]);
        docker.run(&["save", "--output", &node.daemon.scratch.text("saved.tar"), &image]);
        docker.run(&["push", &built]);
        docker.run(&["rmi", &built, &image]);
        assert_eq!(docker.run(&["run", "--rm", "--network", "none", &built, "cat", "/base", "/top"]), "base\ntop\nbuilt\n");
    }

    /// For this, BuildKit copies each layer of the base out of its directory.
    fn a_step_after_copy_link_sees_every_layer_of_a_lazy_or_an_unpacked_base() {
        let Host { docker, node, image } = &Host::with("", "{}");
        let top = Files::new(8, 4, 400_001).tar().file(".wh.base", "").gzip();
        let plain = node.registry.tag("plain", &built(&node.registry, "plain", top, &Platform::host()));
        node.daemon.scratch.write("context/linked", "linked\n");
        for (base, files, rest) in [(image, Files::new(7, 4, 400_001), "/base\n"), (&plain, Files::new(8, 4, 400_001), "")] {
            docker.run(&["pull", base]);
            let steps = format!("FROM {base}\nCOPY --link linked /\nRUN cat /linked /data/3 | sha256sum >/sum; ls /base >>/sum || true");
            let context = node.daemon.scratch.write("context/Dockerfile", steps).with_file_name("");
            docker.run(&["build", "--network=none", "--tag", "merged", context.to_str().unwrap()]);
            let sum = lazuli_registry::Digest::of(&[b"linked\n", &files.0[3][..]].concat()).hex();
            assert_eq!(docker.run(&["run", "--rm", "--network=none", "merged", "cat", "/sum"]), format!("{sum}  -\n{rest}"));
        }
    }
}
