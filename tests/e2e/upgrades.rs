//! The recorded start of a new build: on a node that has the old one, and with the old one's recording.

use lazuli_registry::Document;
use lazuli_registry::artifact::{OUTLINE, attach, attached};
use lazuli_registry::manifest::Descriptor;
use lazuli_tests::RUNTIME;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Packing, Tar};
use lazuli_tests::process::{assert_contains, eventually, fail, shell};
use lazuli_tests::proxy::{Fault, Proxy};
use lazuli_tests::registry::{Registry, index};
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
    let loaded =
        || shell(&format!("cat {:?}/images/* 2>/dev/null; true", daemon.root)).matches("\"loaded_pack\":\"").count();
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
        assert!(upgrade("true") > 0);
        assert_contains(&fail(Daemon::stopped("").cli().args(["verify", &new])), "its outline is another pack's");
    }
}
