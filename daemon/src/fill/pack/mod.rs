//! Streams a pack into its blobs, and tells readers which pages are worth waiting for.
//!
//! A [`PackStream`] begins to download before the image's layers are mounted. Opening it on their blobs gives an
//! [`OpenPack`], which writes each checked run of pages as it arrives. `lanes` decompresses on several cores, and `targets`
//! has the blobs. A node that has most of the pages in other blobs takes the way of `outlined`, and fetches only the rest.

mod lanes;
mod outlined;
mod targets;

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use bytes::Bytes;
use erofs_blob::Hash;
use erofs_blob::pack::{Parser, Run};
use futures_util::{StreamExt, TryStreamExt, stream};
use lazuli_registry::Remote;
use lazuli_registry::manifest::Descriptor;
use tokio::sync::oneshot;

use self::lanes::Opened;
use self::outlined::Outlined;
use self::targets::Targets;
use super::blob::Blob;
use super::link::Links;
use super::parts::Parts;
use super::plan::link::CONNECTIONS;
use super::reuse::Reuse;
use crate::metrics::{Cause, Metrics};
use crate::task::{Owned, blocking};

/// A pack that is being downloaded and decompressed.
pub struct PackStream {
    head: oneshot::Receiver<io::Result<Head>>,
    download: Owned,
}

/// A pack whose first bytes have arrived.
pub struct OpenPack {
    head: Head,
    targets: Targets,
    download: Owned,
}

enum Head {
    /// The whole pack follows.
    Whole(Opened),
    /// The node has most of its pages in other layers.
    Outline(Box<Outlined>),
}

impl PackStream {
    pub fn start(remote: &Remote, pack: &Descriptor, links: &Links, reuse: Arc<Reuse>, metrics: Arc<Metrics>) -> Self {
        let (remote, pack, link) = (remote.clone(), pack.clone(), links.to(remote.repository()));
        let (report, head) = oneshot::channel();
        let download = Owned::spawn(async move {
            if let Some(outline) = reuse.outline(&remote, &pack).await {
                return drop(report.send(Ok(Head::Outline(Outlined { outline, remote, pack, metrics }.into()))));
            }
            let (sender, opened) = lanes::start();
            let mut body = Parts::of_pack(&remote, &pack, link);
            let receive = async move {
                while let Some(chunk) = body.next().await.map_err(io::Error::other).transpose() {
                    metrics.count_fetched(Cause::Pack, chunk.as_ref().map_or(0, Bytes::len));
                    let failed = chunk.is_err();
                    if sender.send(chunk).await.is_err() || failed {
                        break;
                    }
                }
            };
            let pass_on = async { opened.await.map(|opened| report.send(opened.map(Head::Whole)).is_ok()) };
            drop(tokio::join!(receive, pass_on));
        });
        Self { head, download }
    }

    /// Readers of `blobs` wait for the pack from this call on, until the future or its result is dropped.
    pub fn open(self, blobs: Vec<Arc<Blob>>) -> impl Future<Output = Result<OpenPack>> + Send {
        let targets = Targets::new(blobs);
        async move { Ok(OpenPack { head: self.head.await??, targets, download: self.download }) }
    }
}

impl OpenPack {
    /// How many pages of a blob its long runs have.
    pub fn listed_pages(&self, blob: Hash) -> usize {
        self.long_runs().iter().filter(|run| run.blob == blob).map(|run| run.pages.len()).sum()
    }

    fn long_runs(&self) -> &[Run] {
        match &self.head {
            Head::Whole(opened) => &opened.long_runs,
            Head::Outline(outlined) => &outlined.outline.long_runs,
        }
    }

    /// Writes the pack, and then fetches the long runs that it lists. Dropping the future stops that. `landed` is told of
    /// each recorded run once it is written, and is dropped after the last.
    pub async fn apply(self, landed: impl Fn(&Run) + Send + Sync + 'static) -> Result<()> {
        let (long_runs, Self { head, targets, download }) = (self.long_runs().to_vec(), self);
        let blobs = targets.blobs.clone();
        match head {
            Head::Whole(opened) => blocking(move || unpack(&targets, opened, &landed)).await?,
            Head::Outline(outlined) => outlined.apply(targets, Box::new(landed)).await?,
        }
        drop(download);
        let runs = stream::iter(long_runs).map(Ok);
        runs.try_for_each_concurrent(*CONNECTIONS.end(), |run| fetch_long_run(&blobs, run)).await
    }
}

async fn fetch_long_run(blobs: &HashMap<Hash, Arc<Blob>>, run: Run) -> Result<()> {
    let blob = blobs.get(&run.blob).filter(|blob| run.pages.end <= blob.pages);
    blob.context("the pack lists pages of another image")?.fill(&[run.pages].into(), Cause::Prefetch).await
}

fn unpack(targets: &Targets, opened: Opened, landed: &(impl Fn(&Run) + Sync)) -> Result<()> {
    let Opened { long_runs, table, lanes } = opened;
    let _priority = targets.blobs.values().next().map(|blob| blob.reads.traffic.prioritize());
    let (parsers, runs, frames, spare): (Vec<_>, _, Vec<_>, _) = match table {
        Some((table, runs)) => {
            let frames = table.frames[1..].iter().map(|frame| frame.runs as usize).collect();
            (lanes.into_iter().map(Parser::of_frames).collect(), runs, frames, table.spare_runs as usize)
        }
        None => {
            let (parser, runs) = Parser::open(lanes.into_iter().next().context("the pack has no lane")?)?;
            (vec![parser], runs, vec![usize::MAX], 0)
        }
    };
    let recorded = runs.len() - spare;
    let runs = &runs[..targets.useful_runs(&runs, recorded, &long_runs)];
    targets.announce(runs, recorded);

    let is_needed = |run: &Run| targets.blobs.get(&run.blob).is_some_and(|blob| !blob.has(&run.pages));
    let needed = runs.iter().rposition(is_needed).map_or(0, |last| last + 1);
    let (mut dealt, mut positions) = (vec![Vec::new(); parsers.len()], 0..needed);
    for (frame, count) in frames.into_iter().enumerate() {
        dealt[frame % parsers.len()].extend(positions.by_ref().take(count));
    }

    let failure = OnceLock::new();
    let run_lane = &|mut parser, positions: Vec<usize>| {
        for position in positions.into_iter().take_while(|_| failure.get().is_none()) {
            match targets.write(&mut parser, &runs[position]) {
                Ok(()) if position < recorded => landed(&runs[position]),
                Ok(()) => {}
                Err(error) => drop(failure.set(error)),
            }
        }
    };
    std::thread::scope(|scope| {
        parsers.into_iter().zip(dealt).try_for_each(|(parser, positions)| {
            let thread = std::thread::Builder::new().name("pack".into());
            thread.spawn_scoped(scope, move || run_lane(parser, positions)).map(drop)
        })
    })?;
    failure.into_inner().map_or(Ok(()), Err)
}
