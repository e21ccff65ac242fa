//! Writing a layer's data blob in one pass, for a layer that has no index.
//!
//! One thread decompresses, one parses and hashes the tar stream, and one writes.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::mpsc;

use super::entries::{self, Archive, Contents};
use super::stream::Stream;
use crate::tar::Entry;
use crate::{Compression, Hash, PAGE_SIZE, Result, byte_offset, limits, page_range};

/// The size of a piece of the tar stream, and how many may wait for the parser.
const PIECE_SIZE: usize = 256 << 10;
const PIECES: usize = 6;
/// The size of one write, and how many buffers of that size there are.
const RUN_SIZE: usize = 512 << 10;
const RUNS: usize = 4;
static ZEROS: [u8; PAGE_SIZE] = [0; PAGE_SIZE];

/// A layer whose data blob has been written.
#[non_exhaustive]
pub struct Extracted {
    /// The tar entries, in order.
    pub entries: Vec<Entry>,
    /// The hash of the tar stream. The caller must compare it with the one that the image states.
    pub diff_id: Hash,
    /// The size of the tar stream.
    pub tar_size: u64,
    /// How the layer was compressed.
    pub compression: Compression,
    /// The size of the data blob.
    pub pages: u32,
}

/// Reads a layer of `size` bytes from `blob`, and gives its data blob to `write`, laid out as in an index.
///
/// Each call has a first page, and whole pages. Those that lie in the hole of a sparse file are left out. Nothing is
/// proved until the caller has compared the diff ID.
pub fn extract(
    size: u64,
    blob: impl Read + Send,
    mut write: impl FnMut(u32, &[u8]) -> io::Result<()> + Send,
) -> Result<Extracted> {
    let mut stream = Stream::new(blob, None, size)?;
    let compression = stream.compression();
    let (to_parser, pieces) = mpsc::sync_channel(PIECES);
    let (to_writer, full) = mpsc::channel::<Run>();
    let (to_filler, empty) = mpsc::channel();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while let Some(piece) = stream.next_without_restarts(PIECE_SIZE).transpose() {
                let has_failed = piece.is_err();
                if to_parser.send(piece.map(|piece| vec![piece])).is_err() || has_failed {
                    break;
                }
            }
        });
        let writer = scope.spawn(move || {
            for run in full {
                write(run.first_page, &run.bytes)?;
                to_filler.send(run.bytes).ok();
            }
            io::Result::Ok(())
        });
        let mut filler = Filler::new(to_writer, empty);
        let archive = entries::read(pieces, size, &mut filler);
        let archive = archive.and_then(|archive| filler.end_run().map(|()| archive));
        let Filler { pages, to_writer, .. } = filler;
        drop(to_writer);
        // A writer that has failed makes the parser fail too, and knows why.
        writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        let Archive { entries, diff_id, size: tar_size } = archive?;
        Ok(Extracted { entries, diff_id, tar_size, compression, pages })
    })
}

/// Pages that follow each other. Only the last can be partly filled, and only until it goes to the writer.
#[derive(Default)]
struct Run {
    first_page: u32,
    bytes: Vec<u8>,
}

/// Gathers the files' contents into runs.
struct Filler {
    run: Run,
    to_writer: mpsc::Sender<Run>,
    empty: mpsc::Receiver<Vec<u8>>,
    buffers: usize,
    /// The pages before `run`.
    pages: u32,
}

impl Filler {
    fn new(to_writer: mpsc::Sender<Run>, empty: mpsc::Receiver<Vec<u8>>) -> Self {
        Self { run: Run::default(), to_writer, empty, buffers: 0, pages: 0 }
    }

    fn begin_run(&mut self) -> Result<()> {
        let mut bytes = match self.empty.try_recv() {
            Ok(bytes) => bytes,
            Err(_) if self.buffers < RUNS => {
                self.buffers += 1;
                Vec::with_capacity(RUN_SIZE)
            }
            Err(_) => self.empty.recv().map_err(io::Error::other)?,
        };
        bytes.clear();
        self.run = Run { first_page: self.pages, bytes };
        Ok(())
    }

    fn end_run(&mut self) -> Result<()> {
        if !self.run.bytes.is_empty() {
            self.pages = self.next_page();
            let run = std::mem::take(&mut self.run);
            self.to_writer.send(run).map_err(|_| io::Error::from(io::ErrorKind::BrokenPipe))?;
        }
        Ok(())
    }

    fn next_page(&self) -> u32 {
        page_range(byte_offset(self.pages), self.run.bytes.len() as u64, u32::MAX).end
    }
}

impl Contents for Filler {
    fn start_extent(&mut self, _tar_offset: u64, len: u64) -> Result<u32> {
        limits::LAYER.check(byte_offset(self.next_page()) + len)?;
        Ok(self.next_page())
    }

    fn push(&mut self, mut bytes: &[u8], _layer_end: u64, ends_file: bool) -> Result<()> {
        while !bytes.is_empty() {
            if self.run.bytes.is_empty() {
                self.begin_run()?;
            }
            let run = &mut self.run.bytes;
            let (part, rest) = bytes.split_at(bytes.len().min(RUN_SIZE - run.len()));
            run.extend_from_slice(part);
            bytes = rest;
            if ends_file && bytes.is_empty() {
                run.resize(run.len().next_multiple_of(PAGE_SIZE), 0);
            }
            if run.len() == RUN_SIZE {
                self.end_run()?;
            }
        }
        Ok(())
    }

    fn push_hole(&mut self, hole: Range<u64>, layer_end: u64, ends_file: bool) -> Result<()> {
        let zeros = |len: u64| &ZEROS[..usize::try_from(len).unwrap_or(PAGE_SIZE)];
        let page = PAGE_SIZE as u64;
        let whole_start = hole.start.next_multiple_of(page).min(hole.end);
        let whole_end = (hole.end / page * page).max(whole_start);
        self.push(zeros(whole_start - hole.start), layer_end, ends_file && whole_start == hole.end)?;
        if whole_end > whole_start {
            self.end_run()?;
            self.pages = page_range(byte_offset(self.pages), whole_end - whole_start, u32::MAX).end;
        }
        self.push(zeros(hole.end - whole_end), layer_end, ends_file)
    }
}
