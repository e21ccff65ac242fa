//! Whole pages in page-aligned memory, which is what direct writes to a cache file need.

use std::ops::{Deref, DerefMut, Range};

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The format's page, and the EROFS block size.
pub const PAGE_SIZE: usize = 4096;

/// Where a page starts; also the size in bytes of that many pages.
pub fn byte_offset(page: u32) -> u64 {
    u64::from(page) * PAGE_SIZE as u64
}

/// The pages that a byte range touches, cut off at `limit` pages.
pub fn page_range(offset: u64, len: u64, limit: u32) -> Range<u32> {
    let clamp = |page: u64| u32::try_from(page).map_or(limit, |page| page.min(limit));
    clamp(offset / PAGE_SIZE as u64)..clamp(offset.saturating_add(len).div_ceil(PAGE_SIZE as u64))
}

#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C, align(4096))]
struct Page([u8; PAGE_SIZE]);

/// A page-aligned buffer whose length is a multiple of [`PAGE_SIZE`].
#[derive(Default)]
pub struct Pages(Vec<Page>);

impl Pages {
    /// `count` pages of zeros.
    pub fn zeroed(count: usize) -> Self {
        let mut pages = Self::default();
        pages.resize(count);
        pages
    }

    /// A copy of `bytes`, padded with zeros.
    pub fn padded(bytes: &[u8]) -> Self {
        let mut pages = Self::zeroed(bytes.len().div_ceil(PAGE_SIZE));
        pages[..bytes.len()].copy_from_slice(bytes);
        pages
    }

    /// Changes the length. New pages are zeros; the others keep their contents.
    pub fn resize(&mut self, count: usize) {
        self.0.resize(count, Page([0; PAGE_SIZE]));
    }
}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.0.as_mut_bytes()
    }
}
