//! Downloading a whole layer as it is, for containerd's content store, in parts that give way to readers.
//!
//! One long response would go on filling socket buffers after we stopped reading it. With parts, little is under way
//! when a container starts. Each is requested just before those have arrived, so the link does not fall idle.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use lazuli_registry::{BlobReader, Client, Error, Remote};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};

use super::link::{Expected, Link, Links};
use super::traffic::{STALLED_AFTER, Traffic};
use crate::catalog::Location;
use crate::metrics::{Cause, Metrics};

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
    last_reader: Mutex<Option<BlobReader>>,
}

impl LayerDownloads {
    pub fn of(&self, location: &Location, is_background: bool) -> LayerDownload<'_> {
        LayerDownload {
            downloads: self,
            remote: self.client.remote(&location.repository),
            link: self.links.to(&location.repository),
            location: location.clone(),
            is_background,
            last_reader: Mutex::default(),
        }
    }
}

impl LayerDownload<'_> {
    /// Sends the layer's bytes from `offset` on, until they end or the receiver is gone. They are not checked.
    pub async fn run(&self, mut offset: u64, out: mpsc::Sender<Bytes>) -> Result<()> {
        let (size, first) = (self.location.size, offset);
        let requests = stream::unfold(offset, |start| async move {
            let link = self.link.estimate();
            let len = link.bytes_in(PART_TIME.max(link.round_trip)).clamp(PART_BYTES.start, PART_BYTES.end);
            let end = Some(size.min(start + len)).filter(|_| start < size)?;
            Some((self.part(start..end, self.take_turn(end - start).await), end))
        });
        let mut parts = requests.buffered(PARTS).boxed();
        while let Some(part) = parts.next().await {
            let bytes = match part {
                Ok(Some(bytes)) => bytes,
                // Some registries ignore a range, and some answer it with an error.
                Ok(None) => break,
                Err(Error::Unavailable { .. } | Error::Invalid(_)) if offset == first => break,
                Err(error) => return Err(error.into()),
            };
            offset += bytes.len() as u64;
            if out.send(bytes).await.is_err() {
                return Ok(());
            }
        }
        drop(parts);
        if offset < size { self.without_ranges(offset, out).await } else { Ok(()) }
    }

    /// Fails unless the registry would send the layer.
    pub async fn check_reach(&self) -> Result<()> {
        Ok(self.remote.read(self.location.digest, self.location.size, 0..self.location.size).open().await.map(drop)?)
    }

    /// Reports that the bytes were wrong, so that the next download tries another mirror.
    pub fn distrust(&self) {
        self.downloads.metrics.check_failures.inc();
        self.last_reader.lock().iter().for_each(BlobReader::distrust);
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

    /// `None` if the server sends the whole layer instead.
    async fn part(&self, range: Range<u64>, expected: Expected) -> Result<Option<Bytes>, Error> {
        let (mut reader, expected) =
            (self.remote.read(self.location.digest, self.location.size, range), Mutex::new(expected));
        let write_off = async {
            // A layer whose registry stalls must not hold up the others.
            sleep(STALLED_AFTER).await;
            expected.lock().arrived(u64::MAX);
            std::future::pending::<Infallible>().await
        };
        let receive = async {
            let (asked_at, mut bytes) = (Instant::now(), Vec::new());
            if reader.open().await? {
                return Ok(None);
            }
            self.link.answered(asked_at.elapsed());
            let meter = self.link.body();
            while let Some(chunk) = reader.next().await? {
                meter.received(chunk.len() as u64);
                self.downloads.metrics.count_fetched(Cause::Complete, chunk.len());
                expected.lock().arrived(chunk.len() as u64);
                bytes.extend_from_slice(&chunk);
            }
            Ok(Some(bytes.into()))
        };
        let outcome = tokio::select! {
            outcome = receive => outcome,
            never = write_off => match never {},
        };
        *self.last_reader.lock() = Some(reader);
        outcome
    }

    async fn without_ranges(&self, offset: u64, out: mpsc::Sender<Bytes>) -> Result<()> {
        let Location { digest, size, .. } = self.location;
        let (mut reader, mut next_pause) = (self.remote.read(digest, size, 0..size), 0);
        while let Some(chunk) = reader.next().await? {
            self.downloads.metrics.count_fetched(Cause::Complete, chunk.len());
            self.pace(chunk.len() as u64).await;
            let new = usize::try_from(reader.position().saturating_sub(offset))?.min(chunk.len());
            if new > 0 && out.send(chunk.slice(chunk.len() - new..)).await.is_err() {
                break;
            }
            if reader.position() >= next_pause {
                next_pause = reader.position() + PART_BYTES.end;
                self.give_way().await;
            }
        }
        *self.last_reader.lock() = Some(reader);
        Ok(())
    }

    async fn pace(&self, bytes: u64) {
        if self.is_background {
            self.downloads.traffic.pace(usize::try_from(bytes).unwrap_or(usize::MAX), &Notify::new()).await;
        }
    }
}
