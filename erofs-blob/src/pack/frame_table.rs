//! The table of a pack's frames, by which a node hands each to a thread without decompressing those before it.
//!
//! It is a skippable frame, so a reader that knows nothing of it passes over it.

use std::io::{BufRead, Read};

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Decompressor, Parser, Run, take};
use crate::{Error, Result, limits};

/// One of zstd's sixteen numbers for a skippable frame. No other frame starts with the same byte.
const MAGIC: [u8; 4] = 0x184D_2A5D_u32.to_le_bytes();

/// A pack's frames. It is not trusted: a wrong table makes pages fail their check.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FrameTable {
    /// How many runs, at the end of the list, the start did not read. A slightly different start is likely to.
    pub spare_runs: u32,
    /// In order. The first has the list of runs.
    pub frames: Vec<Frame>,
}

/// One frame of a pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    /// How many runs it has the pages of.
    pub runs: u32,
    /// Its size, compressed.
    pub size: u32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    size: U32,
    spare_runs: U32,
}

const FRAME_RECORD_SIZE: u32 = 8;
/// The size in the header counts `spare_runs`.
const LEAST_SIZE: u32 = 4;

impl FrameTable {
    /// Reads the table if `input` is at one, as it may be after the long runs. Leaves `input` at the first frame.
    pub fn read(input: &mut impl BufRead) -> Result<Option<Self>> {
        if input.fill_buf()?.first() != MAGIC.first() {
            return Ok(None);
        }
        let Header { magic, size, spare_runs } = take(input)?;
        if magic != MAGIC || size.get() % FRAME_RECORD_SIZE != LEAST_SIZE || size == LEAST_SIZE {
            return Err(Error::index("the pack's table of frames is malformed"));
        }
        let count = size.get() / FRAME_RECORD_SIZE;
        limits::PACK_RUNS.check(count - 1)?;
        let frames =
            (0..count).map(|_| take(input).map(|[runs, size]: [U32; 2]| Frame { runs: runs.get(), size: size.get() }));
        Ok(Some(Self { spare_runs: spare_runs.get(), frames: frames.collect::<Result<_>>()? }))
    }

    /// Reads the first frame and no further, and returns its list of runs, which the other frames hold between them.
    pub fn read_runs(&self, input: impl BufRead) -> Result<Vec<Run>> {
        let disagrees = || Error::index("the pack's table of frames disagrees with its list of runs");
        let first = self.frames.first().filter(|first| first.runs == 0).ok_or_else(disagrees)?;
        let mut list = Decompressor::of_frames(input.take(first.size.into()))?;
        let runs = Parser::open(&mut list)?.1;
        let held: u64 = self.frames.iter().map(|frame| u64::from(frame.runs)).sum();
        if list.read(&mut [0])? > 0 || held != runs.len() as u64 || u64::from(self.spare_runs) > held {
            return Err(disagrees());
        }
        Ok(runs)
    }

    pub(super) fn to_bytes(&self) -> Result<Vec<u8>> {
        let records = Vec::from_iter(self.frames.iter().map(|frame| [frame.runs, frame.size].map(U32::new)));
        let size = u32::try_from(records.as_bytes().len()).map_err(|_| limits::PACK_RUNS.error())? + LEAST_SIZE;
        let header = Header { magic: MAGIC, size: size.into(), spare_runs: self.spare_runs.into() };
        Ok([header.as_bytes(), records.as_bytes()].concat())
    }
}
