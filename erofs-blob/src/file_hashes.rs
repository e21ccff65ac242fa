//! A short hash of each file of a layer, by which a node finds the same file in another layer.
//!
//! These are hints. Pages that are found through them are checked against their span's hash like any others.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use sha2::{Digest, Sha256};
use zerocopy::big_endian::U64;
use zerocopy::{FromBytes, IntoBytes};

use crate::{Error, FORMAT_VERSION, Hash, PAGE_SIZE, Result, Table};

const MAGIC: [u8; 8] = *b"LAZULIFH";
/// A longer sample is cut off.
const MAX_SAMPLE: usize = 32;

/// The first eight bytes of the hash of a file's page hashes.
pub type FileHash = u64;

/// One for each of a table's extents. Every method must be given that table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FileHashes(pub Vec<FileHash>);

impl FileHashes {
    /// The size of the blob for this many extents.
    pub const fn encoded_len(extents: u64) -> u64 {
        (MAGIC.len() + size_of_val(&FORMAT_VERSION)) as u64 + extents * size_of::<FileHash>() as u64
    }

    /// The blob to publish.
    pub fn encode(&self) -> Vec<u8> {
        let hashes = Vec::from_iter(self.0.iter().copied().map(U64::new));
        [&MAGIC, &FORMAT_VERSION.to_le_bytes()[..], hashes.as_bytes()].concat()
    }

    /// Parses a published blob.
    pub fn decode(blob: &[u8], table: &Table) -> Result<Self> {
        let body = blob.strip_prefix(&MAGIC).and_then(<[u8]>::split_first_chunk);
        let (&version, hashes) = body.ok_or_else(|| Error::index("these are not Lazuli's file hashes"))?;
        if u32::from_le_bytes(version) != FORMAT_VERSION {
            return Err(Error::Version(u32::from_le_bytes(version)));
        }
        let hashes = <[U64]>::ref_from_bytes(hashes).ok().filter(|hashes| hashes.len() == table.extents().len());
        let hashes = hashes.ok_or_else(|| Error::index("there is not one file hash for each file"))?;
        Ok(Self(hashes.iter().map(|hash| hash.get()).collect()))
    }

    /// Each file's hash and pages.
    pub fn files(&self, table: &Table) -> impl Iterator<Item = (FileHash, Range<u32>)> {
        self.0.iter().zip(table.extents()).map(|(&hash, extent)| (hash, table.file_pages(extent.first_page)))
    }

    /// Names a page of the data blob by its file's contents.
    pub fn page(&self, table: &Table, page: u32) -> FilePage {
        let extent = table.extent_of(page);
        FilePage { file: self.0[extent], page: page - table.extents()[extent].first_page }
    }
}

/// Computes a [`FileHash`] from a file's pages in a data blob.
#[derive(Default)]
pub struct FileHasher(Sha256);

impl FileHasher {
    /// Takes the next whole pages.
    pub fn update(&mut self, pages: &[u8]) {
        pages.chunks(PAGE_SIZE).for_each(|page| self.0.update(Hash::of(page).0));
    }

    /// The hash of the file.
    pub fn finish(self) -> FileHash {
        shorten(Hash::finish(self.0))
    }
}

/// Shortens the hash of a file's page hashes.
pub(crate) fn shorten(Hash([a, b, c, d, e, f, g, h, ..]): Hash) -> FileHash {
    FileHash::from_be_bytes([a, b, c, d, e, f, g, h])
}

/// A page of a file, whichever layer has that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FilePage {
    /// The file.
    pub file: FileHash,
    /// Counted from its start.
    pub page: u32,
}

/// A few pages of a layer or a pack, as text that fits in a manifest. From them a node can tell whether it has most of
/// the rest, before it has fetched anything.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sample(pub Vec<FilePage>);

impl Sample {
    /// Chooses `count` of `total` positions, evenly spread.
    pub fn positions(count: u32, total: u32) -> impl Iterator<Item = u32> {
        let middle = move |part: u32| u64::from(total) * u64::from(2 * part + 1) / u64::from(2 * count);
        (0..count).filter(move |_| total > 0).filter_map(move |part| middle(part).try_into().ok())
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = Vec::from_iter(self.0.iter().map(|FilePage { file, page }| format!("{file:016x}:{page}")));
        f.write_str(&words.join(" "))
    }
}

impl FromStr for Sample {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = |word: &str| {
            let (file, page) = word.split_once(':')?;
            Some(FilePage { file: FileHash::from_str_radix(file, 16).ok()?, page: page.parse().ok()? })
        };
        let pages = text.split_ascii_whitespace().take(MAX_SAMPLE).map(parse).collect::<Option<_>>();
        pages.map(Self).ok_or_else(|| Error::index("a sample of pages is malformed"))
    }
}
