//! What a kernel with pages of 16 or 64 KiB reads, where the one that was recorded read pages of 4 KiB.
//!
//! It reads whole pages of each file. It gets those from the cache file, which it also reads in whole pages. Files lie at
//! multiples of 4 KiB in there, so the second step reaches into their neighbours.

use std::ops::Range;

use super::Run;
use super::layout::{Layout, PageSets, Tables, first_uses, page_sets, room_for_gaps};

/// The larger page sizes of arm64, in our pages.
const LARGE_PAGES: [u32; 2] = [4, 16];

impl Layout<'_> {
    /// Adds, as the last spare pages, what the same start reads on kernels with pages of 16 KiB, and then of 64 KiB.
    pub fn for_large_pages(mut self) -> Self {
        let read = [self.recorded.concat(), self.long_runs.clone()].concat();
        for size in LARGE_PAGES {
            let present = [&read[..], &self.spare].concat();
            self.spare.extend(first_uses(in_large_pages(&read, self.tables, size), &present, self.tables));
        }
        self
    }
}

/// The pages that a kernel asks for in place of `runs`, if each of its own has `size` of ours.
fn in_large_pages(runs: &[Run], tables: &Tables, size: u32) -> Vec<Run> {
    let mut widened = Vec::new();
    for &Run { blob, ref pages } in runs {
        let Some(table) = tables.get(&blob) else { continue };
        let mut rest = pages.start..pages.end.min(table.pages());
        while !rest.is_empty() {
            let file = table.file_pages(rest.start);
            let part = rest.start..rest.end.min(file.end).max(rest.start + 1);
            rest.start = part.end;
            let in_file = aligned(&part, &(file.start..file.end.max(part.end)), size);
            widened.push(Run { blob, pages: aligned(&in_file, &(0..table.pages()), size) });
        }
    }
    widened
}

/// The blocks of `size` that have `pages`, counted from the start of `whole`.
fn aligned(pages: &Range<u32>, whole: &Range<u32>, size: u32) -> Range<u32> {
    let start = pages.start - (pages.start - whole.start) % size;
    let end = whole.start.saturating_add((pages.end - whole.start).div_ceil(size).saturating_mul(size));
    start..end.min(whole.end)
}

/// How many of a pack's `runs` are of use to a kernel with pages of `size` of ours. The first `recorded` always are, and
/// so are the spare ones that fill small gaps. `read` is all that the recorded start read.
pub fn useful_runs(runs: &[Run], recorded: usize, read: &[Run], tables: &Tables, size: u32) -> usize {
    let mut room = Some(room_for_gaps(&runs[..recorded]));
    let gaps = runs[recorded..].iter().take_while(|run| {
        room = room.and_then(|room| room.checked_sub(run.pages.len()));
        room.is_some()
    });
    let for_any_kernel = recorded + gaps.count();
    if size == 1 {
        return for_any_kernel;
    }
    let asked: PageSets = page_sets(&in_large_pages(read, tables, size));
    let is_asked = |run: &Run| asked.get(&run.blob).is_some_and(|pages| pages.overlaps(&run.pages));
    let mut spare = runs.iter().enumerate().skip(for_any_kernel).filter(|(_, run)| !run.pages.is_empty());
    spare.rfind(|(_, run)| is_asked(run)).map_or(for_any_kernel, |(last, _)| last + 1)
}
