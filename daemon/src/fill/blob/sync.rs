//! Keeping a blob in step with its store on disk.

use std::ops::Range;
use std::sync::{Arc, Weak};

use anyhow::{Result, anyhow};

use super::Blob;
use crate::task::blocking;
use crate::timers::TIMERS;

impl Blob {
    /// Forgets those of these pages that the store turns out not to have.
    pub async fn recheck(self: &Arc<Self>, pages: Range<u32>) -> Result<()> {
        let this = self.clone();
        blocking(move || Ok(this.cached.recheck(pages)?)).await
    }

    /// Whether a page is known to be zeros, and so is a hole in the store unless [`Blob::write_zeros`] was asked for it.
    pub fn is_zeros(&self, page: u32) -> bool {
        self.cached.zeros.contains(&page)
    }

    /// Writes those of these pages that are known to be zeros.
    pub async fn write_zeros(self: &Arc<Self>, pages: Range<u32>) -> Result<()> {
        if !self.cached.zeros.overlaps(&pages) {
            return Ok(());
        }
        let this = self.clone();
        blocking(move || Ok(this.cached.write_zeros(&pages)?)).await
    }

    /// Makes what has been written survive a power loss.
    pub async fn sync(self: &Arc<Self>) -> Result<()> {
        let (this, _alone) = (self.clone(), self.syncing.lock().await);
        if !self.cached.is_dirty() {
            return Ok(());
        }
        let is_fully_cached = self.has_all();
        blocking(move || this.cached.sync().map_err(|error| anyhow!("cannot sync the blob {}: {error}", this.key)))
            .await?;
        if is_fully_cached {
            self.state.lock().local = Default::default();
        }
        self.is_fully_cached.send_replace(is_fully_cached);
        Ok(())
    }

    /// Resolves to true once every page is on disk, or to false when the blob is unloaded before that.
    pub fn completed(&self) -> impl Future<Output = bool> + use<> {
        let mut is_fully_cached = self.is_fully_cached.subscribe();
        async move { is_fully_cached.wait_for(|&is_fully_cached| is_fully_cached).await.is_ok() }
    }

    /// Like [`Blob::sync`], for callers who can do no more about a failure than log it.
    pub async fn flush(self: &Arc<Self>) {
        if let Err(error) = self.sync().await {
            tracing::error!(%error, "recent pages will be fetched again");
        }
    }
}

pub(super) async fn flush_later(blob: Weak<Blob>) {
    tokio::time::sleep(TIMERS.sync_delay).await;
    if let Some(blob) = blob.upgrade() {
        blob.flush().await;
    }
}
