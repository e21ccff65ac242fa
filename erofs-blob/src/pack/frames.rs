//! Compressing a pack's frames on all cores, and writing them in order.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::thread::{Builder, JoinHandle, available_parallelism};

/// Python's pack is 5% larger in frames of this size than in one, and 7% in frames of half of it.
const FRAME_SIZE: usize = 4 << 20;
/// A pack is written once and downloaded at every cold start, so it gets the best level.
const LEVEL: i32 = 19;
/// After this many frames it gets one that is several times faster, or a large start would take minutes to record.
const FRAMES_AT_LEVEL: usize = 9;
const LATER_LEVEL: i32 = 15;
/// Each takes about 100 MB.
const MAX_THREADS: usize = 6;

pub struct Frames<W> {
    out: W,
    frame: Vec<u8>,
    ended: usize,
    compressing: VecDeque<JoinHandle<io::Result<Vec<u8>>>>,
}

impl<W: Write> Frames<W> {
    pub fn new(out: W) -> Self {
        Self { out, frame: Vec::new(), ended: 0, compressing: VecDeque::new() }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.frame.extend_from_slice(bytes);
    }

    pub fn end_frame_if_full(&mut self) -> io::Result<()> {
        if self.frame.len() >= FRAME_SIZE { self.end_frame() } else { Ok(()) }
    }

    pub fn end_frame(&mut self) -> io::Result<()> {
        // One more than there are cores, so that a slow frame leaves none of them idle.
        self.write_all_but(available_parallelism().map_or(1, usize::from).min(MAX_THREADS - 1))?;
        let (frame, level) =
            (std::mem::take(&mut self.frame), if self.ended < FRAMES_AT_LEVEL { LEVEL } else { LATER_LEVEL });
        self.compressing.push_back(Builder::new().spawn(move || zstd::bulk::compress(&frame, level))?);
        self.ended += 1;
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<()> {
        if !self.frame.is_empty() {
            self.end_frame()?;
        }
        self.write_all_but(0)?;
        self.out.flush()
    }

    fn write_all_but(&mut self, latest: usize) -> io::Result<()> {
        for thread in self.compressing.drain(..self.compressing.len().saturating_sub(latest)) {
            self.out.write_all(&thread.join().map_err(|_| io::Error::other("compressing a frame panicked"))??)?;
        }
        Ok(())
    }
}
