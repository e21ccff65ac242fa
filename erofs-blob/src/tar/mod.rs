//! Tar headers, read as Go's `archive/tar` reads them, because containerd's unpack defines what a layer means.
//!
//! The `tar` crate differs where it matters: it splits PAX records at newlines, which binary attributes contain,
//! and reads long headers without bound.
//!
//! `header` reads one block, `pax` the extended records before it, and `sparse` the map of a sparse file.

mod header;
mod pax;
mod sparse;

use std::ops::Range;

use self::header::{BLOCK_SIZE, Block};
use self::sparse::Sparse;
use crate::{Error, Result, limits};

/// What a tar entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A regular file.
    File,
    /// Another name for an earlier entry.
    HardLink,
    /// A symbolic link.
    Symlink,
    /// A character device.
    Char,
    /// A block device.
    Block,
    /// A directory.
    Directory,
    /// A named pipe.
    Fifo,
    /// A PAX global header.
    GlobalHeader,
    /// Any other type flag.
    Other(u8),
}

/// An extended attribute's name and value.
pub type Xattr = (Box<[u8]>, Box<[u8]>);

/// A tar entry, with its PAX and GNU extensions applied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The name as the archive has it.
    pub path: Box<[u8]>,
    /// Its type.
    pub kind: Kind,
    /// The target of a link.
    pub link: Box<[u8]>,
    /// Permission, set-id and sticky bits.
    pub mode: u16,
    /// User and group.
    pub owner: (i64, i64),
    /// Seconds and nanoseconds since 1970.
    pub mtime: (i64, u32),
    /// Major and minor number of a device.
    pub device: (i64, i64),
    /// Extended attributes.
    pub xattrs: Vec<Xattr>,
    /// The bytes that follow the header, without padding. For a sparse file, this includes its holes.
    pub size: u64,
    /// Where a file's contents start in the data blob, once the layer is scanned.
    pub first_page: u32,
}

impl Entry {
    pub(crate) fn heap_size(&self) -> usize {
        let xattrs = self.xattrs.iter().map(|(name, value)| size_of::<Xattr>() + name.len() + value.len());
        self.path.len() + self.link.len() + xattrs.sum::<usize>()
    }
}

/// A tar stream.
pub trait Input {
    /// Fills `buffer`, and returns how much of it: less than all only at the end of the stream.
    fn fill(&mut self, buffer: &mut [u8]) -> Result<usize>;
}

impl Input for &[u8] {
    fn fill(&mut self, buffer: &mut [u8]) -> Result<usize> {
        Ok(std::io::Read::read(self, buffer)?)
    }
}

/// Reads the next entry's headers. The caller then takes [`Entry::size`] bytes and calls [`skip_padding`].
///
/// A file with holes is refused, since those bytes are not all there. [`next_sparse_entry`] reads it.
pub fn next_entry(input: &mut impl Input) -> Result<Option<Entry>> {
    match next_sparse_entry(input)? {
        Some((entry, holes)) if !holes.is_empty() => Err(Error::entry(&entry.path, "it is a sparse file")),
        next => Ok(next.map(|(entry, _)| entry)),
    }
}

/// Like [`next_entry`], with the ranges of the file that are zeros and not in the archive, in order.
pub fn next_sparse_entry(input: &mut impl Input) -> Result<Option<(Entry, Vec<Range<u64>>)>> {
    let (mut records, mut long_path, mut long_link) = (Vec::new(), Vec::new(), Vec::new());
    loop {
        let Some(block) = next_block(input)? else { return Ok(None) };
        let mut entry = block.parse().map_err(|problem| Error::entry(block.name(), problem))?;
        match entry.kind {
            Kind::Other(b'x') => records = read_extension(input, &entry)?,
            Kind::Other(b'L') => long_path = read_extension(input, &entry)?,
            Kind::Other(b'K') => long_link = read_extension(input, &entry)?,
            Kind::GlobalHeader => {
                // Go hands a global header to the caller like an entry, and applies it to no other.
                let records = read_extension(input, &entry)?;
                pax::apply(&records, &mut entry).map_err(|problem| Error::entry(&entry.path, problem))?;
                return Ok(Some((Entry { size: 0, ..entry }, Vec::new())));
            }
            _ => {
                let applied = pax::apply(&records, &mut entry);
                for (long, field) in [(&long_path, &mut entry.path), (&long_link, &mut entry.link)] {
                    if let long @ [_, ..] = header::until_nul(long) {
                        *field = long.into();
                    }
                }
                let sparse = applied.and_then(|records| Sparse::parse(&records));
                let Some(mut sparse) = sparse.map_err(|problem| Error::entry(&entry.path, problem))? else {
                    return Ok(Some((finish(entry)?, Vec::new())));
                };
                entry.path = sparse.name.take().unwrap_or(entry.path);
                let entry = finish(entry)?;
                if entry.kind != Kind::File {
                    return Err(Error::entry(&entry.path, "it is sparse, but no regular file"));
                }
                let holes = sparse.holes(input, &entry.path, entry.size)?;
                return Ok(Some((Entry { size: holes.size, ..entry }, holes.ranges)));
            }
        }
    }
}

/// Skips to the next block after `size` bytes of contents. The last entry's padding may be missing.
pub fn skip_padding(input: &mut impl Input, size: u64) -> Result<()> {
    let padding = size.wrapping_neg() % BLOCK_SIZE as u64;
    input.fill(&mut [0; BLOCK_SIZE][..usize::try_from(padding).unwrap_or_default()]).map(drop)
}

fn finish(mut entry: Entry) -> Result<Entry> {
    limits::PATH.check(entry.path.len().max(entry.link.len())).map_err(|limit| Error::entry(&entry.path, limit))?;
    if entry.kind == Kind::Other(0) {
        entry.kind = if entry.path.ends_with(b"/") { Kind::Directory } else { Kind::File };
    }
    if !matches!(entry.kind, Kind::File | Kind::Other(_)) {
        entry.size = 0;
    }
    Ok(entry)
}

/// The next header, or `None` at the end: two zero blocks, or the end of the stream before either of them.
fn next_block(input: &mut impl Input) -> Result<Option<Block>> {
    for zero_blocks in 0..2 {
        let mut block = Block([0; BLOCK_SIZE]);
        match input.fill(&mut block.0)? {
            0 => break,
            BLOCK_SIZE if block.0 == [0; BLOCK_SIZE] => {}
            BLOCK_SIZE if zero_blocks == 0 => return Ok(Some(block)),
            BLOCK_SIZE => return Err(Error::Layer("the tar stream goes on after a lone zero block".into())),
            _ => return Err(Error::entry(block.name(), "the layer ends inside this header")),
        }
    }
    Ok(None)
}

fn read_extension(input: &mut impl Input, entry: &Entry) -> Result<Vec<u8>> {
    limits::HEADER.check(entry.size).map_err(|limit| Error::entry(&entry.path, limit))?;
    let mut bytes = vec![0; usize::try_from(entry.size).unwrap_or_default()];
    if input.fill(&mut bytes)? < bytes.len() {
        return Err(Error::entry(&entry.path, "the layer ends inside this header"));
    }
    skip_padding(input, entry.size).map(|()| bytes)
}
