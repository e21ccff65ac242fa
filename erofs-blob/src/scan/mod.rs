//! The one streaming pass over a layer. One thread decompresses while another parses and hashes.
//!
//! `stream` decompresses, and chooses the restart points. `spans` cuts the files' contents into spans and segments, and hashes
//! them. The result is the layer's entries and its table.

mod spans;
mod stream;

use std::io::{Read, Write};
use std::ops::Range;
use std::sync::mpsc;

use sha2::{Digest, Sha256};

use self::spans::SpanBuilder;
use self::stream::{Piece, Stream};
use crate::table::Hole;
use crate::tar::{self, Entry, Kind};
use crate::{Error, FileHashes, Hash, Layer, Result, Table, limits};

/// Pieces handed from one thread to the other at a time, and batches under way: 8 MiB at most.
const BATCH: usize = 16;
const QUEUE: usize = 6;

/// All that is learned from a layer alone, without the layers below it.
pub struct Scan {
    /// The tar entries, in order.
    pub entries: Vec<Entry>,
    /// The table of its data blob.
    pub table: Table,
}

/// Reads `layer` from `blob`, checks it against its digests, and writes its windows blob to `windows`.
pub fn scan(layer: Layer, blob: impl Read + Send, windows: impl Write) -> Result<Scan> {
    scan_with_hashes(layer, blob, windows).map(|(scan, _)| scan)
}

/// Like [`scan`], and hashes each file as well.
pub fn scan_with_hashes(layer: Layer, blob: impl Read + Send, windows: impl Write) -> Result<(Scan, FileHashes)> {
    let mut stream = Stream::new(blob, layer)?;
    let compression = stream.compression();
    let (sender, batches) = mpsc::sync_channel(QUEUE);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            loop {
                let batch: Result<Vec<Piece>> = (0..BATCH).map_while(|_| stream.next().transpose()).collect();
                let last = !batch.as_ref().is_ok_and(|batch| batch.len() == BATCH);
                if sender.send(batch).is_err() || last {
                    break;
                }
            }
        });
        let mut source = TarStream {
            batches,
            batch: Vec::new().into_iter(),
            piece: Piece::default(),
            used: 0,
            offset: 0,
            diff_id: Sha256::new(),
            spans: SpanBuilder::new(windows),
        };
        let entries = read_entries(&mut source, limits::expansion(layer.size))?;
        // The diff ID covers whatever follows the end of the archive, too.
        while !source.next(usize::MAX)?.is_empty() {}
        let diff_id = Hash::finish(source.diff_id);
        if diff_id != layer.diff_id {
            return Err(Error::Layer(format!(
                "wrong diff ID: the image's config says sha256:{}, but the layer unpacks to sha256:{diff_id}",
                layer.diff_id
            )));
        }
        let (table, hashes) = source.spans.finish(layer, compression)?;
        Ok((Scan { entries, table }, hashes))
    })
}

fn read_entries(source: &mut TarStream<impl Write>, expansion: limits::Limit) -> Result<Vec<Entry>> {
    let (mut entries, mut header_bytes, mut hole_bytes) = (Vec::new(), 0, 0);
    while let Some((mut entry, holes)) = tar::next_sparse_entry(source)? {
        limits::ENTRIES.check(entries.len() + 1)?;
        header_bytes += entry.heap_size() + holes.len() * size_of::<Hole>();
        limits::INDEX.check(header_bytes)?;
        let unpacked = (source.offset + hole_bytes).saturating_add(entry.size);
        expansion.check(unpacked).map_err(|limit| Error::entry(&entry.path, limit))?;

        if entry.kind == Kind::File && entry.size > 0 {
            entry.first_page = source.spans.start_extent(source.offset, entry.size)?;
        }
        let (start, mut position) = (source.offset, 0);
        for hole in holes {
            read_contents(source, &entry, position..hole.start)?;
            source.spans.push_hole(hole.clone(), source.piece.layer_end, hole.end == entry.size)?;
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
fn read_contents(source: &mut TarStream<impl Write>, entry: &Entry, mut part: Range<u64>) -> Result<()> {
    while !part.is_empty() {
        let range = source.next(usize::try_from(part.end - part.start).unwrap_or(usize::MAX))?;
        if range.is_empty() {
            return Err(Error::entry(&entry.path, "the layer ends inside this file"));
        }
        part.start += range.len() as u64;
        if entry.kind == Kind::File {
            source.spans.push(&source.piece.bytes[range], source.piece.layer_end, part.start == entry.size)?;
        }
    }
    Ok(())
}

/// The tar stream, on the parsing thread.
struct TarStream<W> {
    batches: mpsc::Receiver<Result<Vec<Piece>>>,
    batch: std::vec::IntoIter<Piece>,
    piece: Piece,
    used: usize,
    offset: u64,
    diff_id: Sha256,
    spans: SpanBuilder<W>,
}

impl<W: Write> TarStream<W> {
    /// Takes up to `max` bytes, and returns their place in `self.piece`. It is empty only at the end.
    fn next(&mut self, max: usize) -> Result<Range<usize>> {
        while self.used == self.piece.bytes.len() {
            if let Some(mut piece) = self.batch.next() {
                self.diff_id.update(&piece.bytes);
                if let Some(point) = piece.restart.take() {
                    self.spans.offer(point);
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

impl<W: Write> tar::Input for TarStream<W> {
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
