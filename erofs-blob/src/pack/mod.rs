//! Packs: the pages that a recorded start touched, in the order it needed them, as independent zstd frames.
//!
//! A pack is not trusted. Each run of pages comes with the sibling hashes that lead to its span's hash.
//!
//! `layout` turns a start's reads into the pack's runs, and `frames` compresses them. `frame_table` and `long_runs` are the
//! two lists at a pack's start. An `outline` is a pack without its pages. `large_pages` is for kernels whose pages are
//! larger than ours.

mod frame_table;
mod frames;
mod large_pages;
mod layout;
mod long_runs;
mod outline;

use std::io::{BufRead, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

pub use self::frame_table::{Frame, FrameTable};
use self::frames::Frames;
#[doc(hidden)]
pub use self::large_pages::useful_runs;
pub use self::layout::{Layout, PageSets, Tables, interleave, page_sets};
pub use self::long_runs::{read_long_runs, write_long_runs};
pub use self::outline::{Outline, PlacedFrame};
use crate::hash::left_leaves;
use crate::{Error, FORMAT_VERSION, Hash, PAGE_SIZE, Pages, Result, Span, Table, limits};

const MAGIC: [u8; 8] = *b"LAZULIPK";
/// 4 MiB. Python's pack is 5% larger in frames of this size than in one, and 7% in frames of half of it.
const FRAME_PAGES: usize = 1024;
/// 8 MiB, which is the window of level 19.
const FRAME_WINDOW_LOG: u32 = 23;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: U32,
    blobs: U32,
    runs: U32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RunRecord {
    blob: U32,
    first_page: U32,
    pages: U32,
}

/// Consecutive pages of one data blob. A run whose pages are in a pack lies within one span.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Run {
    /// The data blob's key.
    pub blob: Hash,
    /// The pages.
    pub pages: Range<u32>,
}

/// Writes a pack of `runs`, each within one span. `span_of` gives that span and all its pages.
pub fn write(out: impl Write, runs: &[Run], span_of: impl FnMut(&Run) -> Result<(Span, Pages)>) -> Result<()> {
    write_frames(out, runs, &in_frames(runs), span_of).map(drop)
}

/// Like [`write()`], with a [`FrameTable`] in front, and with `spare` runs after those that were `recorded`.
pub fn write_with_table(
    out: impl Write + Seek,
    recorded: &[Run],
    spare: &[Run],
    span_of: impl FnMut(&Run) -> Result<(Span, Pages)>,
) -> Result<()> {
    write_in_frames(out, &in_frames(recorded), spare, span_of)
}

fn write_in_frames(
    mut out: impl Write + Seek,
    recorded: &[&[Run]],
    spare: &[Run],
    span_of: impl FnMut(&Run) -> Result<(Span, Pages)>,
) -> Result<()> {
    let frames = [recorded, &in_frames(spare)].concat();
    let runs = [0].into_iter().chain(frames.iter().map(|frame| frame.len()));
    let unsized_frames = runs.map(|runs| Frame { runs: count(runs).get(), size: 0 });
    let mut table = FrameTable { spare_runs: count(spare.len()).get(), frames: unsized_frames.collect() };
    let start = out.stream_position()?;
    out.write_all(&table.to_bytes()?)?;
    let sizes = write_frames(&mut out, &frames.concat(), &frames, span_of)?;
    table.frames.iter_mut().zip(sizes).for_each(|(frame, size)| frame.size = count(size).get());
    out.seek(SeekFrom::Start(start))?;
    out.write_all(&table.to_bytes()?)?;
    Ok(out.seek(SeekFrom::End(0)).map(drop)?)
}

fn count(count: usize) -> U32 {
    U32::new(u32::try_from(count).unwrap_or(u32::MAX))
}

fn in_frames(runs: &[Run]) -> Vec<&[Run]> {
    let mut pages = 0;
    let fills_frame = |run: &Run| {
        pages = if pages >= FRAME_PAGES { 0 } else { pages } + run.pages.len();
        pages >= FRAME_PAGES
    };
    runs.split_inclusive(fills_frame).collect()
}

/// Writes the list of `runs`, and then the same runs' pages in these `frames`. Returns the size of each frame.
fn write_frames(
    out: impl Write,
    runs: &[Run],
    frames: &[&[Run]],
    mut span_of: impl FnMut(&Run) -> Result<(Span, Pages)>,
) -> Result<Vec<usize>> {
    limits::PACK_RUNS.check(runs.len())?;
    let mut blobs: Vec<Hash> = runs.iter().map(|run| run.blob).collect();
    blobs.sort();
    blobs.dedup();

    let header =
        Header { magic: MAGIC, version: FORMAT_VERSION.into(), blobs: count(blobs.len()), runs: count(runs.len()) };
    let mut list = [header.as_bytes(), blobs.as_bytes()].concat();
    for Run { blob, pages } in runs {
        let blob = count(blobs.partition_point(|key| key < blob));
        list.extend(RunRecord { blob, first_page: pages.start.into(), pages: count(pages.len()) }.as_bytes());
    }
    // In a frame of its own, it tells a node what is on its way from the first packets.
    let mut out = Frames::new(out);
    out.push(list)?;

    for &runs in frames {
        let mut frame = Vec::new();
        for run in runs {
            let (span, pages) = span_of(run)?;
            append_proven(&mut frame, run, &span, &pages)?;
        }
        out.push(frame)?;
    }
    Ok(out.finish()?)
}

/// Appends a run's share of its span's `pages`, and the hashes that stand for the others.
fn append_proven(frame: &mut Vec<u8>, run: &Run, span: &Span, pages: &[u8]) -> Result<()> {
    let leaves: Vec<Hash> = pages.chunks(PAGE_SIZE).map(Hash::of).collect();
    let within = position(&run.pages, span)?;
    if Hash::root(&leaves) != span.hash {
        return Err(Error::Corrupt("the pages for a pack do not match their span's hash".into()));
    }
    frame.extend_from_slice(&pages[within.start * PAGE_SIZE..within.end * PAGE_SIZE]);
    let mut sibling = |sibling| {
        let hash = Hash::root(&leaves[sibling]);
        frame.extend(hash.0);
        Ok(hash)
    };
    climb(0..leaves.len(), &within, &leaves[within.clone()], &mut sibling).map(drop)
}

/// What a pack's start read: the runs whose pages it has, less the spare ones, and then those that it lists.
pub fn read_recording(mut pack: impl BufRead) -> Result<Vec<Run>> {
    let long_runs = read_long_runs(&mut pack)?;
    let (mut runs, spare) = match FrameTable::read(&mut pack)? {
        Some(table) => (table.read_runs(pack)?, table.spare_runs as usize),
        None => (Reader::open(pack)?.1, 0),
    };
    runs.truncate(runs.len() - spare);
    Ok([runs, long_runs].concat())
}

/// Reads a pack as it arrives.
pub struct Reader<R: BufRead>(Parser<Decompressor<R>>);

impl<R: BufRead> Reader<R> {
    /// Reads the list of runs. Their pages are then taken with [`Reader::pages`], one run after another.
    pub fn open(input: R) -> Result<(Self, Vec<Run>)> {
        Parser::open(Decompressor::new(input)?).map(|(parser, runs)| (Self(parser), runs))
    }

    /// The next run's pages, page-aligned in memory and checked against `table`, which must be its blob's.
    pub fn pages(&mut self, run: &Run, table: &Table) -> Result<&[u8]> {
        self.0.pages(run, table)
    }
}

/// The first half of a [`Reader`], for callers that give each half a thread.
pub struct Decompressor<R: BufRead>(zstd::Decoder<'static, R>);

impl<R: BufRead> Decompressor<R> {
    /// Decompresses the pack in `input`.
    pub fn new(input: R) -> std::io::Result<Self> {
        Self::with_window(input, limits::ZSTD_WINDOW_LOG)
    }

    /// For frames that a [`FrameTable`] lists. Several are decompressed at once, so each may take less memory.
    pub fn of_frames(input: R) -> std::io::Result<Self> {
        Self::with_window(input, FRAME_WINDOW_LOG)
    }

    fn with_window(input: R, log: u32) -> std::io::Result<Self> {
        let mut decoder = zstd::Decoder::with_buffer(input)?;
        decoder.window_log_max(log).map(|()| Self(decoder))
    }
}

impl<R: BufRead> Read for Decompressor<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(buffer)
    }
}

/// The second half of a [`Reader`]. It takes what a [`Decompressor`] yields.
pub struct Parser<R> {
    input: R,
    pages: Pages,
    /// The hashes that came with them.
    proof: Vec<Hash>,
}

impl<R: Read> Parser<R> {
    /// Like [`Reader::open`].
    pub fn open(mut input: R) -> Result<(Self, Vec<Run>)> {
        let header: Header = take(&mut input)?;
        if header.magic != MAGIC {
            return Err(Error::index("it is not a Lazuli pack"));
        }
        if header.version != FORMAT_VERSION {
            return Err(Error::Version(header.version.get()));
        }
        limits::PACK_RUNS.check(header.runs.get().max(header.blobs.get()))?;
        let blobs = (0..header.blobs.get()).map(|_| take(&mut input)).collect::<Result<Vec<Hash>>>()?;
        let runs = (0..header.runs.get()).map(|_| {
            let record: RunRecord = take(&mut input)?;
            let (first, count) = (record.first_page.get(), record.pages.get());
            match (blobs.get(record.blob.get() as usize), first.checked_add(count)) {
                (Some(&blob), Some(end)) if count > 0 => Ok(Run { blob, pages: first..end }),
                _ => Err(Error::index("a run of the pack is malformed")),
            }
        });
        let runs = runs.collect::<Result<_>>()?;
        Ok((Self::of_frames(input), runs))
    }

    /// For some of the frames after the first, whose runs the caller knows from the [`FrameTable`].
    pub fn of_frames(input: R) -> Self {
        Self { input, pages: Pages::default(), proof: Vec::new() }
    }

    /// Like [`Reader::pages`].
    pub fn pages(&mut self, run: &Run, table: &Table) -> Result<&[u8]> {
        limits::SPAN_PAGES.check(run.pages.len()).map_err(|_| not_within_span())?;
        self.pages.resize(run.pages.len());
        self.input.read_exact(&mut self.pages)?;
        self.proof.clear();
        prove(run, table, &self.pages, || take(&mut self.input).inspect(|&hash| self.proof.push(hash)))?;
        Ok(&self.pages)
    }
}

/// Checks a run's `pages` against its span's hash. `sibling` yields the hashes that stand for the span's other pages.
fn prove(run: &Run, table: &Table, pages: &[u8], mut sibling: impl FnMut() -> Result<Hash>) -> Result<()> {
    let span = table.spans().get(table.span_of(run.pages.start));
    let span = span.ok_or_else(|| Error::index("a run of the pack lies outside its blob"))?;
    let (within, leaves) = (position(&run.pages, span)?, Vec::from_iter(pages.chunks(PAGE_SIZE).map(Hash::of)));
    if leaves.len() != within.len() || climb(0..span.pages.len(), &within, &leaves, &mut |_| sibling())? != span.hash {
        return Err(Error::Corrupt("pages of the pack do not match their span's hash".into()));
    }
    Ok(())
}

fn not_within_span() -> Error {
    Error::index("a run of the pack does not lie within one span")
}

fn take<T: FromBytes + IntoBytes>(input: &mut impl Read) -> Result<T> {
    let mut value: T = FromZeros::new_zeroed();
    input.read_exact(value.as_mut_bytes())?;
    Ok(value)
}

/// Where `pages` are among the leaves of `span`.
fn position(pages: &Range<u32>, span: &Span) -> Result<Range<usize>> {
    if pages.is_empty() || pages.start < span.pages.start || pages.end > span.pages.end {
        return Err(not_within_span());
    }
    Ok((pages.start - span.pages.start) as usize..(pages.end - span.pages.start) as usize)
}

/// The hash of the subtree over `node`, from the `leaves` at `known` and from `sibling`, which is asked from left
/// to right for each largest subtree that has none of them.
fn climb(
    node: Range<usize>,
    known: &Range<usize>,
    leaves: &[Hash],
    sibling: &mut impl FnMut(Range<usize>) -> Result<Hash>,
) -> Result<Hash> {
    if node.end <= known.start || known.end <= node.start {
        return sibling(node);
    }
    if node.len() == 1 {
        return Ok(leaves[node.start - known.start]);
    }
    let middle = node.start + left_leaves(node.len());
    Ok(climb(node.start..middle, known, leaves, sibling)?.join(climb(middle..node.end, known, leaves, sibling)?))
}
