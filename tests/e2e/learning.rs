//! Traces of first starts, and `lazuli record --from-node`.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use erofs_blob::pack::read_recording;
use lazuli_registry::Document;
use lazuli_tests::RUNTIME;
use lazuli_tests::containerd::Containerd;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Files, Tar, contents};
use lazuli_tests::process::{assert_contains, eventually, fail, shell, succeed};
use lazuli_tests::proxy::{Fault, Proxy};
use lazuli_tests::registry::{Registry, index};
use serde_json::{Value, json};

use crate::indexes::artifact;

const TRACING: &str = "trace_starts = true";
const FILE_PAGES: usize = 20;

fn files() -> Files {
    Files::new(1, 100, FILE_PAGES * 4096)
}

/// The seconds after which a quiet start is over, and the settings for that. fscache runs on a slow, emulated machine.
fn impatient() -> (u64, String) {
    let quiet = if lazuli_tests::setting("LAZULI_TEST_FRONTEND") == "fscache" { 10 } else { 4 };
    (quiet, format!("{TRACING}\ntimers.trace_quiet = '{quiet}s'"))
}

/// A kernel has only one fscache, so beside a daemon on that it uses FUSE.
fn other_node(config: &str) -> Daemon {
    let mut daemon = Daemon::stopped(config);
    daemon.frontend = daemon.frontend.replace("fscache", "fuse");
    daemon.resume();
    daemon
}

fn read(files: &Files, root: &Path, numbers: impl IntoIterator<Item = usize>) {
    numbers.into_iter().for_each(|number| files.read(root, number).unwrap());
}

fn learn(daemon: &Daemon, reference: &str) -> Value {
    daemon.run(&["record", reference, "--from-node"])
}

/// How many pages of the largest layer the image's recording has.
fn recorded_pages(registry: &Registry, name: &str) -> usize {
    let pack = RUNTIME.block_on(registry.remote(name).blob(&artifact(registry, name).pack.unwrap(), u64::MAX)).unwrap();
    let runs = read_recording(&pack[..]).unwrap();
    let blobs = BTreeSet::from_iter(runs.iter().map(|run| run.blob));
    blobs.iter().map(|&blob| runs.iter().filter(|run| run.blob == blob).map(|run| run.pages.len()).sum()).max().unwrap()
}

/// Asserts that a cold node gets these files with the pack.
pub fn assert_recorded(reference: &str, files: &Files, numbers: impl IntoIterator<Item = usize>) {
    let cold = other_node("");
    cold.run(&["verify", reference]);
    let root = cold.mount(reference);
    eventually("the pack is applied", || {
        shell(&format!("cat {:?}/images/*", cold.root)).contains("\"loaded_pack\":\"")
    });
    read(files, &root, numbers);
    assert_eq!(cold.metric("misses_total"), 0);
}

e2e! {
    fn a_container_s_start_is_learnt_without_what_it_wrote_and_with_no_push_by_the_daemon() {
        let (registry, files, daemon) = (Registry::start(), files(), Daemon::with(TRACING));
        registry.publish("app", &[Tar::default().busybox().gzip(), files.tar().gzip()]);
        let (containerd, proxy) = (Containerd::using(&daemon), Proxy::to(&registry));
        let reference = proxy.name("app");
        containerd.pull(&daemon, &reference);
        assert_eq!(["recording", "advice"].map(|key| daemon.image(&reference)[key].take()), ["none", "record"]);
        assert_contains(&fail(daemon.cli().args(["record", &reference, "--from-node"])), "this node has no trace of");

        containerd.run(&reference, "cat /data/*7 >/dev/null; echo the-password >/data/7; echo the-password >/new; cat /data/7 /new");
        eventually("the start is over", || daemon.image(&reference)["start"]["finished"] == true);
        let start = daemon.image(&reference)["start"].take();
        assert!(start["waited_seconds"].as_f64() > Some(0.0) && start["misses"].as_u64() > Some(0), "{start}");
        let listed = succeed(daemon.cli().arg("ls"));
        assert_contains(&listed, "not recorded, start waited ");
        assert_contains(&listed, "faster with `lazuli record --from-node`");
        // Only the first start counts.
        containerd.run(&reference, "cat /data/*3 >/dev/null");
        assert!(proxy.take().iter().all(|seen| ["GET", "HEAD"].contains(&seen.method.as_str())));

        proxy.set(|seen| if seen.method == "POST" { Fault::status(403) } else { Fault::None });
        assert_contains(&fail(daemon.cli().args(["record", "--from-node", "--all"])), "cannot record");
        proxy.set(|_| Fault::None);
        let learnt = daemon.run(&["record", "--from-node", "--all"])["images"][0].take();
        assert_eq!(learnt["pages"], learnt["new_pages"]);
        assert_recorded(&registry.name("app"), &files, (7..100).step_by(10));
        let pack = RUNTIME.block_on(registry.remote("app").blob(&artifact(&registry, "app").pack.unwrap(), u64::MAX)).unwrap();
        let contents = zstd::decode_all(&pack[..]).unwrap();
        assert!(contents.len() > 200 * 4096 && !contents.windows(12).any(|bytes| bytes == b"the-password"));
        assert!(contents.windows(64).any(|bytes| bytes == &files.0[7][..64]) && !contents.windows(64).any(|bytes| bytes == &files.0[3][..64]));

        proxy.take();
        assert_eq!((daemon.run(&["record", "--from-node", "--all"])["images"].take(), proxy.take().len()), (json!([]), 0));
        assert_eq!(["recording", "advice"].map(|key| daemon.image(&reference)[key].take()), [json!("own"), Value::Null]);
        assert_eq!(["pack", "new_pages"].map(|key| learn(&daemon, &reference)[key].take()), [learnt["pack"].clone(), json!(0)]);
        containerd.remove(&reference);
        eventually("the trace goes with the image", || daemon.run(&["gc"]).is_object() && daemon.root.join("traces").read_dir().unwrap().count() == 0);
    }

    fn a_trace_goes_on_across_a_kill_and_a_restart_and_is_merged_with_another_node_s() {
        let (registry, files, mut daemon) = (Registry::start(), files(), Daemon::with(TRACING));
        let reference = registry.publish("app", &[files.tar().gzip()]);
        let root = daemon.mount(&reference);
        read(&files, &root, [50]);
        assert!(daemon.image(&reference)["start"].is_object());
        eventually("it is stored", || daemon.root.join("traces").join(registry.document("app").descriptor.digest.hex()).exists());
        read(&files, &root, [10]);
        daemon.crash();
        read(&files, &root, [90]);
        daemon.restart();
        read(&files, &root, [30]);
        daemon.unmount(&root);
        daemon.restart();
        assert_eq!(learn(&daemon, &reference)["pages"], 4 * FILE_PAGES);

        let other = other_node(TRACING);
        read(&files, &other.mount(&reference), [10, 70]);
        // The tag moves on, and the node's image is still the one that is meant.
        let old = registry.document("app");
        registry.publish("app", &[Files::new(2, 1, 9).tar().gzip()]);
        assert_eq!(learn(&other, &reference)["new_pages"], FILE_PAGES);
        registry.tag("app", &old);
        assert_eq!(recorded_pages(&registry, "app"), 5 * FILE_PAGES);
        assert_recorded(&reference, &files, [10, 30, 50, 70, 90]);
    }

    fn reads_that_the_daemon_never_sees_are_learnt() {
        let (registry, files, daemon) = (Registry::start(), files(), Daemon::with(TRACING));
        let on_base = |name, seed| registry.publish(name, &[files.tar().gzip(), Tar::default().file("own", contents(seed, FILE_PAGES * 4096)).gzip()]);
        let (complete, neighbour) = (on_base("complete", 1), on_base("neighbour", 2));
        daemon.run(&["prefetch", &complete]);
        let root = daemon.mount(&complete);
        read(&files, &root, [20, 60]);
        assert_eq!(learn(&daemon, &complete)["pages"], 2 * FILE_PAGES);

        // Another image of that layer finds those pages in memory. They alone are no start.
        daemon.unmount(&daemon.mount(&neighbour));
        assert!(daemon.image(&neighbour)["start"].is_null());
        let start = |reference: &str| {
            let root = daemon.mount(reference);
            std::fs::read(root.join("own")).unwrap();
            read(&files, &root, [20, 40, 60]);
            learn(&daemon, reference)["pages"].take()
        };
        assert_eq!(start(&neighbour), 4 * FILE_PAGES);
        assert_recorded(&neighbour, &files, [20, 40, 60]);
        // A layer that somebody has read whole says nothing.
        files.check(&root);
        assert_eq!(start(&on_base("late", 3)), FILE_PAGES);
    }

    fn an_image_that_lies_under_another_is_traced_even_if_its_container_starts_late() {
        let (quiet, config) = impatient();
        let (registry, files, daemon) = (Registry::start(), files(), Daemon::with(&config));
        let layers = [Tar::default().busybox().gzip(), files.tar().gzip(), Tar::default().file("more", "x").gzip()];
        let base = registry.tag("base", &Document::of(&registry.manifest("base", &layers[..2], json!({ "Cmd": ["cat", "/data/7"] }))).unwrap());
        index(&base);
        let (derived, containerd) = (registry.publish("derived", &layers), Containerd::using(&daemon));
        [&derived, &base].into_iter().for_each(|reference| drop(containerd.pull(&daemon, reference)));
        assert_eq!(daemon.image(&base)["lazy"], true);
        containerd.ctr(&["container", "create", "--snapshotter", "lazuli", &base, "late"]);
        // The trace gives up on a container that reads nothing for that long.
        std::thread::sleep(Duration::from_secs(quiet + 1));
        containerd.ctr(&["task", "start", "--null-io", "late"]);
        learn(&daemon, &base);
        assert_recorded(&base, &files, [7]);
        assert!(daemon.image(&derived)["start"].is_null());
    }

    fn the_trace_of_a_slow_start_goes_on_although_the_daemon_hears_nothing() {
        let (quiet, config) = impatient();
        let (registry, files, daemon) = (Registry::start(), files(), Daemon::with(&config));
        let (reference, containerd) = (registry.publish("app", &[Tar::default().busybox().gzip(), files.tar().gzip()]), Containerd::using(&daemon));
        containerd.pull(&daemon, &reference);
        daemon.run(&["prefetch", &reference]);
        containerd.run(&reference, &format!("for file in 1 2 3; do cat /data/$file >/dev/null; sleep {}; done; cat /data/4 >/dev/null", quiet / 2));
        learn(&daemon, &reference);
        assert_recorded(&reference, &files, 1..=4);
    }

    fn tracing_can_be_turned_off_and_a_damaged_trace_is_taken_again() {
        let (registry, files) = (Registry::start(), files());
        let (reference, off, mut daemon) = (registry.publish("app", &[files.tar().gzip()]), Daemon::start(), Daemon::with(TRACING));
        read(&files, &off.mount(&reference), [1]);
        assert_contains(&fail(off.cli().args(["record", &reference, "--from-node"])), "trace_starts");

        for number in [1, 2] {
            let root = daemon.mount(&reference);
            read(&files, &root, [number]);
            daemon.unmount(&root);
            daemon.run(&["record", &reference, "--from-node"]);
            daemon.stop();
            shell(&format!("truncate -s 50 {:?}/traces/*", daemon.root));
            daemon.resume();
            assert!(daemon.image(&reference)["start"].is_null());
        }
        assert_recorded(&reference, &files, [1, 2]);
    }

    fn what_nodes_add_to_inherited_recordings_does_not_pile_up() {
        // Each is 4 MiB, and quick to compress.
        let (registry, files) = (Registry::start(), Files(Vec::from_iter((1..=7).map(|byte| vec![byte; 4 << 20])).into()));
        let layers = [files.tar().gzip()];
        let sizes = Vec::from_iter((0..7).map(|build| {
            let manifest = registry.manifest("app", &layers, json!({ "User": build.to_string() }));
            let (reference, daemon) = (registry.tag("app", &Document::of(&manifest).unwrap()), Daemon::with(TRACING));
            let inherits = index(&reference)["inherited"].is_object();
            read(&files, &daemon.mount(&reference), [build]);
            assert_eq!(daemon.image(&reference)["recording"], if inherits { "inherited" } else { "none" });
            learn(&daemon, &reference)["pages"].as_u64().unwrap() / 1024
        }));
        assert_eq!(sizes, [1, 2, 3, 4, 5, 1, 2]);
    }
}
