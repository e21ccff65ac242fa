//! Fetching the spans that a pack is made from, through the image's index.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::{Result, ensure};
use bytes::Bytes;
use erofs_blob::{SpanDecoder, Table, byte_offset};
use futures_util::{StreamExt, TryStreamExt, stream};
use lazuli_registry::artifact::LayerBlobs;
use lazuli_registry::{Answer, Digest, Remote};
use rangemap::RangeSet;
use tokio::task::block_in_place;

use crate::temporary::Temporary;

/// One request takes in a gap of up to this size. Some registries count requests.
const GAP_BYTES: u64 = 512 << 10;
const PARALLEL_REQUESTS: usize = 8;

/// One layer, and the repositories that have it and its windows.
pub struct LayerPages<'a> {
    pub origin: &'a Remote,
    pub target: &'a Remote,
    pub blobs: &'a LayerBlobs,
    pub table: &'a Arc<Table>,
}

impl LayerPages<'_> {
    /// A sparse file of the data blob that has the `wanted` spans.
    pub async fn fetch(&self, wanted: &RangeSet<u32>) -> Result<Temporary> {
        let (file, mut requests) = (Temporary::new()?, Vec::<Range<usize>>::new());
        for segments in wanted.iter().map(|pages| self.table.segments_of(pages)) {
            let start = self.table.layer_range(segments.clone()).start;
            match requests.last_mut().filter(|last| start <= self.table.layer_range((*last).clone()).end + GAP_BYTES) {
                Some(last) => last.end = segments.end,
                None => requests.push(segments),
            }
        }
        let mut requests = requests.into_iter().map(|segments| self.request(segments, wanted, &file));
        if let Some(first) = requests.next()
            && first.await? == Answer::Range
        {
            stream::iter(requests).buffer_unordered(PARALLEL_REQUESTS).try_collect::<Vec<_>>().await?;
        }
        Ok(file)
    }

    /// If the registry sends the whole blob, all of `wanted` is taken from that.
    async fn request(&self, segments: Range<usize>, wanted: &RangeSet<u32>, file: &Temporary) -> Result<Answer> {
        let (table, layer) = (self.table, self.table.layer());
        let mut body = self.origin.read(Digest(layer.digest.0), layer.size, table.layer_range(segments.clone()));
        let answer = body.answer().await?;
        let mut decoder = if answer == Answer::WholeBlob {
            body.widen();
            SpanDecoder::whole(table.clone())?
        } else {
            SpanDecoder::new(table.clone(), segments.clone(), &self.window(segments.start).await?)?
        };
        while let Some(chunk) = body.next().await? {
            block_in_place(|| {
                decoder.feed(&chunk, |span, pages| match wanted.overlaps(&span.pages) {
                    true => file.0.write_all_at(pages, byte_offset(span.pages.start)),
                    false => Ok(()),
                })
            })?;
        }
        ensure!(decoder.remaining().is_empty(), "a range of the layer ends before its last span");
        Ok(answer)
    }

    async fn window(&self, segment: usize) -> Result<Bytes> {
        let range = self.table.segments()[segment].restart.window.clone();
        let Some(blob) = self.blobs.windows.as_ref().filter(|_| !range.is_empty()) else { return Ok(Bytes::new()) };
        Ok(self.target.read(blob.digest, blob.size, range).rest().await?)
    }
}
