//! Cuts the data blob into spans and segments as the files' contents go by, and hashes them.

use std::io::Write;
use std::ops::Range;

use sha2::{Digest, Sha256};

use super::entries::Contents;
use super::stream::Point;
use crate::file_hashes::shorten;
use crate::{
    Compression, Extent, FileHashes, Hash, Layer, PAGE_SIZE, Result, Segment, Span, Table, byte_offset, limits,
};

/// 256 KiB. A reader waits for its whole span, and each span costs about 40 bytes of index.
const SPAN_PAGES: usize = 64;

pub struct SpanBuilder<W> {
    windows: W,
    windows_size: u64,
    /// The latest restart point that no segment uses yet.
    offered: Option<Point>,
    extents: Vec<Extent>,
    holes: Vec<Range<u64>>,
    segments: Vec<Segment>,
    spans: Vec<Span>,
    /// The pages that are finished, the hashes of those in the open span, and how much of the layer they needed.
    pages: u32,
    leaves: Vec<Hash>,
    layer_end: u64,
    page: Sha256,
    page_len: usize,
    /// Takes the hashes of the present file's pages.
    file: Sha256,
    files: FileHashes,
}

impl<W: Write> SpanBuilder<W> {
    pub fn new(windows: W) -> Self {
        Self {
            windows,
            windows_size: 0,
            offered: None,
            extents: Vec::new(),
            holes: Vec::new(),
            segments: Vec::new(),
            spans: Vec::new(),
            pages: 0,
            leaves: Vec::new(),
            layer_end: 0,
            page: Sha256::new(),
            page_len: 0,
            file: Sha256::new(),
            files: FileHashes::default(),
        }
    }

    pub fn finish(mut self, layer: Layer, compression: Compression) -> Result<(Table, FileHashes)> {
        self.close_span();
        self.windows.flush()?;
        Ok((Table::new(layer, compression, self.extents, &self.holes, self.segments, self.spans)?, self.files))
    }

    fn start_page(&mut self) -> Result<()> {
        if self.offered.is_some() || self.leaves.len() == SPAN_PAGES {
            self.close_span();
        }
        if let Some(Point { mut restart, window }) = self.offered.take() {
            self.windows.write_all(&window)?;
            restart.window = self.windows_size..self.windows_size + window.len() as u64;
            self.windows_size = restart.window.end;
            self.segments.push(Segment { restart, spans: self.spans.len()..self.spans.len() });
        }
        Ok(())
    }

    fn end_page(&mut self, leaf: Hash, layer_end: u64, ends_file: bool) {
        self.leaves.push(leaf);
        self.file.update(leaf.0);
        if ends_file {
            self.files.0.push(shorten(Hash::finish(std::mem::take(&mut self.file))));
        }
        self.pages += 1;
        self.layer_end = self.layer_end.max(layer_end);
    }

    fn close_span(&mut self) {
        if let Some(segment) = self.segments.last_mut()
            && !self.leaves.is_empty()
        {
            let start = self.spans.last().map_or(0, |span| span.pages.end);
            self.spans.push(Span {
                pages: start..self.pages,
                layer_end: self.layer_end,
                hash: Hash::root(&self.leaves),
            });
            segment.spans.end = self.spans.len();
            self.leaves.clear();
        }
    }
}

impl<W: Write> Contents for SpanBuilder<W> {
    /// The next page to begin starts a segment there.
    fn offer(&mut self, point: Point) {
        self.offered = Some(point);
    }

    fn start_extent(&mut self, tar_offset: u64, len: u64) -> Result<u32> {
        limits::LAYER.check(byte_offset(self.pages) + len)?;
        self.extents.push(Extent { tar_offset, len, first_page: self.pages });
        Ok(self.pages)
    }

    fn push(&mut self, mut bytes: &[u8], layer_end: u64, ends_file: bool) -> Result<()> {
        while !bytes.is_empty() {
            if self.page_len == 0 {
                self.start_page()?;
            }
            let (part, rest) = bytes.split_at(bytes.len().min(PAGE_SIZE - self.page_len));
            self.page.update(part);
            self.page_len += part.len();
            bytes = rest;
            if self.page_len == PAGE_SIZE || (ends_file && bytes.is_empty()) {
                self.page.update(&[0; PAGE_SIZE][std::mem::take(&mut self.page_len)..]);
                let leaf = Hash::finish(std::mem::take(&mut self.page));
                self.end_page(leaf, layer_end, ends_file && bytes.is_empty());
            }
        }
        Ok(())
    }

    fn push_hole(&mut self, mut hole: Range<u64>, layer_end: u64, ends_file: bool) -> Result<()> {
        let file_start = self.extents.last().map_or(0, |extent| byte_offset(extent.first_page));
        self.holes.push(file_start + hole.start..file_start + hole.end);
        while !hole.is_empty() {
            let rest_of_page = PAGE_SIZE - self.page_len;
            let len = usize::try_from(hole.end - hole.start).map_or(rest_of_page, |len| len.min(rest_of_page));
            hole.start += len as u64;
            match Hash::of_zero_pages(1).filter(|_| len == PAGE_SIZE) {
                Some(leaf) => {
                    self.start_page()?;
                    self.end_page(leaf, layer_end, ends_file && hole.is_empty());
                }
                None => self.push(&[0; PAGE_SIZE][..len], layer_end, ends_file && hole.is_empty())?,
            }
        }
        Ok(())
    }
}
