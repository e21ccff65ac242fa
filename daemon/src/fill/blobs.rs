//! Loading and unloading blobs.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use erofs_blob::{Hash, Table};
use parking_lot::{Mutex, RwLock};
use rangemap::RangeSet;

use super::blob::{Blob, Loaded, Reads};
use super::reuse::{Donors, Hints, Reuse};
use super::source::{Origin, Source, SourceFinder, Sources};
use super::store::{Cache, count, zeros};
use crate::space::Space;
use crate::task::blocking;

/// How long a blob stays loaded for a mount that was detached but is still being read.
const LINGER: Duration = Duration::from_secs(20);

/// Beyond this many blobs and runs of zeros together, they are forgotten and looked up again.
const MAX_REMEMBERED: usize = 100_000;

/// The blobs in use. A blob is loaded from local records on demand, and unloaded when nothing holds it.
pub struct Blobs {
    pub reuse: Arc<Reuse>,
    cache: Arc<dyn Cache>,
    space: Arc<Space>,
    finder: Arc<SourceFinder>,
    reads: Reads,
    loaded: Arc<Loaded>,
    /// Held while a blob is loaded, opened or culled, which waits for the disk; `loaded` is only ever held briefly.
    changing: Mutex<()>,
    /// Counting a blob's pages opens its file, which would look like a use to a cull. So a cull waits for the counts that
    /// are under way. It does so before it takes `changing`, since on fanotify a count can cause a load.
    counting: RwLock<()>,
    /// The pages of zeros in blobs that are not loaded. Finding them takes the blob's table.
    zeros: Mutex<HashMap<Hash, RangeSet<u32>>>,
}

impl Blobs {
    pub fn new(
        cache: Arc<dyn Cache>,
        space: Arc<Space>,
        finder: Arc<SourceFinder>,
        reads: Reads,
        hints: Hints,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| {
            let this = this.clone();
            let open = move |key, pages| this.upgrade().ok_or(io::ErrorKind::NotFound)?.read(key, pages);
            let reuse = Reuse::new(hints, Donors::new(Box::new(open))).into();
            Self {
                reuse,
                cache,
                space,
                finder,
                reads,
                loaded: Arc::default(),
                changing: Mutex::new(()),
                counting: RwLock::new(()),
                zeros: Mutex::default(),
            }
        })
    }

    /// A blob's file, and its pages: those that are synced, and all.
    fn read(&self, key: Hash, pages: u32) -> io::Result<(File, [RangeSet<u32>; 2])> {
        let _changing = self.changing.lock();
        let loaded = self.loaded(key);
        let (file, stored) = self.cache.read(key, pages)?;
        let mut cached = stored.clone();
        cached.extend(loaded.iter().flat_map(|blob| blob.cached.present().clone()));
        Ok((file, [stored, cached]))
    }

    pub fn loaded(&self, key: Hash) -> Option<Arc<Blob>> {
        self.loaded.lock().get(&key)?.upgrade()
    }

    /// Whether a blob is being loaded or culled.
    pub fn is_loading(&self) -> bool {
        self.changing.is_locked()
    }

    pub fn all_loaded(&self) -> Vec<Arc<Blob>> {
        self.loaded.lock().values().filter_map(Weak::upgrade).collect()
    }

    pub async fn get(self: &Arc<Self>, key: Hash) -> Result<Arc<Blob>> {
        let this = self.clone();
        blocking(move || this.load(key, this.reads.clone(), || Ok(this.finder.find(key, 0)?.source))).await
    }

    /// The blob that the kernel asks about, which no mount of ours may hold any longer.
    pub async fn for_kernel(self: &Arc<Self>, key: Hash) -> Result<Arc<Blob>> {
        if let Some(blob) = self.loaded(key) {
            return Ok(blob);
        }
        let blob = self.get(key).await?;
        let lingering = blob.clone();
        tokio::spawn(async move {
            tokio::time::sleep(LINGER).await;
            lingering.flush().await;
        });
        Ok(blob)
    }

    /// Logs and counts a request of the kernel whose blob cannot be loaded.
    pub fn note_failed_read(&self, error: &anyhow::Error) {
        self.reads.metrics.failed_reads.inc();
        tracing::error!(error = format!("{error:#}"), "a read fails");
    }

    /// A blob whose whole layer is at hand, for the self-test. Its reads do not count in the metrics.
    pub fn in_memory(&self, table: Table, layer: Bytes) -> Result<Arc<Blob>> {
        let source = Source { table: Arc::new(table), origin: Origin::Memory(layer), link: Arc::default() };
        self.load(source.table.data_key(), Reads { metrics: Arc::default(), ..self.reads.clone() }, || Ok(source))
    }

    /// The size in pages of a data blob that is loaded, or that a known image has.
    pub fn pages(&self, key: Hash) -> Option<u32> {
        self.loaded(key).map(|blob| blob.pages).or_else(|| self.finder.pages(key))
    }

    /// Every blob in the cache, with the disk space that it takes.
    pub fn list(&self) -> Result<Vec<(Hash, u64)>> {
        self.cache.list()
    }

    /// How many pages of a blob are cached, or need not be. It blocks.
    pub fn cached_pages(&self, key: Hash, pages: u32) -> u32 {
        self.count_up_to(key, pages, pages)
    }

    /// Like [`Blobs::cached_pages`], but it may stop counting once it has found `enough`.
    pub fn count_up_to(&self, key: Hash, pages: u32, enough: u32) -> u32 {
        let _counting = self.counting.read();
        if let Some(blob) = self.loaded(key) {
            return blob.cached_pages();
        }
        let stored = self.cache.stored(key, pages);
        if count(&stored) >= enough { count(&stored) } else { count(&(&stored | &self.zeros_of(key))) }
    }

    fn zeros_of(&self, key: Hash) -> RangeSet<u32> {
        if let Some(known) = self.zeros.lock().get(&key) {
            return known.clone();
        }
        // Without its index, a blob cannot be served at all.
        let Ok(table) = self.finder.table(key) else { return RangeSet::new() };
        let zeros = zeros(&table);
        let mut remembered = self.zeros.lock();
        if remembered.values().map(|runs| 1 + runs.len()).sum::<usize>() >= MAX_REMEMBERED {
            remembered.clear();
        }
        remembered.insert(key, zeros.clone());
        zeros
    }

    /// Removes a blob from the cache, unless the daemon or the kernel still has its file open.
    pub fn cull(&self, key: Hash) -> Result<bool> {
        let _counting = self.counting.write();
        let _changing = self.changing.lock();
        Ok(self.loaded(key).is_none() && self.reuse.cull(key, || self.cache.cull(key))?)
    }

    fn load(&self, key: Hash, reads: Reads, source: impl FnOnce() -> Result<Source>) -> Result<Arc<Blob>> {
        let _changing = self.changing.lock();
        if let Some(blob) = self.loaded(key) {
            return Ok(blob);
        }
        let source = source()?;
        let store = self.cache.open(key, source.table.pages(), &zeros(&source.table))?;
        let sources = Sources::new(key, source, self.finder.clone());
        let blob = Blob::new(key, store, self.space.clone(), sources, reads, self.loaded.clone(), self.reuse.clone())?;
        let mut loaded = self.loaded.lock();
        loaded.retain(|_, blob| blob.strong_count() > 0);
        loaded.insert(key, Arc::downgrade(&blob));
        Ok(blob)
    }
}
