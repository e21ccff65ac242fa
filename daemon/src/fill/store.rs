//! What a frontend provides for pages to be kept in.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use erofs_blob::{Hash, Table};
use rangemap::RangeSet;

/// Where one blob's checked pages go.
pub trait Store: Send + Sync {
    /// Writes whole pages from page-aligned memory. The kernel may serve them from that moment on.
    fn write(&self, first_page: u32, pages: &[u8]) -> io::Result<()>;
    /// Like [`Store::write`], by sharing the disk blocks of these pages of another blob's file.
    fn clone_pages(&self, first_page: u32, file: &File, pages: Range<u32>) -> io::Result<()>;
    /// Begins to write these pages to disk, and drops from the page cache those that are there already.
    fn write_behind(&self, _pages: Range<u32>) {}
    /// The pages among these that were never written, or are gone.
    fn holes(&self, pages: Range<u32>) -> io::Result<RangeSet<u32>>;
    /// The pages that are certain to be on disk.
    fn stored(&self) -> io::Result<RangeSet<u32>>;
    /// Makes sure that these written pages survive a power loss.
    fn persist(&self, present: &RangeSet<u32>) -> io::Result<()>;
}

/// A frontend's files.
pub trait Cache: Send + Sync {
    /// The blob is complete without its [`zeros`].
    fn open(&self, key: Hash, pages: u32, zeros: &RangeSet<u32>) -> Result<Arc<dyn Store>>;
    /// Like [`Store::stored`] for a blob that is not open. It creates nothing.
    fn stored(&self, key: Hash, pages: u32) -> RangeSet<u32>;
    /// A blob's file, for reading into page-aligned memory with no request from the kernel, and its stored pages. It
    /// creates nothing, and must not run beside [`Cache::open`].
    fn read(&self, key: Hash, pages: u32) -> io::Result<(File, RangeSet<u32>)>;
    /// Every blob, with the disk space that it takes.
    fn list(&self) -> Result<Vec<(Hash, u64)>>;
    /// Removes a blob, unless the kernel still uses it.
    fn cull(&self, key: Hash) -> Result<bool>;
}

/// The pages of the spans whose hashes say that they are zeros. They count as cached, and are neither fetched nor written.
///
/// A blob's key covers its hashes, so every table of a blob gives the same.
pub fn zeros(table: &Table) -> RangeSet<u32> {
    table.spans().iter().filter(|span| span.is_zeros()).map(|span| span.pages.clone()).collect()
}

/// How many pages a set holds.
pub fn count(pages: &RangeSet<u32>) -> u32 {
    pages.iter().map(|run| run.end - run.start).sum()
}
