//! Streams a pack into its blobs, and tells readers which pages are worth waiting for.

use std::collections::HashMap;
use std::io::{self, Read};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use bytes::{Buf, Bytes};
use erofs_blob::Hash;
use erofs_blob::pack::{Decompressor, Parser, Run, read_long_runs};
use futures_util::{StreamExt, TryStreamExt, stream};
use lazuli_registry::Remote;
use lazuli_registry::manifest::Descriptor;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::blob::Blob;
use super::link::Links;
use super::parts::Parts;
use super::plan::link::CONNECTIONS;
use super::plan::pack::{Positions, Progress};
use crate::metrics::{Cause, Metrics};
use crate::task::{Owned, blocking};

/// Downloaded chunks, of 400 KiB at most, that may wait to be decompressed.
const BUFFERED_CHUNKS: usize = 32;
/// 8 MiB of the pack are decompressed ahead, as while the layers are being mounted.
const PIECE_SIZE: usize = 64 << 10;
const BUFFERED_PIECES: usize = 128;

/// A pack that is being downloaded and decompressed.
pub struct PackStream {
    long_runs: oneshot::Receiver<Vec<Run>>,
    pieces: Chunks,
    download: Owned,
}

/// The blobs that a pack is for. Their readers stop waiting for it when this is dropped.
struct Targets {
    blobs: HashMap<Hash, Arc<Blob>>,
    progress: Arc<Mutex<Progress>>,
}

impl Targets {
    fn new(blobs: Vec<Arc<Blob>>) -> Self {
        let progress = Arc::new(Mutex::new(Progress::new(Instant::now())));
        blobs.iter().for_each(|blob| blob.expect_pack(&progress, None));
        Self { blobs: blobs.into_iter().map(|blob| (blob.key, blob)).collect(), progress }
    }

    /// Tells each blob which of its pages the pack has, and how far down.
    fn announce(&self, runs: &[Run]) {
        *self.progress.lock() = Progress::new(Instant::now());
        let (mut positions, mut position) = (HashMap::<Hash, Positions>::new(), 0);
        for run in runs {
            position += run.pages.len() as u64;
            positions.entry(run.blob).or_default().insert(run.pages.clone(), position);
        }
        for (key, blob) in &self.blobs {
            blob.expect_pack(&self.progress, Some(positions.remove(key).unwrap_or_default()));
        }
    }
}

impl Drop for Targets {
    fn drop(&mut self) {
        self.blobs.values().for_each(|blob| blob.end_pack(&self.progress));
    }
}

impl PackStream {
    pub fn start(remote: &Remote, pack: &Descriptor, links: &Links, metrics: Arc<Metrics>) -> Self {
        let ((sender, chunks), (decompressed, pieces)) =
            (Chunks::channel(BUFFERED_CHUNKS), Chunks::channel(BUFFERED_PIECES));
        let mut body = Parts::new(remote.clone(), pack.clone(), links.to(remote.repository()));
        let download = Owned::spawn(async move {
            while let Some(chunk) = body.next().await.map_err(io::Error::other).transpose() {
                metrics.count_fetched(Cause::Pack, chunk.as_ref().map_or(0, Bytes::len));
                let failed = chunk.is_err();
                if sender.send(chunk).await.is_err() || failed {
                    break;
                }
            }
        });
        // A thread of its own: on the blocking pool, decompressors could take every thread and starve their consumers.
        // If none can be started, the pack ends at once and readers fetch for themselves.
        let (thread, (listed, long_runs)) = (std::thread::Builder::new().name("pack".into()), oneshot::channel());
        thread
            .spawn(move || {
                decompress(chunks, listed, &decompressed).map_err(|error| decompressed.blocking_send(Err(error)).ok())
            })
            .ok();
        Self { long_runs, pieces, download }
    }

    /// Readers of `blobs` wait for the pack from this call on. The future writes it, and then fetches the long runs
    /// that it lists. Dropping that stops it.
    pub fn apply(self, blobs: Vec<Arc<Blob>>) -> impl Future<Output = Result<()>> + Send {
        let targets = Targets::new(blobs);
        let blobs = targets.blobs.clone();
        async move {
            let Self { long_runs, pieces, download } = self;
            blocking(move || unpack(&targets, pieces)).await?;
            drop(download);
            let runs = stream::iter(long_runs.await?).map(Ok);
            runs.try_for_each_concurrent(*CONNECTIONS.end(), |run| fetch_long_run(&blobs, run)).await
        }
    }
}

async fn fetch_long_run(blobs: &HashMap<Hash, Arc<Blob>>, run: Run) -> Result<()> {
    let blob = blobs.get(&run.blob).filter(|blob| run.pages.end <= blob.pages);
    blob.context("the pack lists pages of another image")?.fill(&[run.pages].into(), Cause::Prefetch).await
}

fn decompress(
    mut input: Chunks,
    listed: oneshot::Sender<Vec<Run>>,
    output: &mpsc::Sender<io::Result<Bytes>>,
) -> io::Result<()> {
    listed.send(read_long_runs(&mut input).map_err(io::Error::other)?).ok();
    let mut input = Decompressor::new(input)?;
    loop {
        let mut piece = vec![0; PIECE_SIZE];
        let len = input.read(&mut piece)?;
        if len == 0 || output.blocking_send(Ok(Bytes::from(piece).slice(..len))).is_err() {
            return Ok(());
        }
    }
}

fn unpack(targets: &Targets, input: Chunks) -> Result<()> {
    let _priority = targets.blobs.values().next().map(|blob| blob.reads.traffic.prioritize());
    let (mut reader, runs) = Parser::open(input)?;
    targets.announce(&runs);
    let last_needed =
        runs.iter().rposition(|run| targets.blobs.get(&run.blob).is_some_and(|blob| !blob.has(&run.pages)));
    for run in &runs[..last_needed.map_or(0, |last| last + 1)] {
        let blob = targets.blobs.get(&run.blob).context("the pack has pages of another image")?;
        let pages = reader.pages(run, &blob.table()).inspect_err(|error| {
            blob.reads.metrics.check_failures.inc_by(matches!(error, erofs_blob::Error::Corrupt(_)).into());
        })?;
        blob.cached.write(&run.pages, pages)?;
        let mut progress = targets.progress.lock();
        progress.pages += run.pages.len() as u64;
        progress.advanced = Instant::now();
    }
    Ok(())
}

/// Bytes on their way from one stage to the thread of the next.
struct Chunks {
    chunks: mpsc::Receiver<io::Result<Bytes>>,
    current: Bytes,
}

impl Chunks {
    fn channel(capacity: usize) -> (mpsc::Sender<io::Result<Bytes>>, Self) {
        let (sender, chunks) = mpsc::channel(capacity);
        (sender, Self { chunks, current: Bytes::new() })
    }
}

impl io::BufRead for Chunks {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.current.is_empty() {
            self.current = self.chunks.blocking_recv().transpose()?.unwrap_or_default();
        }
        Ok(&self.current)
    }

    fn consume(&mut self, used: usize) {
        self.current.advance(used);
    }
}

impl Read for Chunks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = io::BufRead::fill_buf(self)?.read(buffer)?;
        self.current.advance(len);
        Ok(len)
    }
}
