//! Filling a blob from the node's other blobs.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use erofs_blob::Pages;
use rangemap::RangeSet;
use rustix::fs::Advice;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::Blob;
use crate::fill::reuse::{Depth, Matches};
use crate::task::blocking;

/// The longest that readers wait for the search. It includes a request for the file hashes.
const SEARCH_TIME: Duration = Duration::from_secs(1);
/// 8 MiB are copied at a time.
const BATCH_PAGES: u32 = 2048;

/// What other blobs have of one.
#[derive(Default)]
pub(super) struct Local {
    pub matches: Arc<Matches>,
    /// The pages of the spans that they have whole, and that have not been tried. No plan requests these.
    pub spans: RangeSet<u32>,
}

impl Blob {
    /// Starts to look for its files in other blobs, unless that would take a request that is unlikely to pay.
    pub fn start_search(self: &Arc<Self>) {
        if self.searched.get().is_some() || self.has_all() || !self.reuse.knows_files(self.key) {
            return;
        }
        let (this, (running, over)) = (Arc::downgrade(self), watch::channel(()));
        if self.searched.set((over, Instant::now() + SEARCH_TIME)).is_ok() {
            let (reuse, key, table) = (self.reuse.clone(), self.key, self.table());
            tokio::spawn(async move {
                let matches = reuse.matches(key, table, Depth::Quick).await;
                this.upgrade().inspect(|this| this.take_matches(matches));
                drop(running);
            });
        }
    }

    /// Returns once the search has ended or taken too long, if there is one.
    pub(in crate::fill) async fn searched(self: &Arc<Self>) {
        self.start_search();
        if let Some((over, deadline)) = self.searched.get() {
            timeout_at(*deadline, over.clone().changed()).await.ok();
        }
    }

    /// The same for a reader, whose pages may come with a pack meanwhile.
    pub(super) async fn searched_unless_cached(self: &Arc<Self>, pages: &Range<u32>) {
        let cached = async {
            while let (changed, false) = (self.cached.changed.notified(), self.has(pages)) {
                changed.await;
            }
        };
        tokio::select! {
            biased;
            () = self.searched() => {}
            () = cached => {}
        }
    }

    /// Looks through all other blobs as they are now. It also lists this one's files for them.
    pub(in crate::fill) async fn search_thoroughly(&self) {
        self.take_matches(self.reuse.matches(self.key, self.table(), Depth::Thorough).await);
    }

    fn take_matches(&self, matches: Option<Matches>) {
        let Some(matches) = matches.filter(|_| !self.has_all()) else { return };
        let spans = matches.whole_spans(&self.table());
        self.state.lock().local = Local { matches: matches.into(), spans };
        self.cached.changed.notify_waiters();
    }

    pub(in crate::fill) fn matches(&self) -> Arc<Matches> {
        self.state.lock().local.matches.clone()
    }

    /// The first pages of `wanted` that are missing and that other blobs have, if there are any.
    pub(in crate::fill) fn next_local(&self, wanted: &RangeSet<u32>) -> Option<Range<u32>> {
        let (state, cached) = (self.state.lock(), self.cached.present());
        state.local.spans.intersection(wanted).find_map(|run| cached.gaps(&run).next())
    }

    /// Copies the first spans of these pages from other blobs. Those that fail are left to be fetched. `is_bulk` says that
    /// nobody is about to read them.
    pub(in crate::fill) async fn reuse_spans(self: &Arc<Self>, pages: Range<u32>, is_bulk: bool) {
        let (this, table, matches) = (self.clone(), self.table(), self.matches());
        let last = pages.end.min(pages.start.saturating_add(BATCH_PAGES)) - 1;
        let spans = table.spans()[table.span_of(pages.start)..=table.span_of(last)].to_vec();
        let batch = spans[0].pages.start..spans[spans.len() - 1].pages.end;
        let pages = batch.clone();
        let copy = move || {
            let mut buffer = Pages::default();
            for span in spans.iter().filter(|span| !this.has(&span.pages)) {
                this.copy(&matches, &span.pages, &mut buffer, |bytes| span.has(bytes));
            }
            this.save_reused();
            // Plans would otherwise go on leaving their pages out, and nothing would be read ahead.
            this.take_matches(matches.without_culled());
            if is_bulk {
                matches.advise(&pages, Advice::DontNeed);
                this.cached.write_behind(&pages);
            }
            Ok(())
        };
        blocking(copy).await.ok();
        self.state.lock().local.spans.remove(batch);
        self.cached.changed.notify_waiters();
    }

    /// Tells whether other blobs have supplied these pages. It blocks.
    pub(in crate::fill) fn copy(
        &self,
        matches: &Matches,
        pages: &Range<u32>,
        buffer: &mut Pages,
        is_right: impl FnOnce(&[u8]) -> bool,
    ) -> bool {
        let (copied, metrics) = (matches.copy(pages, buffer, is_right, &self.cached), &self.reads.metrics);
        match &copied {
            &Ok(bytes) => {
                metrics.reused_bytes.inc_by(bytes as u64);
                self.state.lock().unsaved_reuse += bytes as u64;
            }
            Err(error) => {
                metrics.reuse_failures.inc();
                tracing::debug!(blob = format!("{:.8}", self.key), ?pages, %error, "cannot reuse pages");
            }
        }
        copied.is_ok()
    }

    /// Brings the count that `lazuli ls` shows up to date. It blocks.
    pub(in crate::fill) fn save_reused(&self) {
        let bytes = std::mem::take(&mut self.state.lock().unsaved_reuse);
        self.reuse.note_reused(self.key, bytes);
    }
}
