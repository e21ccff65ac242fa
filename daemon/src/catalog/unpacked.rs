//! The layers that the daemon has unpacked itself.
//!
//! Such a layer belongs to its snapshot, and lies in that one's directory. It is no part of the cache, so nothing culls
//! it, and no read of it needs the daemon. The catalog lists these layers only so that their files can be reused.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use erofs_blob::Hash;
use parking_lot::Mutex;

/// The files of one unpacked layer.
#[derive(Clone)]
pub struct UnpackedLayer {
    /// A random value that stands in for a data key.
    pub key: Hash,
    pub pages: u32,
    /// The contents of its files, laid out as a data blob.
    pub data: PathBuf,
    /// Its EROFS image.
    pub metadata: PathBuf,
    /// Its files by their hashes, as in `file_lists`.
    pub file_list: PathBuf,
    /// A hard link to the layer in containerd's content store. It exists until `data` is known to be on disk.
    pub source: PathBuf,
}

impl UnpackedLayer {
    pub fn new(directory: &Path, key: Hash, pages: u32) -> Self {
        let [data, metadata, file_list, source] =
            ["data", "erofs", "files", "source"].map(|kind| directory.join("layer").with_extension(kind));
        Self { key, pages, data, metadata, file_list, source }
    }
}

/// By the ids of their snapshots.
#[derive(Default)]
pub struct UnpackedLayers(Mutex<BTreeMap<u64, UnpackedLayer>>);

impl UnpackedLayers {
    pub fn add(&self, snapshot: u64, layer: UnpackedLayer) {
        self.0.lock().insert(snapshot, layer);
    }

    pub fn remove(&self, snapshot: u64) {
        self.0.lock().remove(&snapshot);
    }

    /// The newest comes first.
    pub fn all(&self) -> Vec<UnpackedLayer> {
        self.0.lock().values().rev().cloned().collect()
    }
}
