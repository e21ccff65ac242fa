//! Where a blob's files are in other cached blobs, and copying them from there.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use erofs_blob::{PAGE_SIZE, Pages, Table, byte_offset};
use rangemap::{RangeMap, RangeSet};
use rustix::fs::{Advice, OFlags, fadvise, fcntl_getfl};

use super::donors::Donor;
use crate::fill::cached::CachedPages;

#[derive(Default)]
pub struct Matches {
    donors: Vec<Arc<Donor>>,
    /// Files that are neighbours in both blobs take one entry together.
    places: RangeMap<u32, Place>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Place {
    donor: usize,
    /// Added to one of our pages, with wrapping, it gives the donor's.
    shift: u32,
}

/// Pages that follow each other in one donor, from `first` on.
struct Piece<'a> {
    pages: Range<u32>,
    donor: &'a Donor,
    first: u32,
}

impl Matches {
    pub fn donors(&self) -> usize {
        self.donors.len()
    }

    /// Notes the `cached` part of each pair of one of our files and the first page of the donor's. Earlier donors stay.
    pub fn add(&mut self, donor: Arc<Donor>, cached: &RangeSet<u32>, files: &[(Range<u32>, u32)]) {
        let mut is_used = false;
        for (own, first) in files {
            let place = Place { donor: self.donors.len(), shift: first.wrapping_sub(own.start) };
            for gap in Vec::from_iter(self.places.gaps(own)) {
                let theirs = gap.start.wrapping_add(place.shift)..gap.end.wrapping_add(place.shift);
                for run in cached.overlapping(&theirs) {
                    let [start, end] = [run.start.max(theirs.start), run.end.min(theirs.end)];
                    self.places.insert(start.wrapping_sub(place.shift)..end.wrapping_sub(place.shift), place);
                    is_used = true;
                }
            }
        }
        self.donors.extend(is_used.then_some(donor));
    }

    /// What is left, if donors have been culled.
    pub fn without_culled(&self) -> Option<Self> {
        let is_open = Vec::from_iter(self.donors.iter().map(|donor| donor.file.read().is_some()));
        let left =
            self.places.iter().filter(|(_, place)| is_open[place.donor]).map(|(run, place)| (run.clone(), *place));
        let places = is_open.contains(&false).then(|| RangeMap::from_iter(left))?;
        (places.len() < self.places.len()).then(|| Self { donors: self.donors.clone(), places })
    }

    pub fn covers(&self, pages: &Range<u32>) -> bool {
        self.places.gaps(pages).next().is_none()
    }

    /// The pages of the spans that can be put together, and so be checked.
    pub fn whole_spans(&self, table: &Table) -> RangeSet<u32> {
        table.spans().iter().map(|span| span.pages.clone()).filter(|pages| self.covers(pages)).collect()
    }

    /// Copies `pages` to `target` if `is_right` accepts them, and returns how many bytes were missing there. It blocks.
    pub fn copy(
        &self,
        pages: &Range<u32>,
        buffer: &mut Pages,
        is_right: impl FnOnce(&[u8]) -> bool,
        target: &CachedPages,
    ) -> io::Result<usize> {
        let within = |part: &Range<u32>| {
            (part.start - pages.start) as usize * PAGE_SIZE..(part.end - pages.start) as usize * PAGE_SIZE
        };
        buffer.resize(pages.len());
        for Piece { pages, donor, first } in self.pieces(pages) {
            let file = donor.file.read();
            let file = file.as_ref().ok_or_else(|| io::Error::other("the other layer was culled"))?;
            file.read_exact_at(&mut buffer[within(&pages)], byte_offset(first))?;
        }
        if !self.covers(pages) || !is_right(buffer) {
            return Err(io::Error::other("the other layer has other bytes"));
        }
        let write = |Piece { pages, donor, first }: Piece<'_>| {
            let is_stored = donor.stored.gaps(&(first..first + (pages.end - pages.start))).next().is_none();
            target.write_or_clone(
                &pages,
                &buffer[within(&pages)],
                donor.file.read().as_ref().zip(is_stored.then_some(first)),
            )
        };
        self.pieces(pages).map(write).sum()
    }

    /// Advises the kernel on the donors' copies of these pages, unless they bypass its page cache.
    pub fn advise(&self, pages: &Range<u32>, advice: Advice) {
        for Piece { pages, donor, first } in self.pieces(pages) {
            if let Some(file) = &*donor.file.read()
                && fcntl_getfl(file).is_ok_and(|flags| !flags.contains(OFlags::DIRECT))
            {
                fadvise(file, byte_offset(first), byte_offset(pages.end - pages.start).try_into().ok(), advice).ok();
            }
        }
    }

    fn pieces(&self, pages: &Range<u32>) -> impl Iterator<Item = Piece<'_>> {
        self.places.overlapping(pages).map(|(run, place)| {
            let pages = run.start.max(pages.start)..run.end.min(pages.end);
            Piece { first: pages.start.wrapping_add(place.shift), donor: &self.donors[place.donor], pages }
        })
    }
}
