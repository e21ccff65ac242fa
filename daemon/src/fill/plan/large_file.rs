//! Recognising a large file that is being loaded whole but out of order, as a model's tensors are.
//!
//! Such a reader jumps before readahead has gathered speed. So what is read anywhere in the file counts together, and
//! pays for fetching a multiple of it.

use std::ops::Range;
use std::time::Duration;

use erofs_blob::Table;

use super::View;
use super::view::LargeFile;

/// 64 MiB. Guesses and readahead cover a smaller file.
const LARGE_PAGES: usize = 16384;
/// 16 MiB, which is more than a start reads of most libraries and archives.
const LEAST_READ_PAGES: u32 = 4096;
/// At most this many times what was read of a file is fetched for it.
const FETCHED_PER_READ: u32 = 8;
/// A file that nobody has read for this long is left alone.
const PAUSE: Duration = Duration::from_secs(1);
/// In one blob. The file that has been left alone for longest gives way.
const MAX_FILES: usize = 8;

pub fn is_large(table: &Table, page: u32) -> bool {
    table.file_pages(page).len() >= LARGE_PAGES
}

/// Counts a read. Pages that came with a pack or an earlier run say nothing of what is missing, so the first reads
/// count only if they miss or are `streamed`.
pub fn note_read(view: &mut View<'_>, pages: &Range<u32>, streamed: bool) {
    if !is_large(view.table, pages.start) {
        return;
    }
    let file = view.table.file_pages(pages.start);
    let files = &mut view.history.large_files;
    let known = files.extract_if(.., |known| known.pages == file).next();
    let (mut seen, mut read) =
        known.map_or_else(|| (vec![0; file.len().div_ceil(64)], 0), |known| (known.seen, known.read));
    if streamed || read >= LEAST_READ_PAGES || (view.packs.is_empty() && view.cached.gaps(pages).next().is_some()) {
        for page in pages.start - file.start..pages.end.min(file.end) - file.start {
            let (word, bit) = (&mut seen[page as usize / 64], 1 << (page % 64));
            read += u32::from(*word & bit == 0);
            *word |= bit;
        }
    }
    files.drain(..(files.len() + 1).saturating_sub(MAX_FILES));
    files.push(LargeFile { pages: file, seen, read, reader: pages.start, read_at: view.now });
}

/// The files that are being loaded and have paid for more, with the latest first.
pub fn loading<'a>(view: &'a View<'_>) -> impl Iterator<Item = &'a LargeFile> {
    view.history.large_files.iter().rev().filter(|file| {
        let within =
            |pages: &Range<u32>| pages.end.min(file.pages.end).saturating_sub(pages.start.max(file.pages.start));
        let fetched = || {
            let under_way = view.fetches.iter().map(|fetch| &fetch.pages);
            view.cached.overlapping(&file.pages).chain(under_way).map(within).fold(0, u32::saturating_add)
        };
        file.read >= LEAST_READ_PAGES && view.now - file.read_at < PAUSE && fetched() / FETCHED_PER_READ < file.read
    })
}

/// The next page to request of any such file: after its reader, or else from its start.
pub fn next_page(view: &View<'_>) -> Option<u32> {
    loading(view).find_map(|file| {
        view.first_unrequested(file.reader..file.pages.end)
            .or_else(|| view.first_unrequested(file.pages.start..file.reader))
    })
}
