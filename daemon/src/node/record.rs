//! Turning the requests of a recorded start into a pack.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use erofs_blob::Hash;
use erofs_blob::pack::{Layout, Run, Tables, interleave};
use tokio::task::block_in_place;

use super::{Node, runtime};
use crate::fill::Blob;
use crate::root::Dir;

impl Node {
    /// Writes a pack of what was read from the mounted image, interleaved with the runs of `earlier` recordings.
    pub async fn make_pack(&self, earlier: Vec<Run>, changed: &[Run]) -> Result<PathBuf> {
        let trace = self.trace.as_ref().context("this daemon does not record")?.log().runs.clone();
        let blobs: HashMap<Hash, Arc<Blob>> =
            self.frontend.blobs().all_loaded().into_iter().map(|blob| (blob.key, blob)).collect();
        let images = self.catalog.select(|_| true);
        let runtime = images.iter().filter_map(|image| image.runtime.get()).flatten().cloned().collect();
        let requests = runtime::with_files(interleave(earlier, trace), runtime);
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
