//! One push-style decoder for gzip, zstd and plain layers, which can start at any restart point.
//!
//! A *restart point* is a place in the compressed layer where decoding can begin. For gzip that needs a `window` of the output
//! before it, and calls that only `inflate` offers. For zstd it is the start of a frame.

mod inflate;
pub mod window;

use zstd::stream::raw::{DParameter, Operation};

use self::inflate::Inflate;
use crate::{Error, Result, limits};

/// How a layer is compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    /// A plain tar stream.
    None = 0,
    /// One or more gzip members.
    Gzip = 1,
    /// One or more zstd frames.
    Zstd = 2,
}

impl Compression {
    /// Tells from a layer's first bytes, since media types are often wrong.
    pub fn detect(start: &[u8]) -> Self {
        match start {
            [0x1f, 0x8b, 8, ..] => Self::Gzip,
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            _ => Self::None,
        }
    }
}

/// A place where a step stopped, and where another decoder could begin.
#[derive(Clone, Copy, PartialEq)]
pub enum Boundary {
    /// What follows stands alone: a gzip member, a zstd frame, or any byte of a plain tar.
    Frame,
    /// A deflate block ended, this many bits before the end of the input consumed.
    Block { unused_bits: u8, last: bool },
}

/// What one call of a decoder did.
pub struct Step {
    pub consumed: usize,
    pub produced: usize,
    pub boundary: Option<Boundary>,
}

impl Step {
    fn skip(consumed: usize) -> Self {
        Self { consumed, produced: 0, boundary: None }
    }
}

pub enum Decoder {
    Plain,
    Gzip(Inflate, GzipState),
    Zstd(zstd::stream::raw::Decoder<'static>),
}

/// zlib handles gzip framing only from a header on, so the rest of a member entered in the middle is up to us.
pub enum GzipState {
    /// The next byte starts a block after this many bits.
    PartialByte(u8),
    Blocks,
    /// This many bytes of the checksum and length remain to be skipped.
    Trailer(usize),
    Members,
}

impl Decoder {
    /// Starts at the beginning of a layer, member or frame.
    pub fn new(compression: Compression) -> Result<Self> {
        Ok(match compression {
            Compression::None => Self::Plain,
            Compression::Gzip => Self::Gzip(Inflate::gzip()?, GzipState::Members),
            Compression::Zstd => {
                let mut decoder = zstd::stream::raw::Decoder::new()?;
                decoder.set_parameter(DParameter::WindowLogMax(limits::ZSTD_WINDOW_LOG))?;
                Self::Zstd(decoder)
            }
        })
    }

    /// Starts at a restart point, given its block bit and its window as stored.
    pub fn resume(compression: Compression, block_bit: Option<u8>, stored_window: &[u8]) -> Result<Self> {
        match block_bit {
            None => Self::new(compression),
            Some(bit) => Self::at_block(bit, &window::decode(stored_window)?),
        }
    }

    fn at_block(bit: u8, window: &[u8]) -> Result<Self> {
        Ok(Self::Gzip(Inflate::raw(window)?, GzipState::PartialByte(bit)))
    }

    /// The output that the next deflate block may refer to.
    pub fn window(&self) -> Result<Vec<u8>> {
        match self {
            Self::Gzip(inflate, _) => inflate.window(),
            _ => Ok(Vec::new()),
        }
    }

    /// From now on a step need not stop where a deflate block ends.
    pub fn pass_over_blocks(&mut self) {
        if let Self::Gzip(inflate, _) = self {
            inflate.stops_at_blocks = false;
        }
    }

    /// Decodes some input. Given room for output, a step that consumes and produces nothing needs more input.
    pub fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step> {
        match self {
            Self::Plain => {
                let len = input.len().min(output.len());
                output[..len].copy_from_slice(&input[..len]);
                Ok(Step { consumed: len, produced: len, boundary: Some(Boundary::Frame) })
            }
            Self::Gzip(inflate, state) => gzip_step(inflate, state, input, output),
            Self::Zstd(decoder) => {
                let status =
                    decoder.run_on_buffers(input, output).map_err(|error| Error::Corrupt(format!("zstd: {error}")))?;
                let boundary = (status.remaining == 0).then_some(Boundary::Frame);
                Ok(Step { consumed: status.bytes_read, produced: status.bytes_written, boundary })
            }
        }
    }
}

fn gzip_step(inflate: &mut Inflate, state: &mut GzipState, input: &[u8], output: &mut [u8]) -> Result<Step> {
    match *state {
        GzipState::PartialByte(bit) => {
            let Some(&byte) = input.first() else { return Ok(Step::skip(0)) };
            inflate.prime(byte, bit)?;
            *state = GzipState::Blocks;
            Ok(Step::skip(1))
        }
        GzipState::Trailer(left) => {
            let skipped = left.min(input.len());
            *state = if skipped == left { GzipState::Members } else { GzipState::Trailer(left - skipped) };
            Ok(Step::skip(skipped))
        }
        GzipState::Blocks | GzipState::Members => {
            let mut step = inflate.step(input, output)?;
            // A block can end on bits that were read earlier. That is progress, though no byte moved.
            while step.consumed + step.produced == 0 && matches!(step.boundary, Some(Boundary::Block { .. })) {
                step = inflate.step(input, output)?;
            }
            if step.boundary != Some(Boundary::Frame) {
                return Ok(step);
            }
            inflate.next_member()?;
            if matches!(state, GzipState::Blocks) {
                let skipped = (input.len() - step.consumed).min(8);
                step.consumed += skipped;
                *state = if skipped == 8 { GzipState::Members } else { GzipState::Trailer(8 - skipped) };
            }
            Ok(step)
        }
    }
}
