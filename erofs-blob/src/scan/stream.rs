//! Decompresses a layer, and chooses its restart points.
//!
//! Input is always topped up to the same offsets, so the result does not depend on how the reader cuts it.

use std::io::Read;

use sha2::{Digest, Sha256};

use crate::codec::{Boundary, Decoder, Step, window};
use crate::{Compression, Error, Hash, PAGE_SIZE, Restart, Result, limits};

/// Compressed bytes between restart points: 4 ms of a slow link, which is what a miss waits for beyond its round trip.
const SPACING: u64 = 48 << 10;
/// A window is followed by this many times its size before the next, which keeps them under 4% of the layer.
const SPACING_PER_WINDOW_BYTE: u64 = 26;
/// However well the data compresses, a miss should not have to decode more than this.
const TAR_SPACING: u64 = 4 << 20;

const PIECE_SIZE: usize = 64 << 10;
/// Input kept ahead of the decoder: enough to find out which bytes of a window are used.
const LOOKAHEAD: usize = 192 << 10;
const INPUT_SIZE: usize = 1 << 20;

/// A restart point whose window has no place in the windows blob yet.
#[derive(Default)]
pub struct Point {
    pub restart: Restart,
    pub window: Vec<u8>,
}

/// Some bytes of the tar stream.
#[derive(Default)]
pub struct Piece {
    pub bytes: Vec<u8>,
    /// Decoding the layer up to here yields all of them.
    pub layer_end: u64,
    /// A restart point at the first of them.
    pub restart: Option<Point>,
}

pub struct Stream<R> {
    blob: R,
    /// The layer's digest, if that is to be checked, and its size.
    expected: Option<Hash>,
    size: u64,
    digest: Sha256,
    compression: Compression,
    decoder: Decoder,
    input: Vec<u8>,
    /// The offset in the layer of `input`, and how much of it the decoder has taken.
    input_offset: u64,
    used: usize,
    input_ended: bool,
    tar_offset: u64,
    between_frames: bool,
    last_restart: Restart,
    /// The size of its stored window.
    last_window: u64,
    pending: Option<Point>,
}

impl<R: Read> Stream<R> {
    pub fn new(blob: R, expected: Option<Hash>, size: u64) -> Result<Self> {
        let mut stream = Self {
            blob,
            expected,
            size,
            digest: Sha256::new(),
            compression: Compression::None,
            decoder: Decoder::Plain,
            input: Vec::with_capacity(INPUT_SIZE),
            input_offset: 0,
            used: 0,
            input_ended: false,
            tar_offset: 0,
            between_frames: true,
            last_restart: Restart::default(),
            last_window: 0,
            pending: Some(Point::default()),
        };
        stream.top_up()?;
        stream.compression = Compression::detect(&stream.input);
        stream.decoder = Decoder::new(stream.compression)?;
        Ok(stream)
    }

    pub fn compression(&self) -> Compression {
        self.compression
    }

    /// The next piece, or `None` at the end of a layer that matched its digest.
    pub fn next(&mut self) -> Result<Option<Piece>> {
        // The page that straddles a restart point ends the segment before it: a short piece keeps their overlap small.
        let mut bytes = vec![0; if self.pending.is_some() { PAGE_SIZE } else { PIECE_SIZE }];
        loop {
            let Some(step) = self.step(&mut bytes)? else { return Ok(None) };
            let restart = if step.produced > 0 { self.pending.take() } else { None };
            if let Some(boundary) = step.boundary {
                self.consider(boundary)?;
            }
            if step.produced > 0 {
                bytes.truncate(step.produced);
                // While output is pending, zstd reports the last byte of a frame as unread, though it needed it.
                let held_back = u64::from(self.compression == Compression::Zstd && !self.between_frames);
                let layer_end = (self.input_offset + self.used as u64 + held_back).min(self.size);
                return Ok(Some(Piece { bytes, layer_end, restart }));
            }
        }
    }

    /// Like [`Stream::next`], with pieces of `len` bytes and no restart points. That spares the windows' work, and the
    /// decoder's stop after each block.
    pub fn next_without_restarts(&mut self, len: usize) -> Result<Option<Piece>> {
        self.decoder.pass_over_blocks();
        let (mut bytes, mut filled) = (vec![0; len], 0);
        while filled < len
            && let Some(step) = self.step(&mut bytes[filled..])?
        {
            filled += step.produced;
        }
        bytes.truncate(filled);
        Ok((filled > 0).then(|| Piece { bytes, ..Piece::default() }))
    }

    /// Decodes some input. `None` at the end of the layer.
    fn step(&mut self, output: &mut [u8]) -> Result<Option<Step>> {
        self.top_up()?;
        let step = self.decoder.step(&self.input[self.used..], output)?;
        if step.consumed + step.produced == 0 {
            return if self.between_frames && self.used == self.input.len() {
                Ok(None)
            } else {
                Err(Error::Layer("the compressed stream is cut short".into()))
            };
        }
        self.used += step.consumed;
        self.tar_offset += step.produced as u64;
        limits::expansion(self.size).check(self.tar_offset)?;
        self.between_frames = step.boundary == Some(Boundary::Frame);
        Ok(Some(step))
    }

    /// Makes a restart point of a boundary that is far enough from the last one.
    fn consider(&mut self, boundary: Boundary) -> Result<()> {
        let (start, block_bit, spacing) = match boundary {
            Boundary::Frame => (self.used, None, SPACING),
            Boundary::Block { last: true, .. } => return Ok(()),
            Boundary::Block { unused_bits, .. } => {
                let Some(start) = self.used.checked_sub(unused_bits.div_ceil(8).into()) else { return Ok(()) };
                (start, Some((8 - unused_bits % 8) % 8), SPACING.max(self.last_window * SPACING_PER_WINDOW_BYTE))
            }
        };
        let restart = Restart {
            layer_offset: self.input_offset + start as u64,
            tar_offset: self.tar_offset,
            block_bit,
            window: 0..0,
        };
        if restart.layer_offset >= self.last_restart.layer_offset + spacing
            || restart.tar_offset >= self.last_restart.tar_offset + TAR_SPACING
        {
            let window = match block_bit {
                Some(bit) => window::encode(self.decoder.window()?, bit, &self.input[start..])?,
                None => Vec::new(),
            };
            (self.last_restart, self.last_window) = (restart.clone(), window.len() as u64);
            self.pending = Some(Point { restart, window });
        }
        Ok(())
    }

    fn top_up(&mut self) -> Result<()> {
        if self.input_ended || self.input.len() - self.used >= LOOKAHEAD {
            return Ok(());
        }
        self.input.drain(..self.used);
        self.input_offset += std::mem::take(&mut self.used) as u64;
        let kept = self.input.len();
        (&mut self.blob).take((INPUT_SIZE - kept) as u64).read_to_end(&mut self.input)?;
        if self.expected.is_some() {
            self.digest.update(&self.input[kept..]);
        }
        self.input_ended = self.input.len() < INPUT_SIZE;

        let size = self.input_offset + self.input.len() as u64;
        let wrong = if self.input_ended {
            size != self.size || self.expected.is_some_and(|own| own != Hash::finish(self.digest.clone()))
        } else {
            size > self.size
        };
        if wrong {
            return Err(Error::Corrupt("the layer does not match the size and digest in its manifest".into()));
        }
        Ok(())
    }
}
