//! Looking files up in the lists of the cached blobs. Everything here blocks.

use std::cmp::Reverse;
use std::io;
use std::sync::Arc;

use erofs_blob::{FileHash, FilePage, Hash, Sample};
use rangemap::RangeSet;

use super::donors::{Donor, Donors};
use super::matches::Matches;
use crate::catalog::{Catalog, Entry, FileList, UnpackedLayer};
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

/// What may become a donor.
enum Candidate {
    Blob { key: Hash, pages: u32 },
    Unpacked(UnpackedLayer),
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
        for candidate in self.candidates() {
            let (Ok(mut list), mut donor) = (self.list(&candidate), None) else { continue };
            for (FilePage { file, page }, _, found) in wanted.iter_mut().filter(|(.., found)| found.pages == 0) {
                if let Some(entry) = list.find(*file)
                    && let Some((_, cached)) = donor.get_or_insert_with(|| self.open(&candidate))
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
        for candidate in self.ranked(own, &telling(&files, pages), depth) {
            let Ok(mut list) = self.list(&candidate) else { continue };
            let pair = |own: &Entry| {
                let theirs = list.find(own.hash()).filter(|theirs| theirs.pages().len() == own.pages().len())?;
                Some((own.pages(), theirs.pages().start))
            };
            let pairs = Vec::from_iter(files.iter().filter_map(pair));
            if let Some((donor, cached)) = pairs.first().and_then(|_| self.open(&candidate)) {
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
    fn ranked(&self, own: Hash, files: &[FileHash], depth: Depth) -> impl Iterator<Item = Candidate> + use<> {
        let score = |blob: Candidate| {
            let is_own = matches!(blob, Candidate::Blob { key, .. } if key == own);
            let mut list = self.list(&blob).ok().filter(|_| !is_own)?;
            let found = files.iter().filter_map(|&file| list.find(file)).count();
            (found > 0 || depth == Depth::Thorough).then_some((found, blob))
        };
        let mut scored = Vec::from_iter(self.candidates().into_iter().filter_map(score));
        scored.sort_by_key(|(found, _)| Reverse(*found));
        scored.into_iter().map(|(_, blob)| blob)
    }

    /// The unpacked layers, which have all their pages. Then each known blob, the most recently used first.
    fn candidates(&self) -> Vec<Candidate> {
        let images = self.catalog.recent(|_| true);
        let layers = images.iter().flat_map(|image| image.data_layers());
        let blobs = layers.map(|layer| (layer.data_key, Candidate::Blob { key: layer.data_key, pages: layer.pages }));
        self.catalog.unpacked.all().into_iter().map(Candidate::Unpacked).chain(without_repeats(blobs)).collect()
    }

    fn list(&self, candidate: &Candidate) -> io::Result<FileList> {
        match candidate {
            Candidate::Blob { key, .. } => self.catalog.files.open(*key),
            Candidate::Unpacked(layer) => FileList::open(&layer.file_list),
        }
    }

    fn open(&self, candidate: &Candidate) -> Option<(Arc<Donor>, RangeSet<u32>)> {
        match candidate {
            Candidate::Blob { key, pages } => self.donors.open(*key, *pages),
            Candidate::Unpacked(layer) => self.donors.open_unpacked(layer),
        }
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
