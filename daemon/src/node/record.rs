//! Turning the requests of a recorded start into a pack.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use erofs_blob::pack::{self, Run};
use erofs_blob::{Hash, Pages, byte_offset};
use rangemap::RangeSet;

use super::Node;
use crate::fill::Blob;
use crate::root::Dir;
use crate::task::blocking;

/// How far ahead in the recording a neighbouring run is looked for. Longer runs need fewer sibling hashes and
/// compress better, but bring some pages before they are needed.
const MERGE_WINDOW: usize = 32;
/// A file of the C runtime with at most this many pages is a table, such as `/etc/passwd`, and not a library.
const TABLE_PAGES: usize = 8;
/// 16 MiB. A run of one file that is this long is listed, and fetched from the layer.
const LONG_RUN_PAGES: usize = 4096;
/// 8 MiB. The parts of a long run that have this size are listed in the order of their first use.
const LONG_PART_PAGES: u32 = 2048;
/// A gap of up to this many pages between two runs of one file is filled with spare pages,
const GAP_PAGES: usize = 16;
/// as long as those add at most this to the pack's.
const SPARE_PERCENT: usize = 10;

type PageSets = HashMap<Hash, RangeSet<u32>>;

impl Node {
    /// Writes a pack of what was read from the mounted image, interleaved with the runs of `earlier` recordings.
    pub async fn make_pack(&self, earlier: Vec<Run>) -> Result<PathBuf> {
        let trace = self.trace.as_ref().context("this daemon does not record")?.requests();
        let blobs: HashMap<Hash, Arc<Blob>> =
            self.frontend.blobs().all_loaded().into_iter().map(|blob| (blob.key, blob)).collect();
        let images = self.catalog.select(|_| true);
        let runtime = images.iter().filter_map(|image| image.runtime.get()).flatten().cloned().collect();
        let requests = with_runtime(interleave(earlier, trace), runtime);
        let long_runs = in_order_of_use(long_runs(&requests, &blobs), &requests);
        let runs = first_uses(requests, &long_runs, &blobs);
        let spare = first_uses(small_gaps(&runs, &blobs), &[], &blobs);

        // A run comes with the hashes of the rest of its span, so the whole span must be cached.
        let span_of = |run: &Run| {
            let table = blobs[&run.blob].table();
            Run { blob: run.blob, pages: table.spans()[table.span_of(run.pages.start)].pages.clone() }
        };
        let spans = page_sets(&Vec::from_iter(runs.iter().chain(&spare).map(span_of)));
        futures_util::future::try_join_all(spans.iter().map(|(key, pages)| blobs[key].prefetch(pages))).await?;

        let root = self.root.clone();
        blocking(move || {
            let path = root.file("pack");
            let out = File::create(&path)?;
            pack::write_long_runs(&out, &long_runs)?;
            pack::write_with_table(&out, &runs, &spare, |run| {
                let table = blobs[&run.blob].table();
                let span = table.spans()[table.span_of(run.pages.start)].clone();
                let mut pages = Pages::zeroed(span.pages.len());
                File::open(root.entry(Dir::Data, run.blob))?
                    .read_exact_at(&mut pages, byte_offset(span.pages.start))?;
                Ok((span, pages))
            })?;
            Ok(path)
        })
        .await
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

fn page_sets(runs: &[Run]) -> PageSets {
    let mut sets = PageSets::new();
    for Run { blob, pages } in runs.iter().filter(|run| !run.pages.is_empty()) {
        sets.entry(*blob).or_default().insert(pages.clone());
    }
    sets
}

/// The long runs that were read, in whatever order and by however many threads.
fn long_runs(requests: &[Run], blobs: &HashMap<Hash, Arc<Blob>>) -> PageSets {
    let mut long = PageSets::new();
    for (blob, read) in page_sets(requests) {
        let Some(table) = blobs.get(&blob).map(|blob| blob.table()) else { continue };
        for mut pages in read.into_iter().map(|pages| pages.start..pages.end.min(table.pages())) {
            while pages.len() >= LONG_RUN_PAGES {
                let in_file = pages.start..pages.end.min(table.file_pages(pages.start).end);
                pages.start = in_file.end;
                long.entry(blob).or_default().extend((in_file.len() >= LONG_RUN_PAGES).then_some(in_file));
            }
        }
    }
    long
}

/// The pages that are `unlisted`, in large parts and in the order of each part's first use.
fn in_order_of_use(mut unlisted: PageSets, requests: &[Run]) -> Vec<Run> {
    let mut runs = Vec::<Run>::new();
    for &Run { blob, ref pages } in requests.iter().filter(|run| !run.pages.is_empty()) {
        let Some(unlisted) = unlisted.get_mut(&blob) else { continue };
        let parts = pages.start - pages.start % LONG_PART_PAGES
            ..pages.end.checked_next_multiple_of(LONG_PART_PAGES).unwrap_or(u32::MAX);
        for long in Vec::from_iter(unlisted.overlapping(pages).cloned()) {
            let new = long.start.max(parts.start)..long.end.min(parts.end);
            unlisted.remove(new.clone());
            match runs.last_mut().filter(|last| last.blob == blob && last.pages.end == new.start) {
                Some(last) => last.pages.end = new.end,
                None => runs.push(Run { blob, pages: new }),
            }
        }
    }
    runs
}

/// The small gaps in what was read of each file. A start that differs a little, as java's does outside a container, runs
/// other functions of the same library, and those lie between the ones that it shares with the recording.
fn small_gaps(runs: &[Run], blobs: &HashMap<Hash, Arc<Blob>>) -> Vec<Run> {
    let mut gaps = Vec::new();
    for (blob, read) in page_sets(runs) {
        let table = blobs[&blob].table();
        let between = read.iter().zip(read.iter().skip(1)).map(|(before, after)| before.end..after.start);
        let small = between.filter(|gap| gap.len() <= GAP_PAGES && table.file_pages(gap.start - 1).contains(&gap.end));
        gaps.extend(small.map(|pages| Run { blob, pages }));
    }
    gaps.sort_by_key(|gap| (gap.pages.len(), gap.blob, gap.pages.start));
    let mut room = Some(runs.iter().map(|run| run.pages.len()).sum::<usize>() * SPARE_PERCENT / 100);
    gaps.retain(|gap| {
        room = room.and_then(|room| room.checked_sub(gap.pages.len()));
        room.is_some()
    });
    gaps.sort_by_key(|gap| (gap.blob, gap.pages.start));
    gaps
}

/// Each page that is not `listed` once, in runs that lie within one span.
fn first_uses(requests: Vec<Run>, listed: &[Run], blobs: &HashMap<Hash, Arc<Blob>>) -> Vec<Run> {
    let (mut seen, mut runs) = (page_sets(listed), Vec::<Run>::new());
    for Run { blob, pages } in requests {
        let Some(table) = blobs.get(&blob).map(|blob| blob.table()) else { continue };
        let (seen, pages) = (seen.entry(blob).or_default(), pages.start..pages.end.min(table.pages()));
        while let Some(gap) = seen.gaps(&pages).next().filter(|_| !pages.is_empty()) {
            let span = &table.spans()[table.span_of(gap.start)].pages;
            let new = gap.start..gap.end.min(span.end);
            seen.insert(new.clone());
            let adjoins = |run: &&mut Run| {
                run.blob == blob
                    && span.contains(&run.pages.start)
                    && (run.pages.end == new.start || run.pages.start == new.end)
            };
            match runs.iter_mut().rev().take(MERGE_WINDOW).find(adjoins) {
                Some(run) => run.pages = run.pages.start.min(new.start)..run.pages.end.max(new.end),
                None => runs.push(Run { blob, pages: new }),
            }
        }
    }
    runs
}
