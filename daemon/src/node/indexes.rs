//! Getting the indexes of one image's layers, from the disk or the registry, and validating them.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use erofs_blob::{DecodedSize, Hash, LayerIndex, Tree, limits};
use futures_util::{StreamExt, TryStreamExt, stream};
use lazuli_registry::artifact::{Artifact, LayerBlobs};
use lazuli_registry::manifest::Descriptor;
use lazuli_registry::{Digest, Remote};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::budget::Budget;
use crate::catalog::{Catalog, JustChecked, Layer, LayerFiles};
use crate::fill::{Links, download_bundle, download_index};
use crate::metrics::{Cause, Metrics};
use crate::task::blocking;
use crate::timers::SpeedUp;

const PARALLEL_LAYERS: usize = 32;
/// How many bytes of one image's indexes are downloaded, or wait to be decoded, at a time.
const DOWNLOAD_BYTES: u32 = 64 << 20;
/// The trees of an image with more metadata, which is that of about 200,000 files, are not kept. They only serve to
/// guess what a start reads.
const KEPT_METADATA: u64 = 16 << 20;
/// A node that lacks fewer of a bundle's indexes, as after an update of the top layers, fetches them one by one.
const LEAST_FROM_BUNDLE: usize = 5;

pub struct Indexes<'a> {
    pub catalog: &'a Arc<Catalog>,
    pub links: &'a Links,
    pub metrics: &'a Metrics,
    pub remote: &'a Remote,
    pub artifact: &'a Artifact,
}

/// What a bundle has yielded, by digest.
type Unbundled = OnceCell<HashMap<Digest, Bytes>>;

/// A layer whose index is valid and stored.
pub struct Indexed {
    pub layer: Layer,
    pub checked: Arc<JustChecked>,
    /// `None` if the image has too many files to hold all its trees.
    pub tree: Option<Tree>,
}

/// What the layers of one image share while they are fetched and decoded.
struct Shared {
    unbundled: Unbundled,
    downloads: Budget,
    /// Keeps one image from queueing all its layers for the node's budget, ahead of other images.
    decoding: Budget,
    total: Mutex<DecodedSize>,
}

impl Shared {
    /// Counts a layer, unless that takes the image over a limit. Tells whether its tree may be kept.
    fn count(&self, size: DecodedSize) -> Result<bool> {
        let mut total = self.total.lock();
        total.table += size.table;
        total.metadata += size.metadata;
        limits::IMAGE_TABLES.check(total.table)?;
        limits::IMAGE_INDEXES.check(total.total())?;
        Ok(total.metadata <= KEPT_METADATA)
    }
}

impl Default for Shared {
    fn default() -> Self {
        Self {
            unbundled: Unbundled::new(),
            downloads: Budget::new(DOWNLOAD_BYTES),
            decoding: Budget::for_decoding(),
            total: Mutex::default(),
        }
    }
}

impl Indexes<'_> {
    /// Stores the index of each layer, which has the size in `sizes`. Large ones are decoded one at a time.
    pub async fn get(&self, sizes: Vec<u64>) -> Result<Vec<Indexed>> {
        let shared = Shared::default();
        let layers = self.artifact.layers.iter().zip(sizes).map(|(blobs, size)| self.layer(blobs, size, &shared));
        stream::iter(Vec::from_iter(layers)).buffered(PARALLEL_LAYERS).try_collect().await
    }

    async fn layer(&self, blobs: &LayerBlobs, size: u64, shared: &Shared) -> Result<Indexed> {
        let _download = shared.downloads.reserve(blobs.index.size).await?;
        let index = self.blob(&blobs.index, &shared.unbundled).await?;
        let decode = async {
            let decoded = LayerIndex::decoded_size(&index)?;
            let keeps_tree = shared.count(decoded)?;
            let _turn = shared.decoding.reserve(decoded.total()).await?;
            let memory = self.catalog.decoding.reserve(decoded.total()).await?;
            let (catalog, blobs) = (self.catalog.clone(), blobs.clone());
            blocking(move || {
                let mut indexed = check_and_store(&catalog, blobs, size, index)?;
                if !keeps_tree {
                    indexed.tree = None;
                    // The next layer may be decoded on a thread that allocates from another arena.
                    crate::sys::trim_memory();
                }
                drop(memory);
                Ok(indexed)
            })
            .await
        };
        decode.await.with_context(|| format!("cannot use the index of layer {}", blobs.layer))
    }

    async fn blob(&self, blob: &Descriptor, unbundled: &Unbundled) -> Result<Bytes> {
        let (catalog, digest) = (self.catalog.clone(), blob.digest);
        if let Ok(stored) = blocking(move || catalog.index(digest)).await {
            return Ok(stored.into());
        }
        if self.artifact.bundled().any(|bundled| bundled.digest == digest)
            && let Some(bytes) =
                unbundled.get_or_init(async || self.unbundle().await.unwrap_or_default()).await.get(&digest)
        {
            return Ok(bytes.clone());
        }
        let total = self.artifact.layers.iter().map(|blobs| blobs.index.size).fold(0, u64::saturating_add);
        let fetched = download_index(self.remote, blob, total, self.links.to(self.remote.repository())).await?;
        self.metrics.count_fetched(Cause::Index, fetched.len());
        Ok(fetched)
    }

    /// A bundle only saves requests, so one that is gone or wrong is no obstacle.
    async fn unbundle(&self) -> Option<HashMap<Digest, Bytes>> {
        let missing = || self.artifact.bundled().filter(|index| !self.catalog.has_index(index.digest)).count();
        let bundle = self.artifact.bundle().filter(|_| missing() >= LEAST_FROM_BUNDLE && SpeedUp::Bundle.is_on())?;
        let once = self.remote.with_retry_timeout(std::time::Duration::ZERO);
        let mut bytes = download_bundle(&once, &bundle, self.links.to(once.repository())).await.ok()?;
        self.metrics.count_fetched(Cause::Index, bytes.len());
        let take = |index: &Descriptor| {
            let own = bytes.split_to(usize::try_from(index.size).ok().filter(|&size| size <= bytes.len())?);
            Some((Digest::of(&own), own))
        };
        self.artifact.bundled().map(take).collect()
    }
}

/// It blocks.
fn check_and_store(catalog: &Catalog, mut blobs: LayerBlobs, size: u64, index: Bytes) -> Result<Indexed> {
    // These are about one image, and the layer's record may come to be part of another's.
    blobs.index.annotations.clear();
    let parsed = LayerIndex::decode(&index)?;
    let mut metadata = parsed.metadata()?;
    let LayerIndex { table, tree } = parsed;
    ensure!(table.layer().digest.0 == blobs.layer.0 && table.layer().size == size, "it describes another layer");
    ensure!(table.windows_size() == blobs.windows.as_ref().map_or(0, |blob| blob.size), "its windows are missing");

    let metadata_key = Hash::metadata_key(&metadata);
    erofs_blob::set_uuid(&mut metadata, metadata_key);
    let diff_id = Digest(table.layer().diff_id.0);
    let layer = Layer { blobs, size, diff_id, metadata_key, data_key: table.data_key(), pages: table.pages() };
    let checked = catalog.add_layer(&layer, LayerFiles { index, table: table.into(), metadata })?;
    Ok(Indexed { layer, checked, tree: Some(tree) })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What becomes of each of an image's layers, which all have these sizes in MiB.
    fn outcomes(layers: usize, table: u64, metadata: u64) -> Vec<Result<bool, String>> {
        let (shared, mut size) = (Shared::default(), DecodedSize::default());
        size.table = table << 20;
        size.metadata = metadata << 20;
        (0..layers).map(|_| shared.count(size).map_err(|error| error.to_string())).collect()
    }

    #[test]
    fn the_sum_of_an_image_s_layers_is_bounded() {
        assert_eq!(outcomes(3, 1, 7), [Ok(true), Ok(true), Ok(false)]);
        assert!(outcomes(3, 100, 1)[2].as_ref().unwrap_err().contains("table size per image"));
        assert!(outcomes(5, 1, 500)[4].as_ref().unwrap_err().contains("index size per image"));
    }
}
