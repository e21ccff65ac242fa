//! Reading a pack's pages into the page cache of their mounts, as they land.
//!
//! Until a layer is complete, each read that the page cache cannot answer waits for the daemon, even if the cache file
//! has the pages. A child process does that waiting beside the container, and in longer runs. It cannot be a thread,
//! for the same reason that mounting cannot, and because fanotify lets the daemon's own reads pass unchecked.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufRead, BufReader, PipeWriter, Read, Write};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::Result;
use erofs_blob::pack::Run;
use erofs_blob::{Files, Hash, Tree, byte_offset};
use rangemap::RangeSet;
use rustix::fs::{Advice, OFlags, fadvise, fcntl_setfl};
use serde::{Deserialize, Serialize};
use zerocopy::IntoBytes;

/// The argument that makes `lazulid` the preloader.
pub const ARGUMENT: &str = "--internal-preload";
/// The most that the kernel reads for one call.
const CALL_PAGES: u32 = 32;
/// How many runs are merged if that many wait. More would put the first of them off.
const BATCH: usize = 256;
/// At the container's own priority it falls behind, and a java start then waits five times as often.
const NICENESS: i32 = -10;

/// A layer's position in the list, its run's first page, and the run's end.
type Record = [u32; 3];

/// A mounted layer.
#[derive(Serialize, Deserialize)]
pub struct Layer {
    pub mountpoint: PathBuf,
    pub metadata: PathBuf,
    pub blob: Hash,
    pub pages: u32,
}

impl Layer {
    pub(super) fn tree(&self) -> Result<Tree> {
        let mut image = std::fs::read(&self.metadata)?;
        erofs_blob::set_uuid(&mut image, Hash([0; 32]));
        Ok(Tree::from_erofs(&image, self.blob, self.pages)?)
    }

    /// It fails if the layer has been unmounted, or if the path is too long.
    pub(super) fn open(&self, path: &[u8]) -> io::Result<File> {
        File::open(self.mountpoint.join(OsStr::from_bytes(path)))
    }
}

/// Tells the preloader what has landed.
pub struct Feed {
    pipe: PipeWriter,
    blobs: Vec<Hash>,
}

impl Feed {
    /// It never blocks. What a preloader that has fallen far behind is not told, the container reads by itself.
    pub fn push(&self, run: &Run) {
        let Some((layer, _)) = (0..).zip(&self.blobs).find(|(_, blob)| **blob == run.blob) else { return };
        let record: Record = [layer, run.pages.start, run.pages.end];
        (&self.pipe).write_all(record.as_bytes()).ok();
    }
}

/// The future runs a preloader until the feed is dropped and all is read. Dropping it kills that.
pub fn start(layers: &[Layer]) -> Result<(Feed, impl Future<Output = io::Result<()>> + use<>)> {
    let (input, pipe) = io::pipe()?;
    fcntl_setfl(&pipe, OFlags::NONBLOCK)?;
    let mut command = tokio::process::Command::new("/proc/self/exe");
    command.arg0("lazuli-preload").arg(ARGUMENT).stdin(input).stdout(Stdio::null()).kill_on_drop(true);
    command.args(layers.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>()?);
    let feed = Feed { pipe, blobs: layers.iter().map(|layer| layer.blob).collect() };
    let run = async move { command.spawn()?.wait().await.map(drop) };
    Ok((feed, run))
}

/// The preloader's `main`.
pub fn main() -> Result<()> {
    let layers: Vec<Layer> =
        std::env::args().skip(2).map(|layer| serde_json::from_str(&layer)).collect::<Result<_, _>>()?;
    rustix::process::setpriority_process(None, NICENESS).ok();
    super::be_killed_first();
    let (trees, files) = (vec![OnceCell::new(); layers.len()], Vec::from_iter(layers.iter().map(|_| OnceCell::new())));
    let mut input = BufReader::with_capacity(BATCH * size_of::<Record>(), io::stdin().lock());
    while !input.fill_buf()?.is_empty() {
        for (position, pages) in next_batch(&mut input)? {
            let layer = &layers[position];
            let Some(tree) = trees[position].get_or_init(|| layer.tree().ok()) else { continue };
            preload(layer, files[position].get_or_init(|| Files::of(tree)), &pages).ok();
        }
    }
    // Freeing the trees would only take time from the container.
    std::process::exit(0)
}

/// The runs that wait, with those that adjoin merged, in the order of their first parts.
fn next_batch(input: &mut BufReader<impl Read>) -> io::Result<Vec<(usize, Range<u32>)>> {
    let mut records = vec![Record::default(); (input.buffer().len() / size_of::<Record>()).max(1)];
    input.read_exact(records.as_mut_bytes())?;
    let mut merged = RangeSet::from_iter(records.iter().map(|&[layer, start, end]| (layer, start)..(layer, end)));
    let take = |[layer, start, _]: Record| {
        let run = merged.get(&(layer, start))?.clone();
        merged.remove(run.clone());
        Some((layer as usize, run.start.1..run.end.1))
    };
    Ok(records.into_iter().filter_map(take).collect())
}

fn preload(layer: &Layer, files: &Files<'_>, pages: &Range<u32>) -> io::Result<()> {
    for (own, id) in files.with(pages.clone()) {
        let file = layer.open(&files.path(*id))?;
        let (first, end) = (pages.start.max(own.start) - own.start, pages.end.min(own.end) - own.start);
        for start in (first..end).step_by(CALL_PAGES as usize) {
            let len = byte_offset(CALL_PAGES.min(end - start));
            fadvise(&file, byte_offset(start), len.try_into().ok(), Advice::WillNeed)?;
        }
    }
    Ok(())
}
