//! A fetch from containerd's content store.
//!
//! To resume a gzip layer in its middle takes a window, which only the registry has. So a stored layer is read from its
//! start, and that one pass fills the whole blob.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use bytes::{Bytes, BytesMut};
use erofs_blob::{Compression, SpanDecoder, byte_offset};
use tokio::fs::File;
use tokio::io::AsyncReadExt;

use super::{Download, fault};
use crate::fill::cached::CachedPages;
use crate::fill::source::Fault;
use crate::fill::store::count;

const CHUNK: usize = 256 << 10;

pub(super) struct Stored {
    file: PathBuf,
    /// Whether the cache has room for all of the blob. If not, only the requested pages are kept.
    fits: bool,
}

impl<B: AsRef<CachedPages> + Send + Sync + 'static> Download<B> {
    /// The stored layer to read instead of asking a registry.
    pub(super) fn stored_layer(&self) -> Option<Stored> {
        let file = self.sources.stored()?;
        let blob = self.blob.upgrade()?;
        let cached: &CachedPages = (*blob).as_ref();
        let missing = self.source.table.pages() - count(&cached.present());
        let fits = cached.space.has_room(byte_offset(missing));
        // Without room each miss would read the layer from its start again, which is slower than a registry that works.
        (fits || self.sources.is_failing()).then_some(Stored { file, fits })
    }

    /// If the file does not hold the layer, this ends without the pages, and the readers' next fetch passes it by.
    pub(super) async fn read_stored(&self, Stored { file, fits }: Stored) -> Result<()> {
        let _only = if fits { Some(self.sources.stored_layer.lock().await) } else { None };
        let _slot = if fits { None } else { Some(self.urgent_slot().await?) };
        if !self.is_needed() || self.sources.stored().as_ref() != Some(&file) {
            return Ok(());
        }
        if fits {
            self.widen();
        }
        match self.decode_file(&file).await {
            Err(error) if fault(&error) != Fault::Local => {
                tracing::warn!(file = %file.display(), error = format!("{error:#}"), "passing over a stored layer");
                self.sources.reject(file);
                Ok(())
            }
            outcome => outcome,
        }
    }

    async fn decode_file(&self, path: &Path) -> Result<()> {
        let mut file = File::open(path).await?;
        let mut chunk = next_chunk(&mut file).await?;
        let mut decoder = SpanDecoder::whole_as(Compression::detect(&chunk), self.source.table.clone())?;
        while self.is_needed() && !decoder.remaining().is_empty() {
            ensure!(!chunk.is_empty(), "it ends before its last file");
            let Some(returned) = self.decode(decoder, chunk).await? else { break };
            decoder = returned;
            chunk = next_chunk(&mut file).await?;
        }
        Ok(())
    }
}

async fn next_chunk(file: &mut File) -> Result<Bytes> {
    let mut chunk = BytesMut::with_capacity(CHUNK);
    file.read_buf(&mut chunk).await?;
    Ok(chunk.freeze())
}
