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
        let long_runs = long_runs(&requests, &blobs);
        let runs = first_uses(requests, &long_runs, &blobs);

        // A run comes with the hashes of the rest of its span, so the whole span must be cached.
        let mut spans = PageSets::new();
        for run in &runs {
            let table = blobs[&run.blob].table();
            spans.entry(run.blob).or_default().insert(table.spans()[table.span_of(run.pages.start)].pages.clone());
        }
        futures_util::future::try_join_all(spans.iter().map(|(key, pages)| blobs[key].prefetch(pages))).await?;

        let root = self.root.clone();
        blocking(move || {
            let path = root.file("pack");
            let out = File::create(&path)?;
            pack::write_long_runs(&out, &long_runs)?;
            pack::write_with_table(&out, &runs, &[], |run| {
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
fn long_runs(requests: &[Run], blobs: &HashMap<Hash, Arc<Blob>>) -> Vec<Run> {
    let (mut unlisted, mut runs) = (PageSets::new(), Vec::<Run>::new());
    for (blob, read) in page_sets(requests) {
        let Some(table) = blobs.get(&blob).map(|blob| blob.table()) else { continue };
        for mut pages in read.into_iter().map(|pages| pages.start..pages.end.min(table.pages())) {
            while pages.len() >= LONG_RUN_PAGES {
                let in_file = pages.start..pages.end.min(table.file_pages(pages.start).end);
                pages.start = in_file.end;
                unlisted.entry(blob).or_default().extend((in_file.len() >= LONG_RUN_PAGES).then_some(in_file));
            }
        }
    }
    for &Run { blob, ref pages } in requests.iter().filter(|run| !run.pages.is_empty()) {
        let Some(unlisted) = unlisted.get_mut(&blob) else { continue };
        let parts = pages.start - pages.start % LONG_PART_PAGES
            ..pages.end.saturating_add(LONG_PART_PAGES - 1) / LONG_PART_PAGES * LONG_PART_PAGES;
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
