//! What completing images has shown of their indexes: which are true, and which must never be used again.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use lazuli_registry::Digest;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tonic::Status;

use super::store::{Lazy, Snapshot, Store};
use crate::catalog::Layer;
use crate::fill::Blobs;
use crate::node::Completeness;
use crate::root::{self, Durability, Root};

const FILE: &str = "refuted.json";

pub struct Proofs {
    store: Arc<Store>,
    blobs: Arc<Blobs>,
    file: PathBuf,
    /// Chain IDs, each with the digest of a layer index that is false for it.
    refuted: Mutex<BTreeSet<(Digest, Digest)>>,
    mismatches: Counter,
}

impl Proofs {
    pub fn load(root: &Root, store: Arc<Store>, blobs: Arc<Blobs>, mismatches: Counter) -> Self {
        let file = root.file(FILE);
        let refuted = file.exists().then(|| root::read_json(&file)).transpose().unwrap_or_else(|error| {
            tracing::error!(error = format!("{error:#}"), "the list of false indexes is lost");
            None
        });
        Self { store, blobs, file, refuted: Mutex::new(refuted.unwrap_or_default()), mismatches }
    }

    pub fn refutes(&self, chain_id: Digest, layer: &Layer) -> bool {
        self.refuted.lock().contains(&(chain_id, layer.blobs.index.digest))
    }

    pub fn is_refuted(&self, snapshot: &Snapshot) -> bool {
        key(snapshot).is_some_and(|key| self.refuted.lock().contains(&key))
    }

    /// Refuses new snapshots on top of these if one of them is false.
    pub fn check(&self, parents: &[Arc<Snapshot>]) -> Result<(), Status> {
        let Some(refuted) = parents.iter().find(|parent| self.is_refuted(parent)) else { return Ok(()) };
        Err(Status::failed_precondition(format!(
            "the layer {} does not match the index that it was loaded by, so its files cannot be trusted; hint: remove the \
             images that `lazuli ls` marks, and pull them again",
            refuted.client_name()
        )))
    }

    /// Whether a snapshot needs nothing more from its real layer. It blocks.
    pub fn is_settled(&self, snapshot: &Snapshot) -> bool {
        self.is_refuted(snapshot) || snapshot.lazy.as_ref().is_none_or(|lazy| lazy.proved && self.is_cached(lazy))
    }

    fn is_cached(&self, lazy: &Lazy) -> bool {
        let is_whole = |layer: &Layer| self.blobs.cached_pages(layer.data_key, layer.pages) == layer.pages;
        lazy.layer().is_some_and(|(_, layer)| layer.pages == 0 || is_whole(layer))
    }

    /// `chain` is an image's snapshots, and `is_stored` whether the content store has its layers. It blocks.
    pub fn completeness(&self, is_stored: bool, chain: &[Arc<Snapshot>]) -> Completeness {
        let mut lazy = chain.iter().filter_map(|snapshot| snapshot.lazy.as_ref());
        if self.check(chain).is_err() {
            Completeness::Refuted
        } else if !is_stored || !lazy.clone().all(|lazy| lazy.proved) {
            Completeness::Incomplete
        } else if lazy.all(|lazy| self.is_cached(lazy)) {
            Completeness::Complete
        } else {
            Completeness::Uncached
        }
    }

    /// From now on its blob is not culled, as an ordinary snapshot's files are not. It blocks.
    pub fn note_proved(&self, snapshot: &Snapshot) -> Result<()> {
        self.store.update(&snapshot.name, |snapshot| {
            snapshot.lazy.iter_mut().for_each(|lazy| lazy.proved = true);
            Ok(())
        })?;
        Ok(())
    }

    /// It blocks.
    pub fn note_refuted(&self, snapshot: &Snapshot, reason: &str) -> Result<()> {
        let owner = snapshot.lazy.as_ref().and_then(Lazy::layer).map(|(image, _)| image);
        tracing::error!(
            chain_id = snapshot.client_name(),
            image = owner.map(|image| image.name()),
            index_repository = owner.map(|image| image.identity.index_repository.to_string()),
            reason,
            "AN INDEX DOES NOT MATCH ITS LAYER; containers on it may have seen false files, and no new one will start"
        );
        self.mismatches.inc();
        let mut refuted = self.refuted.lock();
        refuted.extend(key(snapshot));
        root::write_json(&self.file, &*refuted, Durability::PowerLoss)
    }
}

fn key(snapshot: &Snapshot) -> Option<(Digest, Digest)> {
    Some((snapshot.client_name().parse().ok()?, snapshot.lazy.as_ref()?.layer()?.1.blobs.index.digest))
}
