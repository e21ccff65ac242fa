//! The recorded start of a new build: on a node that has the old one, and with the old one's recording.

use lazuli_registry::Document;
use lazuli_registry::artifact::{OUTLINE, attach, attached};
use lazuli_registry::manifest::{Descriptor, ImageIndex};
use lazuli_tests::RUNTIME;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Packing, Tar};
use lazuli_tests::process::{assert_contains, eventually, fail, shell, succeed};
use lazuli_tests::proxy::{Fault, Proxy};
use lazuli_tests::registry::{Registry, index, lazuli};
use serde_json::{Value, json};

use crate::indexes::artifact;
use crate::reuse::{Build, REUSE};

/// A start reads every other file, so it has no span whole. Among them is the one that the next build edits.
const START: &str = "cat /data/*[02468] | wc -c";

fn push(registry: &Registry, name: &str, build: &Build) -> String {
    let layers = [Tar::default().busybox().gzip(), build.layer(Packing::Gzip)];
    registry.tag(name, &Document::of(&registry.manifest(name, &layers, json!({ "Cmd": ["sh", "-c", START] }))).unwrap())
}

fn publish_recorded(registry: &Registry, name: &str, build: &Build) -> (String, Value) {
    let reference = push(registry, name, build);
    index(&reference);
    let recording = Daemon::stopped("").run(&["record", &reference]);
    (reference, recording)
}

/// Reads what the start does once the pack is applied, and returns the bytes fetched for all that.
fn start(daemon: &Daemon, reference: &str, build: &Build) -> u64 {
    let loaded = || shell(&format!("cat {:?}/images/* || true", daemon.root)).matches("\"loaded_pack\":\"").count();
    let (before, packs, root, mut read) = (daemon.fetched(), loaded(), daemon.mount(reference), build.clone());
    eventually("the pack is applied", || loaded() > packs);
    let requests = daemon.metric("misses_total");
    read.0.retain(|path, _| path.ends_with(['0', '2', '4', '6', '8']));
    read.check(&root);
    assert_eq!(daemon.metric("misses_total"), requests);
    daemon.fetched() - before
}

e2e! {
    fn a_node_that_has_only_started_the_old_build_fetches_little_of_the_new_pack() {
        let (registry, daemon, first) = (Registry::start(), Daemon::with(REUSE), Build::new(1, 200));
        let (old, _) = publish_recorded(&registry, "old", &first);
        let (new, recording) = publish_recorded(&registry, "new", &first.next());
        let cold = start(&daemon, &old, &first);
        eventually("its files are listed", || daemon.root.join("files").read_dir().unwrap().count() == 2);
        let fetched = start(&daemon, &new, &first.next());
        assert!(fetched < cold / 5 && cold > recording["pack_bytes"].as_u64().unwrap() * 9 / 10, "{fetched} and {cold}");
        assert_eq!(daemon.metric("reuse_failures_total"), 0);
        daemon.run(&["verify", &new]);
    }

    fn a_damaged_source_or_a_bad_outline_costs_the_pack() {
        let (registry, first) = (Registry::start(), Build::new(1, 200));
        let (old, (new, _)) = (registry.publish("old", &[Tar::default().busybox().gzip(), first.layer(Packing::Gzip)]), publish_recorded(&registry, "new", &first.next()));
        let (proxy, mut index) = (Proxy::to(&registry), artifact(&registry, "new"));
        let upgrade = |damage: &str| {
            let daemon = Daemon::with(REUSE);
            daemon.run(&["prefetch", &old]);
            shell(&format!("for file in $(find {:?}/data {0:?}/fscache -type f -size +5M); do {damage}; done", daemon.root));
            assert!(start(&daemon, &proxy.name("new"), &first.next()) > 500_000);
            daemon.metric("reuse_failures_total")
        };
        assert!(upgrade("dd status=none conv=notrunc,fsync bs=1M count=5 if=/dev/urandom of=$file") > 0);

        let outline = attached(index.pack.as_ref().unwrap()).unwrap();
        let digest = outline.digest.to_string();
        proxy.set(move |seen| if seen.path.contains(&digest) { Fault::status(404) } else { Fault::None });
        assert_eq!(upgrade("true"), 0);

        // Each hash is changed. They follow a header of 12 bytes and the start of the pack.
        let (remote, mut bytes) = (registry.remote("new"), RUNTIME.block_on(registry.remote("new").blob(&outline, u64::MAX)).unwrap().to_vec());
        let mut at = 12 + usize::try_from(erofs_blob::pack::Outline::decode(&bytes).unwrap().frames[0].bytes.start).unwrap();
        while let Some(&count) = bytes.get(at) {
            bytes[at + 1..][..32 * usize::from(count)].iter_mut().for_each(|byte| *byte ^= 1);
            at += 1 + 32 * usize::from(count);
        }
        let forged = Descriptor { annotations: outline.annotations, ..Descriptor::of(OUTLINE, &bytes) };
        attach(index.pack.as_mut().unwrap(), &forged);
        RUNTIME.block_on(remote.push_blob(forged.digest, bytes.into())).unwrap();
        RUNTIME.block_on(remote.push_artifact(&registry.document("new").descriptor, &index)).unwrap();
        assert!((1..40).contains(&upgrade("true")), "it gives up after 32");
        assert_contains(&fail(Daemon::stopped("").cli().args(["verify", &new])), "its outline is another pack's");
    }

    fn a_new_build_inherits_the_recording_and_a_node_with_the_old_one_fetches_its_changed_frame() {
        let (registry, first) = (Registry::start(), Build::new(1, 200));
        let (reference, recording) = publish_recorded(&registry, "app", &first);
        let (warm, old_digest) = (Daemon::with(REUSE), registry.document("app").descriptor.digest);
        warm.run(&["prefetch", &reference]);
        // So many changes that their spans are most of the layer.
        let mut next = first.next();
        next.0.values_mut().filter(|bytes| bytes.len() < 9000).for_each(|bytes| bytes[0] ^= 1);
        next.0.remove("data/100");
        let printed = succeed(lazuli().args(["index", &push(&registry, "app", &next)]));
        assert_contains(&printed, &format!("inherited the recording of {old_digest}: "));
        assert_contains(&printed, "1 more gone)");

        let cold = Daemon::start();
        cold.run(&["verify", &reference]);
        assert!(start(&cold, &reference, &next) < recording["pack_bytes"].as_u64().unwrap() * 11 / 10);
        let fetch_less = |daemon: &Daemon| assert!(start(daemon, &reference, &next) < cold.fetched() / 5);
        fetch_less(&warm);
        assert_eq!(warm.metric("fetched_bytes_total{cause=\"miss\"}"), 0);

        // A real recording replaces it, keeps the changed files apart, and stays.
        let (own, warm, old) = (cold.run(&["record", &reference]), Daemon::with(REUSE), format!("{}/app@{old_digest}", registry.host()));
        warm.run(&["prefetch", &old]);
        fetch_less(&warm);
        for flags in [&["--inherit", &old][..], &["--no-inherit"], &["--force"]] {
            assert!(cold.run(&[&["index", &reference], flags].concat())["images"][0]["inherited"].is_null());
            assert_eq!(own["pack"], artifact(&registry, "app").pack.unwrap().digest.to_string());
        }
        assert!(index(&push(&registry, "app", &next.next()))["inherited"].is_object());
        let small = cold.run(&["record", &reference, "--", "wc", "-c", "/data/000"]);
        assert!(small["pages"].as_u64() < recording["pages"].as_u64().map(|pages| pages / 3), "it was merged with the inherited one");
    }

    fn the_latest_recording_is_found_among_many_builds_and_is_shared_if_it_fits() {
        let (registry, build) = (Registry::start(), Build::new(1, 60));
        let lower = [Tar::default().busybox().gzip(), build.layer(Packing::Gzip)];
        let numbered = |number: u8| {
            let layers = [&lower[..], &[Tar::default().file("build", [number]).gzip()]].concat();
            registry.tag("app", &Document::of(&registry.manifest("app", &layers, json!({ "Cmd": ["sh", "-c", START] }))).unwrap())
        };
        (0..12).for_each(|number| assert!(index(&numbered(number))["inherited"].is_null()));
        let recording = Daemon::stopped("").run(&["record", &registry.name("app")]);
        for number in 12..15 {
            assert_eq!(index(&numbered(number))["inherited"]["pages"], recording["pages"]);
            assert_eq!(recording["pack"], artifact(&registry, "app").pack.unwrap().digest.to_string());
        }
        start(&Daemon::start(), &registry.name("app"), &build);
    }

    fn inheriting_can_be_directed_or_refused_and_an_unrelated_image_gets_nothing() {
        let (registry, first, tool) = (Registry::start(), Build::new(1, 60), Daemon::stopped(""));
        let (old, _) = publish_recorded(&registry, "old", &first);
        let inherited = |arguments: &[&str]| tool.run(&[&["index"], arguments].concat())["images"][0]["inherited"].take();
        let (new, proxy) = (push(&registry, "new", &first.next()), Proxy::to(&registry));
        assert!(inherited(&[&new]).is_null());
        assert_contains(&fail(tool.cli().args(["index", &new, "--inherit", &new])), "it has no recording");
        // From an index as release 0.1.0 wrote it, and through a registry without ranges.
        crate::reuse::strip_hashes(&registry, "old");
        proxy.spoil_all(Fault::IgnoreRange);
        assert_eq!(inherited(&[&proxy.name("new"), "--inherit", &old])["changed_files"], 1);
        start(&Daemon::start(), &new, &first.next());
        inherited(&[&new, "--no-inherit"]);
        assert_eq!(artifact(&registry, "new").pack, None);

        assert!(inherited(&[&push(&registry, "old", &first.next()), "--no-inherit"]).is_null());
        let unrelated = Build(first.0.iter().map(|(path, bytes)| (format!("{path}.other"), [bytes, &b"x"[..]].concat())).collect());
        assert!(inherited(&[&push(&registry, "old", &unrelated)]).is_null());

        // A registry that fails meanwhile still gets the index.
        push(&registry, "old", &first.next().next());
        proxy.spoil(usize::MAX, Fault::FlipBit);
        let output = tool.cli().args(["index", &proxy.name("old")]).output().unwrap();
        assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains("inherits no recording"), "{output:?}");
        assert_eq!(artifact(&registry, "old").pack, None);
    }

    fn in_an_index_repository_only_builds_of_one_program_inherit() {
        let (registry, first, tool) = (Registry::start(), Build::new(1, 60), Daemon::stopped(""));
        let indexes = format!("{}/indexes", registry.host());
        let inherits = |name, build: &Build| tool.run(&["index", &push(&registry, name, build), "--to", &indexes])["images"][0]["inherited"].is_object();
        inherits("app", &first);
        tool.run(&["record", &registry.name("app"), "--to", &indexes]);
        assert!(!inherits("other", &first.next().next()) && inherits("app", &first.next()));
    }

    fn only_the_recorded_platform_inherits_and_only_for_the_same_program() {
        let (registry, first, tool) = (Registry::start(), Build::new(1, 60), Daemon::stopped(""));
        let for_both = |build: &Build| {
            push(&registry, "app", build);
            let entry = |document: Document, platform: &str| {
                RUNTIME.block_on(registry.remote("app").push_document(&document.descriptor.digest.to_string(), &document)).unwrap();
                Descriptor { platform: Some(platform.parse().unwrap()), ..document.descriptor }
            };
            let arm = registry.reconfigured("app", |config| config["architecture"] = "arm64".into());
            let both = Document::of(&ImageIndex::new(vec![entry(arm, "linux/arm64"), entry(registry.document("app"), "linux/amd64")])).unwrap();
            format!("{}@{}", registry.tag("app", &both), both.descriptor.digest)
        };
        let inherits = |arguments: &[&str]| Vec::from_iter(tool.run(&[&["index"], arguments].concat())["images"].as_array().unwrap().iter().map(|image| image["inherited"].is_object()));
        let old = for_both(&first);
        index(&old);
        tool.run(&["record", &old]);
        assert_eq!(inherits(&[&for_both(&first.next())]), [false, true]);
        assert_eq!(inherits(&[&for_both(&first.next().next()), "--inherit", &old]), [false, true]);

        let layers = [Tar::default().busybox().mode(0o755).file("bin/other", "#!/bin/sh\n").gzip(), first.layer(Packing::Gzip)];
        assert_eq!(inherits(&[&registry.tag("app", &Document::of(&registry.manifest("app", &layers, json!({ "Cmd": ["other"] }))).unwrap())]), [false]);
    }
}
