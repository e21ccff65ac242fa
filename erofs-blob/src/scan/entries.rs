//! Reads the entries of a tar stream that another thread decompresses, and passes the files' contents on.

use std::ops::Range;
use std::sync::mpsc;

use sha2::{Digest, Sha256};

use super::stream::{Piece, Point};
use crate::table::Hole;
use crate::tar::{self, Entry, Kind};
use crate::{Error, Hash, Result, limits};

/// Takes the contents of the files, in the order of the data blob. Each `layer_end` is as in a [`Piece`].
pub trait Contents {
    /// Notes a restart point at the present position.
    fn offer(&mut self, _point: Point) {}
    /// Begins a file, and returns its first page.
    fn start_extent(&mut self, tar_offset: u64, len: u64) -> Result<u32>;
    /// Takes the next bytes of the file.
    fn push(&mut self, bytes: &[u8], layer_end: u64, ends_file: bool) -> Result<()>;
    /// Takes a range of the file that is zeros, and not in the tar stream.
    fn push_hole(&mut self, hole: Range<u64>, layer_end: u64, ends_file: bool) -> Result<()>;
}

/// A tar stream that has been read to its end.
pub struct Archive {
    pub entries: Vec<Entry>,
    pub diff_id: Hash,
    pub size: u64,
}

/// Reads all of `batches`, which are from a layer of `layer_size` bytes.
pub fn read(
    batches: mpsc::Receiver<Result<Vec<Piece>>>,
    layer_size: u64,
    contents: &mut impl Contents,
) -> Result<Archive> {
    let mut source = TarStream {
        batches,
        batch: Vec::new().into_iter(),
        piece: Piece::default(),
        used: 0,
        offset: 0,
        diff_id: Sha256::new(),
        contents,
    };
    let entries = read_entries(&mut source, limits::expansion(layer_size))?;
    // The diff ID covers whatever follows the end of the archive, too.
    while !source.next(usize::MAX)?.is_empty() {}
    Ok(Archive { entries, diff_id: Hash::finish(source.diff_id), size: source.offset })
}

fn read_entries(source: &mut TarStream<'_, impl Contents>, expansion: limits::Limit) -> Result<Vec<Entry>> {
    let (mut entries, mut header_bytes, mut hole_bytes) = (Vec::new(), 0, 0);
    while let Some((mut entry, holes)) = tar::next_sparse_entry(source)? {
        limits::ENTRIES.check(entries.len() + 1)?;
        header_bytes += entry.heap_size() + holes.len() * size_of::<Hole>();
        limits::INDEX.check(header_bytes)?;
        let unpacked = (source.offset + hole_bytes).saturating_add(entry.size);
        expansion.check(unpacked).map_err(|limit| Error::entry(&entry.path, limit))?;

        if entry.kind == Kind::File && entry.size > 0 {
            entry.first_page = source.contents.start_extent(source.offset, entry.size)?;
        }
        let (start, mut position) = (source.offset, 0);
        for hole in holes {
            read_contents(source, &entry, position..hole.start)?;
            source.contents.push_hole(hole.clone(), source.piece.layer_end, hole.end == entry.size)?;
            hole_bytes += hole.end - hole.start;
            position = hole.end;
        }
        read_contents(source, &entry, position..entry.size)?;
        tar::skip_padding(source, source.offset - start)?;
        entries.push(entry);
    }
    Ok(entries)
}

/// Takes a part of an entry's contents from the stream.
fn read_contents(source: &mut TarStream<'_, impl Contents>, entry: &Entry, mut part: Range<u64>) -> Result<()> {
    while !part.is_empty() {
        let range = source.next(usize::try_from(part.end - part.start).unwrap_or(usize::MAX))?;
        if range.is_empty() {
            return Err(Error::entry(&entry.path, "the layer ends inside this file"));
        }
        part.start += range.len() as u64;
        if entry.kind == Kind::File {
            source.contents.push(&source.piece.bytes[range], source.piece.layer_end, part.start == entry.size)?;
        }
    }
    Ok(())
}

/// The tar stream, on the parsing thread.
struct TarStream<'a, C> {
    batches: mpsc::Receiver<Result<Vec<Piece>>>,
    batch: std::vec::IntoIter<Piece>,
    piece: Piece,
    used: usize,
    offset: u64,
    diff_id: Sha256,
    contents: &'a mut C,
}

impl<C: Contents> TarStream<'_, C> {
    /// Takes up to `max` bytes, and returns their place in `self.piece`. It is empty only at the end.
    fn next(&mut self, max: usize) -> Result<Range<usize>> {
        while self.used == self.piece.bytes.len() {
            if let Some(mut piece) = self.batch.next() {
                self.diff_id.update(&piece.bytes);
                if let Some(point) = piece.restart.take() {
                    self.contents.offer(point);
                }
                (self.piece, self.used) = (piece, 0);
            } else if let Ok(batch) = self.batches.recv() {
                self.batch = batch?.into_iter();
            } else {
                break;
            }
        }
        let len = max.min(self.piece.bytes.len() - self.used);
        self.used += len;
        self.offset += len as u64;
        Ok(self.used - len..self.used)
    }
}

impl<C: Contents> tar::Input for TarStream<'_, C> {
    fn fill(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            let range = self.next(buffer.len() - filled)?;
            if range.is_empty() {
                break;
            }
            buffer[filled..][..range.len()].copy_from_slice(&self.piece.bytes[range.clone()]);
            filled += range.len();
        }
        Ok(filled)
    }
}
