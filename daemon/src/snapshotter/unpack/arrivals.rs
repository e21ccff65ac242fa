//! Finding the file of a layer in containerd's content store, while it arrives or afterwards.
//!
//! containerd's API reads only finished blobs. Its store keeps a download in `ingest/*/data`, beside a file `ref` with the
//! download's name, and then renames it. If that layout ever changes, layers are only unpacked later.

use std::path::{Path, PathBuf};

use lazuli_registry::Digest;

pub fn blob_path(root: &Path, layer: Digest) -> PathBuf {
    root.join("blobs/sha256").join(layer.hex())
}

/// The content store at one moment.
pub struct Arrivals<'a> {
    root: &'a Path,
    /// The name and the file of each download.
    ingests: Vec<(String, PathBuf)>,
}

impl<'a> Arrivals<'a> {
    /// Lists the downloads of one namespace. It blocks.
    pub fn list(root: &'a Path, namespace: &str) -> Self {
        let directories = root.join("ingest").read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        let named =
            directories.filter_map(|path| Some((std::fs::read_to_string(path.join("ref")).ok()?, path.join("data"))));
        Self { root, ingests: named.filter(|(name, _)| name.split('/').next() == Some(namespace)).collect() }
    }

    /// The file that has the most of a layer, and its length, unless nothing has arrived. It blocks.
    pub fn find(&self, layer: Digest) -> Option<(PathBuf, u64)> {
        let hex = layer.hex();
        let ingests = self.ingests.iter().filter(|(name, _)| name.ends_with(&hex)).map(|(_, path)| path.clone());
        let files =
            ingests.chain([blob_path(self.root, layer)]).filter_map(|path| Some((path.metadata().ok()?.len(), path)));
        // Of two with one length, this takes the last.
        files.max_by_key(|(len, _)| *len).filter(|(len, _)| *len > 0).map(|(len, path)| (path, len))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_layer_is_found_from_its_first_byte_on_and_a_finished_one_is_preferred() {
        let (root, layer) = (tempfile::tempdir().unwrap(), Digest([7; 32]));
        let write = |name: &str, text: &str| {
            let path = root.path().join(name);
            std::fs::create_dir_all(path.with_file_name("")).unwrap();
            std::fs::write(&path, text).unwrap();
            path
        };
        let find = || Arrivals::list(root.path(), "ours").find(layer);
        write("ingest/a/ref", &format!("other/1/layer-{layer}"));
        write("ingest/a/data", "abc");
        write("ingest/b/ref", &format!("ours/2/layer-{layer}"));
        write("ingest/b/data", "");
        assert_eq!(find(), None);
        let download = write("ingest/b/data", "ab");
        assert_eq!(find(), Some((download, 2)));
        let blob = write(&format!("blobs/sha256/{}", layer.hex()), "ab");
        assert_eq!(find(), Some((blob, 2)));
    }
}
