//! A new build takes its files from the layers that the node has cached.

use std::collections::BTreeMap;
use std::path::Path;

use lazuli_registry::artifact::{Artifact, FILE_HASHES, attach, attached};
use lazuli_registry::manifest::Descriptor;
use lazuli_tests::containerd::Containerd;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Blob, Packing, Tar, contents};
use lazuli_tests::process::{assert_contains, eventually, fail, shell};
use lazuli_tests::proxy::{Fault, Proxy};
use lazuli_tests::registry::{Registry, index};
use lazuli_tests::{RUNTIME, Scratch, listing, setting};

use crate::indexes::artifact;

pub const REUSE: &str = "cache.reuse = true";
const BACKGROUND: &str = "background.enabled = true\nbackground.quiet = '50ms'";

/// The files of a layer, by path.
#[derive(Clone)]
pub struct Build(pub BTreeMap<String, Vec<u8>>);

impl Build {
    /// Files of up to 300 kB. Every tenth has pages of zeros.
    pub fn new(seed: u64, count: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let file = |number: u64| {
            let most = [100, 9000, 300_000][random.usize(..3)];
            let mut bytes = contents(seed << 20 | number, random.usize(1..most));
            bytes.extend(vec![0; if number.is_multiple_of(10) { 20_000 } else { 0 }]);
            (format!("data/{number:03}"), bytes)
        };
        Self((0..count).map(file).collect())
    }

    /// One file is edited and one is added, which moves all others in the data blob.
    pub fn next(&self) -> Self {
        let mut next = self.clone();
        next.0.get_mut("data/050").unwrap().extend(b"edited");
        next.0.insert("data/+new".into(), contents(7, 30_000));
        next
    }

    pub fn layer(&self, packing: Packing) -> Blob {
        packing
            .apply(&self.0.iter().fold(Tar::default().dir("data"), |tar, (path, bytes)| tar.file(path, bytes)).finish())
    }

    #[track_caller]
    pub fn check(&self, root: &Path) {
        for (path, bytes) in &self.0 {
            assert!(std::fs::read(root.join(path)).unwrap() == *bytes, "WRONG BYTES in {path}");
        }
    }
}

/// Two builds in repositories of their own, with other compressions.
struct Builds {
    registry: Registry,
    build: Build,
    old: String,
    new: String,
    layer_bytes: u64,
}

impl Builds {
    fn publish() -> Self {
        let (registry, first) = (Registry::start(), Build::new(1, 200));
        let mut build = first.next();
        let moved = build.0.split_off("data/150");
        build.0.extend(moved.into_iter().map(|(path, bytes)| (path + ".moved", bytes)));
        let layer = build.layer(Packing::Gzip);
        let (old, layer_bytes) =
            (registry.publish("old", &[first.layer(Packing::ZstdFrames)]), layer.bytes.len() as u64);
        Self { new: registry.publish("new", &[layer]), registry, build, old, layer_bytes }
    }

    /// Has the old build cached, and asserts that `fill` gets the new one for a tenth of its layer.
    fn upgrade(&self, daemon: &Daemon, fill: impl FnOnce()) {
        daemon.run(&["prefetch", &self.old]);
        let before = daemon.fetched();
        fill();
        let (fetched, image) = (daemon.fetched() - before, daemon.image(&self.new));
        assert!(daemon.is_complete(&self.new) && fetched < self.layer_bytes / 10, "{fetched} of {}", self.layer_bytes);
        assert!(daemon.metric("reused_bytes_total") > image["size_bytes"].as_u64().unwrap() * 8 / 10);
        assert_eq!(daemon.metric("reuse_failures_total") + daemon.metric("check_failures_total"), 0);
    }
}

fn republish(registry: &Registry, name: &str, change: impl FnOnce(&mut Artifact)) {
    let mut artifact = artifact(registry, name);
    change(&mut artifact);
    RUNTIME.block_on(registry.remote(name).push_artifact(&registry.document(name).descriptor, &artifact)).unwrap();
}

/// Changes the top layer's file hashes, which follow a header of 12 bytes.
fn forge_hashes(registry: &Registry, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
    republish(registry, name, |artifact| {
        let (remote, index) = (registry.remote(name), &mut artifact.layers.last_mut().unwrap().index);
        let honest = attached(index).unwrap();
        let mut bytes = RUNTIME.block_on(remote.blob(&honest, u64::MAX)).unwrap().to_vec();
        change(&mut bytes);
        let forged = Descriptor { annotations: honest.annotations, ..Descriptor::of(FILE_HASHES, &bytes) };
        RUNTIME.block_on(remote.push_blob(forged.digest, bytes.into())).unwrap();
        attach(index, &forged);
    });
}

/// As release 0.1.0 published it.
pub fn strip_hashes(registry: &Registry, name: &str) {
    republish(registry, name, |artifact| {
        let indexes = artifact.layers.iter_mut().map(|blobs| &mut blobs.index);
        indexes.chain(&mut artifact.pack).for_each(|blob| blob.annotations.clear());
    });
}

fn mutate(build: &mut Build, random: &mut fastrand::Rng) {
    let path = build.0.keys().nth(random.usize(..build.0.len())).unwrap().clone();
    let (other, bytes) = (format!("data/{:03}{}", random.u8(..), random.alphabetic()), build.0.get_mut(&path).unwrap());
    let at = random.usize(..bytes.len());
    match random.u8(..6) {
        0 => bytes[at] ^= 1,
        1 => bytes.truncate(at + 1),
        2 => bytes[at..].fill(0),
        3 => bytes.extend(vec![0; random.usize(..9000)]),
        kind => {
            let bytes = if kind == 4 { bytes.clone() } else { build.0.remove(&path).unwrap() };
            build.0.insert(other, bytes);
        }
    }
}

/// The bytes that the filesystem on `disk` uses.
fn used(disk: &Path) -> u64 {
    shell(&format!("sync -f {disk:?}; df --output=used -B1 {disk:?} | tail -1")).trim().parse().unwrap()
}

fn shares_blocks_on(mkfs: &str) {
    let (builds, scratch, mut daemon) = (Builds::publish(), Scratch::default(), Daemon::stopped(REUSE));
    let disk = scratch.directory("disk");
    shell(&format!("truncate -s 400M {disk:?}.img; {mkfs} -q {disk:?}.img; mount -o loop {disk:?}.img {disk:?}"));
    daemon.root = disk.join("root");
    daemon.resume();
    let (empty, mut first) = (used(&disk), 0);
    builds.upgrade(&daemon, || {
        first = used(&disk) - empty;
        let root = daemon.mount(&builds.new);
        builds.build.check(&root);
        daemon.unmount(&root);
    });
    let second = used(&disk) - empty - first;
    assert!(second < first / 5, "the first build takes {first} bytes, and the second {second}");
    // The blocks outlast the layer that they came from.
    daemon.run(&["prefetch", "--pin", &builds.new]);
    eventually("the old build is gone", || daemon.run(&["gc"]).is_object() && daemon.image(&builds.old).is_null());
    let (root, before) = (daemon.mount(&builds.new), daemon.fetched());
    builds.build.check(&root);
    assert_eq!(daemon.fetched(), before);
}

e2e! {
    fn misses_reuse_files_and_the_tree_equals_containerds_unpack() {
        let (builds, mut daemon, containerd) = (Builds::publish(), Daemon::with(&format!("{REUSE}\n{}", crate::READAHEAD)), Containerd::plain());
        builds.upgrade(&daemon, || listing::assert_same(&daemon.mount(&builds.new), &containerd.unpack(&builds.new).unwrap(), "the new build"));
        let reused = daemon.metric("reused_bytes_total");
        assert!(daemon.metric("misses_total") < 10);
        assert_eq!(daemon.run(&["status"])["reused_bytes"], reused);
        daemon.restart();
        assert_eq!([&builds.old, &builds.new].map(|name| daemon.image(name)["reused_bytes"].take()), [0, reused]);
        assert_contains(&lazuli_tests::process::succeed(daemon.cli().arg("ls")), "MB reused");
    }

    fn a_prefetch_and_background_work_reuse_files() {
        let builds = Builds::publish();
        let daemon = Daemon::with(REUSE);
        builds.upgrade(&daemon, || drop(daemon.run(&["prefetch", &builds.new])));
        builds.build.check(&daemon.mount(&builds.new));
        drop(daemon);

        let daemon = Daemon::with(&format!("{REUSE}\n{BACKGROUND}"));
        builds.upgrade(&daemon, || {
            let root = daemon.mount(&builds.new);
            eventually("the new build is complete", || daemon.is_complete(&builds.new));
            builds.build.check(&root);
        });
    }

    fn a_build_that_is_running_and_partly_cached_gives_what_it_has() {
        let (builds, daemon) = (Builds::publish(), Daemon::with(REUSE));
        let (root, mut half) = (daemon.mount(&builds.old), Build::new(1, 200));
        half.0.split_off("data/100");
        half.check(&root);
        eventually("its files are listed", || daemon.root.join("files").read_dir().unwrap().count() == 1);
        let before = daemon.fetched();
        builds.build.check(&daemon.mount(&builds.new));
        assert!((builds.layer_bytes / 3..builds.layer_bytes * 3 / 4).contains(&(daemon.fetched() - before)));
        assert_eq!(daemon.metric("reuse_failures_total"), 0);
    }

    fn a_source_that_is_culled_or_damaged_costs_a_fetch() {
        let builds = Builds::publish();
        let caches = |daemon: &Daemon| shell(&format!("find {:?}/data {0:?}/fscache -type f -size +5M", daemon.root));
        for damage in ["cull", "dd status=none conv=notrunc,fsync bs=1M count=3 if=/dev/urandom of=", "truncate -s 1M ", "fallocate -p -l 3M "] {
            let daemon = Daemon::with(REUSE);
            daemon.run(&["prefetch", &builds.old]);
            let (old_file, root) = (caches(&daemon), daemon.mount(&builds.new));
            std::fs::read(root.join("data/100")).unwrap();
            assert!(daemon.metric("reused_bytes_total") > 0);
            match damage {
                "cull" => eventually("the old build is culled", || daemon.run(&["gc"]).is_object() && daemon.image(&builds.old).is_null()),
                command => drop(shell(&format!("{command}'{}'", old_file.trim()))),
            }
            builds.build.check(&root);
            assert!(daemon.metric("reuse_failures_total") > 0 && daemon.metric("failed_reads_total") == 0, "{damage}");
        }
    }

    fn a_large_file_is_read_ahead_again_once_its_source_is_culled() {
        let (registry, daemon) = (Registry::start(), Daemon::with(&format!("{REUSE}\n{}", crate::READAHEAD)));
        let large = contents(1, 12_000_000);
        let [old, new] = ["old", "new"].map(|name| registry.publish(name, &[Tar::default().file("large", &large).file("name", name).gzip()]));
        daemon.run(&["prefetch", &old]);
        let root = daemon.mount(&new);
        shell(&format!("head -c 1 {root:?}/large"));
        eventually("the old build is culled", || daemon.run(&["gc"]).is_object() && daemon.image(&old).is_null());
        assert!(std::fs::read(root.join("large")).unwrap() == large);
        assert!(daemon.metric("reused_bytes_total") > 0 && (1..10).contains(&daemon.metric("reuse_failures_total")));
    }

    fn hashes_that_are_wrong_or_do_not_come_cost_a_fetch() {
        let builds = Builds::publish();
        let proxy = Proxy::to(&builds.registry);
        let read_all = || {
            let daemon = Daemon::with(REUSE);
            daemon.run(&["prefetch", &builds.old]);
            builds.build.check(&daemon.mount(&proxy.name("new")));
            (daemon.metric("reuse_failures_total") > 0, daemon.metric("failed_reads_total"))
        };
        for fault in [Fault::status(404), Fault::Stall] {
            let hashes = attached(&artifact(&builds.registry, "new").layers[0].index).unwrap().digest.to_string();
            proxy.set(move |seen| if seen.path.contains(&hashes) { fault.clone() } else { Fault::None });
            assert_eq!(read_all(), (false, 0));
        }
        // Two files of one page each swap their hashes.
        let small = Vec::from_iter(builds.build.0.values().enumerate().filter(|(_, bytes)| bytes.len() < 100).map(|(position, _)| position));
        forge_hashes(&builds.registry, "new", |bytes| bytes[12..].as_chunks_mut::<8>().0.swap(small[10], small[11]));
        assert_eq!(read_all(), (true, 0));
        assert_contains(&fail(Daemon::stopped("").cli().args(["verify", &builds.new])), "the hashes of its files are wrong");
        forge_hashes(&builds.registry, "new", |bytes| bytes.truncate(99));
        assert_eq!(read_all(), (false, 0));
    }

    fn an_index_without_hashes_works_and_gains_them_unless_its_tag_is_immutable() {
        let (builds, daemon) = (Builds::publish(), Daemon::with(REUSE));
        let (proxy, complete) = (Proxy::to(&builds.registry), artifact(&builds.registry, "old"));
        strip_hashes(&builds.registry, "old");
        daemon.run(&["prefetch", &builds.old]);
        assert_eq!(daemon.root.join("files").read_dir().unwrap().count(), 0);

        proxy.set(|seen| if seen.puts_manifest() && seen.path.ends_with(".lazuli") { Fault::status(400) } else { Fault::None });
        let output = daemon.cli().args(["index", &proxy.name("old")]).output().unwrap();
        assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains("stays without file hashes"), "{output:?}");
        assert_eq!([(); 2].map(|()| index(&builds.old)["layers_read"].take()), [1, 0]);
        assert_eq!(artifact(&builds.registry, "old"), complete);
        builds.upgrade(&daemon, || builds.build.check(&daemon.mount(&builds.new)));
    }

    fn it_can_be_turned_off() {
        let (builds, daemon) = (Builds::publish(), Daemon::with("cache.reuse = false"));
        [&builds.old, &builds.new].into_iter().for_each(|name| drop(daemon.run(&["prefetch", name])));
        assert_eq!((daemon.metric("reused_bytes_total"), daemon.root.join("files").read_dir().unwrap().count()), (0, 0));
    }

    fn xfs_shares_the_blocks() {
        shares_blocks_on("mkfs.xfs");
    }

    fn btrfs_shares_the_blocks() {
        shares_blocks_on("mkfs.btrfs");
    }

    /// `LAZULI_TEST_SEED` and `LAZULI_TEST_STEPS` choose the run.
    fn at_random_no_build_gets_a_wrong_byte() {
        let (seed, steps): (u64, u64) = (setting("LAZULI_TEST_SEED").parse().unwrap(), setting("LAZULI_TEST_STEPS").parse().unwrap());
        println!("seed {seed}");
        let (registry, mut random) = (Registry::start(), fastrand::Rng::with_seed(seed));
        let (daemon, mut build, mut mounted) = (Daemon::with(&format!("{REUSE}\n{BACKGROUND}\n{}", crate::READAHEAD)), Build::new(seed, 60), Vec::new());
        let mut reused = 0;
        for step in 0..steps.div_ceil(2) {
            (0..random.u8(1..6)).for_each(|_| mutate(&mut build, &mut random));
            let name = format!("r{}", step % 3);
            let reference = registry.publish(&name, &[build.layer(random.choice(Packing::ALL).unwrap())]);
            if random.u8(..3) == 0 {
                forge_hashes(&registry, &name, |bytes| {
                    let hashes = bytes[12..].as_chunks_mut::<8>().0;
                    (0..20).for_each(|_| hashes[random.usize(..hashes.len())] = hashes[random.usize(..hashes.len())]);
                });
            }
            let root = daemon.mount(&reference);
            let mut part = build.clone();
            if random.u8(..4) == 0 {
                part.0.retain(|_, _| random.bool());
            }
            std::thread::scope(|scope| {
                scope.spawn(|| part.check(&root));
                std::thread::sleep(std::time::Duration::from_millis(random.u64(..20)));
                match random.u8(..4) {
                    0 => daemon.crash(),
                    1 => drop(daemon.run(&["gc", "--all"])),
                    _ => {}
                }
            });
            assert_eq!(daemon.metric("failed_reads_total"), 0);
            reused += daemon.image(&reference)["reused_bytes"].as_u64().unwrap();
            mounted.push((root, build.clone()));
            mounted.extract_if(.., |_| random.u8(..4) > 0).for_each(|(root, _)| daemon.unmount(&root));
        }
        mounted.iter().for_each(|(root, build)| build.check(root));
        assert!(reused > 0);
    }
}
