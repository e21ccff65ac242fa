//! Unpacking all layers of a pull while they arrive.
//!
//! containerd downloads several layers at once, but applies each only when it has landed and those below it are done. So the
//! first Prepare starts a task that watches the content store, and gives each layer an unpacker at its first bytes. An Apply
//! then takes that one over. None of this is needed for a right result: an Apply that finds no unpacker starts its own.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use lazuli_registry::Digest;
use parking_lot::Mutex;

use super::arrivals::Arrivals;
use super::request;
use crate::containerd::Containerd;
use crate::root::{Dir, Root};
use crate::snapshotter::claim;
use crate::snapshotter::discover::{self, Candidate, KnownLayers};
use crate::snapshotter::store::Store;
use crate::task::{Turns, blocking};
use crate::unpacker::{Job, Unpacker};

/// How many unpackers may run ahead of their Apply, for one pull and for all. So no pull can take all of them.
const RUNNING_PER_PULL: usize = 4;
const RUNNING: usize = 16;
/// Each unpacker takes six descriptors until its Apply, even once it has finished.
const KEPT: usize = 256;
/// How often the content store is looked at: while a layer could be started, and otherwise.
const BUSY_POLL: Duration = Duration::from_millis(10);
const IDLE_POLL: Duration = Duration::from_millis(200);
/// containerd does not say that a pull has failed. It is over if it has had no snapshot for this long.
const GRACE: Duration = Duration::from_secs(2);
/// A containerd that is killed leaves the snapshot behind. So a pull is also over if nothing has arrived for this long.
const STALL: Duration = Duration::from_secs(300);

/// A namespace, and a manifest.
type PullKey = (String, Digest);

#[derive(Default)]
pub struct Pulls {
    pulls: Arc<Mutex<HashMap<PullKey, Vec<Layer>>>>,
    /// By namespace and chain ID.
    discovering: Turns<(String, Digest)>,
}

/// An unpacker that began before its Apply, and the diff ID that it should arrive at.
pub struct Early {
    pub unpacker: Unpacker,
    pub diff_id: Digest,
}

struct Layer {
    chain_id: Digest,
    diff_id: Digest,
    blob: Digest,
    job: Job,
    state: State,
}

enum State {
    Awaited,
    Unpacking(Box<Unpacker>),
    /// It is left to its Apply, or needs none.
    Passed,
}

impl Layer {
    fn is_running(&mut self) -> bool {
        if let State::Unpacking(unpacker) = &mut self.state { unpacker.is_running() } else { false }
    }
}

impl Pulls {
    /// Follows the pulls that have this layer, unless one is followed already.
    pub async fn follow(
        &self,
        containerd: &Containerd,
        store: &Arc<Store>,
        root: &Root,
        namespace: String,
        chain_id: Digest,
    ) {
        let turn = self.discovering.of((namespace.clone(), chain_id));
        let _turn = turn.lock().await;
        let is_expected = |layer: &Layer| layer.chain_id == chain_id;
        if self.pulls.lock().iter().any(|((own, _), layers)| *own == namespace && layers.iter().any(is_expected)) {
            return;
        }
        let (content_root, candidates) = match discover(&containerd.in_namespace(&namespace), chain_id).await {
            Ok(found) => found,
            Err(error) => return tracing::debug!(%chain_id, error = format!("{error:#}"), "unpacking no layer early"),
        };
        for candidate in candidates.iter().filter(|candidate| !claim::has_opted_out(&candidate.config)) {
            let key = (namespace.clone(), candidate.image.digest());
            let mut pulls = self.pulls.lock();
            if !pulls.contains_key(&key) {
                pulls.insert(key.clone(), layers_from(candidate, chain_id));
                let watcher = Watcher {
                    pulls: self.pulls.clone(),
                    key,
                    store: store.clone(),
                    content_root: content_root.clone(),
                    output: root.dir(Dir::Snapshots),
                };
                tokio::spawn(watcher.run());
            }
        }
    }

    /// The unpacker that has begun on a layer. None begins on it from now on.
    pub fn take(&self, namespace: &str, chain_id: Digest) -> Option<Early> {
        let mut pulls = self.pulls.lock();
        let layers = pulls.iter_mut().filter(|((own, _), _)| own == namespace).flat_map(|(_, layers)| layers);
        let mut found = None;
        for layer in layers.filter(|layer| layer.chain_id == chain_id) {
            if let State::Unpacking(unpacker) = std::mem::replace(&mut layer.state, State::Passed) {
                found = Some(Early { unpacker: *unpacker, diff_id: layer.diff_id });
            }
        }
        found
    }
}

/// The content store's directory, and the pulls that have this layer.
async fn discover(containerd: &Containerd, chain_id: Digest) -> Result<(PathBuf, Vec<Candidate>)> {
    anyhow::ensure!(containerd.has_our_differ().await?, "containerd does not have Lazuli's differ");
    let known = KnownLayers::default();
    let (root, candidates) =
        tokio::join!(containerd.content_root(), discover::candidates(containerd, chain_id, &known));
    Ok((root.context("containerd does not say where its layers are")?, candidates?))
}

/// An image's layers from the one with the chain ID `first` upwards.
fn layers_from(candidate: &Candidate, first: Digest) -> Vec<Layer> {
    let chain_ids = candidate.config.chain_ids();
    let blobs = candidate.image.layers(chain_ids.len());
    let layers = chain_ids.into_iter().zip(blobs).enumerate().map(|(depth, (chain_id, blob))| Layer {
        chain_id,
        diff_id: candidate.config.diff_ids()[depth],
        blob: blob.digest,
        job: Job { size: blob.size, depth: Some(depth) },
        state: if request::compressed(&blob.media_type).is_some() { State::Awaited } else { State::Passed },
    });
    layers.skip_while(|layer| layer.chain_id != first).collect()
}

/// The task that follows one pull.
struct Watcher {
    pulls: Arc<Mutex<HashMap<PullKey, Vec<Layer>>>>,
    key: PullKey,
    store: Arc<Store>,
    content_root: PathBuf,
    output: PathBuf,
}

/// What one look at a pull has found.
struct Look {
    /// The bytes of its layers that containerd has.
    arrived: u64,
    is_extracting: bool,
    has_awaited: bool,
    is_done: bool,
}

impl Watcher {
    async fn run(self) {
        let this = Arc::new(self);
        let (mut arrived, mut last_arrival, mut last_snapshot) = (0, Instant::now(), Instant::now());
        loop {
            let watcher = this.clone();
            let Ok(look) = blocking(move || Ok(watcher.look())).await else { break };
            if std::mem::replace(&mut arrived, look.arrived) != look.arrived {
                last_arrival = Instant::now();
            }
            if look.is_extracting {
                last_snapshot = Instant::now();
            }
            if look.is_done || last_snapshot.elapsed() > GRACE || last_arrival.elapsed() > STALL {
                break;
            }
            let is_busy = look.has_awaited && last_arrival.elapsed() < GRACE;
            tokio::time::sleep(if is_busy { BUSY_POLL } else { IDLE_POLL }).await;
        }
        let left = this.pulls.lock().remove(&this.key);
        // Closing a large file that has no name frees its blocks, which takes a while.
        tokio::task::spawn_blocking(move || drop(left));
    }

    /// Starts unpackers on the layers that have begun to arrive, as far as there is room. It blocks.
    fn look(&self) -> Look {
        let namespace = &self.key.0;
        let mut snapshots = self.store.all();
        snapshots.retain(|snapshot| snapshot.namespace == *namespace);
        let layers = self
            .with_layers(|layers| Vec::from_iter(layers.iter().map(|layer| (layer.chain_id, layer.blob, layer.job))));
        let is_ours = |chain_id: Digest| layers.iter().any(|(own, ..)| *own == chain_id);
        let mut is_bypassed = false;
        for snapshot in &snapshots {
            if let Some(chain_id) = snapshot.client_name().parse().ok().filter(|&chain_id| is_ours(chain_id)) {
                // A client that has unpacked one layer without asking us will do the same with the others.
                is_bypassed |= self.pass(chain_id) && !snapshot.is_erofs();
            }
        }

        let arrivals = Arrivals::list(&self.content_root, namespace);
        let mut arriving = Vec::from_iter(
            layers.iter().filter_map(|&(chain_id, blob, job)| Some((chain_id, job, arrivals.find(blob)?))),
        );
        // The pull ends with its slowest layer, and one layer has one core.
        arriving.sort_by_key(|(_, job, _)| Reverse(job.size));
        for (chain_id, job, (path, _)) in &arriving {
            self.start(*chain_id, *job, path);
        }
        Look {
            arrived: arriving.iter().map(|(.., (_, len))| len).sum(),
            is_extracting: snapshots.iter().filter_map(|snapshot| claim::extracted_layer(snapshot)).any(is_ours),
            has_awaited: self.with_layers(|layers| layers.iter().any(|layer| matches!(layer.state, State::Awaited))),
            is_done: is_bypassed
                || self.with_layers(|layers| layers.iter().all(|layer| matches!(layer.state, State::Passed))),
        }
    }

    /// Gives up on a layer that has a snapshot. Returns whether no Apply had come for it.
    fn pass(&self, chain_id: Digest) -> bool {
        let earlier = self.with_layers(|layers| {
            let layer = layers.iter_mut().find(|layer| layer.chain_id == chain_id)?;
            Some(std::mem::replace(&mut layer.state, State::Passed))
        });
        matches!(earlier, Some(State::Awaited | State::Unpacking(_)))
    }

    fn start(&self, chain_id: Digest, job: Job, source: &Path) {
        if !self.may_start(chain_id) {
            return;
        }
        // A download that has just ended is found under its new name at the next look.
        let Ok(source) = File::open(source) else { return };
        let started = Unpacker::start(job, source, &self.output);
        self.with_layers(|layers| {
            let mut awaited = layers.iter_mut().filter(|layer| matches!(layer.state, State::Awaited));
            if let Some(layer) = awaited.find(|layer| layer.chain_id == chain_id) {
                layer.state = started.map_or(State::Passed, |unpacker| State::Unpacking(unpacker.into()));
            }
        });
    }

    fn may_start(&self, chain_id: Digest) -> bool {
        let mut pulls = self.pulls.lock();
        let is_awaited = |layer: &Layer| layer.chain_id == chain_id && matches!(layer.state, State::Awaited);
        if !pulls.get(&self.key).is_some_and(|layers| layers.iter().any(is_awaited)) {
            return false;
        }
        let (mut own, mut running, mut kept) = (0, 0, 0);
        for (key, layers) in pulls.iter_mut() {
            for layer in layers.iter_mut().filter(|layer| matches!(layer.state, State::Unpacking(_))) {
                // Another image that is being pulled has the same layer, and only one Apply will come for it.
                if key.0 == self.key.0 && layer.chain_id == chain_id {
                    return false;
                }
                let is_running = usize::from(layer.is_running());
                own += if *key == self.key { is_running } else { 0 };
                running += is_running;
                kept += 1;
            }
        }
        own < RUNNING_PER_PULL && running < RUNNING && kept < KEPT
    }

    fn with_layers<T>(&self, use_them: impl FnOnce(&mut [Layer]) -> T) -> T {
        use_them(self.pulls.lock().get_mut(&self.key).map_or(&mut [], Vec::as_mut_slice))
    }
}
