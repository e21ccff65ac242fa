//! Getting the indexes of one image's layers, from the disk or the registry, and validating them.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use erofs_blob::{Hash, LayerIndex, Tree};
use futures_util::{StreamExt, TryStreamExt, stream};
use lazuli_registry::artifact::{Artifact, LayerBlobs};
use lazuli_registry::manifest::Descriptor;
use lazuli_registry::{Digest, Remote};
use tokio::sync::OnceCell;

use crate::catalog::{Catalog, Layer, LayerFiles};
use crate::fill::{Links, download_bundle, download_index};
use crate::metrics::{Cause, Metrics};
use crate::task::blocking;

const PARALLEL_LAYERS: usize = 32;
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

impl Indexes<'_> {
    /// For each layer, which has the size in `sizes`, its record, its files and its tree.
    pub async fn get(&self, sizes: Vec<u64>) -> Result<(Vec<Layer>, Vec<LayerFiles>, Vec<Tree>)> {
        let unbundled = Unbundled::new();
        let layers = Vec::from_iter(
            self.artifact.layers.iter().zip(sizes).map(|(blobs, size)| self.layer(blobs, size, &unbundled)),
        );
        stream::iter(layers).buffered(PARALLEL_LAYERS).try_collect().await
    }

    async fn layer(&self, blobs: &LayerBlobs, size: u64, unbundled: &Unbundled) -> Result<(Layer, LayerFiles, Tree)> {
        let index = self.blob(&blobs.index, unbundled).await?;
        let (digest, mut blobs) = (blobs.layer, blobs.clone());
        // These are about one image, and the layer's record may come to be part of another's.
        blobs.index.annotations.clear();
        let checked = blocking(move || {
            let parsed = LayerIndex::decode(&index)?;
            let (table, mut metadata) = (&parsed.table, parsed.metadata()?);
            ensure!((table.layer().digest.0, table.layer().size) == (digest.0, size), "it describes another layer");
            ensure!(
                table.windows_size() == blobs.windows.as_ref().map_or(0, |blob| blob.size),
                "its windows are missing"
            );
            let (diff_id, metadata_key) = (Digest(table.layer().diff_id.0), Hash::metadata_key(&metadata));
            erofs_blob::set_uuid(&mut metadata, metadata_key);
            let layer = Layer { blobs, size, diff_id, metadata_key, data_key: table.data_key(), pages: table.pages() };
            Ok((layer, LayerFiles { index, table: parsed.table.into(), metadata }, parsed.tree))
        });
        checked.await.with_context(|| format!("cannot use the index of layer {digest}"))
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
        let bundle = self.artifact.bundle().filter(|_| missing() >= LEAST_FROM_BUNDLE)?;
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
