//! Reading a real layer to compare it with the index that stood in for it, and to fill its blob on the way.

use std::io::{self, Read};
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::{Buf, Bytes};
use erofs_blob::{Compression, Error, LayerIndex, SpanDecoder, Tree};
use tokio::sync::mpsc;

use crate::catalog::{Catalog, Image};
use crate::fill::Blob;

/// The bytes that tell a layer's compression.
const MAGIC_LEN: u64 = 4;

/// A lazy layer, and the real one that its image names. That may have another compression than the index describes.
#[derive(Clone)]
pub struct Claim {
    pub owner: Arc<Image>,
    pub position: usize,
    pub real: erofs_blob::Layer,
    pub blob: Option<Arc<Blob>>,
}

/// It holds only if the bytes turn out to match the layer's digest.
pub enum Verdict {
    True,
    False(String),
}

/// It blocks, and may end before `bytes` do.
pub fn prove(catalog: &Catalog, claim: &Claim, bytes: mpsc::Receiver<Bytes>) -> Result<Verdict> {
    let layers = claim.owner.identity.layers.get(..=claim.position).context("the record lacks the layer")?;
    let decode =
        |position: usize| anyhow::Ok(LayerIndex::decode(&catalog.index(layers[position].blobs.index.digest)?)?);
    let table = catalog.table(&layers[claim.position])?;

    let (mut rest, mut start) = (Received { bytes, chunk: Bytes::new() }, Vec::new());
    (&mut rest).take(MAGIC_LEN).read_to_end(&mut start)?;
    let decoder = Some(SpanDecoder::whole_as(Compression::detect(&start), table.clone())?);
    let mut filler = Filler { layer: Read::chain(start.as_slice(), rest), decoder, blob: claim.blob.as_deref() };
    let scan = match erofs_blob::scan(claim.real, &mut filler, io::sink()) {
        Ok(scan) => scan,
        Err(Error::Io(error)) => return Err(error.into()),
        Err(error) if claim.real == *table.layer() => return Ok(Verdict::False(error.to_string())),
        // Any image can claim a diff ID. If its layer has another, that says nothing about another image's index.
        Err(error) => return Err(error.into()),
    };
    let has_contents = filler.decoder.is_some_and(|decoder| decoder.remaining().is_empty());
    if !has_contents || !table.has_layout_of(&scan.table) {
        return Ok(Verdict::False("the index describes other contents".into()));
    }
    let lower = |position| Ok(decode(position).map_err(io::Error::other)?.tree);
    let tree = Tree::unpack_on(&scan.entries, claim.position, lower);
    drop(scan);
    Ok(match tree.and_then(|tree| tree.to_erofs(table.data_key(), table.pages())) {
        Ok(metadata) if metadata == decode(claim.position)?.metadata()? => Verdict::True,
        Ok(_) => Verdict::False("the index describes other files".into()),
        // An index on our own disk is damaged.
        Err(Error::Io(error)) => return Err(error.into()),
        Err(error) => Verdict::False(error.to_string()),
    })
}

struct Received {
    bytes: mpsc::Receiver<Bytes>,
    chunk: Bytes,
}

impl Read for Received {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let Some(chunk) = self.bytes.blocking_recv() else { return Ok(0) };
            self.chunk = chunk;
        }
        (&mut self.chunk).reader().read(buffer)
    }
}

/// Passes a layer on, and checks its pages against the index's hashes as they go by.
struct Filler<'a, R> {
    layer: R,
    /// `None` once a span has not matched.
    decoder: Option<SpanDecoder>,
    blob: Option<&'a Blob>,
}

impl<R: Read> Read for Filler<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.layer.read(buffer)?;
        let write = |span: &erofs_blob::Span, pages: &[u8]| {
            self.blob.map_or(Ok(()), |blob| blob.write_checked(&span.pages, pages))
        };
        match self.decoder.as_mut().map(|decoder| decoder.feed(&buffer[..len], write)) {
            Some(Err(Error::Io(error))) => return Err(error),
            Some(Err(_)) => self.decoder = None,
            _ => {}
        }
        Ok(len)
    }
}
