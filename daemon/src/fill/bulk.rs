//! Work that nobody waits for: prefetching, and filling in the background.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use erofs_blob::byte_offset;
use futures_util::FutureExt;
use lazuli_registry::Backoff;
use rangemap::RangeSet;
use tokio::time::{Instant, sleep, timeout};

use super::blob::Blob;
use super::fetch::Fetch;
use super::plan::bulk::connections;
use super::store::count;
use crate::metrics::Cause;
use crate::notices::NoticeKind;
use crate::task::Participant;

/// A prefetch was asked for, so readers that never pause slow it down but do not stop it.
const MAX_PREFETCH_YIELD: Duration = Duration::from_secs(1);
/// How long background work backs off when the registry fails or the cache is full.
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(60));

const CACHE_FULL: &str = "the cache is at its limit (bcull, fcull or max_size), and has nothing to cull";

impl Blob {
    /// The bytes of `wanted` that are not cached.
    pub fn missing(&self, wanted: &RangeSet<u32>) -> u64 {
        byte_offset(count(wanted)) - byte_offset(count(&self.cached.present().intersection(wanted).collect()))
    }

    /// Fetches `wanted` and syncs it. Fails if nothing arrives for as long as a reader would wait.
    pub async fn prefetch(self: &Arc<Self>, wanted: &RangeSet<u32>) -> Result<()> {
        self.recheck(0..self.pages).await?;
        self.searched().await;
        tokio::try_join!(self.fill(wanted, Cause::Prefetch), self.search_thoroughly().map(Ok))?;
        self.sync().await
    }

    /// Fetches the rest of the blob whenever the node is quiet, for as long as that takes.
    pub async fn fill_in_background(self: Arc<Self>) {
        let all = RangeSet::from_iter(std::iter::once(0..self.pages));
        if self.missing(&all) == 0 {
            return;
        }
        sleep(self.reads.traffic.quiet_time()).await;
        self.reads.traffic.idle_for(self.reads.traffic.quiet_time()).await;
        self.search_thoroughly().await;
        let mut failures = 0;
        let mut full_at = None;
        while let Err(error) = self.fill(&all, Cause::Background).await {
            tracing::debug!(blob = %self.key, %error, "background fetching pauses");
            // Culling has had the last pause to make room, unless pages have arrived since.
            if error.to_string() == CACHE_FULL && full_at.replace(self.cached_pages()) == Some(self.cached_pages()) {
                tracing::warn!(blob = %self.key, "the rest of an image is not fetched: {CACHE_FULL}");
                self.reads.metrics.background_no_room.inc();
                self.notice(NoticeKind::CacheFull, CACHE_FULL);
            }
            sleep(BACKOFF.with_jitter(failures)).await;
            failures += 1;
        }
        self.flush().await;
    }

    /// Whether containerd's content store seems to have its layer.
    pub fn is_stored(&self) -> bool {
        self.sources.stored().is_some()
    }

    /// Keeps background work from fetching this blob while the result lives, since its whole layer is coming.
    pub fn expect_layer(&self) -> Participant {
        self.layer_downloads.join()
    }

    /// Writes the next pages of a whole layer, which the caller has checked against this blob's hashes. It blocks.
    pub fn write_checked(&self, pages: &Range<u32>, bytes: &[u8]) -> std::io::Result<()> {
        self.cached.write(pages, bytes).map(|_| self.cached.write_behind(pages))
    }

    pub(super) async fn fill(self: &Arc<Self>, wanted: &RangeSet<u32>, cause: Cause) -> Result<()> {
        let (traffic, deadline) = (&self.reads.traffic, self.reads.deadline);
        let (mut fetches, mut corrupt, mut failure) = (Vec::<Arc<Fetch>>::new(), 0, None);
        let (mut cached, mut progress_at) = (0, Instant::now());
        loop {
            let changed = self.cached.changed.notified();
            let missing @ 1.. = self.missing(wanted) else { return Ok(()) };
            // Any page counts as progress, since a layer that is read from its start brings others before ours.
            let now_cached = count(&self.cached.present());
            if now_cached > cached {
                (cached, progress_at, corrupt, failure) = (now_cached, Instant::now(), 0, None);
            }
            for failed in fetches.iter().filter_map(|fetch| fetch.failure()) {
                corrupt += usize::from(failed.corrupt);
                failure = Some(failed.message.clone());
            }
            fetches.retain(|fetch| fetch.failure().is_none() && !fetch.has_ended());
            let gives_up = cause == Cause::Background
                || corrupt >= self.sources.corrupt_limit()
                || progress_at.elapsed() > deadline;
            if let Some(failure) = failure.as_ref().filter(|_| gives_up) {
                bail!("{failure}");
            }
            // A fetch that stalls gives up its slot, so the slots alone do not bound one blob's fetches.
            let link = self.sources.current().link.clone();
            let may_request = fetches.len() < connections(&link.estimate(), cause) && self.has_unrequested(wanted);
            // A prefetch copies while its requests are under way. Background work copies first, which needs no registry.
            if (cause == Cause::Background || !may_request)
                && let Some(local) = self.next_local(wanted)
            {
                if cause == Cause::Background {
                    traffic.idle_for(traffic.quiet_time()).await;
                    self.check_room(missing)?;
                }
                self.reuse_spans(local, true).await;
                continue;
            }
            if !may_request {
                changed.await;
                continue;
            }

            let slot = link.bulk_slot(cause).await?;
            if cause == Cause::Prefetch {
                timeout(MAX_PREFETCH_YIELD, traffic.idle_for(Duration::ZERO)).await.ok();
            } else {
                traffic.idle_for(traffic.quiet_time()).await;
                self.check_background_may_run(missing)?;
            }
            fetches.extend(self.request_bulk(wanted, cause, slot));
        }
    }

    fn check_background_may_run(&self, missing: u64) -> Result<()> {
        if self.sources.current().is_unhealthy() && !self.is_stored() {
            bail!("the registry is unhealthy");
        }
        if !self.layer_downloads.is_empty() {
            bail!("the whole layer is being downloaded");
        }
        self.check_room(missing)
    }

    /// Culling makes room if it can. If it cannot, what is left is kept for readers.
    fn check_room(&self, missing: u64) -> Result<()> {
        if !self.cached.space.has_room(missing.min(crate::space::SLACK)) {
            self.cached.space.pressure.notify_one();
            bail!(CACHE_FULL);
        }
        Ok(())
    }
}
