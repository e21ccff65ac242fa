//! Carrying a recording from one build's pages over to the next one's, by path and offset.

use std::collections::HashMap;
use std::ops::Range;

use erofs_blob::Files;
use erofs_blob::pack::Run;
use indexmap::IndexMap;

use super::rename::Renames;
use crate::indexer::packs::count;
use crate::indexer::published::Published;

/// 1 MiB. In a file that has changed, offsets mean little, so one up to this size is taken whole. So is one of which half
/// was read.
const SMALL_PAGES: usize = 256;
/// However many builds inherit it, a recording grows by at most half, plus these 4 MiB.
const GROWTH_PAGES: usize = 1024;
/// As many as a pack has runs. A few false long runs could otherwise take any amount of memory.
const MAX_PARTS: usize = 500_000;

/// A recording in the new build.
#[derive(Default)]
pub struct Followed {
    pub requests: Vec<Run>,
    /// The files that differ from the old build's, each with all its pages.
    pub changed: Vec<Run>,
    /// How many of the recording's files the new build has, and how many it lacks.
    pub files: usize,
    pub lost_files: usize,
    /// How many of the old recording's pages are in files that it has; and in those that it has unchanged.
    pub found_pages: usize,
    pub unchanged_pages: usize,
}

/// A file of the old build that the recording has read.
struct Read {
    layer: usize,
    pages: Range<u32>,
    path: Vec<u8>,
    count: usize,
}

/// What has become of it.
struct Successor {
    file: Run,
    is_changed: bool,
    is_whole: bool,
}

/// `real_pages` is the size of the real recording that `recording` is, or descends from.
pub fn follow(old: &Published, new: &Published, recording: &[Run], real_pages: usize) -> Followed {
    let (files, parts) = by_file(old, recording);
    let mut successors = successors(old, new, &files);
    let mut followed = Followed::default();
    for (file, successor) in files.iter().zip(&successors) {
        followed.lost_files += usize::from(successor.is_none());
        let Some(Successor { file: new, is_changed, .. }) = successor else { continue };
        followed.files += 1;
        followed.found_pages += file.count;
        followed.unchanged_pages += if *is_changed { 0 } else { file.count };
        followed.changed.extend(is_changed.then(|| new.clone()));
    }

    let mut room = real_pages.saturating_add(real_pages / 2 + GROWTH_PAGES).saturating_sub(count(recording));
    for (old, new) in files.iter().zip(&mut successors).filter_map(|(old, new)| Some((old, new.as_mut()?))) {
        let (size, growth) = (new.file.pages.len(), new.file.pages.len().saturating_sub(old.count));
        new.is_whole = new.is_changed && (size <= SMALL_PAGES || 2 * old.count >= old.pages.len()) && growth <= room;
        room -= if new.is_whole { growth } else { 0 };
    }

    for (position, within) in parts {
        let Some(Successor { file: Run { blob, pages }, is_whole, .. }) = &successors[position] else { continue };
        let (old_len, len) = (files[position].pages.end - files[position].pages.start, pages.end - pages.start);
        let within = match within {
            _ if *is_whole => 0..len,
            // An archive's directory and a program's section table move with the file's end.
            Range { start: start @ 1.., end } if end == old_len => len.saturating_sub(end - start)..len,
            Range { start, end } => start.min(len)..end.min(len),
        };
        let pages = pages.start + within.start..pages.start + within.end;
        followed.requests.extend((!pages.is_empty()).then_some(Run { blob: *blob, pages }));
    }
    followed
}

/// The files that a recording has read, and its parts in order: each a position among those, and pages within that file.
fn by_file(old: &Published, recording: &[Run]) -> (Vec<Read>, Vec<(usize, Range<u32>)>) {
    let (mut layers, mut files, mut parts) = (HashMap::new(), IndexMap::new(), Vec::new());
    for run in recording {
        let Some(layer) = old.position(run.blob) else { continue };
        let all = layers.entry(layer).or_insert_with(|| Files::of(&old.stack.0[layer]));
        for (pages, id) in all.with(run.pages.clone()).take(MAX_PARTS - parts.len()) {
            let within = run.pages.start.max(pages.start) - pages.start..run.pages.end.min(pages.end) - pages.start;
            let entry = files.entry((layer, *id));
            parts.push((entry.index(), within.clone()));
            entry.or_insert_with(|| Read { layer, pages: pages.clone(), path: all.path(*id), count: 0 }).count +=
                within.len();
        }
    }
    (files.into_values().collect(), parts)
}

/// By path, or else by contents.
fn successors(old: &Published, new: &Published, files: &[Read]) -> Vec<Option<Successor>> {
    let hash_of = |file: &Read| Some(old.layers[file.layer].page(file.pages.start)?.file);
    let mut by_hash = HashMap::<_, _>::from_iter(files.iter().filter_map(hash_of).map(|hash| (hash, None)));
    for layer in &new.layers {
        for (hash, pages) in layer.hashes.iter().flat_map(|hashes| hashes.files(&layer.table)) {
            by_hash.entry(hash).and_modify(|found| *found = Some(Run { blob: layer.key, pages }));
        }
    }
    let mut renames = Renames::new(&old.stack, &new.stack);
    let successor = |file: &Read| {
        let Some(found) = renames.follow(&file.path) else {
            return Some(Successor { file: by_hash[&hash_of(file)?].clone()?, is_changed: false, is_whole: false });
        };
        let (layer, table) = (&new.layers[found.layer], &old.layers[file.layer].table);
        let is_changed = match hash_of(file).zip(layer.page(found.first_page)) {
            Some((hash, page)) => hash != page.file,
            None => table.extents()[table.extent_of(file.pages.start)].len != found.size,
        };
        Some(Successor { file: Run { blob: layer.key, pages: found.pages() }, is_changed, is_whole: false })
    };
    files.iter().map(successor).collect()
}

#[cfg(test)]
mod tests {
    use erofs_blob::{Hash, Layer, PAGE_SIZE, Stack, Tree};

    use super::*;
    use crate::indexer::published::DataBlob;

    /// Each file has a path, a byte that fills it, and a number of pages.
    fn build(files: impl IntoIterator<Item = (impl AsRef<std::path::Path>, u8, usize)>) -> Published {
        let mut tar = tar::Builder::new(Vec::new());
        for (path, byte, pages) in files {
            let mut header = tar::Header::new_gnu();
            header.set_size((pages * PAGE_SIZE) as u64);
            tar.append_data(&mut header, path, &vec![byte; pages * PAGE_SIZE][..]).unwrap();
        }
        let tar = tar.into_inner().unwrap();
        let layer = Layer { digest: Hash::of(&tar), size: tar.len() as u64, diff_id: Hash::of(&tar) };
        let (scan, hashes) = erofs_blob::scan_with_hashes(layer, &tar[..], std::io::sink()).unwrap();
        let layers = vec![DataBlob { key: scan.table.data_key(), table: scan.table.into(), hashes: Some(hashes) }];
        Published { stack: Stack(vec![Tree::unpack(&scan.entries, &[]).unwrap()]), layers }
    }

    fn runs<'a>(build: &Published, parts: impl IntoIterator<Item = (&'a str, Range<u32>)>) -> Vec<Run> {
        let run = |(path, within): (&str, Range<u32>)| {
            let first = build.stack.file(path.as_bytes()).unwrap().first_page;
            Run { blob: build.layers[0].key, pages: first + within.start..first + within.end }
        };
        parts.into_iter().map(run).collect()
    }

    #[test]
    fn a_recording_follows_its_files() {
        let old = build([
            ("same", 1, 9),
            ("lib-1.2/a.so.1", 2, 9),
            ("small", 3, 9),
            ("large", 4, 300),
            ("gone", 5, 9),
            ("moved", 6, 9),
        ]);
        let new =
            build([("x/y", 6, 9), ("large", 7, 310), ("small", 8, 20), ("lib-1.10/a.so.2", 2, 9), ("same", 1, 9)]);
        let recording = [
            ("large", 5..8),
            ("gone", 0..2),
            ("small", 4..5),
            ("same", 2..3),
            ("large", 298..300),
            ("lib-1.2/a.so.1", 1..3),
            ("moved", 7..9),
        ];
        let followed = follow(&old, &new, &runs(&old, recording), 13);
        let expected = [
            ("large", 5..8),
            ("small", 0..20),
            ("same", 2..3),
            ("large", 308..310),
            ("lib-1.10/a.so.2", 1..3),
            ("x/y", 7..9),
        ];
        assert_eq!(followed.requests, runs(&new, expected));
        assert_eq!(followed.changed, runs(&new, [("large", 0..310), ("small", 0..20)]));
        assert_eq!(
            (followed.files, followed.lost_files, followed.found_pages, followed.unchanged_pages),
            (5, 1, 11, 5)
        );
    }

    #[test]
    fn pages_do_not_pile_up_over_a_hundred_builds() {
        let path = |number: u8, version: u8| format!("{}/{version}", char::from(b'a' + number));
        // In each build one file has another name and has grown.
        let version = |number: u8, builds: u8| (builds + number) / 20;
        let numbered = |builds| {
            build((0..20).map(|own| {
                (path(own, version(own, builds)), version(own, builds), 1 + 20 * usize::from(version(own, builds)))
            }))
        };
        let (mut old, first_paths) = (numbered(0), Vec::from_iter((0..20).map(|number| path(number, 0))));
        let mut recording = runs(&old, first_paths.iter().map(|path| (path.as_str(), 0..1)));
        for builds in 1..=100 {
            let new = numbered(builds);
            let followed = follow(&old, &new, &recording, 20);
            assert_eq!((followed.files, followed.changed.len()), (20, 1));
            (old, recording) = (new, followed.requests);
        }
        assert!((GROWTH_PAGES..=30 + GROWTH_PAGES).contains(&count(&recording)), "{}", count(&recording));
    }
}
