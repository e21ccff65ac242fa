//! Downloading a layer in order: a large one over several connections, since at an object store each is slow.

use std::ops::Range;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use lazuli_registry::{BlobReader, Digest, Remote, Result};
use tokio_util::task::AbortOnDropHandle;

/// Six connections of 400 Mbit/s deliver as fast as a layer is scanned.
const PARALLEL_PARTS: usize = 6;
const PART_BYTES: u64 = 4 << 20;
/// A smaller layer is not worth the requests.
const LEAST_DIVIDED: u64 = 8 * PART_BYTES;

pub struct Download {
    /// Until they end, or one fails.
    parts: Option<stream::BoxStream<'static, Option<Bytes>>>,
    /// For what the parts have not brought. Some registries ignore a range, and some answer it with an error.
    whole: BlobReader,
    size: u64,
    position: u64,
}

impl Download {
    pub fn new(remote: &Remote, digest: Digest, size: u64, may_divide: bool) -> Self {
        let (whole, remote) =
            (remote.read(digest, size, 0..size), remote.with_retry_timeout(std::time::Duration::ZERO));
        let range = move |part: u64| part * PART_BYTES..size.min((part + 1) * PART_BYTES);
        let request =
            move |part| AbortOnDropHandle::new(tokio::spawn(read_part(remote.clone(), digest, size, range(part))));
        let parts = stream::iter(0..size.div_ceil(PART_BYTES)).map(request).buffered(PARALLEL_PARTS);
        let parts = (may_divide && size >= LEAST_DIVIDED).then(|| parts.map(|part| part.ok().flatten()).boxed());
        Self { parts, whole, size, position: 0 }
    }

    /// The next bytes, or `None` at the layer's end.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        if let Some(parts) = &mut self.parts
            && let Some(Some(part)) = parts.next().await
        {
            self.position += part.len() as u64;
            return Ok(Some(part));
        }
        if self.parts.take().is_some() && self.position == self.size {
            return Ok(None);
        }
        while let Some(chunk) = self.whole.next().await? {
            let new = usize::try_from(self.whole.position().saturating_sub(self.position))
                .map_or(chunk.len(), |new| new.min(chunk.len()));
            if new > 0 {
                self.position += new as u64;
                return Ok(Some(chunk.slice(chunk.len() - new..)));
            }
        }
        Ok(None)
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    /// Reports that the bytes were wrong, so that the next download tries another mirror.
    pub fn distrust(&self) {
        self.whole.distrust();
    }
}

async fn read_part(remote: Remote, digest: Digest, size: u64, range: Range<u64>) -> Option<Bytes> {
    let mut reader = remote.read(digest, size, range);
    if reader.open().await.ok()? { None } else { reader.rest().await.ok() }
}
