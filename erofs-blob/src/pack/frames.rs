//! Compressing a pack's frames on all cores, and writing them in order.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::thread::{Builder, JoinHandle, available_parallelism};

/// A pack is written once and downloaded at every cold start, so it gets the best level.
const LEVEL: i32 = 19;
/// After this many frames it gets one that is several times faster, or a large start would take minutes to record.
const FRAMES_AT_LEVEL: usize = 9;
const LATER_LEVEL: i32 = 15;
/// Each takes about 100 MB.
const MAX_THREADS: usize = 6;

pub struct Frames<W> {
    out: W,
    sizes: Vec<usize>,
    compressing: VecDeque<JoinHandle<io::Result<Vec<u8>>>>,
}

impl<W: Write> Frames<W> {
    pub fn new(out: W) -> Self {
        Self { out, sizes: Vec::new(), compressing: VecDeque::new() }
    }

    pub fn push(&mut self, frame: Vec<u8>) -> io::Result<()> {
        // One more than there are cores, so that a slow frame leaves none of them idle.
        self.write_all_but(available_parallelism().map_or(1, usize::from).min(MAX_THREADS - 1))?;
        let level = if self.sizes.len() + self.compressing.len() < FRAMES_AT_LEVEL { LEVEL } else { LATER_LEVEL };
        self.compressing.push_back(Builder::new().spawn(move || zstd::bulk::compress(&frame, level))?);
        Ok(())
    }

    /// Returns the size of each frame, compressed.
    pub fn finish(mut self) -> io::Result<Vec<usize>> {
        self.write_all_but(0)?;
        self.out.flush().map(|()| self.sizes)
    }

    fn write_all_but(&mut self, latest: usize) -> io::Result<()> {
        for thread in self.compressing.drain(..self.compressing.len().saturating_sub(latest)) {
            let frame = thread.join().map_err(|_| io::Error::other("compressing a frame panicked"))??;
            self.out.write_all(&frame)?;
            self.sizes.push(frame.len());
        }
        Ok(())
    }
}
