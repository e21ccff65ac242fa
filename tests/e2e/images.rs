//! Manifests and image indexes with more in them than layers and platforms.

use lazuli_registry::Document;
use lazuli_registry::manifest::{Descriptor, ImageIndex, Platform};
use lazuli_tests::RUNTIME;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Files, Packing, Tar};
use lazuli_tests::process::{assert_contains, fail};
use lazuli_tests::proxy::{Fault, Proxy};
use lazuli_tests::registry::Registry;
use serde_json::json;

use crate::snapshotter::{Node, base};

fn push_blob(registry: &Registry, media_type: &str, bytes: &[u8]) -> Descriptor {
    let blob = Descriptor::of(media_type, bytes);
    RUNTIME.block_on(registry.remote("app").push_blob(blob.digest, bytes.to_vec().into())).unwrap();
    blob
}

/// Pushes an image whose file `name` says which it is.
fn entry(registry: &Registry, name: &str, platform: Option<&str>) -> Descriptor {
    registry.push("app", &[Tar::default().file("name", name).gzip()]);
    Descriptor { platform: platform.map(|platform| platform.parse().unwrap()), ..registry.document("app").descriptor }
}

fn tag_index(registry: &Registry, entries: &[Descriptor]) -> String {
    registry.tag("app", &Document::of(&ImageIndex::new(entries.into())).unwrap())
}

e2e! {
    fn the_index_is_asked_for_while_the_platforms_manifest_is_on_its_way() {
        let (registry, daemon, files) = (Registry::start(), Daemon::start(), Files::new(1, 1, 10));
        registry.publish("app", &[files.tar().gzip()]);
        let own = Descriptor { platform: Some(Platform::host()), ..registry.document("app").descriptor };
        let (proxy, manifest) = (Proxy::to(&registry), own.digest.to_string());
        registry.tag("app", &Document::of(&ImageIndex::new(vec![own])).unwrap());
        // The manifest is refused until the index has been asked for.
        let mut has_asked = false;
        proxy.set(move |seen| {
            has_asked |= seen.path.ends_with(".lazuli");
            if seen.path.ends_with(&manifest) && !has_asked { Fault::status(503) } else { Fault::None }
        });
        files.check(&daemon.mount(&proxy.name("app")));
        assert_eq!(proxy.take().iter().filter(|seen| seen.path.ends_with(".lazuli")).count(), 1);
    }

    fn a_platform_with_a_minor_version_is_indexed() {
        let (registry, daemon) = (Registry::start(), Daemon::stopped(""));
        let entries = ["linux/arm64", "linux/arm64/v8.2"].map(|platform| entry(&registry, platform, Some(platform)));
        let report = daemon.run(&["index", &tag_index(&registry, &entries), "--platform", "linux/arm64/v8.2"]);
        assert_eq!(report["images"][0]["digest"], entries[1].digest.to_string());
    }

    fn a_blob_that_is_no_layer_is_skipped() {
        let (node, files) = (Node::with(""), Files::new(1, 2, 1000));
        let mut manifest = node.registry.manifest("app", &[base(), files.tar().gzip()], json!({}));
        let note = push_blob(&node.registry, "application/vnd.in-toto+json", b"{}");
        manifest.layers.insert(1, note.clone());
        let reference = node.registry.tag("app", &Document::of(&manifest).unwrap());
        assert_eq!(node.containerd.pull(&node.daemon, &reference)["downloaded_layers"], 2);
        node.containerd.check(&reference, &files);
        node.containerd.remove(&reference);

        assert_eq!(node.daemon.run(&["index", &reference])["left_out"][0]["digest"], note.digest.to_string());
        node.daemon.run(&["verify", &reference]);
        assert_eq!(node.containerd.pull(&node.daemon, &reference)["downloaded_layers"], 0);
        node.containerd.check(&reference, &files);
        assert_eq!(node.daemon.image(&reference)["lazy"], true);
        files.check(&node.daemon.mount(&reference));
    }

    fn an_artifact_without_a_platform_is_passed_over() {
        let node = Node::with("");
        let mut chart = node.registry.manifest("app", &[Packing::Plain.apply(b"no tar")], json!({}));
        chart.config = push_blob(&node.registry, "application/vnd.cncf.helm.config.v1+json", b"{}");
        node.registry.tag("app", &Document::of(&chart).unwrap());
        let (artifact, host) = (node.registry.document("app").descriptor, Platform::host().to_string());
        for (name, platform) in [("named", Some(&*host)), ("unnamed", None)] {
            let reference = tag_index(&node.registry, &[artifact.clone(), entry(&node.registry, name, platform)]);
            assert_contains(node.daemon.run(&["index", &reference])["left_out"][0]["reason"].as_str().unwrap(), "artifact");
            assert_eq!(std::fs::read_to_string(node.daemon.mount(&reference).join("name")).unwrap(), name);
            assert_eq!(node.containerd.pull(&node.daemon, &reference)["downloaded_layers"], 0);
        }
    }

    fn platforms_that_are_missing_or_unusable_are_left_out_unless_asked_for() {
        let (registry, daemon) = (Registry::start(), Daemon::start());
        registry.push("app", &[Tar::default().link("a", "nothing").gzip()]);
        let broken = Descriptor { platform: Some("linux/ppc64le".parse().unwrap()), ..registry.document("app").descriptor };
        let (missing, own) = (entry(&registry, "missing", Some("linux/s390x")), entry(&registry, "own", Some(&Platform::host().to_string())));
        tag_index(&registry, &[missing.clone(), broken, own]);
        let proxy = Proxy::to(&registry);
        proxy.set(move |seen| if seen.path.contains(&missing.digest.hex()) { Fault::status(404) } else { Fault::None });
        let output = daemon.cli().args(["index", &proxy.name("app")]).output().unwrap();
        let warnings = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && warnings.contains("(linux/s390x): ") && warnings.contains("(linux/ppc64le): "), "{warnings}");
        assert_eq!(std::fs::read(daemon.mount(&proxy.name("app")).join("name")).unwrap(), b"own");
        assert_contains(&fail(daemon.cli().args(["convert", &proxy.name("app"), &proxy.name("copy")])), "would lack a platform");
        for (platform, reason) in [("linux/s390x", "404"), ("linux/ppc64le", "hard link")] {
            assert_contains(&fail(daemon.cli().args(["index", &proxy.name("app"), "--platform", platform])), reason);
        }
    }

    fn a_platform_whose_download_is_corrupt_is_not_left_out() {
        let (registry, daemon) = (Registry::start(), Daemon::stopped(""));
        let layer = Packing::Plain.apply(&Files::new(1, 2, 1 << 20).tar().finish());
        registry.push("app", std::slice::from_ref(&layer));
        let damaged = Descriptor { platform: Some("linux/s390x".parse().unwrap()), ..registry.document("app").descriptor };
        tag_index(&registry, &[damaged, entry(&registry, "own", Some("linux/amd64"))]);
        let (proxy, digest) = (Proxy::to(&registry), lazuli_registry::Digest::of(&layer.bytes).hex());
        proxy.set(move |seen| if seen.path.contains(&digest) { Fault::FlipBit } else { Fault::None });
        assert_contains(&fail(daemon.cli().args(["index", &proxy.name("app")])), "does not match the digest");
    }

    fn a_non_distributable_layer_is_pulled_from_its_url() {
        let (mut node, files) = (Node::with(""), Files::new(1, 2, 1000));
        node.registry.resume(&[("REGISTRY_VALIDATION_DISABLED", "true".into())]);
        let (proxy, vendor) = (Proxy::to(&node.registry), Proxy::to(&node.registry));
        let mut manifest = json!(node.registry.manifest("app", &[base(), files.tar().gzip()], json!({})));
        let path = format!("/v2/app/blobs/{}", manifest["layers"][0]["digest"].as_str().unwrap());
        manifest["layers"][0]["mediaType"] = json!("application/vnd.oci.image.layer.nondistributable.v1.tar+gzip");
        manifest["layers"][0]["urls"] = json!([format!("http://{}/gone", vendor.host), format!("http://{}{path}", vendor.host)]);
        let whole = node.registry.tag("app", &Document::of(&manifest).unwrap());
        node.daemon.scratch.write("config.json", json!({ "auths": { &proxy.host: { "auth": "dTpw" } } }).to_string());
        proxy.set(move |seen| match seen.header("authorization") {
            "" => Fault::Reply(401, Some(("www-authenticate", "Basic".into())), String::new()),
            _ if seen.path == path => Fault::status(404),
            _ => Fault::None,
        });
        let reference = proxy.name("app");
        assert_contains(&fail(node.daemon.cli().args(["index", &reference])), "not in its registry");
        // The index was made where the layer was at hand, and came along with the image.
        node.daemon.run(&["index", &whole]);
        assert_contains(node.containerd.pull(&node.daemon, &reference)["reason"].as_str().unwrap(), "non-distributable");
        node.containerd.check(&reference, &files);
        assert!(vendor.take().iter().all(|seen| seen.header("authorization").is_empty()));

        node.containerd.remove(&reference);
        assert_eq!(node.containerd.pull(&node.daemon, &whole)["downloaded_layers"], 0);
        node.containerd.check(&whole, &files);
        assert!(vendor.take().is_empty());
    }
}
