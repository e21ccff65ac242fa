//! From the reads of a start to the runs of its pack.

use std::collections::HashMap;
use std::io::{self, Seek, Write};
use std::sync::Arc;

use rangemap::RangeSet;

use super::{Run, in_frames, write_in_frames, write_long_runs};
use crate::{Hash, Pages, Result, Span, Table, byte_offset};

/// How far ahead in the recording a neighbouring run is looked for. Longer runs need fewer sibling hashes and
/// compress better, but bring some pages before they are needed.
const MERGE_WINDOW: usize = 32;
/// 16 MiB. A run of one file that is this long is listed, and fetched from the layer.
const LONG_RUN_PAGES: usize = 4096;
/// 8 MiB. The parts of a long run that have this size are listed in the order of their first use.
const LONG_PART_PAGES: u32 = 2048;
/// A gap of up to this many pages between two runs of one file is filled with spare pages,
const GAP_PAGES: usize = 16;
/// as long as those add at most this to the pack's.
const SPARE_PERCENT: usize = 10;

/// The tables of an image's data blobs, by key.
pub type Tables = HashMap<Hash, Arc<Table>>;
/// Some pages of each of several data blobs.
pub type PageSets = HashMap<Hash, RangeSet<u32>>;

/// What a pack is to hold, and in which order.
pub struct Layout<'a> {
    pub(super) tables: &'a Tables,
    pub(super) long_runs: Vec<Run>,
    /// In frames.
    pub(super) recorded: Vec<Vec<Run>>,
    pub(super) spare: Vec<Run>,
}

impl<'a> Layout<'a> {
    /// `requests` are in the order of the start. Pages that `tables` lack are left out. Those that have `changed` since an
    /// earlier build get frames of their own, which are all that a node with that build fetches.
    pub fn new(requests: Vec<Run>, changed: &[Run], tables: &'a Tables) -> Self {
        let long_runs = in_order_of_use(long_runs(&requests, tables), &requests);
        let recorded = first_uses(requests, &long_runs, tables);
        let spare = first_uses(small_gaps(&recorded, tables), &[], tables);
        Self { tables, long_runs, recorded: frames(recorded, &page_sets(changed)), spare }
    }

    /// The pages that [`Layout::write`] reads. A run comes with the hashes of the rest of its span, so they are whole spans.
    pub fn spans(&self) -> PageSets {
        let whole = |run: &Run| Run { blob: run.blob, pages: self.span_of(run).pages.clone() };
        page_sets(&Vec::from_iter(self.recorded.iter().flatten().chain(&self.spare).map(whole)))
    }

    /// Writes the pack. `read` fills a buffer from an offset of a data blob.
    pub fn write(
        &self,
        mut out: impl Write + Seek,
        mut read: impl FnMut(Hash, &mut [u8], u64) -> io::Result<()>,
    ) -> Result<()> {
        write_long_runs(&mut out, &self.long_runs)?;
        write_in_frames(out, &Vec::from_iter(self.recorded.iter().map(Vec::as_slice)), &self.spare, |run| {
            let span = self.span_of(run).clone();
            let mut pages = Pages::zeroed(span.pages.len());
            read(run.blob, &mut pages, byte_offset(span.pages.start))?;
            Ok((span, pages))
        })
    }

    fn span_of(&self, run: &Run) -> &Span {
        let table = &self.tables[&run.blob];
        &table.spans()[table.span_of(run.pages.start)]
    }
}

/// The pages that some runs have between them.
pub fn page_sets(runs: &[Run]) -> PageSets {
    let mut sets = PageSets::new();
    for Run { blob, pages } in runs.iter().filter(|run| !run.pages.is_empty()) {
        sets.entry(*blob).or_default().insert(pages.clone());
    }
    sets
}

/// Merges two recordings so that each keeps its order, and what comes early in either comes early in both.
pub fn interleave(first: Vec<Run>, second: Vec<Run>) -> Vec<Run> {
    let positioned = |runs: Vec<Run>| {
        runs.into_iter().scan(0, |pages, run| Some((std::mem::replace(pages, *pages + run.pages.len()), run)))
    };
    let mut all: Vec<_> = positioned(first).chain(positioned(second)).collect();
    all.sort_by_key(|(position, _)| *position);
    all.into_iter().map(|(_, run)| run).collect()
}

/// The long runs that were read, in whatever order and by however many threads.
fn long_runs(requests: &[Run], tables: &Tables) -> PageSets {
    let mut long = PageSets::new();
    for (blob, read) in page_sets(requests) {
        let Some(table) = tables.get(&blob) else { continue };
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
fn small_gaps(runs: &[Run], tables: &Tables) -> Vec<Run> {
    let mut gaps = Vec::new();
    for (blob, read) in page_sets(runs) {
        let table = &tables[&blob];
        let between = read.iter().zip(read.iter().skip(1)).map(|(before, after)| before.end..after.start);
        let small = between.filter(|gap| gap.len() <= GAP_PAGES && table.file_pages(gap.start - 1).contains(&gap.end));
        gaps.extend(small.map(|pages| Run { blob, pages }));
    }
    gaps.sort_by_key(|gap| (gap.pages.len(), gap.blob, gap.pages.start));
    let mut room = Some(room_for_gaps(runs));
    gaps.retain(|gap| {
        room = room.and_then(|room| room.checked_sub(gap.pages.len()));
        room.is_some()
    });
    gaps.sort_by_key(|gap| (gap.blob, gap.pages.start));
    gaps
}

pub(super) fn room_for_gaps(recorded: &[Run]) -> usize {
    recorded.iter().map(|run| run.pages.len()).sum::<usize>() * SPARE_PERCENT / 100
}

/// Each page that is not `listed` once, in runs that lie within one span.
pub(super) fn first_uses(requests: Vec<Run>, listed: &[Run], tables: &Tables) -> Vec<Run> {
    let (mut seen, mut runs) = (page_sets(listed), Vec::<Run>::new());
    for Run { blob, pages } in requests {
        let Some(table) = tables.get(&blob) else { continue };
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

/// A frame of changed pages comes before the frame of others during which the start first needs it.
fn frames(runs: Vec<Run>, changed: &PageSets) -> Vec<Vec<Run>> {
    let (mut others, mut new, none) = ((Vec::new(), Vec::new()), (Vec::new(), Vec::new()), RangeSet::new());
    for (time, Run { blob, pages }) in runs.into_iter().enumerate() {
        let changed = changed.get(&blob).unwrap_or(&none);
        let within = changed.overlapping(&pages).map(|part| part.start.max(pages.start)..part.end.min(pages.end));
        new.extend(within.map(|pages| (time, Run { blob, pages })));
        others.extend(changed.gaps(&pages).map(|pages| (time, Run { blob, pages })));
    }
    let mut frames = Vec::new();
    for ((times, runs), is_new) in [(new, true), (others, false)] {
        let mut end = 0;
        for frame in in_frames(&runs) {
            end += frame.len();
            frames.push((times[if is_new { end - frame.len() } else { end - 1 }], frame.to_vec()));
        }
    }
    frames.sort_by_key(|(time, _)| *time);
    frames.into_iter().map(|(_, frame)| frame).collect()
}
