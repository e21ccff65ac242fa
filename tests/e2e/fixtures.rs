//! What earlier releases stored must open in this one. Each directory of `tests/fixtures` was written by the
//! release that introduced its format, and never changes: `registry/` is an image with its index and pack,
//! `state.tar.gz` the state of a node that pinned it and pulled it into containerd, and `files.sha256` its contents.

use std::path::{Path, PathBuf};

use lazuli_registry::{Digest, Document};
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::Packing;
use lazuli_tests::process::{eventually, shell};
use lazuli_tests::registry::{Registry, index};
use lazuli_tests::{RUNTIME, checkout};
use lazulid::containerd::Containerd;
use lazulid::containerd::proto::{Mounts, SnapshotKey};

fn entries(directory: &Path) -> Vec<PathBuf> {
    let entries = Vec::from_iter(directory.read_dir().unwrap().map(|entry| entry.unwrap().path()));
    assert!(!entries.is_empty());
    entries
}

/// Pushes a fixture's image and index as `app`.
fn push(registry: &Registry, fixture: &Path) {
    let remote = registry.remote("app");
    for bytes in entries(&fixture.join("registry/blobs")).into_iter().map(|blob| std::fs::read(blob).unwrap()) {
        RUNTIME.block_on(remote.push_blob(Digest::of(&bytes), bytes.into())).unwrap();
    }
    for manifest in entries(&fixture.join("registry/tags")) {
        let document = Document::new(std::fs::read(&manifest).unwrap().into(), "").unwrap();
        RUNTIME.block_on(remote.push_document(manifest.file_name().unwrap().to_str().unwrap(), &document)).unwrap();
    }
}

fn check(fixture: &Path, root: &Path) {
    shell(&format!("cd {root:?}; sha256sum --check --strict {:?}", fixture.join("files.sha256")));
}

e2e! {
    fn published_indexes_and_packs_open() {
        for fixture in entries(&checkout("tests/fixtures")) {
            let (registry, daemon) = (Registry::start(), Daemon::start());
            push(&registry, &fixture);
            daemon.run(&["verify", &registry.name("app")]);
            let root = daemon.mount(&registry.name("app"));
            eventually("the pack has landed", || daemon.image(&registry.name("app"))["cached_bytes"].as_u64() > Some(0));
            check(&fixture, &root);
            assert_eq!(daemon.metric("check_failures_total"), 0);
        }
    }

    fn stored_file_hashes_outlines_and_traces_are_used() {
        let (fixture, registry, mut daemon) = (checkout("tests/fixtures/v2-reuse"), Registry::start(), Daemon::stopped(crate::reuse::REUSE));
        shell(&format!("tar -C {:?} -xzf {:?}", daemon.scratch.directory("root"), fixture.join("state.tar.gz")));
        daemon.resume();
        push(&registry, &fixture);
        let stored = daemon.image("127.0.0.1:5000/app:latest");
        assert!(stored["recording"] == "inherited" && stored["start"]["finished"] == true, "{stored}");
        assert_eq!(daemon.run(&["record", &registry.name("app"), "--from-node"])["digest"], stored["digest"]);

        // A later build takes its files from the stored layer, and its recording from the published outline.
        let tar = daemon.scratch.path("next.tar");
        shell(&format!("tar -C {:?} --sort=name -cf {tar:?} data", daemon.mount("127.0.0.1:5000/app:latest")));
        let next = registry.push("app", &[Packing::Gzip.apply(&std::fs::read(tar).unwrap())]);
        assert_eq!(index(&next)["inherited"]["changed_files"], 0);
        daemon.run(&["prefetch", &next]);
        check(&fixture, &daemon.mount(&next));
        assert!(daemon.status()["reused_bytes"].as_u64() > Some(10 * daemon.fetched()), "{}", daemon.status());
    }

    fn stored_metadata_mounts_where_it_cannot_be_written_again() {
        for fixture in entries(&checkout("tests/fixtures")) {
            let mut daemon = Daemon::stopped("");
            let root = daemon.scratch.directory("root");
            shell(&format!("cd {root:?}; tar -xzf {:?}", fixture.join("state.tar.gz")));
            daemon.resume();
            shell(&format!("cd {root:?}; mount --bind -o ro metadata metadata"));
            check(&fixture, &daemon.mount("127.0.0.1:5000/app:latest"));
        }
    }

    fn stored_state_opens_with_no_registry() {
        for fixture in entries(&checkout("tests/fixtures")) {
            let mut daemon = Daemon::stopped("");
            shell(&format!("tar -C {:?} -xzf {:?}", daemon.scratch.directory("root"), fixture.join("state.tar.gz")));
            daemon.resume();
            let reference = "127.0.0.1:5000/app:latest";
            assert!(daemon.image(reference)["pinned"] == true && daemon.is_complete(reference));
            check(&fixture, &daemon.mount(reference));

            let key = shell(&format!("jq -j 'select(.kind == \"active\").name' {:?}/snapshots/*/snapshot.json", daemon.root));
            let asked = async { Containerd::new(&daemon.scratch.path("snap.sock")).call("snapshots.v1.Snapshots/Mounts", SnapshotKey { key, ..Default::default() }).await };
            let (Mounts { mounts }, root) = (RUNTIME.block_on(asked).unwrap(), daemon.scratch.directory("container"));
            assert_eq!(shell(&format!("mount -t overlay none -o {} {root:?}; cat {root:?}/written", mounts[0].options.join(","))), "kept\n");
            check(&fixture, &root);
            assert_eq!(daemon.fetched(), 0);
        }
    }
}
