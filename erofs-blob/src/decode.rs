//! From a range of the layer to checked pages.

use std::ops::Range;
use std::sync::Arc;

use crate::codec::Decoder;
use crate::{Compression, Error, PAGE_SIZE, Pages, Restart, Result, Span, Table, byte_offset};

/// Small enough to stay in the processor's cache between decoding and copying.
const SCRATCH_SIZE: usize = 128 << 10;

/// Decodes consecutive spans from bytes of the layer as they arrive. It hands out nothing that it has not checked.
pub struct SpanDecoder {
    decoder: Decoder,
    scratch: Box<[u8]>,
    assembler: Assembler,
}

impl SpanDecoder {
    /// Decodes one or more segments from [`Table::layer_range`], given the stored window of the first.
    pub fn new(table: Arc<Table>, segments: Range<usize>, window: &[u8]) -> Result<Self> {
        let (restart, spans) = (table.segments()[segments.start].restart.clone(), table.segment_spans(segments));
        Self::at(table.compression(), table, &restart, window, spans)
    }

    /// Decodes every span, from the layer's first byte.
    pub fn whole(table: Arc<Table>) -> Result<Self> {
        Self::whole_as(table.compression(), table)
    }

    /// Decodes every span from the first byte of any layer with the same diff ID, which is compressed in this way.
    pub fn whole_as(compression: Compression, table: Arc<Table>) -> Result<Self> {
        let spans = 0..table.spans().len();
        Self::at(compression, table, &Restart::default(), &[], spans)
    }

    fn at(
        compression: Compression,
        table: Arc<Table>,
        restart: &Restart,
        window: &[u8],
        spans: Range<usize>,
    ) -> Result<Self> {
        let decoder = Decoder::resume(compression, restart.block_bit, window)?;
        let extent = table.spans().get(spans.start).map_or(0, |span| table.extent_of(span.pages.start));
        let assembler = Assembler {
            table,
            spans,
            extent,
            tar_offset: restart.tar_offset,
            pages: Pages::default(),
            filled: 0,
            zeros: Pages::default(),
        };
        Ok(Self { decoder, scratch: vec![0; SCRATCH_SIZE].into(), assembler })
    }

    /// The positions of the spans still to come.
    pub fn remaining(&self) -> Range<usize> {
        self.assembler.spans.clone()
    }

    /// Takes the next bytes of the layer, and calls `deliver` with each span that they complete and its pages,
    /// which are page-aligned in memory. After an error the decoder is of no further use.
    pub fn feed(
        &mut self,
        mut input: &[u8],
        mut deliver: impl FnMut(&Span, &[u8]) -> std::io::Result<()>,
    ) -> Result<()> {
        while !self.assembler.spans.is_empty() {
            let step = self.decoder.step(input, &mut self.scratch)?;
            if step.consumed + step.produced == 0 {
                break;
            }
            input = &input[step.consumed..];
            self.assembler.push(&self.scratch[..step.produced], &mut deliver)?;
        }
        Ok(())
    }
}

/// Picks the files' contents out of the tar stream, and lays them out as pages.
struct Assembler {
    table: Arc<Table>,
    spans: Range<usize>,
    /// The extent that the next byte of `pages` belongs to.
    extent: usize,
    /// The position of the next byte that `push` will get.
    tar_offset: u64,
    pages: Pages,
    filled: usize,
    zeros: Pages,
}

impl Assembler {
    fn push(&mut self, mut tar: &[u8], deliver: &mut impl FnMut(&Span, &[u8]) -> std::io::Result<()>) -> Result<()> {
        let at_most = |count: u64, limit: usize| usize::try_from(count).map_or(limit, |count| count.min(limit));
        while !self.spans.is_empty() {
            let (span, extent) = (&self.table.spans()[self.spans.start], &self.table.extents()[self.extent]);
            let at = byte_offset(span.pages.start) + self.filled as u64;
            let stretch = self.table.stretch(self.extent, at);
            if tar.is_empty() && !stretch.is_hole {
                break;
            }
            let span_len = byte_offset(span.pages.end - span.pages.start);
            // A span within a hole needs neither filling nor hashing. The one that ends its file takes the long way.
            if stretch.is_hole && self.filled == 0 && stretch.len > span_len && span.is_zeros() {
                self.zeros.resize(span.pages.len());
                deliver(span, &self.zeros)?;
                self.spans.start += 1;
                continue;
            }
            self.pages.resize(span.pages.len());
            let free = &mut self.pages[self.filled..];
            let mut taken = at_most(stretch.len, free.len());
            if stretch.is_hole {
                free[..taken].fill(0);
            } else {
                let skipped = at_most(stretch.tar_offset - self.tar_offset, tar.len());
                taken = taken.min(tar.len() - skipped);
                free[..taken].copy_from_slice(&tar[skipped..][..taken]);
                self.tar_offset += (skipped + taken) as u64;
                tar = &tar[skipped + taken..];
            }
            self.filled += taken;

            if at + taken as u64 == byte_offset(extent.first_page) + extent.len {
                let page_end = self.filled.next_multiple_of(PAGE_SIZE);
                self.pages[self.filled..page_end].fill(0);
                self.filled = page_end;
                self.extent += 1;
            }
            if self.filled == self.pages.len() {
                if !span.has(&self.pages) {
                    return Err(Error::Corrupt(format!("span {} does not match its hash", self.spans.start)));
                }
                deliver(span, &self.pages)?;
                self.filled = 0;
                self.spans.start += 1;
            }
        }
        Ok(())
    }
}
