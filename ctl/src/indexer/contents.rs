//! Reading a few files of an image through the index that was just built, as a node would.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use erofs_blob::{Found, SpanDecoder, Stack, Table, byte_offset, page_range};
use lazuli_registry::artifact::LayerBlobs;
use lazuli_registry::{Answer, Digest, Error, Remote};

/// No read takes more of a layer. One that is a single zstd frame could only be read from its start.
const MAX_FETCHED: u64 = 8 << 20;
/// Some registries answer every range with an error, and an index can do without these reads.
const RETRY_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Contents<'a> {
    pub stack: Stack,
    pub tables: &'a [Arc<Table>],
    pub layers: &'a [LayerBlobs],
    /// The repositories of the layers, and of their windows.
    pub origin: &'a Remote,
    pub target: &'a Remote,
    /// What a registry has answered instead of a range. No further read is tried then.
    pub failure: OnceLock<Error>,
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

        ensure!(self.failure.get().is_none(), "the registry has failed");
        let fetched = self.fetch(file.layer, segments.clone()).await;
        let (window, compressed) = fetched.inspect_err(|error| drop(self.failure.set(error.clone())))?;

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

    /// The first segment's window, and the segments' range of the layer.
    async fn fetch(&self, layer: usize, segments: Range<usize>) -> Result<(Bytes, Bytes), Error> {
        let (table, [origin, target]) =
            (&self.tables[layer], [self.origin, self.target].map(|remote| remote.with_retry_timeout(RETRY_TIMEOUT)));
        let mut body =
            origin.read(Digest(table.layer().digest.0), table.layer().size, table.layer_range(segments.clone()));
        if body.answer().await? == Answer::WholeBlob {
            return Err(Error::Invalid("the registry serves no ranges".into()));
        }
        let window = async {
            let Some(blob) = &self.layers[layer].windows else { return Ok(Bytes::new()) };
            target.read(blob.digest, blob.size, table.segments()[segments.start].restart.window.clone()).rest().await
        };
        tokio::try_join!(window, body.rest())
    }
}
