//! Downloading a pack or an index, which a start waits for. `plan/parts.rs` says how it is divided among connections.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use erofs_blob::limits;
use lazuli_registry::download::{Download, Observer, Purpose};
use lazuli_registry::manifest::Descriptor;
use lazuli_registry::{Digest, Remote, Result};
use tokio::time::timeout;

use super::link::{Body, Link};
use super::plan::parts::{self, Division};
use crate::timers::SpeedUp;

pub struct Parts {
    download: Download,
    link: Arc<Link>,
    /// Whether further parts are requested as the earlier ones end.
    is_divided: bool,
    /// The ends of [`Division::Late`], until the start of the response has shown whether to divide it.
    late_ends: Vec<u64>,
}

impl Parts {
    pub fn of_pack(remote: &Remote, blob: &Descriptor, link: Arc<Link>) -> Self {
        Self::new(parts::of_pack(blob.size, &link.estimate()), remote, blob, link)
    }

    fn new(division: Division, remote: &Remote, blob: &Descriptor, link: Arc<Link>) -> Self {
        let download = Download::new(remote, blob.digest, blob.size, 0, Purpose::Waited);
        let mut this = Self { download, link, is_divided: division != Division::Whole, late_ends: Vec::new() };
        match division {
            Division::Whole => {}
            Division::AtOnce(ends) => ends.into_iter().for_each(|end| this.request(end, false)),
            Division::Late(ends) => {
                this.request(blob.size, false);
                this.late_ends = if SpeedUp::SlowStart.is_on() { ends } else { Vec::new() };
            }
        }
        this
    }

    /// The next bytes, or `None` at the blob's end. They are not checked.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        if !self.late_ends.is_empty() {
            return self.divide_if_slow_to_start().await.map(Some);
        }
        let estimate = self.link.estimate();
        while self.is_divided
            && self.download.parts_under_way() < estimate.connections()
            && let Some(start) = self.download.next_part_start()
        {
            self.request(start.saturating_add(parts::later_bytes(&estimate)), true);
        }
        self.download.next().await
    }

    /// Watches the start of the response, and returns its bytes. If it pauses within the initial window, it becomes the
    /// first part, and the others are requested.
    async fn divide_if_slow_to_start(&mut self) -> Result<Bytes> {
        let ends = std::mem::take(&mut self.late_ends);
        let pause = self.link.estimate().round_trip / 3;
        let mut start = Vec::from(self.download.next().await?.unwrap_or_default());
        while start.len() as u64 <= parts::INITIAL_WINDOW {
            match timeout(pause, self.download.next()).await {
                Ok(Ok(Some(chunk))) => start.extend_from_slice(&chunk),
                Ok(Ok(None)) => break,
                Ok(Err(error)) => return Err(error),
                Err(_) if self.download.is_plain() => break,
                Err(_) => {
                    self.link.note_slow_start();
                    self.download.shorten_last_part(ends[0]);
                    ends[1..].iter().for_each(|&end| self.request(end, false));
                    break;
                }
            }
        }
        Ok(start.into())
    }

    /// The first parts say nothing of a connection's rate, since their number was not measured.
    fn request(&mut self, end: u64, is_sample: bool) {
        let meter = PartMeter { link: self.link.clone(), asked_at: Instant::now(), is_sample, body: None, bytes: 0 };
        self.download.request(end, meter);
    }
}

/// Tells the link how fast a part arrives.
struct PartMeter {
    link: Arc<Link>,
    asked_at: Instant,
    is_sample: bool,
    body: Option<Body>,
    bytes: u64,
}

impl Observer for PartMeter {
    fn answered(&mut self) {
        self.body = Some(self.link.body());
    }

    fn received(&mut self, bytes: u64) {
        self.bytes += bytes;
        if let Some(body) = &self.body {
            body.received(bytes);
        }
    }

    fn completed(&mut self) {
        if self.is_sample {
            self.link.completed(self.bytes, self.asked_at.elapsed());
        }
    }
}

/// One layer's index, checked against its digest. All indexes of its image have `total` bytes.
pub async fn download_index(remote: &Remote, blob: &Descriptor, total: u64, link: Arc<Link>) -> Result<Bytes> {
    download(parts::of_index(blob.size, total, &link.estimate()), remote, blob, link).await
}

/// A bundle of indexes, checked against its digest.
pub async fn download_bundle(remote: &Remote, blob: &Descriptor, link: Arc<Link>) -> Result<Bytes> {
    download(parts::of_bundle(blob.size, &link.estimate()), remote, blob, link).await
}

async fn download(division: Division, remote: &Remote, blob: &Descriptor, link: Arc<Link>) -> Result<Bytes> {
    if division != Division::Whole && blob.size <= limits::INDEX.max {
        let mut parts = Parts::new(division, remote, blob, link);
        let mut bytes = Vec::new();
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
