//! An operator's days in random order, over images that share layers under several repositories and compressions.
//! `LAZULI_TEST_SEED` and `LAZULI_TEST_STEPS` choose the run. With `LAZULI_TEST_UNPACK`, half of the images have no index, and
//! containerd must be one that lets the daemon unpack them.

mod readers;

use std::collections::{BTreeMap, BTreeSet};
use std::process::Stdio;
use std::time::{Duration, Instant};

use lazuli_tests::daemon::{Obstacle, has_shipped_settings};
use lazuli_tests::layer::{Blob, Files, Packing, Tar};
use lazuli_tests::process::{Running, eventually, succeed_in_time};
use lazuli_tests::setting;

use self::readers::Readers;
use crate::snapshotter::Node;

const REPOSITORIES: [&str; 5] = ["r0", "r1", "r2", "r3", "r4"];
/// The image that comes from an archive. No registry has it.
const LOADED: &str = "loaded";
const PACKINGS: [Packing; 4] = [Packing::Gzip, Packing::GzipFlushed, Packing::Zstd, Packing::Plain];
/// The images, as positions in [`World::tars`]. They share their lower layers.
const STACKS: [&[usize]; 4] = [&[0, 1], &[0, 1, 2], &[0, 3], &[0, 3, 4]];

/// A tar under a compression.
type Packed = (usize, usize);

struct World {
    readers: Readers,
    node: Node,
    random: fastrand::Rng,
    /// Each has the files `N/data/…`.
    tars: Vec<Files>,
    blobs: BTreeMap<Packed, Blob>,
    /// What each repository's tag stands for.
    tags: BTreeMap<&'static str, Vec<Packed>>,
    /// The layers that the registry has.
    stored: BTreeSet<(&'static str, Packed)>,
    /// containerd's images.
    pulled: BTreeMap<&'static str, Vec<Packed>>,
    /// For each tar that containerd has, the copies that it has been pulled from since.
    origins: BTreeMap<usize, BTreeSet<(&'static str, Packed)>>,
    /// Pulled images that have been pinned since, and so must read right whatever the registry has.
    pinned: BTreeSet<&'static str>,
    running: Option<&'static str>,
    checks: usize,
    unpacks: bool,
    /// How many checks were of an image with a layer that the daemon has unpacked.
    unpacked_checks: usize,
    /// How long the last ordinary start took.
    start_time: Duration,
}

impl World {
    fn new(node: Node, seed: u64) -> Self {
        let tars = Vec::from_iter((0..5).map(|number| Files::new(number, 8, 300_001)));
        let mut blobs = BTreeMap::new();
        for (number, files) in tars.iter().enumerate() {
            let start = if number == 0 { Tar::default().busybox() } else { Tar::default() };
            let add = |tar: Tar, (name, bytes)| tar.file(format!("{number}/data/{name}"), bytes);
            let tar = files.0.iter().enumerate().fold(start, add).finish();
            blobs.extend(
                PACKINGS.iter().enumerate().map(|(position, packing)| ((number, position), packing.apply(&tar))),
            );
        }
        let waits = [Tar::default().busybox().gzip(), Files::new(50, 8, 300_001).tar().gzip()];
        node.registry.publish("waits", &waits);
        Self {
            readers: Readers::start(&node),
            node,
            random: fastrand::Rng::with_seed(seed),
            tars,
            blobs,
            tags: BTreeMap::new(),
            stored: BTreeSet::new(),
            pulled: BTreeMap::new(),
            origins: BTreeMap::new(),
            pinned: BTreeSet::new(),
            running: None,
            checks: 0,
            unpacks: std::env::var_os("LAZULI_TEST_UNPACK").is_some(),
            unpacked_checks: 0,
            start_time: Duration::from_millis(100),
        }
    }

    /// Does one thing, if it is possible, and says what.
    fn step(&mut self) -> Option<String> {
        let repository = self.random.choice(REPOSITORIES)?;
        let reference = self.node.registry.name(repository);
        let action = match self.random.u32(..124) {
            0..14 => self.push(repository),
            14..38 => self.pull(repository)?,
            38..46 => {
                (self.running.is_none() && self.is_readable(repository)).then_some(())?;
                self.node.containerd.start_sleeper(&reference, &self.name("running"));
                self.running = Some(repository);
                "run"
            }
            46..50 => self.stop_container().then_some("stop the container")?,
            50..55 => {
                (self.is_readable(repository) && self.tags.get(repository) == self.pulled.get(repository))
                    .then_some(())?;
                // An image that containerd has downloaded in full has nothing to pin.
                // A pinned image that the tag once stood for is listed under the same name.
                let digest = self.node.registry.document(repository).descriptor.digest.to_string();
                let has_data =
                    |row: &serde_json::Value| row["digest"] == digest && row["size_bytes"].as_u64() > Some(0);
                self.node.daemon.run(&["ls"]).as_array()?.iter().any(has_data).then_some(())?;
                self.node.daemon.run(&["prefetch", "--pin", &reference]);
                self.pinned.insert(repository);
                "pin"
            }
            55..57 => self.unpin_all().then_some("unpin all")?,
            57..69 => {
                self.pulled.contains_key(repository).then_some(())?;
                self.remove(repository);
                "remove"
            }
            69..78 => (self.node.daemon.run(&["gc", "--all"]), "gc").1,
            78..85 => (self.node.registry.delete_indexes(repository), "delete the indexes").1,
            85..92 => {
                self.tags.remove(repository)?;
                self.node.registry.delete_repository(repository);
                self.stored.retain(|(own, _)| *own != repository);
                "delete"
            }
            92..96 => self.under_cold_readers(Self::restart),
            96..100 => self.under_cold_readers(Self::kill),
            100..104 => self.while_the_registry_stalls(Self::wait_a_moment),
            104..108 => self.under_cold_readers(Self::fail_to_start),
            108..112 => self.under_cold_readers(Self::kill_during_a_start),
            112..117 => self.kill_during_a_removal(repository)?,
            117..120 => self.remove_a_container_that_waits(),
            120..123 => self.load(),
            _ => {
                self.pulled.contains_key(LOADED).then_some(())?;
                self.remove(LOADED);
                "remove the loaded image"
            }
        };
        Some(format!("{action} {repository} {:?}", self.tags.get(repository)))
    }

    /// runc's names are the whole machine's, and other runs may go on beside this one.
    fn name(&self, container: &str) -> String {
        format!("{container}-{}", self.node.daemon.scratch.path("").file_name().unwrap().display())
    }

    /// Does something to the daemon while the readers miss. Half of the time, their registry is silent too.
    fn under_cold_readers(&mut self, action: fn(&mut Self) -> &'static str) -> &'static str {
        if self.random.bool() {
            return self.while_the_registry_stalls(action);
        }
        let cold = self.readers.mount_cold(&self.node);
        let old = self.readers.move_to(cold);
        let done = action(self);
        self.readers.unmount(&self.node, old);
        done
    }

    fn while_the_registry_stalls(&mut self, action: fn(&mut Self) -> &'static str) -> &'static str {
        let cold = self.readers.mount_cold(&self.node);
        println!("the registry stalls");
        self.node.registry.set_frozen(true);
        let old = self.readers.move_to(cold);
        let done = action(self);
        self.node.registry.set_frozen(false);
        self.readers.unmount(&self.node, old);
        done
    }

    /// Now and then it is long enough for the daemon to take the registry for stalled.
    fn wait_a_moment(&mut self) -> &'static str {
        let longest = if self.random.u32(..10) == 0 { 3000 } else { 300 };
        std::thread::sleep(Duration::from_millis(self.random.u64(..longest)));
        "wait"
    }

    fn restart(&mut self) -> &'static str {
        self.node.daemon.stop();
        let started = Instant::now();
        self.node.daemon.resume();
        self.start_time = started.elapsed();
        "restart"
    }

    fn kill(&mut self) -> &'static str {
        self.readers.during_a_kill(|| self.node.daemon.crash());
        "kill"
    }

    fn fail_to_start(&mut self) -> &'static str {
        self.node.daemon.stop();
        self.node.daemon.fail_to_start(Obstacle::ALL[self.random.usize(..Obstacle::ALL.len())]);
        self.node.daemon.resume();
        // containerd may have connected to a daemon that failed late, and then pauses before it tries again.
        self.node.containerd.reconnect();
        "fail to start"
    }

    fn kill_during_a_start(&mut self) -> &'static str {
        self.node.daemon.stop();
        let delay = self.start_time.mul_f64(self.random.f64());
        self.readers.during_a_kill(|| self.node.daemon.kill_while_starting(delay));
        self.node.containerd.reconnect();
        "kill during a start"
    }

    fn kill_during_a_removal(&mut self, repository: &'static str) -> Option<&'static str> {
        self.pulled.contains_key(repository).then_some(())?;
        if self.running == Some(repository) {
            self.stop_container();
        }
        let mut command = self.node.containerd.client("ctr");
        command.args(["image", "rm", "--sync", &self.node.registry.name(repository)]).stdout(Stdio::null());
        let snapshots = || self.node.daemon.root.join("snapshots").read_dir().unwrap().count();
        let before = snapshots();
        let mut removal = Running::spawn(&mut command);
        // The kill follows the first snapshot's removal. An image whose layers others have causes none.
        eventually("the removal is under way", || snapshots() < before || removal.0.try_wait().unwrap().is_some());
        self.kill();
        eventually("the removal has ended", || removal.0.try_wait().unwrap().is_some());
        assert!(removal.0.wait().unwrap().success());
        self.note_removed(repository);
        Some("kill during a removal")
    }

    fn remove_a_container_that_waits(&mut self) -> &'static str {
        let (reference, name) = (self.node.registry.name("waits"), self.name("waits"));
        let Node { containerd, daemon, registry } = &self.node;
        containerd.pull(daemon, &reference);
        daemon.run(&["prefetch", &reference, "--path", "/bin", "--path", "/etc"]);
        registry.set_frozen(true);
        let run = ["run", "--detach", "--null-io", "--snapshotter", "lazuli", &reference, &name, "cat", "/data/5"];
        let asked = daemon.metric("registry_requests_total");
        succeed_in_time(containerd.client("ctr").args(run));
        // A slow machine may have completed the image already.
        eventually("it waits, or has ended", || {
            daemon.metric("registry_requests_total") > asked || containerd.ctr(&["task", "ls"]).contains("STOPPED")
        });
        containerd.remove_container(&name);
        succeed_in_time(containerd.client("ctr").args(["image", "rm", "--sync", &reference]));
        if self.random.bool() {
            self.kill();
        }
        self.node.registry.set_frozen(false);
        "remove a container that waits"
    }

    /// Its layers then serve every image that has them, whatever the registry has.
    fn load(&mut self) -> &'static str {
        if self.pulled.contains_key(LOADED) {
            self.remove(LOADED);
        }
        let (layers, blobs) = self.any_image();
        let archive = lazuli_tests::archive::of(&[(self.node.registry.name(LOADED), &blobs)]);
        let archive = self.node.daemon.scratch.write("archive.tar", archive);
        self.node.containerd.ctr(&["image", "import", "--snapshotter", "lazuli", archive.to_str().unwrap()]);
        self.pulled.insert(LOADED, layers);
        "load an archive"
    }

    fn any_image(&mut self) -> (Vec<Packed>, Vec<Blob>) {
        let stack = STACKS[self.random.usize(..STACKS.len())];
        let layers = Vec::from_iter(stack.iter().map(|&tar| (tar, self.random.usize(..PACKINGS.len()))));
        let blobs = layers.iter().map(|layer| self.blobs[layer].clone()).collect();
        (layers, blobs)
    }

    /// Creates a repository, or moves its tag.
    fn push(&mut self, repository: &'static str) -> &'static str {
        let (layers, blobs) = self.any_image();
        self.stored.extend(layers.iter().map(|&layer| (repository, layer)));
        self.tags.insert(repository, layers);
        if self.random.u32(..if self.unpacks { 2 } else { 5 }) == 0 {
            (self.node.registry.push(repository, &blobs), "push").1
        } else {
            (self.node.registry.publish(repository, &blobs), "push and index").1
        }
    }

    fn pull(&mut self, repository: &'static str) -> Option<&'static str> {
        let (layers, reference) = (self.tags.get(repository)?.clone(), self.node.registry.name(repository));
        if self.pulled.get(repository).is_some_and(|old| *old != layers) {
            self.remove(repository);
        }
        if self.random.bool() {
            self.node.pull(&reference);
        } else {
            self.node.containerd.pull_like_nerdctl(&reference);
        }
        for &layer in &layers {
            self.origins.entry(layer.0).or_default().insert((repository, layer));
        }
        self.pulled.insert(repository, layers);
        Some("pull")
    }

    fn remove(&mut self, repository: &'static str) {
        if self.running == Some(repository) {
            self.stop_container();
        }
        self.node.containerd.remove(&self.node.registry.name(repository));
        self.note_removed(repository);
    }

    fn note_removed(&mut self, repository: &str) {
        self.pulled.remove(repository);
        self.pinned.remove(repository);
        self.origins.retain(|tar, _| self.pulled.values().flatten().any(|(own, _)| own == tar));
    }

    fn stop_container(&mut self) -> bool {
        let was_running = self.running.take().is_some();
        if was_running {
            self.node.containerd.remove_container(&self.name("running"));
        }
        was_running
    }

    /// Tells whether anything was pinned.
    fn unpin_all(&mut self) -> bool {
        self.pinned.clear();
        let (daemon, mut any) = (&self.node.daemon, false);
        while let Some(image) = daemon.run(&["ls"]).as_array().unwrap().iter().find(|image| image["pinned"] == true) {
            let by_digest = format!("{}/any@{}", self.node.registry.host(), image["digest"].as_str().unwrap());
            any = daemon.run(&["unpin", &by_digest]).is_object();
        }
        any
    }

    fn is_readable(&self, repository: &str) -> bool {
        let is_loaded = |tar| self.pulled.get(LOADED).is_some_and(|layers| layers.iter().any(|(own, _)| *own == tar));
        let is_in_registry = |tar| self.origins.get(&tar).is_some_and(|origins| !origins.is_disjoint(&self.stored));
        let is_held = |(tar, _): &Packed| is_loaded(*tar) || is_in_registry(*tar);
        self.pulled.get(repository).is_some_and(|layers| self.pinned.contains(repository) || layers.iter().all(is_held))
    }

    /// Reads one file of each layer, so that others stay cold for later steps.
    fn check(&mut self) {
        self.readers.are_alive();
        for (&repository, layers) in &self.pulled {
            let reference = self.node.registry.name(repository);
            let listed = self.node.daemon.image(&reference);
            assert!(listed.is_object(), "{reference} is not listed");
            assert!(listed["unpack_refusal"].is_null(), "{listed}");
            self.unpacked_checks += usize::from(listed["unpacked_by"][0] == "lazuli");
            // An image with no lazy layer needs no registry.
            if !self.is_readable(repository) && listed["size_bytes"] != 0 {
                continue;
            }
            let chosen = Vec::from_iter(layers.iter().map(|&(tar, _)| (tar, self.random.usize(..8))));
            // The daemon gets the same calls either way, and a container takes ten times as long.
            if self.random.u32(..8) == 0 {
                let paths = Vec::from_iter(chosen.iter().map(|(tar, file)| format!("/{tar}/data/{file}")));
                let bytes = Vec::from_iter(chosen.iter().flat_map(|&(tar, file)| self.tars[tar].0[file].clone()));
                let said = self.node.containerd.run(&reference, &format!("cat {} | sha256sum", paths.join(" ")));
                assert_eq!(said[..64], lazuli_registry::Digest::of(&bytes).hex(), "{reference} {paths:?}");
            } else {
                self.node.containerd.with_root(&reference, |root| {
                    for &(tar, file) in &chosen {
                        let read = self.tars[tar].read(&root.join(tar.to_string()), file);
                        read.unwrap_or_else(|error| panic!("{reference} /{tar}/data/{file}: {error}"));
                    }
                });
            }
            if self.running == Some(repository) {
                let (root, tar) =
                    (self.node.containerd.root_of(&self.name("running")), layers[self.random.usize(..layers.len())].0);
                self.tars[tar].read(&root.join(tar.to_string()), self.random.usize(..8)).unwrap();
            }
            self.checks += 1;
        }
    }
}

e2e! {
    fn every_image_reads_right_after_every_step_and_nothing_is_left() {
        let [seed, steps] = ["LAZULI_TEST_SEED", "LAZULI_TEST_STEPS"].map(|name| setting(name).parse::<u64>().unwrap());
        let node = if has_shipped_settings() {
            Node::shipped("")
        } else {
            Node::with("read_deadline = '20s'\nbackground.quiet = '200ms'\ncache.reuse = true")
        };
        eventually("the self-test has been cleared away", || node.daemon.cache_bytes() == 0);
        let descriptors = node.daemon.descriptors();
        let mut world = World::new(node, seed);
        // A short run may have pulled nothing for most of its steps, and then goes on.
        for number in 0..4 * steps {
            if number >= steps && world.checks as u64 > steps / 2 && (world.unpacked_checks > 0) == world.unpacks {
                break;
            }
            let action = std::iter::repeat_with(|| world.step()).flatten().next().unwrap();
            println!("seed {seed}, step {number}: {action}");
            world.check();
        }
        let reads = world.readers.stop(&world.node);
        println!("{} checks of an image and {reads} reads have got the right bytes", world.checks);
        assert!(world.checks as u64 > steps / 2 && reads as u64 > steps);
        assert_eq!(world.unpacked_checks > 0, world.unpacks);

        world.unpin_all();
        Vec::from_iter(world.pulled.keys().copied()).into_iter().for_each(|repository| world.remove(repository));
        // containerd repeats a collection that a kill has cut short only when it next has a snapshot to collect.
        world.node.pull(&world.node.registry.name("waits"));
        world.node.containerd.remove(&world.node.registry.name("waits"));
        world.node.assert_nothing_is_left();
        let daemon = &world.node.daemon;
        // Nothing else removes the images that the readers had mounted.
        let is_the_readers = |image: &serde_json::Value| image["reference"].as_str().unwrap().contains("/read");
        eventually("only their blobs are left", || {
            let images = daemon.run(&["ls"]);
            let images = images.as_array().unwrap();
            // After a kill, a blob's file can have more pages than count as cached.
            let theirs: u64 = images.iter().map(|image| image["size_bytes"].as_u64().unwrap()).sum();
            images.iter().all(is_the_readers) && daemon.cache_bytes() <= theirs + 200_000
        });
        eventually("they are collected", || daemon.run(&["gc"]).is_object() && daemon.run(&["ls"]) == serde_json::json!([]));
        let is_empty = |name| daemon.root.join(name).read_dir().unwrap().next().is_none();
        eventually("no blob is left", || daemon.cache_bytes() == 0);
        eventually("no record is left", || ["images", "indexes", "metadata", "sources"].into_iter().all(is_empty));
        eventually("no descriptor is left", || daemon.descriptors() <= descriptors);
        assert_eq!(daemon.run(&["ls"]), serde_json::json!([]));
    }
}
