//! Reading a few files of an image through the index that was just built, as a node would.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, ensure};
use erofs_blob::{Found, SpanDecoder, Stack, Table, byte_offset, page_range};
use lazuli_registry::artifact::LayerBlobs;
use lazuli_registry::{Digest, Remote};

/// No read takes more of a layer. One that is a single zstd frame could only be read from its start.
const MAX_FETCHED: u64 = 8 << 20;

pub struct Contents<'a> {
    pub stack: Stack,
    pub tables: &'a [Arc<Table>],
    pub layers: &'a [LayerBlobs],
    /// The repositories of the layers, and of their windows.
    pub origin: &'a Remote,
    pub target: &'a Remote,
}

impl Contents<'_> {
    /// These bytes of a file, as far as it has them.
    pub async fn read(&self, file: &Found, bytes: Range<u64>) -> Result<Vec<u8>> {
        let (table, base) = (&self.tables[file.layer], byte_offset(file.first_page));
        let wanted = base + bytes.start.min(file.size)..base + bytes.end.min(file.size);
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let segments = table.segments_of(&page_range(wanted.start, wanted.end - wanted.start, table.pages()));
        ensure!(table.layer_bytes(segments.clone()) <= MAX_FETCHED, "its layer cannot be read in parts");

        let window = async {
            let Some(blob) = &self.layers[file.layer].windows else { return Ok(Default::default()) };
            self.target
                .read(blob.digest, blob.size, table.segments()[segments.start].restart.window.clone())
                .rest()
                .await
        };
        let layer = table.layer();
        let mut body = self.origin.read(Digest(layer.digest.0), layer.size, table.layer_range(segments.clone()));
        ensure!(!body.open().await?, "the registry serves no ranges");
        let (window, compressed) = tokio::try_join!(window, body.rest())?;

        let mut out = Vec::new();
        SpanDecoder::new(table.clone(), segments, &window)?.feed(&compressed, |span, pages| {
            let within = |at: u64| {
                usize::try_from(at.saturating_sub(byte_offset(span.pages.start)))
                    .map_or(pages.len(), |at| at.min(pages.len()))
            };
            out.extend_from_slice(&pages[within(wanted.start)..within(wanted.end)]);
            Ok(())
        })?;
        Ok(out)
    }
}
