//! Which pages of a mounted layer are in the page cache: what was read there, even if the daemon was not asked.
//!
//! A child process looks, since opening a file may wait for the daemon.

use std::ops::Range;
use std::process::Stdio;

use anyhow::{Result, ensure};
use erofs_blob::{Files, PAGE_SIZE, byte_offset};
use rangemap::RangeSet;

use super::preload::Layer;
use crate::sys;

/// The argument that makes `lazulid` this process.
pub const ARGUMENT: &str = "--internal-resident";
/// 1 GiB of a file is mapped at a time.
const PART_PAGES: u32 = 1 << 18;
const NICENESS: i32 = 19;

/// Runs of the layer's data blob. Dropping the future kills the process.
pub async fn pages(layer: &Layer) -> Result<Vec<Range<u32>>> {
    let mut command = tokio::process::Command::new("/proc/self/exe");
    command.arg0("lazuli-resident").args([ARGUMENT, &serde_json::to_string(layer)?]);
    let output = command.stdin(Stdio::null()).kill_on_drop(true).output().await?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(serde_json::from_slice(&output.stdout)?)
}

/// The process's `main`.
pub fn main() -> Result<()> {
    rustix::process::setpriority_process(None, NICENESS).ok();
    super::be_killed_first();
    let layer: Layer = serde_json::from_str(&std::env::args().nth(2).unwrap_or_default())?;
    let (tree, mut found) = (layer.tree()?, RangeSet::new());
    let (files, step) = (Files::of(&tree), (rustix::param::page_size() / PAGE_SIZE).max(1));
    for (own, id) in files.with(0..layer.pages) {
        let Ok(file) = layer.open(&files.path(*id)) else { continue };
        for start in own.clone().step_by(PART_PAGES as usize) {
            let part = start..own.end.min(start.saturating_add(PART_PAGES));
            let flags = sys::resident(&file, byte_offset(start - own.start), part.len() * PAGE_SIZE)?;
            found.extend(part.filter(|page| flags[(page - start) as usize / step]).map(|page| page..page + 1));
        }
    }
    Ok(serde_json::to_writer(std::io::stdout().lock(), &Vec::from_iter(found))?)
}
