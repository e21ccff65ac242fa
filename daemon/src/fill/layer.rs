//! Downloading a whole layer as it is, for containerd's content store, in parts that give way to readers.
//!
//! One long response would go on filling socket buffers after we stopped reading it. With parts, little is under way
//! when a container starts. Each is requested just before those have arrived, so the link does not fall idle.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use futures_util::future::OptionFuture;
use lazuli_registry::download::{Download, Observer, Purpose};
use lazuli_registry::{Client, Remote, Servers};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};

use super::link::{Body, Expected, Link, Links};
use super::traffic::{STALLED_AFTER, Traffic};
use crate::catalog::Location;
use crate::metrics::{Cause, Metrics};
use crate::task::Owned;

/// How much of the link's time a part takes, unless a round trip is longer, and its size.
const PART_TIME: Duration = Duration::from_millis(50);
const PART_BYTES: Range<u64> = 512 << 10..4 << 20;
/// Parts under way or waiting to be passed on.
const PARTS: usize = 4;
/// On a node that is never quiet, one part is fetched after this long.
const MAX_YIELD: Duration = Duration::from_secs(5);

pub struct LayerDownloads {
    pub client: Client,
    pub links: Arc<Links>,
    pub traffic: Arc<Traffic>,
    pub metrics: Arc<Metrics>,
}

pub struct LayerDownload<'a> {
    downloads: &'a LayerDownloads,
    location: Location,
    remote: Remote,
    link: Arc<Link>,
    /// Whether the background's rate limit applies.
    is_background: bool,
    /// The servers that sent the layer, once [`LayerDownload::run`] has ended.
    servers: Mutex<Servers>,
}

impl LayerDownloads {
    pub fn of(&self, location: &Location, is_background: bool) -> LayerDownload<'_> {
        LayerDownload {
            downloads: self,
            remote: self.client.remote(&location.repository),
            link: self.links.to(&location.repository),
            location: location.clone(),
            is_background,
            servers: Mutex::default(),
        }
    }
}

impl LayerDownload<'_> {
    /// Sends the layer's bytes from `offset` on, until they end or the receiver is gone. They are not checked.
    pub async fn run(&self, offset: u64, out: mpsc::Sender<Bytes>) -> Result<()> {
        let Location { digest, size, .. } = self.location;
        let mut download = Download::new(&self.remote, digest, size, offset, Purpose::Bulk);
        // The wait for the next part's turn goes on while the earlier parts arrive.
        let mut turn = None;
        let mut plain_bytes = 0;
        let mut next_pause = 0;
        while download.position() < size {
            match download.next_part_start() {
                None => turn = None,
                Some(start) if turn.is_none() && download.parts_under_way() < PARTS => {
                    turn = Some(Box::pin(self.next_part(start)));
                }
                Some(_) => {}
            }
            let is_receiving = download.parts_under_way() > 0 || download.is_plain();
            let chunk = tokio::select! {
                Some((end, meter)) = OptionFuture::from(turn.as_mut()) => {
                    turn = None;
                    download.request(end, meter);
                    continue;
                }
                chunk = download.next(), if is_receiving => chunk?,
            };
            let Some(chunk) = chunk else { break };
            if download.is_plain() {
                // The plain request has no parts to hold back, so it gives way by pausing between reads.
                let received = download.plain_bytes() - plain_bytes;
                plain_bytes += received;
                self.downloads.metrics.count_fetched(Cause::Complete, usize::try_from(received)?);
                self.pace(received).await;
                if plain_bytes >= next_pause {
                    next_pause = plain_bytes + PART_BYTES.end;
                    self.give_way().await;
                }
            }
            if !chunk.is_empty() && out.send(chunk).await.is_err() {
                break;
            }
        }
        *self.servers.lock() = download.servers();
        Ok(())
    }

    /// Fails unless the registry would send the layer.
    pub async fn check_reach(&self) -> Result<()> {
        Ok(self
            .remote
            .read(self.location.digest, self.location.size, 0..self.location.size)
            .answer()
            .await
            .map(drop)?)
    }

    /// Reports that the bytes were wrong, so that the next download tries another mirror.
    pub fn distrust(&self) {
        self.downloads.metrics.check_failures.inc();
        self.servers.lock().distrust(&self.remote, self.location.digest);
    }

    async fn give_way(&self) {
        timeout(MAX_YIELD, self.downloads.traffic.no_start()).await.ok();
    }

    async fn take_turn(&self, bytes: u64) -> Expected {
        self.pace(bytes).await;
        loop {
            // The room may never come, if another layer's consumer is stuck.
            let is_overdue = timeout(STALLED_AFTER, self.link.room_for_part()).await.is_err();
            self.give_way().await;
            if let Some(expected) = self.link.admit_part(bytes, is_overdue) {
                return expected;
            }
        }
    }

    /// Waits until it is time to request the part that begins at `start`. Returns its end.
    async fn next_part(&self, start: u64) -> (u64, PartMeter) {
        let link = self.link.estimate();
        let len = link.bytes_in(PART_TIME.max(link.round_trip)).clamp(PART_BYTES.start, PART_BYTES.end);
        let end = self.location.size.min(start + len);
        let expected = self.take_turn(end - start).await;
        (end, PartMeter::new(self.link.clone(), self.downloads.metrics.clone(), expected))
    }

    async fn pace(&self, bytes: u64) {
        if self.is_background {
            self.downloads.traffic.pace(usize::try_from(bytes).unwrap_or(usize::MAX), &Notify::new()).await;
        }
    }
}

/// Tells the link and the metrics how a part arrives.
struct PartMeter {
    link: Arc<Link>,
    metrics: Arc<Metrics>,
    asked_at: Instant,
    body: Option<Body>,
    expected: Arc<Mutex<Expected>>,
    /// Takes a stalled part out of the link's backlog, so that it does not hold up other layers.
    _write_off: Owned,
}

impl PartMeter {
    fn new(link: Arc<Link>, metrics: Arc<Metrics>, expected: Expected) -> Self {
        let expected = Arc::new(Mutex::new(expected));
        let stalled = expected.clone();
        let write_off = Owned::spawn(async move {
            sleep(STALLED_AFTER).await;
            stalled.lock().arrived(u64::MAX);
        });
        Self { link, metrics, asked_at: Instant::now(), body: None, expected, _write_off: write_off }
    }
}

impl Observer for PartMeter {
    fn answered(&mut self) {
        self.link.answered(self.asked_at.elapsed());
        self.body = Some(self.link.body());
    }

    fn received(&mut self, bytes: u64) {
        if let Some(body) = &self.body {
            body.received(bytes);
        }
        self.metrics.count_fetched(Cause::Complete, usize::try_from(bytes).unwrap_or(usize::MAX));
        self.expected.lock().arrived(bytes);
    }
}
