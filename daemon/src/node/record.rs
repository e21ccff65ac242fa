//! What a daemon that `lazuli record` has started tells of the recorded start.

use anyhow::{Context, Result};
use erofs_blob::pack::Run;

use super::{Node, runtime};

impl Node {
    /// All that was read from the mounted image, in order, with the C runtime's files as any trace has them.
    pub fn recorded_runs(&self) -> Result<Vec<Run>> {
        let requests = self.trace.as_ref().context("this daemon does not record")?.log().runs.clone();
        let images = self.catalog.select(|_| true);
        let runtime = images.iter().filter_map(|image| image.runtime.get()).flatten().cloned().collect();
        Ok(runtime::with_files(requests, runtime))
    }
}
