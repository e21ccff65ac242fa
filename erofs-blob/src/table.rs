//! A layer's table: how each page of its data blob is got from the compressed layer, and how it is checked.

use std::ops::Range;

use sha2::Digest;

use crate::codec::window;
use crate::{Compression, Error, Hash, PAGE_SIZE, Result, byte_offset, limits, page_range};

/// A layer as an image's manifest and config describe it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layer {
    /// The SHA-256 of the blob in the registry.
    pub digest: Hash,
    /// That blob's size.
    pub size: u64,
    /// The SHA-256 of the tar stream.
    pub diff_id: Hash,
}

/// One file's contents, in the tar stream and in the data blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Where the contents start in the tar stream.
    pub tar_offset: u64,
    /// Their length with any holes, never zero. The rest of the last page is zeros.
    pub len: u64,
    /// Where they start in the data blob.
    pub first_page: u32,
}

/// Bytes of a sparse file that are zeros, and not in the tar stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Hole {
    /// In the data blob.
    pub bytes: Range<u64>,
    /// Where the tar stream goes on after it.
    tar_offset: u64,
}

/// Bytes of a file that all come from one place.
pub(crate) struct Stretch {
    pub len: u64,
    /// Where they start in the tar stream, or for a hole, where what follows does.
    pub tar_offset: u64,
    pub is_hole: bool,
}

/// A place where decoding can begin.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Restart {
    /// The first byte of the layer to decode.
    pub layer_offset: u64,
    /// The position in the tar stream that decoding yields first.
    pub tar_offset: u64,
    /// For a deflate block, the bit of that first byte where it starts. `None` for a member, a frame or a plain tar.
    pub block_bit: Option<u8>,
    /// Its window's place in the windows blob. Empty if it needs none.
    pub window: Range<u64>,
}

/// The spans that are decoded from one restart point. It is the unit of fetching.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    /// Where decoding begins.
    pub restart: Restart,
    /// Positions in [`Table::spans`].
    pub spans: Range<usize>,
}

/// A run of pages with one hash. It is the unit of checking.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    /// Its pages in the data blob.
    pub pages: Range<u32>,
    /// Decoding the layer up to this offset yields all of them.
    pub layer_end: u64,
    /// The root of the hash tree over them.
    pub hash: Hash,
}

impl Span {
    /// Whether these are its pages.
    pub fn has(&self, pages: &[u8]) -> bool {
        pages.len() == self.pages.len() * PAGE_SIZE && Hash::of_pages(pages) == self.hash
    }

    /// Whether its hash proves that it holds nothing but zeros, as in a hole of a sparse file.
    pub fn is_zeros(&self) -> bool {
        Hash::of_zero_pages(self.pages.len()) == Some(self.hash)
    }
}

/// A consistent table: its spans tile the data blob, its segments tile the spans, and all offsets are in bounds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    layer: Layer,
    compression: Compression,
    extents: Vec<Extent>,
    holes: Vec<Hole>,
    segments: Vec<Segment>,
    spans: Vec<Span>,
}

impl Table {
    /// Checks what the encoding cannot express by itself. The callers number pages and spans consecutively.
    pub(crate) fn new(
        layer: Layer,
        compression: Compression,
        extents: Vec<Extent>,
        holes: &[Range<u64>],
        segments: Vec<Segment>,
        spans: Vec<Span>,
    ) -> Result<Self> {
        let mut table = Self { layer, compression, extents, holes: Vec::new(), segments, spans };
        let require = |holds: bool, problem: &str| if holds { Ok(()) } else { Err(Error::index(problem)) };

        let mut blob_size = 0;
        for extent in &table.extents {
            require(extent.len > 0, "an extent is empty")?;
            limits::expansion(layer.size).check(extent.tar_offset.saturating_add(extent.len))?;
            blob_size = byte_offset(extent.first_page) + extent.len.next_multiple_of(PAGE_SIZE as u64);
        }
        limits::LAYER.check(blob_size)?;
        require(byte_offset(table.pages()) == blob_size, "the spans do not cover the extents")?;
        for bytes in holes {
            require(bytes.start < blob_size && !bytes.is_empty(), "a hole is empty or beyond the files")?;
            let data = table.stretch(table.extent_of(page_range(bytes.start, 1, table.pages()).start), bytes.start);
            require(bytes.end - bytes.start <= data.len, "a hole is not within one file")?;
            table.holes.push(Hole { bytes: bytes.clone(), tar_offset: data.tar_offset });
        }
        limits::expansion(layer.size).check(holes.iter().map(|hole| hole.end - hole.start).sum::<u64>())?;
        let covered = table.segments.last().map_or(0, |segment| segment.spans.end);
        require(covered == table.spans.len(), "the segments do not cover the spans")?;

        for span in &table.spans {
            require(!span.pages.is_empty(), "a span is empty")?;
            limits::SPAN_PAGES.check(span.pages.len())?;
            require(span.layer_end <= layer.size, "a span ends beyond the layer")?;
        }
        require(table.spans.is_sorted_by_key(|span| span.layer_end), "the spans are out of order")?;
        require(table.segments.is_sorted_by_key(|s| s.restart.layer_offset), "the segments are out of order")?;
        for Segment { restart, spans } in &table.segments {
            require(!spans.is_empty(), "a segment is empty")?;
            let first = &table.spans[spans.start];
            require(restart.layer_offset < first.layer_end, "a segment ends before it starts")?;
            require(restart.tar_offset <= table.tar_offset(first.pages.start), "a restart point follows its pages")?;
            let window_len = restart.window.end - restart.window.start;
            let usable = match restart.block_bit {
                Some(bit) => compression == Compression::Gzip && bit < 8 && window_len <= window::MAX_STORED.into(),
                None => window_len == 0,
            };
            require(usable, "a restart point does not suit the layer's compression")?;
        }
        Ok(table)
    }

    /// The layer that this table describes.
    pub fn layer(&self) -> &Layer {
        &self.layer
    }

    /// The layer's compression.
    pub fn compression(&self) -> Compression {
        self.compression
    }

    /// The files' contents, in tar order.
    pub fn extents(&self) -> &[Extent] {
        &self.extents
    }

    /// Whether both put the same bytes of the tar stream in the same places of the data blob.
    pub fn has_layout_of(&self, other: &Self) -> bool {
        self.extents == other.extents && self.holes == other.holes
    }

    pub(crate) fn holes(&self) -> impl ExactSizeIterator<Item = &Range<u64>> {
        self.holes.iter().map(|hole| &hole.bytes)
    }

    /// The segments, in order.
    pub fn segments(&self) -> &[Segment] {
        &self.segments
    }

    /// The spans, in order.
    pub fn spans(&self) -> &[Span] {
        &self.spans
    }

    /// The size of the data blob in pages.
    pub fn pages(&self) -> u32 {
        self.spans.last().map_or(0, |span| span.pages.end)
    }

    /// The size of the windows blob in bytes.
    pub fn windows_size(&self) -> u64 {
        self.segments.last().map_or(0, |segment| segment.restart.window.end)
    }

    /// The data blob's cache key. It covers every page, so tables with equal keys describe equal blobs.
    pub fn data_key(&self) -> Hash {
        let mut hasher = Hash::key_hasher("data");
        for span in &self.spans {
            hasher.update((span.pages.end - span.pages.start).to_le_bytes());
            hasher.update(span.hash.0);
        }
        Hash::finish(hasher)
    }

    /// The position of the extent that holds a page of the blob.
    pub fn extent_of(&self, page: u32) -> usize {
        self.extents.partition_point(|extent| extent.first_page <= page).saturating_sub(1)
    }

    /// The position of the span that holds a page of the blob.
    pub fn span_of(&self, page: u32) -> usize {
        self.spans.partition_point(|span| span.pages.end <= page)
    }

    /// The position of the segment that holds a page of the blob.
    pub fn segment_of(&self, page: u32) -> usize {
        let span = self.span_of(page);
        self.segments.partition_point(|segment| segment.spans.end <= span)
    }

    /// The positions of the spans of one or more segments.
    pub fn segment_spans(&self, segments: Range<usize>) -> Range<usize> {
        self.segments[segments.start].spans.start..self.segments[segments.end - 1].spans.end
    }

    /// The pages of one or more segments.
    pub fn segment_pages(&self, segments: Range<usize>) -> Range<u32> {
        let spans = self.segment_spans(segments);
        self.spans[spans.start].pages.start..self.spans[spans.end - 1].pages.end
    }

    /// The bytes of the layer that yield one or more segments.
    pub fn layer_range(&self, segments: Range<usize>) -> Range<u64> {
        self.segments[segments.start].restart.layer_offset..self.spans[self.segment_spans(segments).end - 1].layer_end
    }

    /// How many bytes of the layer yield one or more segments.
    pub fn layer_bytes(&self, segments: Range<usize>) -> u64 {
        let range = self.layer_range(segments);
        range.end - range.start
    }

    /// The positions of the segments that hold one or more pages.
    pub fn segments_of(&self, pages: &Range<u32>) -> Range<usize> {
        self.segment_of(pages.start)..self.segment_of(pages.end - 1) + 1
    }

    /// The pages of the file that holds a page of the blob.
    pub fn file_pages(&self, page: u32) -> Range<u32> {
        let file = &self.extents[self.extent_of(page)];
        page_range(byte_offset(file.first_page), file.len, self.pages())
    }

    /// What follows the byte `at` of the blob, which is in the extent at `position`, up to the next hole or its end.
    pub(crate) fn stretch(&self, position: usize, at: u64) -> Stretch {
        let extent = &self.extents[position];
        let file = byte_offset(extent.first_page)..byte_offset(extent.first_page) + extent.len;
        let (before, after) = self.holes.split_at(self.holes.partition_point(|hole| hole.bytes.start <= at));
        let end = after.first().map_or(file.end, |hole| hole.bytes.start.min(file.end));
        let tar_offset = match before.last().filter(|hole| hole.bytes.start >= file.start) {
            Some(hole) if at < hole.bytes.end => {
                return Stretch { len: hole.bytes.end - at, tar_offset: hole.tar_offset, is_hole: true };
            }
            Some(hole) => hole.tar_offset + (at - hole.bytes.end),
            None => extent.tar_offset + (at - file.start),
        };
        Stretch { len: end.saturating_sub(at), tar_offset, is_hole: false }
    }

    fn tar_offset(&self, page: u32) -> u64 {
        self.stretch(self.extent_of(page), byte_offset(page)).tar_offset
    }
}
