//! Threads that read a mounted image and check every byte, whatever happens to the daemon meanwhile.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

use lazuli_tests::layer::Files;
use lazuli_tests::process::{eventually, finish};
use parking_lot::Mutex;
use rustix::fs::{Advice, fadvise};

use crate::snapshotter::Node;

const THREADS: u64 = 3;
const FILES: u64 = 12;
/// They take turns, so that the one that is mounted next has been collected.
const IMAGES: u64 = 3;
/// The readers leave most of the processor to the steps.
const PAUSE: Duration = Duration::from_millis(75);

pub struct Mounted {
    root: PathBuf,
    files: Files,
    /// The reads of it that have begun.
    reads: AtomicUsize,
}

struct Shared {
    current: Mutex<Arc<Mounted>>,
    is_over: AtomicBool,
    reads: AtomicUsize,
    under_way: AtomicUsize,
    /// Counts the beginning and the end of each kill, so it is odd during one.
    kills: AtomicUsize,
}

pub struct Readers {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
    images: Vec<(String, Files)>,
}

fn mount(node: &Node, (reference, files): &(String, Files)) -> Arc<Mounted> {
    Arc::new(Mounted { root: node.daemon.mount(reference), files: files.clone(), reads: 0.into() })
}

impl Readers {
    pub fn start(node: &Node) -> Self {
        let publish = |number| {
            let files = Files::new(100 + number, FILES, 300_001);
            (node.registry.publish(&format!("read{number}"), &[files.tar().gzip()]), files)
        };
        let images = Vec::from_iter((0..IMAGES).map(publish));
        let current = mount(node, &images[0]).into();
        let shared =
            Arc::new(Shared { current, is_over: false.into(), reads: 0.into(), under_way: 0.into(), kills: 0.into() });
        let is_fuse = node.daemon.frontend == "fuse";
        let spawn = |seed| {
            let shared = shared.clone();
            std::thread::spawn(move || read_until_it_is_over(&shared, seed, is_fuse))
        };
        Self { threads: (0..THREADS).map(spawn).collect(), shared, images }
    }

    /// Mounts an image of which nothing is cached.
    pub fn mount_cold(&mut self, node: &Node) -> Arc<Mounted> {
        node.daemon.run(&["gc"]);
        self.images.rotate_left(1);
        mount(node, &self.images[0])
    }

    /// Returns the earlier mount once a reader has begun on the new one, or all are waiting in the earlier one.
    pub fn move_to(&self, new: Arc<Mounted>) -> Arc<Mounted> {
        let old = std::mem::replace(&mut *self.shared.current.lock(), new.clone());
        let all_wait = || self.shared.under_way.load(SeqCst) == self.threads.len();
        eventually("a reader has moved on", || self.are_alive() && (new.reads.load(SeqCst) > 0 || all_wait()));
        old
    }

    pub fn unmount(&self, node: &Node, old: Arc<Mounted>) {
        eventually("the readers have left their earlier mount", || Arc::strong_count(&old) == 1);
        node.daemon.unmount(&old.root);
    }

    /// Runs something that kills the daemon.
    pub fn during_a_kill(&self, kill: impl FnOnce()) {
        self.shared.kills.fetch_add(1, SeqCst);
        kill();
        self.shared.kills.fetch_add(1, SeqCst);
    }

    /// Asserts that none has failed.
    pub fn are_alive(&self) -> bool {
        assert!(!self.threads.iter().any(JoinHandle::is_finished), "a reader has failed");
        true
    }

    /// Asserts that none hangs, unmounts their image, and returns how many files they have read.
    pub fn stop(&mut self, node: &Node) -> usize {
        self.shared.is_over.store(true, SeqCst);
        self.threads.drain(..).for_each(|thread| finish("a reader ends", thread));
        node.daemon.unmount(&self.shared.current.lock().root);
        self.shared.reads.load(SeqCst)
    }
}

impl Drop for Readers {
    fn drop(&mut self) {
        self.shared.is_over.store(true, SeqCst);
    }
}

fn read_until_it_is_over(shared: &Shared, seed: u64, is_fuse: bool) {
    let mut random = fastrand::Rng::with_seed(seed);
    while !shared.is_over.load(SeqCst) {
        let mounted = shared.current.lock().clone();
        let number = random.usize(..mounted.files.0.len());
        let kills = shared.kills.load(SeqCst);
        mounted.reads.fetch_add(1, SeqCst);
        shared.under_way.fetch_add(1, SeqCst);
        let read = mounted.files.read(&mounted.root, number);
        shared.under_way.fetch_sub(1, SeqCst);
        if let Err(error) = read {
            // docs/frontends.md allows this one error.
            let met_a_kill = kills % 2 == 1 || kills != shared.kills.load(SeqCst);
            assert!(is_fuse && met_a_kill, "a read has failed: {error}");
            println!("a read that met a kill has failed: {error}");
        }
        // The next read of the file asks the daemon, or the cache file, again.
        let file = std::fs::File::open(mounted.root.join(format!("data/{number}"))).unwrap();
        fadvise(file, 0, None, Advice::DontNeed).unwrap();
        drop(mounted);
        shared.reads.fetch_add(1, SeqCst);
        std::thread::sleep(PAUSE);
    }
}
