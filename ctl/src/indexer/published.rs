//! An index as the registry has it, parsed.

use std::sync::Arc;

use anyhow::Result;
use erofs_blob::pack::Tables;
use erofs_blob::{FileHashes, FilePage, Hash, LayerIndex, Stack, Table, limits};
use futures_util::{StreamExt, TryStreamExt, stream};
use lazuli_registry::Remote;
use lazuli_registry::artifact::{LayerBlobs, attached};
use tokio::task::block_in_place;

const PARALLEL_LAYERS: usize = 8;

pub struct Published {
    pub stack: Stack,
    pub layers: Vec<DataBlob>,
}

/// The contents of one layer's files.
pub struct DataBlob {
    pub key: Hash,
    pub table: Arc<Table>,
    pub hashes: Option<FileHashes>,
}

impl DataBlob {
    pub fn page(&self, page: u32) -> Option<FilePage> {
        Some(self.hashes.as_ref()?.page(&self.table, page))
    }
}

impl Published {
    pub async fn download(remote: &Remote, layers: &[LayerBlobs]) -> Result<Self> {
        let layer = async |blobs: &LayerBlobs| {
            let bytes = remote.blob(&blobs.index, limits::INDEX.max).await?;
            let LayerIndex { table, tree } = block_in_place(|| LayerIndex::decode(&bytes))?;
            // They are only hints.
            let hashes = async {
                FileHashes::decode(&remote.blob(&attached(&blobs.index)?, limits::INDEX.max).await.ok()?, &table).ok()
            };
            let hashes = hashes.await;
            anyhow::Ok((tree, DataBlob { key: table.data_key(), table: table.into(), hashes }))
        };
        let (trees, layers) = stream::iter(layers).map(layer).buffered(PARALLEL_LAYERS).try_collect().await?;
        Ok(Self { stack: Stack(trees), layers })
    }

    pub fn tables(&self) -> Tables {
        self.layers.iter().map(|layer| (layer.key, layer.table.clone())).collect()
    }

    /// The position of the topmost layer with this data blob.
    pub fn position(&self, key: Hash) -> Option<usize> {
        self.layers.iter().rposition(|layer| layer.key == key)
    }
}
