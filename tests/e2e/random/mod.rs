//! An operator's days in random order, over images that share layers under several repositories and compressions.
//! `LAZULI_TEST_SEED` and `LAZULI_TEST_STEPS` choose the run.

use std::collections::{BTreeMap, BTreeSet};

use lazuli_tests::layer::{Blob, Files, Packing, Tar};
use lazuli_tests::process::eventually;
use lazuli_tests::setting;

use crate::snapshotter::Node;

const REPOSITORIES: [&str; 5] = ["r0", "r1", "r2", "r3", "r4"];
const PACKINGS: [Packing; 4] = [Packing::Gzip, Packing::GzipFlushed, Packing::Zstd, Packing::Plain];
/// The images, as positions in [`World::tars`]. They share their lower layers.
const STACKS: [&[usize]; 4] = [&[0, 1], &[0, 1, 2], &[0, 3], &[0, 3, 4]];

/// A tar under a compression.
type Packed = (usize, usize);

struct World {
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
}

impl World {
    fn new(seed: u64) -> Self {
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
        Self {
            node: Node::with("read_deadline = '20s'\nbackground.quiet = '200ms'\ncache.reuse = true"),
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
        }
    }

    /// Does one thing, if it is possible, and says what.
    fn step(&mut self) -> Option<String> {
        let repository = self.random.choice(REPOSITORIES)?;
        let reference = self.node.registry.name(repository);
        let action = match self.random.u32(..100) {
            0..14 => self.push(repository),
            14..38 => self.pull(repository)?,
            38..46 => {
                (self.running.is_none() && self.is_readable(repository)).then_some(())?;
                self.node.containerd.start_sleeper(&reference, "running");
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
            92..96 => self.restart(),
            _ => (self.node.daemon.crash(), "kill").1,
        };
        Some(format!("{action} {repository} {:?}", self.tags.get(repository)))
    }

    fn restart(&mut self) -> &'static str {
        self.node.daemon.stop();
        // A daemon with no snapshot or mount leaves no keeper to hold its sockets.
        let is_held = self.node.daemon.keeper().is_some();
        self.node.daemon.resume();
        if !is_held {
            self.node.containerd.reconnect();
        }
        "restart"
    }

    /// Creates a repository, or moves its tag.
    fn push(&mut self, repository: &'static str) -> &'static str {
        let stack = STACKS[self.random.usize(..STACKS.len())];
        let layers = Vec::from_iter(stack.iter().map(|&tar| (tar, self.random.usize(..PACKINGS.len()))));
        let blobs = Vec::from_iter(layers.iter().map(|layer| self.blobs[layer].clone()));
        self.stored.extend(layers.iter().map(|&layer| (repository, layer)));
        self.tags.insert(repository, layers);
        if self.random.u32(..5) == 0 {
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
        self.pulled.remove(repository);
        self.pinned.remove(repository);
        self.origins.retain(|tar, _| self.pulled.values().flatten().any(|(own, _)| own == tar));
    }

    fn stop_container(&mut self) -> bool {
        let was_running = self.running.take().is_some();
        if was_running {
            self.node.containerd.ctr(&["task", "rm", "--force", "running"]);
            self.node.containerd.ctr(&["container", "rm", "running"]);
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
        let is_held = |(tar, _): &Packed| !self.origins[tar].is_disjoint(&self.stored);
        self.pulled.get(repository).is_some_and(|layers| self.pinned.contains(repository) || layers.iter().all(is_held))
    }

    /// Reads one file of each layer, so that others stay cold for later steps.
    fn check(&mut self) {
        for (&repository, layers) in &self.pulled {
            let reference = self.node.registry.name(repository);
            assert!(self.node.daemon.image(&reference).is_object(), "{reference} is not listed");
            if !self.is_readable(repository) {
                continue;
            }
            let chosen = Vec::from_iter(layers.iter().map(|&(tar, _)| (tar, self.random.usize(..8))));
            let paths = Vec::from_iter(chosen.iter().map(|(tar, file)| format!("/{tar}/data/{file}")));
            let bytes = Vec::from_iter(chosen.iter().flat_map(|&(tar, file)| self.tars[tar].0[file].clone()));
            let said = self.node.containerd.run(&reference, &format!("cat {} | sha256sum", paths.join(" ")));
            assert_eq!(said[..64], lazuli_registry::Digest::of(&bytes).hex(), "{reference} {paths:?}");
            if self.running == Some(repository) {
                let (root, tar) =
                    (self.node.containerd.root_of("running"), layers[self.random.usize(..layers.len())].0);
                self.tars[tar].read(&root.join(tar.to_string()), self.random.usize(..8)).unwrap();
            }
            self.checks += 1;
        }
    }
}

e2e! {
    fn every_image_reads_right_after_every_step_and_nothing_is_left() {
        let [seed, steps] = ["LAZULI_TEST_SEED", "LAZULI_TEST_STEPS"].map(|name| setting(name).parse::<u64>().unwrap());
        let mut world = World::new(seed);
        std::thread::sleep(std::time::Duration::from_millis(500));
        let descriptors = world.node.daemon.descriptors();
        // A short run may have pulled nothing for most of its steps, and then goes on.
        for number in 0..4 * steps {
            if number >= steps && world.checks as u64 > steps / 2 {
                break;
            }
            let action = std::iter::repeat_with(|| world.step()).flatten().next().unwrap();
            println!("seed {seed}, step {number}: {action}");
            world.check();
        }
        println!("{} containers have read right", world.checks);
        assert!(world.checks as u64 > steps / 2);

        world.unpin_all();
        Vec::from_iter(world.pulled.keys().copied()).into_iter().for_each(|repository| world.remove(repository));
        world.node.assert_nothing_is_left();
        let daemon = &world.node.daemon;
        let is_empty = |name| daemon.root.join(name).read_dir().unwrap().next().is_none();
        eventually("no blob is left", || daemon.cache_bytes() == 0);
        eventually("no record is left", || ["images", "indexes", "metadata", "sources"].into_iter().all(is_empty));
        eventually("no descriptor is left", || daemon.descriptors() <= descriptors);
        assert_eq!(daemon.run(&["ls"]), serde_json::json!([]));
    }
}
