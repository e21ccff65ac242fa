//! Downloading a whole blob that a start waits for: in order, and a large one over several connections.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use lazuli_registry::manifest::Descriptor;
use lazuli_registry::{BlobReader, Remote, Result};
use tokio::sync::mpsc;

use super::link::Link;
use super::plan::pack::{LARGEST_WHOLE, part_bytes};
use crate::task::Owned;

pub struct Parts {
    remote: Remote,
    blob: Descriptor,
    link: Arc<Link>,
    /// The offset of the next byte to return.
    position: u64,
    under_way: VecDeque<Part>,
    /// One request for all that is left: of a small blob, or after a part has failed. Some registries ignore a range,
    /// and some answer it with an error.
    rest: Option<BlobReader>,
}

struct Part {
    end: u64,
    chunks: mpsc::UnboundedReceiver<Bytes>,
    _task: Owned,
}

impl Parts {
    pub fn new(remote: Remote, blob: Descriptor, link: Arc<Link>) -> Self {
        let rest = (blob.size <= LARGEST_WHOLE).then(|| remote.read(blob.digest, blob.size, 0..blob.size));
        Self { remote, blob, link, position: 0, under_way: VecDeque::new(), rest }
    }

    /// The next bytes, or `None` at the blob's end. They are not checked.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            if let Some(rest) = &mut self.rest {
                return rest.next().await;
            }
            self.request_parts();
            let Some(part) = self.under_way.front_mut() else { return Ok(None) };
            if let Some(chunk) = part.chunks.recv().await {
                self.position += chunk.len() as u64;
                return Ok(Some(chunk));
            }
            if self.position == part.end {
                self.under_way.pop_front();
            } else {
                self.under_way.clear();
                self.rest = Some(self.remote.read(self.blob.digest, self.blob.size, self.position..self.blob.size));
            }
        }
    }

    fn request_parts(&mut self) {
        let (mut start, estimate) =
            (self.under_way.back().map_or(self.position, |last| last.end), self.link.estimate());
        while start < self.blob.size && self.under_way.len() < estimate.connections() {
            let end = self.blob.size.min(start.saturating_add(part_bytes(&estimate)));
            let once = self.remote.clone().with_retry_timeout(Duration::ZERO);
            let (reader, (sender, chunks)) =
                (once.read(self.blob.digest, self.blob.size, start..end), mpsc::unbounded_channel());
            let received = receive(reader, self.link.clone(), sender);
            self.under_way.push_back(Part { end, chunks, _task: Owned::spawn(async move { drop(received.await) }) });
            start = end;
        }
    }
}

/// Sends nothing if the server ignores the range.
async fn receive(mut reader: BlobReader, link: Arc<Link>, out: mpsc::UnboundedSender<Bytes>) -> Result<()> {
    let (start, asked_at) = (reader.position(), Instant::now());
    if reader.open().await? {
        return Ok(());
    }
    let meter = link.body();
    while let Some(chunk) = reader.next().await? {
        meter.received(chunk.len() as u64);
        out.send(chunk).ok();
    }
    link.completed(reader.position() - start, asked_at.elapsed());
    Ok(())
}
