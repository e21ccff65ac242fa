//! The layers that lie in containerd's content store.
//!
//! Its files are read directly. That is quick to ask before every fetch, needs no event from containerd, and works while
//! containerd is down. Their pages are checked like any others, so it does not matter who put a file there, nor in which
//! namespace.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use lazuli_registry::Digest;
use parking_lot::Mutex;

/// Any image can claim a diff ID for a layer of its own, so only this many are looked for.
const MAX_PER_LAYER: usize = 8;

#[derive(Default)]
pub struct StoredLayers {
    /// The store's directory of blobs, once containerd has told us.
    directory: Mutex<Option<PathBuf>>,
    /// For each diff ID, the digests under which containerd's images have that layer.
    digests: Mutex<HashMap<Digest, Vec<Digest>>>,
}

impl StoredLayers {
    /// `root` is that of containerd's content plugin.
    pub fn set_root(&self, root: &Path) {
        *self.directory.lock() = Some(root.join("blobs/sha256"));
    }

    /// Replaces what is known of containerd's images. Each pair is a diff ID and a layer's digest.
    pub fn set_layers(&self, layers: impl IntoIterator<Item = (Digest, Digest)>) {
        let mut by_diff_id = HashMap::<_, Vec<_>>::new();
        for (diff_id, digest) in layers {
            let known = by_diff_id.entry(diff_id).or_default();
            if known.len() < MAX_PER_LAYER && !known.contains(&digest) {
                known.push(digest);
            }
        }
        *self.digests.lock() = by_diff_id;
    }

    /// The files that may hold the layer with this diff ID, best first. Its index describes it under `digest`.
    pub fn files(&self, diff_id: Digest, digest: Digest) -> Vec<PathBuf> {
        let Some(directory) = self.directory.lock().clone() else { return Vec::new() };
        // A blob whose digest is the diff ID is the plain tar, which is the quickest to read.
        let mut digests = vec![diff_id, digest];
        digests.extend(self.digests.lock().get(&diff_id).into_iter().flatten());
        let paths = crate::unique::without_repeats(digests.into_iter().map(|own| (own, directory.join(own.hex()))));
        paths.into_iter().filter(|path| path.is_file()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_files_that_exist_are_offered_and_those_of_other_images_last() {
        let [diff_id, indexed, other, absent, unrelated] = [1, 2, 3, 4, 5].map(|byte| Digest([byte; 32]));
        let root = tempfile::tempdir().unwrap();
        let stored = StoredLayers::default();
        let path = |digest: Digest| root.path().join("blobs/sha256").join(digest.hex());
        std::fs::create_dir_all(root.path().join("blobs/sha256")).unwrap();
        [indexed, other, unrelated].into_iter().for_each(|digest| std::fs::write(path(digest), "").unwrap());
        stored.set_layers([(diff_id, other), (diff_id, absent), (diff_id, indexed), (unrelated, unrelated)]);
        assert!(stored.files(diff_id, indexed).is_empty());
        stored.set_root(root.path());
        assert_eq!(stored.files(diff_id, indexed), [path(indexed), path(other)]);
    }
}
