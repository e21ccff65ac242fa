//! Today's programs beside those of a release, which `tests/released` builds.

use std::path::{Path, PathBuf};

use lazuli_registry::Document;
use lazuli_tests::containerd::Containerd;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Files, Tar, contents};
use lazuli_tests::process::{eventually, shell};
use lazuli_tests::registry::Registry;
use lazuli_tests::{program, setting};
use serde_json::json;

fn released() -> PathBuf {
    setting("LAZULI_TEST_RELEASED").into()
}

fn today() -> PathBuf {
    program("lazulid").with_file_name("")
}

/// Replaces the node's programs, as a package does.
fn install(daemon: &mut Daemon, programs: &Path) {
    daemon.programs = daemon.scratch.directory("bin");
    // Release 0.1.0 would refuse these keys.
    shell(&format!("sed -i -e /^cache.reuse/d -e /^trace_starts/d {:?}", daemon.scratch.path("config.toml")));
    shell(&format!("install -t {:?} {programs:?}/lazuli {programs:?}/lazulid", daemon.programs));
}

/// A stopped node.
fn node(programs: &Path) -> Daemon {
    let mut daemon = Daemon::stopped("");
    install(&mut daemon, programs);
    daemon
}

fn push(registry: &Registry, name: &str, files: &Files) -> String {
    let layers = [Tar::default().busybox().gzip(), files.tar().gzip()];
    let manifest = registry.manifest(name, &layers, json!({ "Cmd": ["wc", "-c", "/data/3"] }));
    registry.tag(name, &Document::of(&manifest).unwrap())
}

/// One set of programs indexes, converts and records. A node with the other checks and runs the results.
fn publish_and_run(publisher: &Path, runner: &Path) {
    let (registry, publisher, files) = (Registry::start(), node(publisher), Files::new(1, 12, 400_001));
    let (plain, converted) = (push(&registry, "plain", &files), registry.name("converted"));
    publisher.run(&["index", &plain]);
    publisher.run(&["convert", &plain, &converted]);
    for reference in [plain, converted] {
        let (recording, mut daemon) = (publisher.run(&["record", &reference]), node(runner));
        daemon.resume();
        let containerd = Containerd::using(&daemon);
        daemon.run(&["verify", &reference]);
        assert_eq!(containerd.pull(&daemon, &reference)["downloaded_layers"], 0);
        eventually("the pack has arrived", || {
            recording["pack_bytes"] == daemon.metric("fetched_bytes_total{cause=\"pack\"}")
        });
        assert_eq!(containerd.run(&reference, "wc -c </data/3"), "400001\n");
        files.check(&daemon.mount(&reference));
        assert_eq!(daemon.metric("check_failures_total"), 0);
        assert!(!daemon.log().contains("without the pack"));
    }
}

/// `restart` brings the daemon of `to` up, while that of `from` has a mount, a running container and a pinned image.
fn switch(from: &Path, to: &Path, restart: fn(&mut Daemon)) {
    let (mut registry, mut daemon) = (Registry::start(), node(from));
    daemon.resume();
    let containerd = Containerd::using(&daemon);
    let [mounted, pulled, pinned] = [(1, "mounted"), (2, "pulled"), (3, "pinned")].map(|(seed, name)| {
        let files = Files::new(seed, 6, 400_001);
        let reference = push(&registry, name, &files);
        daemon.run(&["index", &reference]);
        (reference, files)
    });
    let root = daemon.mount(&mounted.0);
    mounted.1.read(&root, 0).unwrap();
    containerd.pull(&daemon, &pulled.0);
    // runc's names are the whole machine's.
    let name = &format!("c{:x}", fastrand::u32(..));
    containerd.start_sleeper(&pulled.0, name);
    std::fs::write(containerd.root_of(name).join("written"), "kept").unwrap();
    daemon.run(&["prefetch", "--pin", &pinned.0]);
    assert!(!daemon.is_complete(&mounted.0) && !daemon.is_complete(&pulled.0));

    install(&mut daemon, to);
    restart(&mut daemon);
    shell(&format!("cmp /proc/{}/exe {:?}", daemon.pid(), to.join("lazulid")));
    assert_eq!(daemon.status()["lost"], json!([]));
    mounted.1.check(&root);
    pulled.1.check(&containerd.root_of(name));
    assert!(daemon.metric("misses_total") > 0);
    daemon.unmount(&root);

    registry.stop();
    containerd.reconnect();
    containerd.ctr(&["task", "rm", "--force", name]);
    containerd.ctr(&["task", "start", "--detach", "--null-io", name]);
    assert_eq!(std::fs::read(containerd.root_of(name).join("written")).unwrap(), b"kept");
    daemon.run(&["gc", "--all"]);
    assert!(daemon.image(&pinned.0)["pinned"] == true && daemon.is_complete(&pinned.0));
    pinned.1.check(&daemon.mount(&pinned.0));

    // Scripts may still call the earlier command line.
    daemon.programs = from.into();
    assert_eq!(daemon.run(&["status"])["pid"], daemon.pid());
    assert!(daemon.run(&["ls"]).as_array().unwrap().iter().any(|image| image["reference"] == pulled.0));
    daemon.run(&["unpin", &pinned.0]);
}

e2e! {
    fn a_node_runs_what_the_release_published() {
        publish_and_run(&released(), &today());
    }

    fn a_released_node_runs_what_is_published_today() {
        publish_and_run(&today(), &released());
    }

    fn a_released_node_uses_a_pack_of_many_frames_that_lists_a_long_run() {
        let (registry, mut daemon) = (Registry::start(), node(&released()));
        let (small, large) = (Files::new(1, 30, 400_001), contents(2, 17_000_000));
        let reference = registry.publish("app", &[Tar::default().busybox().file("large", &large).gzip(), small.tar().gzip()]);
        let recording = node(&today()).run(&["record", &reference, "--", "sh", "-c", "cat /large /data/* | wc -c"]);
        daemon.resume();
        daemon.run(&["verify", &reference]);
        let root = daemon.mount(&reference);
        eventually("the pack has arrived", || recording["pack_bytes"] == daemon.metric("fetched_bytes_total{cause=\"pack\"}"));
        small.check(&root);
        assert_eq!(daemon.metric("fetched_bytes_total{cause=\"miss\"}"), 0);
        assert!(std::fs::read(root.join("large")).unwrap() == large);
        assert!(!daemon.log().contains("without the pack"));
    }

    fn either_finds_the_others_index_in_an_index_repository() {
        for (publisher, runner) in [(today(), released()), (released(), today())] {
            let (registry, files) = (Registry::start(), Files::new(1, 4, 400_001));
            let (reference, indexes) = (push(&registry, "app", &files), format!("{}/indexes", registry.host()));
            node(&publisher).run(&["index", &reference, "--to", &indexes]);
            node(&today()).run(&["record", &reference, "--to", &indexes]);
            let mut daemon = Daemon::stopped(&format!("index_repositories = [{indexes:?}]"));
            install(&mut daemon, &runner);
            daemon.resume();
            files.check(&daemon.mount(&reference));
            eventually("the pack has arrived", || daemon.metric("fetched_bytes_total{cause=\"pack\"}") > 0);
        }
    }

    fn a_released_node_downloads_an_image_with_a_sparse_file() {
        let (registry, mut daemon) = (Registry::start(), node(&released()));
        let records = Tar::default().busybox().pax("GNU.sparse.size", "9000").pax("GNU.sparse.numblocks", "1");
        let reference = registry.publish("app", &[records.pax("GNU.sparse.map", "5000,1").file("holey", "x").gzip()]);
        daemon.resume();
        let containerd = Containerd::using(&daemon);
        assert_eq!(containerd.pull(&daemon, &reference)["downloaded_layers"], 1);
        assert_eq!(containerd.run(&reference, "wc -c </holey"), "9000\n");
    }

    /// If it were lazy, that node would take its own refusal of the layer for proof that the index is false.
    fn a_released_node_downloads_an_image_with_a_whiteout_of_the_directory_type() {
        let (registry, mut daemon) = (Registry::start(), node(&released()));
        let reference = registry.publish("app", &[Tar::default().busybox().dir(".wh..wh.orph/").file("f", "x").gzip()]);
        daemon.resume();
        let containerd = Containerd::using(&daemon);
        assert_eq!(containerd.pull(&daemon, &reference)["downloaded_layers"], 1);
        assert_eq!(containerd.run(&reference, "cat /f"), "x");
    }

    fn a_node_is_upgraded_by_a_restart() {
        switch(&released(), &today(), Daemon::restart);
    }

    fn a_node_goes_back_to_the_release() {
        switch(&today(), &released(), Daemon::restart);
    }

    fn a_node_is_upgraded_by_the_released_keeper_after_a_crash() {
        switch(&released(), &today(), |daemon| daemon.crash());
    }
}
