//! Turning the requests of a recorded start into a pack.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use erofs_blob::Hash;
use erofs_blob::pack::{Layout, Run, Tables};
use tokio::task::block_in_place;

use super::Node;
use crate::fill::Blob;
use crate::root::Dir;

/// A file of the C runtime with at most this many pages is a table, such as `/etc/passwd`, and not a library.
const TABLE_PAGES: usize = 8;

impl Node {
    /// Writes a pack of what was read from the mounted image, interleaved with the runs of `earlier` recordings.
    pub async fn make_pack(&self, earlier: Vec<Run>, changed: &[Run]) -> Result<PathBuf> {
        let trace = self.trace.as_ref().context("this daemon does not record")?.requests();
        let blobs: HashMap<Hash, Arc<Blob>> =
            self.frontend.blobs().all_loaded().into_iter().map(|blob| (blob.key, blob)).collect();
        let images = self.catalog.select(|_| true);
        let runtime = images.iter().filter_map(|image| image.runtime.get()).flatten().cloned().collect();
        let requests = with_runtime(interleave(earlier, trace), runtime);
        let tables = Tables::from_iter(blobs.iter().map(|(&key, blob)| (key, blob.table())));
        let layout = Layout::new(requests, changed, &tables);
        let spans = layout.spans();
        futures_util::future::try_join_all(spans.iter().map(|(key, pages)| blobs[key].prefetch(pages))).await?;

        let path = self.root.file("pack");
        let read = |key, pages: &mut [u8], at| File::open(self.root.entry(Dir::Data, key))?.read_exact_at(pages, at);
        block_in_place(|| layout.write(File::create(&path)?, read))?;
        Ok(path)
    }
}

/// Merges two recordings so that each keeps its order, and what comes early in either comes early in both.
fn interleave(first: Vec<Run>, second: Vec<Run>) -> Vec<Run> {
    let positioned = |runs: Vec<Run>| {
        runs.into_iter().scan(0, |pages, run| Some((std::mem::replace(pages, *pages + run.pages.len()), run)))
    };
    let mut all: Vec<_> = positioned(first).chain(positioned(second)).collect();
    all.sort_by_key(|(position, _)| *position);
    all.into_iter().map(|(_, run)| run).collect()
}

/// Which parts of the C runtime a start reads depends on its environment: without `HOME`, say, it looks its user up.
/// So a pack has the runtime's tables at the front, and its libraries whole from where they are first used.
fn with_runtime(requests: Vec<Run>, runtime: Vec<Run>) -> Vec<Run> {
    let (mut runs, mut libraries): (Vec<_>, Vec<_>) =
        runtime.into_iter().partition(|file| file.pages.len() <= TABLE_PAGES);
    for request in requests {
        let is_used = |file: &mut Run| file.blob == request.blob && file.pages.contains(&request.pages.start);
        runs.extend(libraries.extract_if(.., is_used));
        runs.push(request);
    }
    runs
}
