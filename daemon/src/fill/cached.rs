//! The pages of one blob that are in the cache. All writes go through here, and wake the readers.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use erofs_blob::{PAGE_SIZE, Pages};
use parking_lot::{Mutex, MutexGuard};
use rangemap::RangeSet;
use tokio::sync::Notify;

use super::store::Store;
use crate::space::Space;

/// 2 MiB, so that the disk gets long writes.
const WRITE_BEHIND_PAGES: u32 = 512;

pub struct CachedPages {
    store: Arc<dyn Store>,
    pub space: Arc<Space>,
    /// The pages that were written, and the pages of zeros, which need not be.
    present: Mutex<RangeSet<u32>>,
    pub zeros: RangeSet<u32>,
    /// Whether pages were written since the last sync.
    dirty: AtomicBool,
    /// Until the filesystem says that it cannot.
    may_clone: AtomicBool,
    on_dirty: Box<dyn Fn() + Send + Sync>,
    /// Wakes everyone who waits, whenever pages arrive or a fetch or pack ends.
    pub changed: Notify,
}

impl CachedPages {
    /// `on_dirty` is called at the first write after each sync.
    pub fn new(
        store: Arc<dyn Store>,
        present: RangeSet<u32>,
        zeros: RangeSet<u32>,
        space: Arc<Space>,
        on_dirty: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        Self {
            store,
            space,
            present: present.into(),
            zeros,
            dirty: false.into(),
            may_clone: true.into(),
            on_dirty: Box::new(on_dirty),
            changed: Notify::new(),
        }
    }

    pub fn present(&self) -> MutexGuard<'_, RangeSet<u32>> {
        self.present.lock()
    }

    /// For a writer that goes through the blob in order, and has just written these pages.
    pub fn write_behind(&self, pages: &Range<u32>) {
        let [start, end] = [pages.start, pages.end].map(|page| page - page % WRITE_BEHIND_PAGES);
        if start < end {
            self.store.write_behind(start..end);
        }
    }

    /// For pages that the kernel has copied. It blocks.
    pub fn evict(&self, pages: RangeSet<u32>) {
        pages.into_iter().for_each(|run| self.store.write_behind(run));
    }

    /// Writes those of these checked pages that are missing, and returns how many bytes that was. It blocks.
    pub fn write(&self, pages: &Range<u32>, bytes: &[u8]) -> io::Result<usize> {
        self.write_or_clone(pages, bytes, None)
    }

    /// The same for pages that were read from the `origin`: a file, and the first of them there. Their disk blocks are
    /// shared if that is possible.
    pub fn write_or_clone(&self, pages: &Range<u32>, bytes: &[u8], origin: Option<(&File, u32)>) -> io::Result<usize> {
        let gaps: Vec<_> = self.present().gaps(pages).collect();
        let mut written = 0;
        for gap in gaps {
            let part = &bytes[(gap.start - pages.start) as usize * PAGE_SIZE..][..gap.len() * PAGE_SIZE];
            self.space.admit(part.len() as u64)?;
            if !origin.is_some_and(|(file, first)| self.try_clone(&gap, file, first + (gap.start - pages.start))) {
                self.store.write(gap.start, part)?;
            }
            written += part.len();
            // Both change under the lock: whoever finds the pages present and then syncs must find them dirty.
            let mut present = self.present();
            present.insert(gap);
            if !self.dirty.swap(true, SeqCst) {
                (self.on_dirty)();
            }
        }
        self.changed.notify_waiters();
        Ok(written)
    }

    /// Really writes those of these pages that are zeros, for a kernel that takes every hole for a miss. It blocks.
    pub fn write_zeros(&self, pages: &Range<u32>) -> io::Result<()> {
        for run in self.zeros.overlapping(pages) {
            let run = run.start.max(pages.start)..run.end.min(pages.end);
            for first in run.clone().step_by(WRITE_BEHIND_PAGES as usize) {
                let zeros = Pages::zeroed((run.end - first).min(WRITE_BEHIND_PAGES) as usize);
                self.space.admit(zeros.len() as u64)?;
                self.store.write(first, &zeros)?;
            }
        }
        Ok(())
    }

    fn try_clone(&self, pages: &Range<u32>, file: &File, first: u32) -> bool {
        let clone = || self.store.clone_pages(pages.start, file, first..first + (pages.end - pages.start));
        let note = |error: &io::Error| self.may_clone.store(error.raw_os_error() != Some(libc::EOPNOTSUPP), SeqCst);
        self.may_clone.load(SeqCst) && clone().inspect_err(note).is_ok()
    }

    /// Forgets those of these pages that the store turns out not to have. It blocks.
    pub fn recheck(&self, pages: Range<u32>) -> io::Result<()> {
        // A page is marked after it is written. So one that was marked before we look, yet is a hole, has been lost.
        let mut before = self.present().clone();
        self.zeros.iter().for_each(|run| before.remove(run.clone()));
        let lost: Vec<_> = before.intersection(&self.store.holes(pages)?).collect();
        let mut present = self.present();
        lost.into_iter().for_each(|run| present.remove(run));
        Ok(())
    }

    pub fn is_dirty(&self) -> bool {
        self.dirty.load(SeqCst)
    }

    /// Makes what has been written survive a power loss. It blocks, and only one may run at a time.
    pub fn sync(&self) -> io::Result<()> {
        self.dirty.store(false, SeqCst);
        let present = self.present().clone();
        self.store.persist(&present).inspect_err(|_| {
            // After a failed sync, nobody knows what became of the pages written since the last one.
            let stored = self.store.stored().unwrap_or_default();
            *self.present() = &stored | &self.zeros;
        })
    }
}
