//! Taking a blob's files from other cached blobs, instead of fetching them.
//!
//! A layer's published file hashes become its list in the catalog. A start gets them at once only if a sample in the
//! manifest shows that the node has some of those files. Otherwise they come after it, for the sake of later builds.
//!
//! `search` looks a blob's files up in the other blobs' lists. The result is `matches`, which copies from the `donors`.

mod donors;
mod matches;
mod search;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use erofs_blob::pack::Outline;
use erofs_blob::{FileHashes, Hash, Sample, Table, limits};
use futures_util::future::{BoxFuture, FutureExt, Shared};
use lazuli_registry::artifact::{Artifact, SAMPLE_ANNOTATION, attached};
use lazuli_registry::manifest::Descriptor;
use lazuli_registry::{Client, Digest, Remote};
use parking_lot::Mutex;

pub(super) use self::donors::Donors;
pub(super) use self::matches::Matches;
pub(super) use self::search::Depth;
use self::search::{Found, Search};
use super::traffic::Traffic;
use crate::catalog::{Catalog, Entry, Image};
use crate::metrics::{Cause, Metrics};
use crate::task::blocking;

/// Reuse only saves work, so a registry is not waited for beyond this. A download is shared for as long.
const DOWNLOAD_TIME: Duration = Duration::from_secs(10);
/// File hashes that no start needs are fetched once the link has been idle this long.
const LULL: Duration = Duration::from_millis(500);
/// File hashes are fetched after this long even if the link is never idle.
const LONGEST_DELAY: Duration = Duration::from_secs(30);
/// Enough for 100,000 runs.
const MAX_OUTLINE_BYTES: u64 = 32 << 20;

/// What all images together may fetch ahead of their indexes: the hashes of four million files, in so many layers.
const MAX_EARLY_BYTES: u64 = 32 << 20;
const MAX_EARLY_LAYERS: usize = 64;

/// The download of one layer's file hashes.
#[derive(Clone)]
struct Download {
    bytes: Shared<BoxFuture<'static, Option<Bytes>>>,
    size: u64,
    /// Whether the node is known to have some of those files, so that readers do well to wait.
    is_promising: bool,
}

/// What [`Reuse`] needs besides the cache.
#[derive(Clone)]
pub struct Hints {
    pub is_enabled: bool,
    pub catalog: Arc<Catalog>,
    pub client: Client,
    pub traffic: Arc<Traffic>,
    pub metrics: Arc<Metrics>,
}

pub struct Reuse {
    hints: Hints,
    donors: Donors,
    downloads: Mutex<HashMap<Digest, Download>>,
}

impl Reuse {
    pub(super) fn new(hints: Hints, donors: Donors) -> Self {
        Self { hints, donors, downloads: Mutex::default() }
    }

    /// Starts fetching the file hashes of those layers of an index whose samples the node has something of.
    pub async fn look_ahead(self: &Arc<Self>, remote: &Remote, artifact: &Artifact) {
        let mut blobs = Vec::from_iter(artifact.layers.iter().filter_map(|blobs| attached(&blobs.index)));
        let catalog = &self.hints.catalog;
        blobs.retain(|blob| {
            let is_listed = |(key, own): (&Hash, &Descriptor)| own.digest == blob.digest && catalog.files.has(*key);
            catalog.select(|image| image.notes.lock().file_hashes.iter().any(is_listed)).is_empty()
        });
        for (blob, found) in blobs.iter().zip(self.count(blobs.iter().map(sample_of).collect()).await) {
            let sizes = Vec::from_iter(self.downloads.lock().values().map(|download| download.size));
            let has_room = sizes.len() < MAX_EARLY_LAYERS
                && sizes.into_iter().fold(blob.size, u64::saturating_add) <= MAX_EARLY_BYTES;
            if found.files > 0 && has_room {
                self.download(remote, blob, true);
            }
        }
    }

    /// A pack's outline, if the node has seven eighths of its sample. With less, most frames would be fetched anyway, and
    /// later than if the whole pack is requested now.
    pub(super) async fn outline(self: &Arc<Self>, remote: &Remote, pack: &Descriptor) -> Option<Outline> {
        let (blob, once) = (attached(pack)?, remote.with_retry_timeout(Duration::ZERO));
        let sample = sample_of(&blob);
        let least = (sample.0.len() * 7).div_ceil(8).max(1);
        self.count(vec![sample]).await.pop().filter(|found| found.pages >= least)?;
        let bytes = tokio::time::timeout(DOWNLOAD_TIME, once.blob(&blob, MAX_OUTLINE_BYTES)).await.ok()?.ok()?;
        self.hints.metrics.count_fetched(Cause::Pack, bytes.len());
        blocking(move || Ok(Outline::decode(&bytes)?)).await.ok()
    }

    async fn count(self: &Arc<Self>, samples: Vec<Sample>) -> Vec<Found> {
        let this = self.clone();
        if !self.hints.is_enabled || samples.is_empty() {
            return Vec::new();
        }
        blocking(move || Ok(this.search().count(&samples))).await.unwrap_or_default()
    }

    /// Lists the files of an image's blobs once its start leaves the link idle, so that later builds can reuse them.
    pub fn list_later(self: &Arc<Self>, image: &Image) {
        let is_unlisted = |key| image.notes.lock().file_hashes.contains_key(&key) && !self.hints.catalog.files.has(key);
        let unlisted = Vec::from_iter(image.data_layers().filter(|layer| is_unlisted(layer.data_key)).cloned());
        if !self.hints.is_enabled || unlisted.is_empty() {
            return;
        }
        let this = self.clone();
        tokio::spawn(async move {
            tokio::time::sleep(LULL).await;
            tokio::time::timeout(LONGEST_DELAY, this.hints.traffic.idle_for(LULL)).await.ok();
            for layer in unlisted.into_iter().filter(|layer| !this.hints.catalog.files.has(layer.data_key)) {
                let (catalog, key) = (this.hints.catalog.clone(), layer.data_key);
                if let Ok(table) = blocking(move || catalog.table(&layer)).await {
                    this.files(key, table).await.ok();
                }
            }
        });
    }

    /// Whether a blob's files are listed, or their hashes on the way.
    pub(super) fn knows_files(&self, key: Hash) -> bool {
        let is_coming = || {
            self.published(key)
                .iter()
                .any(|(_, blob)| self.downloads.lock().get(&blob.digest).is_some_and(|download| download.is_promising))
        };
        self.hints.is_enabled && (self.hints.catalog.files.has(key) || is_coming())
    }

    /// Where other blobs have a blob's files. This fetches its hashes if need be.
    pub(super) async fn matches(self: &Arc<Self>, key: Hash, table: Arc<Table>, depth: Depth) -> Option<Matches> {
        let (this, pages) = (self.hints.is_enabled.then(|| self.clone())?, table.pages());
        let files = self.files(key, table).await.inspect_err(|error| tracing::debug!(%key, %error, "no reuse")).ok()?;
        blocking(move || Ok(this.search().matches(key, pages, files, depth))).await.ok()
    }

    /// Counts bytes that a blob has taken from others. It blocks.
    pub(super) fn note_reused(&self, key: Hash, bytes: u64) {
        self.hints.catalog.files.change_reused(key, |before| before.saturating_add(bytes));
    }

    /// Lets go of a blob, and has `cull` remove it. It blocks.
    pub(super) fn cull(&self, key: Hash, cull: impl FnOnce() -> Result<bool>) -> Result<bool> {
        self.donors.close(key);
        let is_gone = cull()?;
        if is_gone {
            self.hints.catalog.files.change_reused(key, |_| 0);
        }
        Ok(is_gone)
    }

    /// Lets go of an unpacked layer that is being removed, so that its disk space comes back. It blocks.
    pub fn close_donor(&self, key: Hash) {
        self.donors.close(key);
    }

    fn search(&self) -> Search<'_> {
        Search { catalog: &self.hints.catalog, donors: &self.donors }
    }

    /// A blob's files, sorted by hash.
    async fn files(self: &Arc<Self>, key: Hash, table: Arc<Table>) -> Result<Vec<Entry>> {
        let catalog = self.hints.catalog.clone();
        if catalog.files.has(key) {
            return blocking(move || Ok(catalog.files.open(key)?.all()?)).await;
        }
        let (remote, blob) = self.published(key).into_iter().next().context("its index has no file hashes")?;
        let bytes = self.download(&remote, &blob, false).bytes.await.context("its file hashes cannot be fetched")?;
        blocking(move || {
            let hashes = FileHashes::decode(&bytes, &table)?;
            let mut files = Vec::from_iter(hashes.files(&table).map(|(hash, pages)| Entry::new(hash, pages)));
            files.sort_unstable_by_key(Entry::hash);
            if !catalog.files.has(key) {
                catalog.files.store(key, &files).ok();
            }
            Ok(files)
        })
        .await
    }

    /// Where a blob's file hashes are published, according to the images that were used last.
    fn published(&self, key: Hash) -> Vec<(Remote, Descriptor)> {
        let images = self.hints.catalog.recent(|image| image.notes.lock().file_hashes.contains_key(&key));
        let locate = |image: &Arc<Image>| {
            let blob = image.notes.lock().file_hashes.get(&key)?.clone();
            Some((self.hints.client.remote(&image.identity.index_repository), blob))
        };
        images.iter().filter_map(locate).collect()
    }

    fn download(self: &Arc<Self>, remote: &Remote, blob: &Descriptor, is_promising: bool) -> Download {
        let start = || {
            let (this, once, blob) = (self.clone(), remote.with_retry_timeout(Duration::ZERO), blob.clone());
            let (metrics, digest, size) = (self.hints.metrics.clone(), blob.digest, blob.size);
            let download = async move {
                let whole = once.blob(&blob, FileHashes::encoded_len(limits::ENTRIES.max));
                let bytes = tokio::time::timeout(DOWNLOAD_TIME, whole).await.ok()?.ok()?;
                metrics.count_fetched(Cause::Index, bytes.len());
                Some(bytes)
            };
            let download = download.boxed().shared();
            tokio::spawn(download.clone().then(async move |bytes| {
                tokio::time::sleep(bytes.map_or(Duration::ZERO, |_| DOWNLOAD_TIME)).await;
                this.downloads.lock().remove(&digest);
            }));
            Download { bytes: download, size, is_promising }
        };
        self.downloads.lock().entry(blob.digest).or_insert_with(start).clone()
    }
}

fn sample_of(blob: &Descriptor) -> Sample {
    blob.annotations.get(SAMPLE_ANNOTATION).and_then(|text| text.parse().ok()).unwrap_or_default()
}
