//! What all fetches from one registry share: the estimate of the link, its backlog, the queue of guesses, and
//! the slots for bulk work.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use lazuli_registry::Repository;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use super::plan::bulk;
use super::plan::guess::{Guess, Guesses};
use super::plan::link::{Estimate, Meter};
use crate::metrics::Cause;

/// The permits for one kind of bulk work. Each of `n` connections takes an `n`th, and every `n` up to 16 divides this.
const PERMITS: usize = 720_720;

#[derive(Default)]
pub struct Links(Mutex<HashMap<String, Arc<Link>>>);

impl Links {
    pub fn to(&self, repository: &Repository) -> Arc<Link> {
        self.0.lock().entry(repository.host().into()).or_default().clone()
    }
}

pub struct Link {
    meter: Mutex<Meter>,
    /// The bytes of urgent fetches that have not arrived.
    backlog: watch::Sender<u64>,
    /// The bytes of whole layers' parts that have not arrived.
    layer_backlog: watch::Sender<u64>,
    /// This lock is taken after a blob's.
    pub(super) guesses: Mutex<Guesses>,
    /// Whether a task is taking guesses. It changes only under their lock.
    is_guessing: AtomicBool,
    /// When [`Link::silence`] was first called since bytes last arrived.
    silent_since: Mutex<Option<Instant>>,
    prefetch_slots: Arc<Semaphore>,
    background_slots: Arc<Semaphore>,
}

impl Default for Link {
    fn default() -> Self {
        let mut meter = Meter::new(Instant::now());
        // Background work is in no hurry, and leaves three quarters of the cores to the containers.
        meter.estimate.background_cores = std::thread::available_parallelism().map_or(1, usize::from) / 4;
        Self {
            meter: meter.into(),
            backlog: watch::Sender::new(0),
            layer_backlog: watch::Sender::new(0),
            guesses: Mutex::default(),
            is_guessing: false.into(),
            silent_since: Mutex::default(),
            prefetch_slots: Semaphore::new(PERMITS).into(),
            background_slots: Semaphore::new(PERMITS).into(),
        }
    }
}

impl Link {
    /// Notes how long a request waited for its headers.
    pub fn answered(&self, after: Duration) {
        self.meter.lock().answered(after);
    }

    /// Notes how long a whole request took.
    pub(super) fn completed(&self, bytes: u64, after: Duration) {
        self.meter.lock().completed(bytes, after);
    }

    pub(super) fn note_slow_start(&self) {
        self.meter.lock().estimate.has_slow_start = true;
    }

    /// Waits until there is a connection for one more request of bulk work.
    pub(super) async fn bulk_slot(&self, cause: Cause) -> Result<OwnedSemaphorePermit> {
        let slots = if cause == Cause::Prefetch { &self.prefetch_slots } else { &self.background_slots };
        let share = u32::try_from(PERMITS / bulk::connections(&self.estimate(), cause))?;
        Ok(slots.clone().acquire_many_owned(share).await?)
    }

    pub(super) fn estimate(&self) -> Estimate {
        self.meter.lock().estimate
    }

    /// How long nothing has arrived, counted from the first time that anyone asked.
    pub(super) fn silence(&self) -> Duration {
        self.silent_since.lock().get_or_insert_with(Instant::now).elapsed()
    }

    pub(super) fn end_silence(&self) {
        *self.silent_since.lock() = None;
    }

    /// Measures a response's body for as long as the result lives.
    pub(super) fn body(self: &Arc<Self>) -> Body {
        self.meter.lock().body_began(Instant::now());
        Body(self.clone())
    }

    /// Counts `bytes` as backlog, until they have arrived or the result is dropped.
    pub(super) fn expect(&self, bytes: u64) -> Expected {
        Expected::add(&self.backlog, bytes)
    }

    /// Like [`Link::expect`] for a part of a whole layer, if it is time to request one: those under way must just
    /// about last until its first byte.
    pub(super) fn admit_part(&self, bytes: u64, is_overdue: bool) -> Option<Expected> {
        let has_room = is_overdue || self.has_room_for_part(*self.layer_backlog.borrow());
        has_room.then(|| Expected::add(&self.layer_backlog, bytes))
    }

    pub(super) async fn room_for_part(&self) {
        self.layer_backlog.subscribe().wait_for(|&backlog| self.has_room_for_part(backlog)).await.ok();
    }

    fn has_room_for_part(&self, backlog: u64) -> bool {
        let estimate = self.estimate();
        backlog <= estimate.bytes_in(estimate.round_trip * 3 / 2)
    }

    /// Whether guesses wait and no task takes them. If so, the caller must call [`Link::next_guess`] until it ends.
    pub(super) fn start_guessing(&self) -> bool {
        let guesses = self.guesses.lock();
        guesses.has_work() && !self.is_guessing.swap(true, Relaxed)
    }

    /// The likeliest guess, once the link is about to fall idle.
    pub(super) async fn next_guess(&self) -> Option<Guess> {
        self.backlog.subscribe().wait_for(|&backlog| self.estimate().is_nearly_clear(backlog)).await.ok();
        let not_before = self.guesses.lock().not_before.take();
        if let Some(time) = not_before {
            tokio::time::sleep_until(time.into()).await;
        }
        let mut guesses = self.guesses.lock();
        let best = guesses.take_best();
        self.is_guessing.store(best.is_some(), Relaxed);
        best
    }
}

pub(super) struct Expected {
    backlog: watch::Sender<u64>,
    bytes: u64,
}

impl Expected {
    fn add(backlog: &watch::Sender<u64>, bytes: u64) -> Self {
        backlog.send_modify(|backlog| *backlog += bytes);
        Self { backlog: backlog.clone(), bytes }
    }

    pub fn arrived(&mut self, bytes: u64) {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        self.backlog.send_modify(|backlog| *backlog -= bytes);
    }
}

impl Drop for Expected {
    fn drop(&mut self) {
        self.arrived(self.bytes);
    }
}

pub(super) struct Body(Arc<Link>);

impl Body {
    pub fn received(&self, bytes: u64) {
        self.0.end_silence();
        self.0.meter.lock().received(bytes, Instant::now());
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        self.0.meter.lock().body_ended();
    }
}
