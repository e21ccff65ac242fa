//! Listing a blob's sources, from the catalog alone.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use erofs_blob::{Hash, Table};
use lazuli_registry::{Client, Digest, Remote, Repository};

use super::{Origin, Source, Windows};
use crate::catalog::{Catalog, Layer, Location};
use crate::fill::link::Links;
use crate::unique::without_repeats;

/// How long one fetch retries before the blob turns to its next source.
const RETRY_TIMEOUT: Duration = Duration::from_secs(2);

pub struct SourceFinder {
    catalog: Arc<Catalog>,
    client: Client,
    links: Arc<Links>,
}

pub(in crate::fill) struct Found {
    pub source: Source,
    pub turn: usize,
    /// How many sources the blob has.
    pub count: usize,
}

/// The kinds of source, best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Ranges,
    Stream,
    /// A stream of the same tar under another compression.
    OtherStream,
}

impl SourceFinder {
    pub fn new(catalog: Arc<Catalog>, client: Client, links: Arc<Links>) -> Self {
        Self { catalog, client, links }
    }

    /// The size in pages of a data blob that some known image has.
    pub(in crate::fill) fn pages(&self, key: Hash) -> Option<u32> {
        self.catalog.layer(key).filter(|layer| layer.data_key == key).map(|layer| layer.pages)
    }

    /// The table of a data blob that some known image has. It blocks.
    pub(in crate::fill) fn table(&self, key: Hash) -> Result<Arc<Table>> {
        self.catalog.table(&self.catalog.layer(key).with_context(|| format!("no known image has the blob {key}"))?)
    }

    /// The files of containerd's content store that may hold the layer of this table.
    pub(super) fn stored(&self, table: &Table) -> Vec<PathBuf> {
        self.catalog.stored.files(Digest(table.layer().diff_id.0), Digest(table.layer().digest.0))
    }

    /// The first usable source of a data blob from the `turn`th on, starting again after the last. It blocks.
    pub(in crate::fill) fn find(&self, key: Hash, turn: usize) -> Result<Found> {
        let images = self.catalog.recent(|image| image.has(key));
        let layers = images.iter().flat_map(|image| &image.identity.layers).filter(|layer| layer.data_key == key);
        let mut candidates = Vec::new();
        for layer in without_repeats(layers.map(|layer| (layer.blobs.index.digest, layer))) {
            for location in self.catalog.locations(layer.diff_id) {
                if location.digest == layer.blobs.layer {
                    candidates.extend([Kind::Ranges, Kind::Stream].map(|kind| (kind, layer, location.clone())));
                } else {
                    candidates.push((Kind::OtherStream, layer, location));
                }
            }
        }
        candidates.sort_by_key(|(kind, ..)| *kind);

        let (count, mut error) = (candidates.len(), anyhow!("no known image has the blob {key}"));
        let mut turns: Vec<_> = (turn..turn + count).collect();
        // Each source on a dead host would cost its timeout.
        turns.sort_by_cached_key(|turn| self.remote(&candidates[turn % count].2.repository).is_unhealthy());
        for turn in turns {
            let (kind, layer, location) = &candidates[turn % count];
            match self.source(*kind, layer, location, turn / count) {
                Ok(source) => return Ok(Found { source, turn, count }),
                Err(damaged) => error = damaged,
            }
        }
        Err(error)
    }

    /// Each `round` through all sources asks another repository first for the windows.
    fn source(&self, kind: Kind, layer: &Layer, location: &Location, round: usize) -> Result<Source> {
        let remote = self.remote(&location.repository);
        let origin = if kind == Kind::Ranges {
            let windows = layer.blobs.windows.clone();
            let windows =
                windows.map(|blob| Windows { blob, remotes: self.index_remotes(layer), preferred: round.into() });
            Origin::Ranges { layer: remote, windows }
        } else {
            Origin::Stream { layer: remote, digest: location.digest, size: location.size }
        };
        Ok(Source { table: self.catalog.table(layer)?, origin, link: self.links.to(&location.repository) })
    }

    /// Indexing is deterministic, so a copy of a layer may have the same index beside it, even one that we never saw.
    fn index_remotes(&self, layer: &Layer) -> Vec<Remote> {
        let has_it = |other: &Layer| other.blobs.windows == layer.blobs.windows;
        let images = self.catalog.recent(|image| image.identity.layers.iter().any(has_it));
        let known = images.iter().map(|image| image.identity.index_repository.clone());
        let copies = self.catalog.locations(layer.diff_id).into_iter().filter(|copy| copy.digest == layer.blobs.layer);
        let repositories = known.chain(copies.map(|copy| copy.repository));
        without_repeats(repositories.map(|repository| (repository.clone(), self.remote(&repository))))
    }

    fn remote(&self, repository: &Repository) -> Remote {
        self.client.remote(repository).with_retry_timeout(RETRY_TIMEOUT)
    }
}
