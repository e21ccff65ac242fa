//! Downloading a whole blob that a start waits for: in order, and over several connections if that is faster.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use erofs_blob::limits;
use lazuli_registry::manifest::Descriptor;
use lazuli_registry::{BlobReader, Digest, Remote, Result};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::link::Link;
use super::plan::parts::{self, Division};
use crate::task::Owned;

pub struct Parts {
    remote: Remote,
    blob: Descriptor,
    link: Arc<Link>,
    /// The offset of the next byte to return.
    position: u64,
    under_way: VecDeque<Part>,
    /// Those of [`Division::Late`], until the response has begun.
    late_ends: Vec<u64>,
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
    pub fn of_pack(remote: Remote, blob: Descriptor, link: Arc<Link>) -> Self {
        Self::new(parts::of_pack(blob.size, &link.estimate()), remote, blob, link)
    }

    fn new(division: Division, remote: Remote, blob: Descriptor, link: Arc<Link>) -> Self {
        let (size, under_way) = (blob.size, VecDeque::new());
        let mut this = Self { remote, blob, link, position: 0, under_way, late_ends: Vec::new(), rest: None };
        match division {
            Division::Whole => this.rest = Some(this.remote.read(this.blob.digest, size, 0..size)),
            Division::AtOnce(ends) => ends.into_iter().for_each(|end| this.request(end, false)),
            Division::Late(ends) => {
                this.request(size, false);
                this.late_ends = ends;
            }
        }
        this
    }

    /// The next bytes, or `None` at the blob's end. They are not checked.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        if !self.late_ends.is_empty() {
            let start = self.divide_if_slow_to_start().await;
            if !start.is_empty() {
                return Ok(Some(start));
            }
        }
        loop {
            if let Some(rest) = &mut self.rest {
                return rest.next().await;
            }
            let estimate = self.link.estimate();
            while self.requested() < self.blob.size && self.under_way.len() < estimate.connections() {
                self.request(self.blob.size.min(self.requested().saturating_add(parts::later_bytes(&estimate))), true);
            }
            let Some(part) = self.under_way.front_mut() else { return Ok(None) };
            let Some(mut chunk) = part.chunks.recv().await else {
                self.under_way.clear();
                self.rest = Some(self.remote.read(self.blob.digest, self.blob.size, self.position..self.blob.size));
                continue;
            };
            chunk.truncate(usize::try_from(part.end - self.position).unwrap_or(usize::MAX));
            self.position += chunk.len() as u64;
            if self.position == part.end {
                self.under_way.pop_front();
            }
            return Ok(Some(chunk));
        }
    }

    /// Watches the start of the response, and returns its bytes. If it pauses within the initial window, it becomes the
    /// first part, and the others are requested.
    async fn divide_if_slow_to_start(&mut self) -> Bytes {
        let (ends, pause) = (std::mem::take(&mut self.late_ends), self.link.estimate().round_trip / 3);
        let (whole, mut start) = (&mut self.under_way[0], Vec::new());
        while let Some(chunk) =
            timeout(if start.is_empty() { Duration::MAX } else { pause }, whole.chunks.recv()).await.transpose()
        {
            let Ok(chunk) = chunk else {
                whole.end = ends[0];
                self.link.note_slow_start();
                ends[1..].iter().for_each(|&end| self.request(end, false));
                break;
            };
            start.extend_from_slice(&chunk);
            if start.len() as u64 > parts::INITIAL_WINDOW {
                break;
            }
        }
        self.position = start.len() as u64;
        start.into()
    }

    fn requested(&self) -> u64 {
        self.under_way.back().map_or(self.position, |last| last.end)
    }

    /// The first parts say nothing of a connection's rate, since their number was not measured.
    fn request(&mut self, end: u64, is_sample: bool) {
        let once = self.remote.with_retry_timeout(Duration::ZERO);
        let (reader, link) = (once.read(self.blob.digest, self.blob.size, self.requested()..end), self.link.clone());
        let ((sender, chunks), asked_at) = (mpsc::unbounded_channel(), Instant::now());
        let task = Owned::spawn(async move {
            if let (Ok(bytes), true) = (receive(reader, &link, sender).await, is_sample) {
                link.completed(bytes, asked_at.elapsed());
            }
        });
        self.under_way.push_back(Part { end, chunks, _task: task });
    }
}

/// Returns how many bytes it has sent, which is none if the server ignores the range.
async fn receive(mut reader: BlobReader, link: &Link, out: mpsc::UnboundedSender<Bytes>) -> Result<u64> {
    let start = reader.position();
    if reader.open().await? {
        return Ok(0);
    }
    let meter = link.body();
    while let Some(chunk) = reader.next().await? {
        meter.received(chunk.len() as u64);
        out.send(chunk).ok();
    }
    Ok(reader.position() - start)
}

/// One layer's index, checked against its digest. All indexes of its image have `total` bytes.
pub async fn download_index(remote: &Remote, blob: &Descriptor, total: u64, link: Arc<Link>) -> Result<Bytes> {
    download(parts::of_index(blob.size, total, &link.estimate()), remote, blob, link).await
}

/// The same for a bundle of indexes.
pub async fn download_bundle(remote: &Remote, blob: &Descriptor, link: Arc<Link>) -> Result<Bytes> {
    download(parts::of_bundle(blob.size, &link.estimate()), remote, blob, link).await
}

async fn download(division: Division, remote: &Remote, blob: &Descriptor, link: Arc<Link>) -> Result<Bytes> {
    if division != Division::Whole && blob.size <= limits::INDEX.max {
        let (mut parts, mut bytes) = (Parts::new(division, remote.clone(), blob.clone(), link), Vec::new());
        while let Some(chunk) = parts.next().await? {
            bytes.extend_from_slice(&chunk);
        }
        if Digest::of(&bytes) == blob.digest {
            return Ok(bytes.into());
        }
    }
    // This also finds out which mirror sends wrong bytes.
    remote.blob(blob, limits::INDEX.max).await
}
