//! The blobs that a pack is written into, and what their readers know of it.

use std::collections::HashMap;
use std::io::Read;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use erofs_blob::Hash;
use erofs_blob::pack::{Parser, Run};
use parking_lot::Mutex;

use crate::fill::blob::Blob;
use crate::fill::plan::pack::{Positions, Progress};

/// The blobs that a pack is for. Their readers stop waiting for it when this is dropped.
pub struct Targets {
    pub blobs: HashMap<Hash, Arc<Blob>>,
    progress: Arc<Mutex<Progress>>,
}

impl Targets {
    pub fn new(blobs: Vec<Arc<Blob>>) -> Self {
        let progress = Arc::new(Mutex::new(Progress::new(Instant::now())));
        blobs.iter().for_each(|blob| blob.expect_pack(&progress, None));
        Self { blobs: blobs.into_iter().map(|blob| (blob.key, blob)).collect(), progress }
    }

    /// How many of a pack's runs are of use with this kernel's size of page.
    pub fn useful_runs(&self, runs: &[Run], recorded: usize, long_runs: &[Run]) -> usize {
        let tables = self.blobs.iter().map(|(&key, blob)| (key, blob.table())).collect();
        let read = [&runs[..recorded], long_runs].concat();
        erofs_blob::pack::useful_runs(runs, recorded, &read, &tables, kernel_page())
    }

    /// Tells each blob which of its pages the pack will bring, and how far down.
    pub fn announce(&self, runs: &[Run], recorded: usize) {
        let pages_of = |runs: &[Run]| runs.iter().map(|run| run.pages.len() as u64).sum();
        let recorded_pages = pages_of(&runs[..recorded]);
        let aligned_pages = if kernel_page() > 1 { pages_of(runs) } else { 0 };
        *self.progress.lock() = Progress { recorded_pages, aligned_pages, ..Progress::new(Instant::now()) };
        let (mut positions, mut position) = (HashMap::<Hash, Positions>::new(), 0);
        for run in runs {
            position += run.pages.len() as u64;
            positions.entry(run.blob).or_default().insert(run.pages.clone(), position);
        }
        for (key, blob) in &self.blobs {
            blob.expect_pack(&self.progress, Some(positions.remove(key).unwrap_or_default()));
        }
    }

    /// Checks the next run of a lane, and writes it.
    pub fn write(&self, lane: &mut Parser<impl Read>, run: &Run) -> Result<()> {
        let blob = self.blobs.get(&run.blob).context("the pack has pages of another image")?;
        let pages = lane.pages(run, &blob.table()).inspect_err(|error| {
            blob.reads.metrics.check_failures.inc_by(matches!(error, erofs_blob::Error::Corrupt(_)).into());
        })?;
        blob.cached.write(&run.pages, pages)?;
        self.advance(run);
        Ok(())
    }

    pub fn advance(&self, run: &Run) {
        let mut progress = self.progress.lock();
        progress.pages += run.pages.len() as u64;
        progress.advanced = Instant::now();
    }
}

/// How many of our pages make one of the kernel's.
fn kernel_page() -> u32 {
    (rustix::param::page_size() / erofs_blob::PAGE_SIZE).try_into().unwrap_or(1)
}

impl Drop for Targets {
    fn drop(&mut self) {
        self.blobs.values().for_each(|blob| blob.end_pack(&self.progress));
    }
}
