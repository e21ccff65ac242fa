//! A pack's outline: all of it but the pages.
//!
//! A node that has most of those in other layers checks its copies with the outline's hashes, and fetches only the frames
//! that have the rest.

use std::io::{self, BufRead, Read, Seek};
use std::ops::Range;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, IntoBytes};

use super::layout::{Tables, page_sets};
use super::{Decompressor, FrameTable, Parser, Run, prove, read_long_runs, take};
use crate::{Error, FORMAT_VERSION, Hash, Result, Table};

const MAGIC: [u8; 8] = *b"LAZULIOL";
/// In the byte that counts a run's hashes.
const CHANGED: u8 = 0x80;

/// It is not trusted: a wrong one makes pages fail their check.
pub struct Outline {
    /// As the pack lists them.
    pub long_runs: Vec<Run>,
    /// The runs whose pages the pack has.
    pub runs: Vec<Run>,
    /// How many of those the start read. The others are spare.
    pub recorded: usize,
    /// The frames that have their pages.
    pub frames: Vec<PlacedFrame>,
    /// For each run, whether its file has changed since the build that the recording was inherited from.
    pub is_changed: Vec<bool>,
    /// Each run's part of `siblings`.
    proofs: Vec<Range<usize>>,
    siblings: Vec<Hash>,
}

/// Where a frame is, and what it holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PlacedFrame {
    /// In the pack. They may lie beyond its end.
    pub bytes: Range<u64>,
    /// Positions in [`Outline::runs`].
    pub runs: Range<usize>,
}

impl Outline {
    /// Checks a pack that has a table of frames, and returns its outline as it is published.
    pub fn encode(mut pack: impl BufRead + Seek, tables: &Tables, changed: &[Run]) -> Result<Vec<u8>> {
        let (_, table, runs) = read_head(&mut pack)?;
        let (head_len, mut out) = (pack.stream_position()?, [&MAGIC, &FORMAT_VERSION.to_le_bytes()[..]].concat());
        pack.rewind()?;
        (&mut pack).take(head_len).read_to_end(&mut out)?;

        // Each frame is read by itself, as a node may.
        let (mut runs, changed) = (runs.into_iter(), page_sets(changed));
        for frame in &table.frames[1..] {
            let mut pages = Decompressor::of_frames((&mut pack).take(frame.size.into()))?;
            let mut parser = Parser::of_frames(&mut pages);
            for run in runs.by_ref().take(frame.runs as usize) {
                parser
                    .pages(&run, tables.get(&run.blob).ok_or_else(|| Error::index("it has pages of another image"))?)?;
                let is_changed = changed.get(&run.blob).is_some_and(|pages| pages.overlaps(&run.pages));
                out.push(parser.proof.len().to_le_bytes()[0] | if is_changed { CHANGED } else { 0 });
                out.extend(parser.proof.as_bytes());
            }
            if pages.read(&mut [0])? > 0 {
                return Err(Error::index("a frame has more than its runs"));
            }
        }
        Ok(out)
    }

    /// Parses a published outline.
    pub fn decode(blob: &[u8]) -> Result<Self> {
        let mut rest = blob.strip_prefix(&MAGIC).ok_or_else(|| Error::index("it is not the outline of a pack"))?;
        let version = take::<U32>(&mut rest)?.get();
        if version != FORMAT_VERSION {
            return Err(Error::Version(version));
        }
        let before = rest.len();
        let (long_runs, table, runs) = read_head(&mut rest)?;
        let (mut bytes, mut positions, mut frames) = (0..(before - rest.len()) as u64, 0..0, Vec::new());
        for frame in &table.frames[1..] {
            bytes = bytes.end..bytes.end + u64::from(frame.size);
            positions = positions.end..positions.end + frame.runs as usize;
            frames.push(PlacedFrame { bytes: bytes.clone(), runs: positions.clone() });
        }
        let (mut is_changed, mut proofs, mut siblings) = (Vec::new(), Vec::new(), Vec::new());
        for _ in &runs {
            let byte: u8 = take(&mut rest)?;
            let proof = <[Hash]>::ref_from_prefix_with_elems(rest, (byte & !CHANGED).into());
            let (proof, after) = proof.map_err(|_| io::Error::from(io::ErrorKind::UnexpectedEof))?;
            is_changed.push(byte & CHANGED != 0);
            proofs.push(siblings.len()..siblings.len() + proof.len());
            siblings.extend(proof);
            rest = after;
        }
        let recorded = runs.len() - table.spare_runs as usize;
        Ok(Self { long_runs, runs, recorded, frames, is_changed, proofs, siblings })
    }

    /// Whether these are the pages of the run at `position`. `table` is its blob's.
    pub fn has(&self, position: usize, table: &Table, pages: &[u8]) -> bool {
        let mut proof = self.siblings[self.proofs[position].clone()].as_bytes();
        prove(&self.runs[position], table, pages, || take(&mut proof)).is_ok()
    }

    /// The runs of the files that have changed.
    pub fn changed(&self) -> Vec<Run> {
        self.runs
            .iter()
            .zip(&self.is_changed)
            .filter(|(_, is_changed)| **is_changed)
            .map(|(run, _)| run.clone())
            .collect()
    }
}

/// What precedes a pack's pages: its long runs, its table of frames and its runs.
fn read_head(input: &mut impl BufRead) -> Result<(Vec<Run>, FrameTable, Vec<Run>)> {
    let long_runs = read_long_runs(input)?;
    let table = FrameTable::read(input)?.ok_or_else(|| Error::index("the pack has no table of frames"))?;
    let runs = table.read_runs(input)?;
    Ok((long_runs, table, runs))
}
