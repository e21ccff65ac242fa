//! Decompressing a pack on several cores. Its frames are dealt out in turn, to lanes that each have a thread.

use std::io::{self, BufRead, Read};
use std::thread::available_parallelism;

use bytes::{Buf, Bytes};
use erofs_blob::pack::{Decompressor, FrameTable, Run, read_long_runs};
use tokio::sync::{mpsc, oneshot};

use crate::timers::SpeedUp;

/// Four decompress and check faster than the sixteen connections to an object store deliver.
const MAX_LANES: usize = 4;
/// Downloaded chunks, of 400 KiB at most, that may wait for each stage.
const BUFFERED_CHUNKS: usize = 16;
/// Each lane decompresses 4 MiB ahead, as while the layers are being mounted.
const PIECE_SIZE: usize = 64 << 10;
const BUFFERED_PIECES: usize = 64;

pub type Sender = mpsc::Sender<io::Result<Bytes>>;

/// A pack, once what precedes its frames has arrived.
pub struct Opened {
    pub long_runs: Vec<Run>,
    /// Its table and its list of runs. Without a table there is one lane, which begins with the list.
    pub table: Option<(FrameTable, Vec<Run>)>,
    /// Of `n` lanes, each yields every `n`th of the other frames, decompressed. One that is neither read nor dropped holds
    /// up all.
    pub lanes: Vec<Chunks>,
}

/// Returns where to send the pack's bytes, and where to get them back.
pub fn start() -> (Sender, oneshot::Receiver<io::Result<Opened>>) {
    let ((sender, mut input), (report, opened)) = (Chunks::channel(BUFFERED_CHUNKS), oneshot::channel());
    // If no thread can be started, the pack ends at once and readers fetch for themselves.
    spawn(move || match open(&mut input) {
        Ok((opened, lanes)) => {
            let sizes = opened.table.iter().flat_map(|(table, _)| &table.frames[1..]).map(|frame| frame.size as usize);
            let sizes = Vec::from_iter(sizes.chain(opened.table.is_none().then_some(usize::MAX)));
            report.send(Ok(opened)).ok();
            deal(input, &sizes, &lanes);
        }
        Err(error) => drop(report.send(Err(error))),
    })
    .ok();
    (sender, opened)
}

/// On the blocking pool, these could take every thread and starve their consumers.
fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name("pack".into()).spawn(work).map(drop)
}

fn open(input: &mut Chunks) -> io::Result<(Opened, Vec<Sender>)> {
    let long_runs = read_long_runs(input).map_err(io::Error::other)?;
    let table = FrameTable::read(input).map_err(io::Error::other)?;
    let table = table.map(|table| table.read_runs(&mut *input).map(|runs| (table, runs)));
    let table = table.transpose().map_err(io::Error::other)?;
    let start = if table.is_some() { Decompressor::of_frames } else { Decompressor::new };
    let most = available_parallelism().map_or(1, usize::from).min(if SpeedUp::Lanes.is_on() { MAX_LANES } else { 1 });
    let lane = |_| {
        let ((sender, compressed), (out, pieces)) =
            (Chunks::channel(BUFFERED_CHUNKS), Chunks::channel(BUFFERED_PIECES));
        spawn(move || {
            drop(
                start(compressed)
                    .and_then(|input| decompress(input, &out))
                    .map_err(|error| out.blocking_send(Err(error))),
            )
        })?;
        Ok((sender, pieces))
    };
    let count = table.as_ref().map_or(1, |(table, _)| table.frames.len().min(most));
    let (senders, lanes) = (0..count).map(lane).collect::<io::Result<_>>()?;
    Ok((Opened { long_runs, table, lanes }, senders))
}

fn deal(mut input: Chunks, frame_sizes: &[usize], lanes: &[Sender]) {
    for (mut left, lane) in frame_sizes.iter().copied().zip(lanes.iter().cycle()) {
        while left > 0 {
            let chunk = input.up_to(left);
            let len = chunk.as_ref().map_or(0, Bytes::len);
            lane.blocking_send(chunk).ok();
            if len == 0 || lanes.iter().all(Sender::is_closed) {
                return;
            }
            left -= len;
        }
    }
}

fn decompress(mut input: Decompressor<Chunks>, output: &Sender) -> io::Result<()> {
    loop {
        let mut piece = vec![0; PIECE_SIZE];
        let len = input.read(&mut piece)?;
        if len == 0 || output.blocking_send(Ok(Bytes::from(piece).slice(..len))).is_err() {
            return Ok(());
        }
    }
}

/// Bytes on their way from one stage to the thread of the next.
pub struct Chunks {
    chunks: mpsc::Receiver<io::Result<Bytes>>,
    current: Bytes,
}

impl Chunks {
    fn channel(capacity: usize) -> (Sender, Self) {
        let (sender, chunks) = mpsc::channel(capacity);
        (sender, Self { chunks, current: Bytes::new() })
    }

    /// The next bytes. They are empty at the end.
    fn up_to(&mut self, most: usize) -> io::Result<Bytes> {
        let len = self.fill_buf()?.len().min(most);
        Ok(self.current.split_to(len))
    }
}

impl BufRead for Chunks {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.current.is_empty() {
            self.current = self.chunks.blocking_recv().transpose()?.unwrap_or_default();
        }
        Ok(&self.current)
    }

    fn consume(&mut self, used: usize) {
        self.current.advance(used);
    }
}

impl Read for Chunks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.current.advance(len);
        Ok(len)
    }
}
