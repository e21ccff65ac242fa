//! What bulk work, recordings and packs ask of a blob, ahead of its readers.

use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Instant;

use erofs_blob::pack::Run;
use parking_lot::Mutex;
use rangemap::RangeSet;
use tokio::sync::OwnedSemaphorePermit;

use super::{Blob, Pack};
use crate::fill::fetch::Fetch;
use crate::fill::plan::pack::{Positions, Progress};
use crate::fill::plan::{bulk, start};
use crate::metrics::Cause;

/// A miss in one of the first start files fetches them all. The very first may be a script that came with a neighbour, and
/// so is never missed.
const TRIGGER_FILES: usize = 2;
/// Of the images that share a blob, the latest that were readied.
const MAX_STARTS: usize = 8;

/// The files that a start is known to read and that are missing, shared by its image's blobs until they are requested.
/// The lock is taken before a blob's.
pub(super) type StartFiles = Arc<Mutex<Vec<(Weak<Blob>, Range<u32>)>>>;

impl Blob {
    /// Whether some of `wanted` is neither cached nor on its way.
    pub(in crate::fill) fn has_unrequested(self: &Arc<Self>, wanted: &RangeSet<u32>) -> bool {
        self.carry_out(&mut self.state.lock(), None, |view, _| bulk::first_unrequested(view, wanted).is_some())
    }

    /// Starts fetching the next part of `wanted`, which holds `slot` until it ends.
    pub(in crate::fill) fn request_bulk(
        self: &Arc<Self>,
        wanted: &RangeSet<u32>,
        cause: Cause,
        slot: OwnedSemaphorePermit,
    ) -> Option<Arc<Fetch>> {
        let mut state = self.state.lock();
        let position = self.carry_out(&mut state, Some(slot), |view, _| bulk::plan(view, wanted, cause))?;
        Some(state.fetches[position].clone())
    }

    /// Makes the first miss in any of `blobs` fetch these pages of them as well, in this order.
    pub fn predict(blobs: &[Arc<Self>], runs: &[Run]) {
        let missing = runs.iter().filter_map(|run| {
            let blob = blobs.iter().find(|blob| blob.key == run.blob && !blob.has(&run.pages))?;
            tracing::debug!(blob = format!("{:.8}", run.blob), pages = ?run.pages, "predicted");
            Some((run.blob, blob.table().segments_of(&run.pages)))
        });
        let predicted: Arc<[_]> = missing.collect();
        blobs.iter().for_each(|blob| blob.state.lock().history.predicted = predicted.clone());
    }

    /// Makes a miss in one of the first of these files fetch them all. A container with another command has none there.
    pub fn expect_start(blobs: &[Arc<Self>], files: &[Run]) {
        let missing = files.iter().filter_map(|file| {
            let blob = blobs.iter().find(|blob| blob.key == file.blob && !blob.has(&file.pages))?;
            Some((Arc::downgrade(blob), file.pages.clone()))
        });
        let files = StartFiles::new(Mutex::new(missing.collect()));
        if files.lock().is_empty() {
            return;
        }
        for blob in blobs {
            let starts = &mut blob.state.lock().starts;
            starts.drain(..(starts.len() + 1).saturating_sub(MAX_STARTS));
            starts.push(files.clone());
        }
    }

    pub(super) fn fetch_start_files(&self, missed: &Range<u32>) {
        let is_missed = |(blob, pages): &(Weak<Self>, Range<u32>)| {
            std::ptr::eq(blob.as_ptr(), self) && pages.contains(&missed.start)
        };
        let starts = self.state.lock().starts.clone();
        for mut files in
            starts.iter().map(|files| files.lock()).filter(|files| files.iter().take(TRIGGER_FILES).any(is_missed))
        {
            let mut allowance = start::Allowance::default();
            for (blob, pages) in files.drain(..).filter_map(|(blob, pages)| Some((blob.upgrade()?, pages))) {
                blob.carry_out(&mut blob.state.lock(), None, |view, _| start::plan(view, &pages, &mut allowance));
            }
        }
    }

    /// Tells readers of a pack that is arriving, and which of this blob's pages it has once that is known.
    pub(in crate::fill) fn expect_pack(&self, progress: &Arc<Mutex<Progress>>, positions: Option<Positions>) {
        self.replace_pack(progress, Some(Pack { progress: progress.clone(), positions }));
    }

    pub(in crate::fill) fn end_pack(&self, progress: &Arc<Mutex<Progress>>) {
        self.replace_pack(progress, None);
    }

    fn replace_pack(&self, progress: &Arc<Mutex<Progress>>, pack: Option<Pack>) {
        let mut state = self.state.lock();
        state.packs.retain(|other| !Arc::ptr_eq(&other.progress, progress));
        state.packs.extend(pack);
        state.history.packed_at = Some(Instant::now());
        self.cached.changed.notify_waiters();
    }
}
