//! Applying a pack by its outline: pages come from other cached layers, and only the rest from the registry.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread::{Builder, available_parallelism, scope};

use anyhow::{Result, ensure};
use erofs_blob::Pages;
use erofs_blob::pack::{Decompressor, Outline, Parser, PlacedFrame, Run, Tables};
use futures_util::{FutureExt, StreamExt, TryStreamExt, future, stream};
use lazuli_registry::Remote;
use lazuli_registry::manifest::Descriptor;
use parking_lot::Mutex;
use rustix::fs::Advice;

use super::targets::Targets;
use crate::fill::blob::Blob;
use crate::fill::plan::frame;
use crate::metrics::{Cause, Metrics};
use crate::task::blocking;

const MAX_THREADS: usize = 4;
/// With so many failures, a donor is gone or the outline is false, and the rest is not tried.
const MAX_FAILURES: usize = 32;
const PARALLEL_FRAMES: usize = 8;
const PARALLEL_RUNS: usize = 24;

pub struct Outlined {
    pub outline: Outline,
    pub remote: Remote,
    pub pack: Descriptor,
    pub metrics: Arc<Metrics>,
}

/// Runs are named by their positions in the outline, and lists of them are in order.
struct Applying {
    pack: Outlined,
    targets: Targets,
    tables: Tables,
    landed: Box<dyn Fn(&Run) + Send + Sync>,
}

/// How the runs come that the node lacks.
#[derive(Default)]
struct Requests {
    frames: Vec<PlacedFrame>,
    from_layers: Vec<usize>,
}

impl Outlined {
    pub async fn apply(self, targets: Targets, landed: Box<dyn Fn(&Run) + Send + Sync>) -> Result<()> {
        let tables = Tables::from_iter(targets.blobs.iter().map(|(&key, blob)| (key, blob.table())));
        let is_ours = |run: &Run| {
            let table = tables.get(&run.blob).filter(|table| run.pages.end <= table.pages());
            table.is_some_and(|table| table.span_of(run.pages.start) == table.span_of(run.pages.end - 1))
        };
        ensure!(self.outline.runs.iter().all(is_ours), "the pack has pages of another image");
        let is_within = |frame: &PlacedFrame| !frame.bytes.is_empty() && frame.bytes.end <= self.pack.size;
        ensure!(self.outline.frames.iter().all(is_within), "the outline is another pack's");
        let traffic = targets.blobs.values().next().map(|blob| blob.reads.traffic.clone());
        let _priority = traffic.as_ref().map(|traffic| traffic.prioritize());
        future::join_all(targets.blobs.values().map(Blob::searched)).await;

        let this = Arc::new(Applying { pack: self, targets, tables, landed });
        let (local, remote): (Vec<_>, Vec<_>) = (0..this.pack.outline.runs.len()).partition(|&position| {
            let (blob, run) = this.run(position);
            blob.has(&run.pages) || blob.matches().covers(&run.pages)
        });
        let (requests, copier) = (this.plan(&remote), this.clone());
        this.announce(&local, &requests.frames);
        // The threads stop if this is dropped.
        let wanted = Arc::new(());
        let is_wanted = Arc::downgrade(&wanted);
        let (failed, fetched) =
            future::join(blocking(move || Ok(copier.copy_all(&local, &is_wanted))), this.fetch(requests)).await;
        let requests = this.plan(&fetched.and(failed)?);
        this.announce(&[], &requests.frames);
        this.fetch(requests).await
    }
}

impl Applying {
    fn run(&self, position: usize) -> (&Arc<Blob>, &Run) {
        let run = &self.pack.outline.runs[position];
        (&self.targets.blobs[&run.blob], run)
    }

    fn note_landed(&self, position: usize) {
        if position < self.pack.outline.recorded {
            (self.landed)(self.run(position).1);
        }
    }

    /// A spare run is not worth a request of its own.
    fn plan(&self, missing: &[usize]) -> Requests {
        let (outline, mut requests) = (&self.pack.outline, Requests::default());
        for frame in &outline.frames {
            let [start, end] =
                [frame.runs.start, frame.runs.end].map(|at| missing.partition_point(|&other| other < at));
            let (missing, bytes) = (&missing[start..end], frame.bytes.end - frame.bytes.start);
            if frame::is_worth_fetching(bytes, missing.iter().map(|&position| &outline.runs[position]), &self.tables) {
                requests.frames.push(frame.clone());
            } else {
                requests.from_layers.extend(missing.iter().filter(|&&position| position < outline.recorded));
            }
        }
        requests
    }

    /// A reader waits for these runs, and fetches the others as it would without a pack.
    fn announce(&self, local: &[usize], frames: &[PlacedFrame]) {
        let mut coming =
            Vec::from_iter(local.iter().copied().chain(frames.iter().flat_map(|frame| frame.runs.clone())));
        coming.sort_unstable();
        coming.dedup();
        let runs = Vec::from_iter(coming.iter().map(|&position| self.run(position).1.clone()));
        self.targets.announce(&runs, coming.partition_point(|&position| position < self.pack.outline.recorded));
    }

    /// Returns the runs that other layers have not supplied after all. It blocks.
    fn copy_all(&self, positions: &[usize], is_wanted: &Weak<()>) -> Vec<usize> {
        let (next, failed) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
        let work = || {
            let mut buffer = Pages::default();
            while let Some(&position) =
                positions.get(next.fetch_add(1, Relaxed)).filter(|_| is_wanted.strong_count() > 0)
            {
                let (blob, run) = self.run(position);
                let is_right = |pages: &[u8]| self.pack.outline.has(position, &self.tables[&run.blob], pages);
                let may_copy = failed.lock().len() < MAX_FAILURES;
                if blob.has(&run.pages) || may_copy && blob.copy(&blob.matches(), &run.pages, &mut buffer, is_right) {
                    self.targets.advance(run);
                    self.note_landed(position);
                } else {
                    failed.lock().push(position);
                }
            }
        };
        let advise = |advice| {
            let runs = positions.iter().map(|&position| self.run(position));
            runs.for_each(|(blob, run)| blob.matches().advise(&run.pages, advice));
        };
        scope(|scope| {
            for _ in 1..available_parallelism().map_or(1, usize::from).min(MAX_THREADS) {
                Builder::new().name("pack".into()).spawn_scoped(scope, work).ok();
            }
            // The disk then has all the reads at once.
            advise(Advice::WillNeed);
            work();
        });
        self.targets.blobs.values().for_each(|blob| blob.save_reused());
        let mut failed = failed.into_inner();
        failed.sort_unstable();
        failed
    }

    async fn fetch(self: &Arc<Self>, Requests { frames, from_layers }: Requests) -> Result<()> {
        let frames =
            stream::iter(frames).map(Ok).try_for_each_concurrent(PARALLEL_FRAMES, |frame| self.fetch_frame(frame));
        let runs = stream::iter(from_layers).map(Ok).try_for_each_concurrent(PARALLEL_RUNS, |run| self.fetch_run(run));
        future::try_join(frames.boxed(), runs.boxed()).await.map(drop)
    }

    async fn fetch_run(&self, position: usize) -> Result<()> {
        let (blob, run) = self.run(position);
        blob.obtain(&run.pages).await.map(|()| self.note_landed(position))
    }

    async fn fetch_frame(self: &Arc<Self>, frame: PlacedFrame) -> Result<()> {
        let (Outlined { remote, pack, metrics, .. }, this) = (&self.pack, self.clone());
        let bytes = remote.read(pack.digest, pack.size, frame.bytes).rest().await?;
        metrics.count_fetched(Cause::Pack, bytes.len());
        blocking(move || {
            let mut parser = Parser::of_frames(Decompressor::of_frames(&bytes[..])?);
            frame.runs.into_iter().try_for_each(|position| {
                this.targets.write(&mut parser, this.run(position).1).map(|()| this.note_landed(position))
            })
        })
        .await
    }
}
