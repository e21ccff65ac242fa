//! The one streaming pass over a layer. One thread decompresses while another parses and hashes.
//!
//! `stream` decompresses, and chooses the restart points. `entries` parses the tar stream. For an index, `spans` cuts the
//! files' contents into spans and segments, and hashes them. `extract` writes them out as the data blob instead.

mod entries;
mod extract;
mod spans;
mod stream;

use std::io::{Read, Write};
use std::sync::mpsc;

use self::entries::Archive;
pub use self::extract::{Extracted, extract};
use self::spans::SpanBuilder;
use self::stream::{Piece, Stream};
use crate::tar::Entry;
use crate::{Error, FileHashes, Layer, Result, Table};

/// Pieces handed from one thread to the other at a time, and batches under way: 8 MiB at most.
const BATCH: usize = 16;
const QUEUE: usize = 6;

/// All that is learned from a layer alone, without the layers below it.
pub struct Scan {
    /// The tar entries, in order.
    pub entries: Vec<Entry>,
    /// The table of its data blob.
    pub table: Table,
}

/// Reads `layer` from `blob`, checks it against its digests, and writes its windows blob to `windows`.
pub fn scan(layer: Layer, blob: impl Read + Send, windows: impl Write) -> Result<Scan> {
    scan_with_hashes(layer, blob, windows).map(|(scan, _)| scan)
}

/// Like [`scan`], and hashes each file as well.
pub fn scan_with_hashes(layer: Layer, blob: impl Read + Send, windows: impl Write) -> Result<(Scan, FileHashes)> {
    let mut stream = Stream::new(blob, Some(layer.digest), layer.size)?;
    let compression = stream.compression();
    let (sender, batches) = mpsc::sync_channel(QUEUE);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            loop {
                let batch: Result<Vec<Piece>> = (0..BATCH).map_while(|_| stream.next().transpose()).collect();
                let last = !batch.as_ref().is_ok_and(|batch| batch.len() == BATCH);
                if sender.send(batch).is_err() || last {
                    break;
                }
            }
        });
        let mut spans = SpanBuilder::new(windows);
        let Archive { entries, diff_id, .. } = entries::read(batches, layer.size, &mut spans)?;
        if diff_id != layer.diff_id {
            return Err(Error::Layer(format!(
                "wrong diff ID: the image's config says sha256:{}, but the layer unpacks to sha256:{diff_id}",
                layer.diff_id
            )));
        }
        let (table, hashes) = spans.finish(layer, compression)?;
        Ok((Scan { entries, table }, hashes))
    })
}
