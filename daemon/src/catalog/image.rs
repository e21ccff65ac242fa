//! The record of one image: where it is, and which blobs make it up.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use erofs_blob::pack::Run;
use erofs_blob::{Hash, byte_offset};
use lazuli_registry::artifact::LayerBlobs;
use lazuli_registry::manifest::Descriptor;
use lazuli_registry::{Digest, Repository};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::locations::Location;

/// An image that the node knows. Having one of these keeps nothing: for that, see `Catalog::own`.
pub struct Image {
    pub id: Hash,
    pub identity: Identity,
    pub notes: Mutex<Notes>,
    /// The files of its C runtime, if this process has resolved it.
    pub runtime: OnceLock<Vec<Run>>,
    /// The files that its index says its entry point reads, if this process has resolved it.
    pub start_files: Mutex<Vec<Run>>,
    /// The serial number of its latest owner, which may have gone again.
    pub(super) last_owner: Mutex<Option<u64>>,
}

/// What never changes about an image. A moved tag or a new index makes another record.
#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    pub repository: Repository,
    pub index_repository: Repository,
    pub manifest: Digest,
    pub layers: Vec<Layer>,
    #[serde(default)]
    pub layer_set: LayerSet,
}

/// Whose layers a record lists. containerd reuses a snapshot for every image with the same diff IDs, so a pulled image
/// may run on blobs that another image's index describes. It then has a record of those, beside any of its own.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LayerSet {
    /// Those of the image's own index.
    #[default]
    Own,
    /// Those of its snapshots, which are all lazy.
    Snapshots,
    /// Those of its lazy snapshots. containerd has unpacked the others, so these cannot be mounted as an image.
    SomeSnapshots,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Layer {
    #[serde(flatten)]
    pub blobs: LayerBlobs,
    pub size: u64,
    pub diff_id: Digest,
    pub metadata_key: Hash,
    pub data_key: Hash,
    pub pages: u32,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Notes {
    /// The references that last resolved to it.
    pub names: BTreeSet<String>,
    /// The names that `mount` or `prefetch` was called with. Any other name came from containerd, which may drop it.
    #[serde(default)]
    pub asked_names: BTreeSet<String>,
    pub pinned: bool,
    pub pack: Option<Descriptor>,
    /// The pack whose pages are all in the cache.
    pub loaded_pack: Option<Digest>,
    /// How many pages each data blob had once that pack had landed. They were not synced yet, so a daemon that finds
    /// fewer at its start knows that some are lost.
    #[serde(default)]
    pub pages_with_pack: BTreeMap<Hash, u32>,
    /// It is here for containerd, so its blobs go once no snapshot uses them.
    #[serde(default)]
    pub pulled: bool,
    /// It was pulled with a secret, which a reboot loses. So it is finished in the background, and not culled.
    #[serde(default)]
    pub needs_secret: bool,
    /// The published hashes of its layers' files, by data key. An index may gain them later.
    #[serde(default)]
    pub file_hashes: BTreeMap<Hash, Descriptor>,
}

impl Layer {
    /// Where the layer is, if its image is in `repository`.
    pub fn location(&self, repository: &Repository) -> Location {
        Location { repository: repository.clone(), digest: self.blobs.layer, size: self.size }
    }
}

impl Identity {
    pub fn id(&self) -> Hash {
        let indexes: String = self.layers.iter().map(|layer| layer.blobs.index.digest.hex()).collect();
        let set = ["", " snapshots", " some snapshots"][self.layer_set as usize];
        Hash::of(format!("{} {} {} {indexes}{set}", self.repository, self.index_repository, self.manifest).as_bytes())
    }
}

impl Image {
    pub fn new(id: Hash, identity: Identity, notes: Notes) -> Self {
        Self {
            id,
            identity,
            notes: notes.into(),
            runtime: OnceLock::new(),
            start_files: Mutex::default(),
            last_owner: Mutex::default(),
        }
    }

    /// The layers that have a data blob, each blob once.
    pub fn data_layers(&self) -> impl Iterator<Item = &Layer> {
        let mut seen = BTreeSet::new();
        self.identity.layers.iter().filter(move |layer| layer.pages > 0 && seen.insert(layer.data_key))
    }

    /// The layers that its repository is known to have, under the digests that the record gives.
    pub fn published_layers(&self) -> impl Iterator<Item = &Layer> {
        self.identity.layers.iter().filter(|_| self.identity.layer_set == LayerSet::Own)
    }

    pub fn is_mountable(&self) -> bool {
        self.identity.layer_set != LayerSet::SomeSnapshots
    }

    pub fn is_pinned(&self) -> bool {
        self.notes.lock().pinned
    }

    /// The size of its data blobs.
    pub fn size(&self) -> u64 {
        self.data_layers().map(|layer| byte_offset(layer.pages)).sum()
    }

    /// What to call it in messages.
    pub fn name(&self) -> String {
        let by_digest = || self.identity.repository.at(self.identity.manifest).to_string();
        self.notes.lock().names.first().cloned().unwrap_or_else(by_digest)
    }

    pub fn has_layer(&self, digest: Digest) -> bool {
        self.identity.layers.iter().any(|layer| layer.blobs.layer == digest)
    }

    /// The positions of all its layers.
    pub fn positions(&self) -> std::ops::Range<usize> {
        0..self.identity.layers.len()
    }

    /// The metadata key and the data key of each layer at these positions.
    pub fn blobs(&self, positions: impl IntoIterator<Item = usize>) -> Vec<Hash> {
        let layers = positions.into_iter().filter_map(|position| self.identity.layers.get(position));
        layers.flat_map(|layer| [layer.metadata_key, layer.data_key]).collect()
    }

    /// Whether it has gained an owner since the table's next serial number was `serial`.
    pub fn was_owned_since(&self, serial: u64) -> bool {
        *self.last_owner.lock() >= Some(serial)
    }

    /// Whether one of its blobs has this key.
    pub fn has(&self, key: Hash) -> bool {
        self.identity.layers.iter().any(|layer| layer.data_key == key || layer.metadata_key == key)
    }
}
