//! Looking files up in the lists of the cached blobs. Everything here blocks.

use std::cmp::Reverse;

use erofs_blob::{FileHash, FilePage, Hash, Sample};

use super::donors::Donors;
use super::matches::Matches;
use crate::catalog::{Catalog, Entry};
use crate::unique::without_repeats;

/// Each takes a descriptor until the blob is complete.
const MAX_DONORS: usize = 8;
/// The files by which the lists are ranked.
const RANKING_PAGES: u32 = 64;

/// Which of the cached blobs are searched.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// Those that have a good part of the blob. That takes a few reads of each other list.
    Quick,
    Thorough,
}

pub struct Search<'a> {
    pub catalog: &'a Catalog,
    pub donors: &'a Donors,
}

impl Search<'_> {
    /// For each sample, how many of its files some cached blob has, and how many of its very pages.
    pub fn count(&self, samples: &[Sample]) -> Vec<Found> {
        let numbered =
            samples.iter().enumerate().flat_map(|(sample, pages)| pages.0.iter().map(move |&page| (page, sample)));
        let mut wanted = Vec::from_iter(numbered.map(|(page, sample)| (page, sample, Found::default())));
        wanted.sort_by_key(|(page, ..)| *page);
        for (key, pages) in self.blobs() {
            let (Ok(mut list), mut donor) = (self.catalog.files.open(key), None) else { continue };
            for (FilePage { file, page }, _, found) in wanted.iter_mut().filter(|(.., found)| found.pages == 0) {
                if let Some(entry) = list.find(*file)
                    && let Some((_, cached)) = donor.get_or_insert_with(|| self.donors.open(key, pages))
                {
                    let is_cached = entry.pages().nth(*page as usize).is_some_and(|page| cached.contains(&page));
                    *found = Found { files: 1, pages: is_cached.into() };
                }
            }
        }
        let mut sums = vec![Found::default(); samples.len()];
        for (_, sample, found) in wanted {
            sums[sample] = Found { files: sums[sample].files + found.files, pages: sums[sample].pages + found.pages };
        }
        sums
    }

    /// Where else the `files` of the blob `own` are, which has this many `pages`. They are sorted by hash.
    pub fn matches(&self, own: Hash, pages: u32, mut files: Vec<Entry>, depth: Depth) -> Matches {
        files.retain(|file| !file.pages().is_empty() && file.pages().end <= pages);
        let mut matches = Matches::default();
        for (key, pages) in self.ranked(own, &telling(&files, pages), depth) {
            let Ok(mut list) = self.catalog.files.open(key) else { continue };
            let pair = |own: &Entry| {
                let theirs = list.find(own.hash()).filter(|theirs| theirs.pages().len() == own.pages().len())?;
                Some((own.pages(), theirs.pages().start))
            };
            let pairs = Vec::from_iter(files.iter().filter_map(pair));
            if let Some((donor, cached)) = pairs.first().and_then(|_| self.donors.open(key, pages)) {
                matches.add(donor, &cached, &pairs);
                files.retain(|file| !matches.covers(&file.pages()));
            }
            if files.is_empty() || matches.donors() == MAX_DONORS {
                break;
            }
        }
        matches
    }

    /// The other blobs, with those first that have the most of these files.
    fn ranked(&self, own: Hash, files: &[FileHash], depth: Depth) -> impl Iterator<Item = (Hash, u32)> + use<> {
        let score = |blob @ (key, _): (Hash, u32)| {
            let mut list = self.catalog.files.open(key).ok().filter(|_| key != own)?;
            let found = files.iter().filter_map(|&file| list.find(file)).count();
            (found > 0 || depth == Depth::Thorough).then_some((found, blob))
        };
        let mut scored = Vec::from_iter(self.blobs().into_iter().filter_map(score));
        scored.sort_by_key(|(found, _)| Reverse(*found));
        scored.into_iter().map(|(_, blob)| blob)
    }

    /// Each known blob and its size, the most recently used first.
    fn blobs(&self) -> Vec<(Hash, u32)> {
        let images = self.catalog.recent(|_| true);
        let layers = images.iter().flat_map(|image| image.data_layers());
        without_repeats(layers.map(|layer| (layer.data_key, (layer.data_key, layer.pages))))
    }
}

#[derive(Clone, Copy, Default)]
pub struct Found {
    pub files: usize,
    pub pages: usize,
}

/// The files of evenly spread pages, in order of their hashes. A large file may be among them several times.
fn telling(files: &[Entry], pages: u32) -> Vec<FileHash> {
    let chosen = Vec::from_iter(Sample::positions(RANKING_PAGES, pages));
    let before = |page| chosen.partition_point(|&other| other < page);
    files.iter().flat_map(|file| (before(file.pages().start)..before(file.pages().end)).map(|_| file.hash())).collect()
}
