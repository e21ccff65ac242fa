//! A layer's index as it is published: its table and its EROFS metadata in one zstd stream.

use std::io::Read;
use std::iter::Peekable;
use std::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{
    AUFS_VERSION, Compression, Error, Extent, FORMAT_VERSION, Hash, Layer, PAGE_SIZE, Restart, Result, SPARSE_VERSION,
    Segment, Span, Table, Tree, byte_offset, limits,
};

const MAGIC: [u8; 8] = *b"LAZULIIX";
/// In place of a bit number: the restart point is not a deflate block.
const NO_BLOCK: u8 = 0xff;
/// Every node downloads the index before it can mount. Above this level, indexing slows much and gains little.
const ZSTD_LEVEL: i32 = 12;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    compression: U32,
    extents: U32,
    segments: U32,
    spans: U32,
    metadata_pages: U32,
    layer_size: U64,
    layer_digest: Hash,
    diff_id: Hash,
}

// Offsets are stored as the distance from the record before: that compresses well, and cannot run backwards.

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct ExtentRecord {
    gap: U64,
    len: U64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct HoleRecord {
    gap: U64,
    len: U64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct SegmentRecord {
    layer_step: U64,
    tar_step: U64,
    window_len: U32,
    spans: U32,
    block_bit: u8,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct SpanRecord {
    pages: U32,
    layer_step: U64,
}

/// All that a node needs to mount one layer.
pub struct LayerIndex {
    /// How to fetch and check the data blob.
    pub table: Table,
    /// The layer's files, which point into the data blob.
    pub tree: Tree,
}

/// The bytes of an index after decompression. The memory that decoding takes is a few times this.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DecodedSize {
    /// Those of its table.
    pub table: u64,
    /// Those of its EROFS metadata.
    pub metadata: u64,
}

impl DecodedSize {
    /// Both together.
    pub fn total(self) -> u64 {
        self.table + self.metadata
    }
}

impl LayerIndex {
    /// The size that a published blob declares. Decoding refuses one that is larger than it says.
    pub fn decoded_size(blob: &[u8]) -> Result<DecodedSize> {
        Ok(read_header(&mut zstd::Decoder::with_buffer(blob)?)?.1)
    }

    /// The EROFS image of the tree. The kernel is given this, never the bytes that came from a registry.
    pub fn metadata(&self) -> Result<Vec<u8>> {
        self.tree.to_erofs(self.table.data_key(), self.table.pages())
    }

    /// The blob to publish.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut encoder = zstd::bulk::Compressor::new(ZSTD_LEVEL)?;
        Ok(encoder.compress(&self.to_bytes()?)?)
    }

    /// Parses and validates a published blob.
    pub fn decode(blob: &[u8]) -> Result<Self> {
        Self::from_bytes(&decompress(blob, false)?)
    }

    /// Parses and validates only the table of a published blob.
    pub fn decode_table(blob: &[u8]) -> Result<Table> {
        Ok(parse_table(&decompress(blob, true)?)?.0)
    }

    /// The blob before compression.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let (table, metadata) = (&self.table, self.metadata()?);
        let count = |count: usize| u32::try_from(count).map(U32::new).map_err(|_| limits::INDEX.error());
        let version = if self.tree.has_directory_whiteout {
            AUFS_VERSION
        } else if table.holes().len() > 0 {
            SPARSE_VERSION
        } else {
            FORMAT_VERSION
        };
        let mut out = [MAGIC.as_slice(), &version.to_le_bytes()].concat();
        let header = Header {
            compression: (table.compression() as u32).into(),
            extents: count(table.extents().len())?,
            segments: count(table.segments().len())?,
            spans: count(table.spans().len())?,
            metadata_pages: count(metadata.len() / PAGE_SIZE)?,
            layer_size: table.layer().size.into(),
            layer_digest: table.layer().digest,
            diff_id: table.layer().diff_id,
        };
        out.extend(header.as_bytes());

        let step = |previous: &mut u64, next: u64| U64::new(next - std::mem::replace(previous, next));
        if version != FORMAT_VERSION {
            out.extend(count(table.holes().len())?.as_bytes());
        }
        let mut end = 0;
        for hole in table.holes() {
            out.extend(HoleRecord { gap: step(&mut end, hole.start), len: step(&mut end, hole.end) }.as_bytes());
        }
        let (mut end, mut holes) = (0, table.holes().cloned().peekable());
        for extent in table.extents() {
            out.extend(ExtentRecord { gap: step(&mut end, extent.tar_offset), len: extent.len.into() }.as_bytes());
            end += stored_len(extent, &mut holes);
        }
        let (mut layer_offset, mut tar_offset) = (0, 0);
        for Segment { restart, spans } in table.segments() {
            let record = SegmentRecord {
                layer_step: step(&mut layer_offset, restart.layer_offset),
                tar_step: step(&mut tar_offset, restart.tar_offset),
                window_len: count(restart.window.clone().count())?,
                spans: count(spans.len())?,
                block_bit: restart.block_bit.unwrap_or(NO_BLOCK),
            };
            out.extend(record.as_bytes());
        }
        let mut layer_end = 0;
        for span in table.spans() {
            let record =
                SpanRecord { pages: count(span.pages.len())?, layer_step: step(&mut layer_end, span.layer_end) };
            out.extend(record.as_bytes());
        }
        out.extend(table.spans().iter().flat_map(|span| span.hash.0));
        out.extend(metadata);
        limits::INDEX.check(out.len())?;
        Ok(out)
    }

    /// Parses and validates a blob after decompression.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let (table, metadata) = parse_table(bytes)?;
        if metadata.len() != parse_header(bytes)?.0.metadata_pages.get() as usize * PAGE_SIZE {
            return Err(Error::index("its length disagrees with its header"));
        }
        let mut tree = Tree::from_erofs(metadata, table.data_key(), table.pages())?;
        tree.has_directory_whiteout = bytes[MAGIC.len()..].starts_with(&AUFS_VERSION.to_le_bytes());
        Ok(Self { table, tree })
    }
}

/// Reads the header first, so that a blob cannot expand beyond the size it declares, nor declare too much.
fn decompress(blob: &[u8], table_only: bool) -> Result<Vec<u8>> {
    let mut decoder = zstd::Decoder::with_buffer(blob)?;
    let (mut bytes, size) = read_header(&mut decoder)?;
    // The extra byte shows whether anything follows.
    let wanted = if table_only { size.table } else { size.total() + 1 };
    let already_read = parse_header(&bytes)?.2.len() as u64;
    decoder.take(wanted.saturating_sub(already_read)).read_to_end(&mut bytes).map_err(broken)?;
    Ok(bytes)
}

/// The first bytes of an index, and what they say of the rest.
fn read_header(decoder: &mut impl Read) -> Result<(Vec<u8>, DecodedSize)> {
    // With the count of holes. In version 1 those four bytes belong to what follows.
    let header_len = MAGIC.len() + 2 * size_of::<U32>() + size_of::<Header>();
    let mut bytes = Vec::new();
    decoder.take(header_len as u64).read_to_end(&mut bytes).map_err(broken)?;
    let (header, holes, _) = parse_header(&bytes)?;
    let size_of_all = |count: U32, size: usize| u64::from(count.get()) * size as u64;
    let size = DecodedSize {
        table: size_of_all(holes, size_of::<HoleRecord>())
            + size_of_all(header.extents, size_of::<ExtentRecord>())
            + size_of_all(header.segments, size_of::<SegmentRecord>())
            + size_of_all(header.spans, size_of::<SpanRecord>() + size_of::<Hash>()),
        metadata: size_of_all(header.metadata_pages, PAGE_SIZE),
    };
    limits::INDEX.check(size.total())?;
    Ok((bytes, size))
}

fn broken(error: std::io::Error) -> Error {
    Error::index(format!("it does not decompress: {error}"))
}

fn truncated() -> Error {
    Error::index("it is cut short")
}

/// The header, the count of holes, and what follows.
fn parse_header(bytes: &[u8]) -> Result<(&Header, U32, &[u8])> {
    let bytes = bytes.strip_prefix(&MAGIC).ok_or_else(|| Error::index("it is not a Lazuli index"))?;
    let (version, rest) = U32::read_from_prefix(bytes).map_err(|_| truncated())?;
    if ![FORMAT_VERSION, SPARSE_VERSION, AUFS_VERSION].contains(&version.get()) {
        return Err(Error::Version(version.get()));
    }
    let (header, rest) = Header::ref_from_prefix(rest).map_err(|_| truncated())?;
    if version == FORMAT_VERSION {
        return Ok((header, U32::ZERO, rest));
    }
    U32::read_from_prefix(rest).map(|(holes, rest)| (header, holes, rest)).map_err(|_| truncated())
}

/// The bytes of the tar stream that an extent takes. `holes` are those that no earlier extent has taken.
fn stored_len(extent: &Extent, holes: &mut Peekable<impl Iterator<Item = Range<u64>>>) -> u64 {
    let end = byte_offset(extent.first_page).saturating_add(extent.len);
    let own = std::iter::from_fn(|| holes.next_if(|hole| hole.start < end));
    extent.len.saturating_sub(own.map(|hole| hole.end - hole.start).sum())
}

fn records<'a, T: FromBytes + Immutable>(bytes: &mut &'a [u8], count: U32) -> Result<&'a [T]> {
    let (records, rest) = <[T]>::ref_from_prefix_with_elems(bytes, count.get() as usize).map_err(|_| truncated())?;
    *bytes = rest;
    Ok(records)
}

/// Adds to a running offset, and returns its old and new values.
fn advance(offset: &mut u64, by: impl Into<u64>) -> Result<Range<u64>> {
    let start = *offset;
    *offset = start.saturating_add(by.into());
    limits::LAYER.check(*offset).map(|()| start..*offset)
}

fn page_number(page: u64) -> Result<u32> {
    u32::try_from(page).map_err(|_| limits::LAYER.error())
}

fn parse_table(bytes: &[u8]) -> Result<(Table, &[u8])> {
    let (header, holes, mut rest) = parse_header(bytes)?;
    let compression = [Compression::None, Compression::Gzip, Compression::Zstd]
        .into_iter()
        .find(|&known| header.compression == known as u32)
        .ok_or_else(|| Error::index("its compression is unknown"))?;
    limits::ENTRIES.check(header.extents.get())?;

    let mut end = 0;
    let holes = records::<HoleRecord>(&mut rest, holes)?.iter();
    let holes = holes.map(|record| advance(&mut end, record.gap).and_then(|_| advance(&mut end, record.len)));
    let holes: Vec<_> = holes.collect::<Result<_>>()?;

    let (mut end, mut page, mut later_holes) = (0, 0, holes.iter().cloned().peekable());
    let extents = records::<ExtentRecord>(&mut rest, header.extents)?.iter().map(|record| {
        let (tar_offset, len) = (advance(&mut end, record.gap)?.end, record.len.get());
        let first_page = page_number(advance(&mut page, len.div_ceil(PAGE_SIZE as u64))?.start)?;
        let extent = Extent { tar_offset, len, first_page };
        advance(&mut end, stored_len(&extent, &mut later_holes)).map(|_| extent)
    });
    let extents = extents.collect::<Result<_>>()?;

    let (mut layer_offset, mut tar_offset, mut window, mut span) = (0, 0, 0, 0);
    let segments = records::<SegmentRecord>(&mut rest, header.segments)?.iter().map(|record| {
        let restart = Restart {
            layer_offset: advance(&mut layer_offset, record.layer_step)?.end,
            tar_offset: advance(&mut tar_offset, record.tar_step)?.end,
            block_bit: (record.block_bit != NO_BLOCK).then_some(record.block_bit),
            window: advance(&mut window, record.window_len.get())?,
        };
        let first = span;
        span += record.spans.get() as usize;
        Ok(Segment { restart, spans: first..span })
    });
    let segments = segments.collect::<Result<_>>()?;

    let (mut layer_end, mut page) = (0, 0);
    let span_records = records::<SpanRecord>(&mut rest, header.spans)?;
    let spans = span_records.iter().zip(records::<Hash>(&mut rest, header.spans)?).map(|(record, &hash)| {
        let pages = advance(&mut page, record.pages.get())?;
        let pages = page_number(pages.start)?..page_number(pages.end)?;
        Ok(Span { pages, layer_end: advance(&mut layer_end, record.layer_step)?.end, hash })
    });
    let spans = spans.collect::<Result<_>>()?;

    let layer = Layer { digest: header.layer_digest, size: header.layer_size.get(), diff_id: header.diff_id };
    Ok((Table::new(layer, compression, extents, &holes, segments, spans)?, rest))
}
