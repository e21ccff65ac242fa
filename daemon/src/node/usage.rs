//! How much of the cache the blobs and the images take.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use anyhow::Result;
use erofs_blob::{Hash, byte_offset};

use crate::catalog::{Catalog, Image};
use crate::fill::Blobs;
use crate::metrics::Metrics;
use crate::space::Space;

/// All its methods block.
pub struct Usage {
    pub catalog: Arc<Catalog>,
    pub blobs: Arc<Blobs>,
    pub space: Arc<Space>,
    pub metrics: Arc<Metrics>,
}

impl Usage {
    /// The disk space that each cached blob takes. This also brings [`Space`] and the metrics up to date.
    pub fn measure(&self) -> Result<BTreeMap<Hash, u64>> {
        let mut sizes = BTreeMap::new();
        for (key, bytes) in self.blobs.list()? {
            *sizes.entry(key).or_default() += bytes;
        }
        let used = sizes.values().sum();
        self.space.measured(used, self.missing_bytes(&self.catalog.select(Image::is_pinned)));
        self.metrics.cache_bytes.set(used.try_into()?);
        Ok(sizes)
    }

    /// The bytes of an image's data blobs that are cached.
    pub fn cached_bytes(&self, image: &Image) -> u64 {
        image.data_layers().map(|layer| byte_offset(self.blobs.cached_pages(layer.data_key, layer.pages))).sum()
    }

    /// The bytes that these images have yet to fetch. A blob that they share counts once.
    pub fn missing_bytes(&self, images: &[Arc<Image>]) -> u64 {
        let layers = images.iter().flat_map(|image| image.data_layers());
        let blobs: HashSet<_> = layers.map(|layer| (layer.data_key, layer.pages)).collect();
        blobs.into_iter().map(|(key, pages)| byte_offset(pages - self.blobs.cached_pages(key, pages))).sum()
    }
}
