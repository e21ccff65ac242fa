//! One request for some segments of a blob, or for its whole layer, decoded, checked and written span by span as it arrives.
//!
//! A [`Download`] does the work, in a task of its own. A [`Fetch`] is what readers and plans see of it: how far it has come,
//! and whether it has failed. `stored` reads the layer from containerd's content store instead of a registry.

mod stored;

use std::convert::Infallible;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use anyhow::{Context, Result};
use bytes::Bytes;
use erofs_blob::{Compression, SpanDecoder};
use lazuli_registry::{Answer, BlobReader, Digest};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, SemaphorePermit};

use super::cached::CachedPages;
use super::link::{Body, Expected};
use super::plan::{InProgress, Request};
use super::source::{Fault, Origin, Source, Sources, Windows};
use super::traffic::{STALLED_AFTER, Traffic};
use crate::metrics::{Cause, Metrics};
use crate::task::blocking;

/// The bytes that tell a layer's compression.
const MAGIC_LEN: usize = 4;

/// What those who wait for a fetch see of it.
pub struct Fetch {
    progress: Mutex<InProgress>,
    failure: OnceLock<Failure>,
    /// When it last decoded a span.
    advanced_at: Mutex<Option<Instant>>,
    ended: AtomicBool,
    awaited: AtomicBool,
    /// Ends a pause for the rate limit.
    hurry: Notify,
}

pub struct Failure {
    pub message: String,
    pub corrupt: bool,
}

impl Fetch {
    pub fn new(progress: InProgress) -> Self {
        Self {
            progress: progress.into(),
            failure: OnceLock::new(),
            advanced_at: Mutex::default(),
            ended: false.into(),
            awaited: false.into(),
            hurry: Notify::new(),
        }
    }

    pub fn progress(&self) -> InProgress {
        InProgress { failed: self.failure().is_some(), ..self.progress.lock().clone() }
    }

    pub fn failure(&self) -> Option<&Failure> {
        self.failure.get()
    }

    pub fn advanced_at(&self) -> Option<Instant> {
        *self.advanced_at.lock()
    }

    /// Whether it has ended without a failure.
    pub fn has_ended(&self) -> bool {
        self.ended.load(Relaxed)
    }

    /// A reader waits for it, so no rate limit applies any longer.
    pub fn note_awaited(&self) {
        self.awaited.store(true, Relaxed);
        self.hurry.notify_one();
    }
}

/// The work behind a [`Fetch`].
pub struct Download<B> {
    pub fetch: Arc<Fetch>,
    pub request: Request,
    pub source: Arc<Source>,
    /// The owner of the pages. It is held only during a write, so the download ends soon after the last mount does.
    pub blob: Weak<B>,
    pub sources: Arc<Sources>,
    pub traffic: Arc<Traffic>,
    pub metrics: Arc<Metrics>,
}

impl<B: AsRef<CachedPages> + Send + Sync + 'static> Download<B> {
    /// The bytes count as the link's backlog from this call on. `slot` is released when the transfer ends. After a
    /// failure the future wakes the readers at once, but itself ends only after a backoff.
    pub fn run(self, slot: Option<OwnedSemaphorePermit>) -> impl Future<Output = ()> {
        let bytes = self.source.table.layer_bytes(self.request.segments.clone());
        let expected = self.fetch.progress().urgent.then(|| self.source.link.expect(bytes));
        async move {
            let outcome = tokio::select! {
                outcome = self.transfer(expected) => outcome,
                never = self.hold_unless_stalled(slot) => match never {},
            };
            self.fetch.ended.store(outcome.is_ok(), Relaxed);
            if let (Err(error), Some(blob)) = (outcome, self.blob.upgrade()) {
                let failure = Failure { message: format!("{error:#}"), corrupt: fault(&error) == Fault::Corrupt };
                tracing::warn!(error = failure.message, "a fetch failed");
                self.fetch.failure.set(failure).ok();
                (*blob).as_ref().changed.notify_waiters();
                drop(blob);
                self.sources.fail_over(&self.source, fault(&error)).await;
            }
        }
    }

    /// A stalled fetch does not use the link, so its slot goes to the bulk work of other blobs.
    async fn hold_unless_stalled(&self, mut slot: Option<OwnedSemaphorePermit>) -> Infallible {
        while slot.is_some() {
            let position = self.fetch.progress().position;
            tokio::time::sleep(STALLED_AFTER).await;
            slot.take_if(|_| self.fetch.progress().position == position);
        }
        std::future::pending().await
    }

    async fn urgent_slot(&self) -> Result<SemaphorePermit<'_>> {
        Ok(tokio::select! {
            biased;
            shared = self.traffic.urgent_slots.acquire() => shared?,
            own = self.sources.reserved_slots.acquire() => own?,
        })
    }

    async fn transfer(&self, expected: Option<Expected>) -> Result<()> {
        if let Some(stored) = self.stored_layer() {
            drop(expected);
            return self.read_stored(stored).await;
        }
        let (table, segments) = (&self.source.table, &self.request.segments);
        match &self.source.origin {
            Origin::Ranges { layer, windows } => {
                let _slot = if self.fetch.progress().urgent { Some(self.urgent_slot().await?) } else { None };
                let digest = Digest(table.layer().digest.0);
                let (mut body, mut window) =
                    (layer.read(digest, table.layer().size, table.layer_range(segments.clone())), None);
                let outcome = self.read_range(&mut body, windows.as_ref(), &mut window, expected).await;
                self.check(outcome, digest, window.iter().chain([&body]))
            }
            &Origin::Stream { ref layer, digest, size } => {
                let mut body = layer.read(digest, size, 0..size);
                let outcome = self.read_stream(&mut body, expected).await;
                self.check(outcome, digest, [&body])
            }
            Origin::Memory(layer) => {
                let decoder = SpanDecoder::new(table.clone(), segments.clone(), &[])?;
                let start = usize::try_from(table.layer_range(segments.clone()).start)?;
                self.decode(decoder, layer.slice(start..)).await.map(drop)
            }
        }
    }

    /// If the bytes were wrong, has the next fetch avoid the servers that sent them.
    fn check<'a>(
        &self,
        outcome: Result<()>,
        layer: Digest,
        readers: impl IntoIterator<Item = &'a BlobReader>,
    ) -> Result<()> {
        if outcome.as_ref().is_err_and(|error| fault(error) == Fault::Corrupt) {
            self.metrics.check_failures.inc();
            readers.into_iter().for_each(BlobReader::distrust);
        }
        outcome.with_context(|| format!("layer {layer}"))
    }

    /// Leaves the reader that brought the window in `window_reader`.
    async fn read_range(
        &self,
        body: &mut BlobReader,
        windows: Option<&Windows>,
        window_reader: &mut Option<BlobReader>,
        expected: Option<Expected>,
    ) -> Result<()> {
        let (table, link, asked_at) = (&self.source.table, &self.source.link, Instant::now());
        let open = async { body.answer().await.map(|answer| (answer, asked_at.elapsed(), link.body())) };
        let window = read_window(windows, &table.segments()[self.request.segments.start].restart.window, window_reader);
        let ((answer, waited, meter), window) = tokio::try_join!(open, window)?;
        link.answered(waited);
        self.metrics.count_fetched(self.request.cause, window.len());
        if answer == Answer::Range {
            let decoder = SpanDecoder::new(table.clone(), self.request.segments.clone(), &window)?;
            self.receive(body, decoder, meter, expected).await?;
            let start = table.layer_range(self.request.segments.clone()).start;
            link.completed(body.position() - start, asked_at.elapsed());
            return Ok(());
        }
        // The server has ignored the range. One fetch takes the whole layer for all readers, and the others end.
        let Ok(_only) = self.sources.whole_layer.try_lock() else { return Ok(()) };
        if !self.is_needed() {
            return Ok(());
        }
        self.widen();
        body.widen();
        self.receive(body, SpanDecoder::whole(table.clone())?, meter, expected).await
    }

    async fn read_stream(&self, body: &mut BlobReader, expected: Option<Expected>) -> Result<()> {
        let _only = self.sources.whole_layer.lock().await;
        if !self.is_needed() || !Arc::ptr_eq(&self.source, &self.sources.current()) {
            return Ok(());
        }
        self.widen();
        body.answer().await?;
        if !self.sources.confirm_stream(&self.source).await {
            return Ok(());
        }
        tracing::info!(layer = %Digest(self.source.table.layer().digest.0), "ranges are not to be had; reading a layer from its start");
        let (meter, mut start) = (self.source.link.body(), Vec::new());
        while start.len() < MAGIC_LEN
            && let Some(chunk) = body.next().await?
        {
            start.extend(chunk);
        }
        self.metrics.count_fetched(self.request.cause, start.len());
        let decoder = SpanDecoder::whole_as(Compression::detect(&start), self.source.table.clone())?;
        let Some(decoder) = self.decode(decoder, start.into()).await? else { return Ok(()) };
        self.receive(body, decoder, meter, expected).await
    }

    /// Whether some of its pages are still missing. A download of the whole layer may have brought them meanwhile.
    fn is_needed(&self) -> bool {
        let pages = self.fetch.progress().pages;
        self.blob.upgrade().is_some_and(|blob| (*blob).as_ref().present().gaps(&pages).next().is_some())
    }

    /// Tells readers that this fetch brings the whole blob.
    fn widen(&self) {
        let pages = 0..self.source.table.pages();
        *self.fetch.progress.lock() = InProgress { pages, position: 0, urgent: true, failed: false };
    }

    async fn receive(
        &self,
        body: &mut BlobReader,
        mut decoder: SpanDecoder,
        meter: Body,
        mut expected: Option<Expected>,
    ) -> Result<()> {
        let cause = self.request.cause;
        // The range is read to its end even after the last span, so that the connection can be used again.
        while let Some(chunk) = body.next().await? {
            let len = chunk.len();
            meter.received(len as u64);
            expected.iter_mut().for_each(|expected| expected.arrived(len as u64));
            self.metrics.count_fetched(cause, len);
            self.fetch.progress.lock().position = body.position();
            match self.decode(decoder, chunk).await? {
                Some(returned) => decoder = returned,
                None => return Ok(()),
            }
            if cause == Cause::Background && !self.fetch.awaited.load(Relaxed) {
                self.traffic.pace(len, &self.fetch.hurry).await;
            }
        }
        if decoder.remaining().is_empty() {
            return Ok(());
        }
        Err(erofs_blob::Error::Corrupt("the range ends before its last span".into()).into())
    }

    /// Writes the spans that `chunk` completes. Returns the decoder, or `None` if nobody needs the blob any more.
    async fn decode(&self, mut decoder: SpanDecoder, chunk: Bytes) -> Result<Option<SpanDecoder>> {
        let Some(blob) = self.blob.upgrade() else { return Ok(None) };
        let (fetch, sources, metrics) = (self.fetch.clone(), self.sources.clone(), self.metrics.clone());
        blocking(move || {
            decoder.feed(&chunk, |span, bytes| {
                let wanted = fetch.progress().pages;
                let is_wanted = span.pages.start < wanted.end && wanted.start < span.pages.end;
                if is_wanted && !span.is_zeros() {
                    metrics.spans.inc();
                    match (*blob).as_ref().write(&span.pages, bytes)? {
                        0 => drop(metrics.duplicate_spans.inc()),
                        _ => sources.note_success(),
                    }
                }
                fetch.progress.lock().pages.start = span.pages.end.clamp(wanted.start, wanted.end);
                *fetch.advanced_at.lock() = Some(Instant::now());
                Ok(())
            })?;
            Ok(Some(decoder))
        })
        .await
    }
}

/// Reads a window from the first repository that has it.
async fn read_window(
    windows: Option<&Windows>,
    range: &Range<u64>,
    used: &mut Option<BlobReader>,
) -> lazuli_registry::Result<Bytes> {
    let Some(Windows { blob, remotes, preferred }) = windows.filter(|_| !range.is_empty()) else {
        return Ok(Bytes::new());
    };
    let may_pass = |error: &lazuli_registry::Error| matches!(error, lazuli_registry::Error::Unavailable { .. });
    let mut errors = Vec::new();
    let mut positions: Vec<_> = (preferred.load(Relaxed)..).take(remotes.len()).collect();
    positions.sort_by_cached_key(|position| remotes[position % remotes.len()].is_unhealthy());
    for position in positions {
        let remote = &remotes[position % remotes.len()];
        // Once the windows seem to be gone, a dead host is not worth its timeout: the layer can be streamed.
        if remote.is_unhealthy() && errors.iter().any(|error| !may_pass(error)) {
            continue;
        }
        match used.insert(remote.read(blob.digest, blob.size, range.clone())).rest().await {
            Ok(window) => {
                preferred.store(position, Relaxed);
                return Ok(window);
            }
            Err(error) => errors.push(error),
        }
    }
    errors.into_iter().max_by_key(may_pass).map_or(Ok(Bytes::new()), Err)
}

fn fault(error: &anyhow::Error) -> Fault {
    match (error.downcast_ref(), error.downcast_ref()) {
        (Some(erofs_blob::Error::Io(_)), _) => Fault::Local,
        (Some(_), _) => Fault::Corrupt,
        (None, Some(lazuli_registry::Error::Unavailable { .. }) | None) => Fault::Unavailable,
        (None, Some(_)) => Fault::Refused,
    }
}
