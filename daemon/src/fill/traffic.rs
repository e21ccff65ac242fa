//! Who is using the links, so that bulk work can give way to readers.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, sleep, sleep_until};

use crate::config::Background;

/// Each fetch holds one or two connections and about 1 MiB.
const URGENT_FETCHES: usize = 48;
/// A reader that has waited this long is held up by its registry and not by bulk work, which therefore goes on.
pub(super) const STALLED_AFTER: Duration = Duration::from_secs(2);
/// A start's misses follow each other more closely than this.
const START_GAP: Duration = Duration::from_secs(1);
/// What a far registry takes to find an index and send it.
const INDEX_TIME: Duration = Duration::from_millis(300);

pub struct Traffic {
    settings: Background,
    pub(super) urgent_slots: Semaphore,
    waiting: AtomicUsize,
    /// Signalled now and then while a reader has waited for long.
    pub slow_read: Notify,
    is_shutting_down: AtomicBool,
    nobody_waits: Notify,
    last_wait: Mutex<Instant>,
    has_waited: AtomicBool,
    reserved_until: Mutex<Instant>,
    last_request: Mutex<Instant>,
    /// When the background bytes received so far are paid for under the rate limit.
    paid_until: Mutex<Instant>,
}

/// Bulk work waits while one of these lives. Each waiting reader has one, and so has each pack.
pub(super) struct Priority<'a>(&'a Traffic);

impl Traffic {
    pub fn new(settings: Background) -> Self {
        Self {
            settings,
            urgent_slots: Semaphore::new(URGENT_FETCHES),
            waiting: 0.into(),
            slow_read: Notify::new(),
            is_shutting_down: false.into(),
            nobody_waits: Notify::new(),
            last_wait: Instant::now().into(),
            has_waited: false.into(),
            reserved_until: Instant::now().into(),
            last_request: Instant::now().into(),
            paid_until: Instant::now().into(),
        }
    }

    pub(super) fn prioritize(&self) -> Priority<'_> {
        self.has_waited.store(true, SeqCst);
        self.waiting.fetch_add(1, SeqCst);
        Priority(self)
    }

    /// From now on, reads do not wait long for a silent registry: the network may be gone for good.
    pub fn note_shutdown(&self) {
        self.is_shutting_down.store(true, SeqCst);
    }

    pub fn is_shutting_down(&self) -> bool {
        self.is_shutting_down.load(SeqCst)
    }

    pub fn allows_background(&self) -> bool {
        self.settings.enabled
    }

    pub fn has_rate_limit(&self) -> bool {
        self.settings.rate_limit.is_some()
    }

    /// How long no reader must have waited before background work goes on.
    pub(super) fn quiet_time(&self) -> Duration {
        self.settings.quiet
    }

    /// A container is about to start, so bulk work should clear the link before its first miss.
    pub fn expect_start(&self) {
        self.reserve(START_GAP);
    }

    /// The same for the index that a pull is about to ask for.
    pub fn expect_index(&self) {
        self.reserve(INDEX_TIME);
    }

    fn reserve(&self, time: Duration) {
        let mut until = self.reserved_until.lock();
        *until = (*until).max(Instant::now() + time);
    }

    /// Returns once no container seems to be starting.
    pub(super) async fn no_start(&self) {
        loop {
            if self.has_waited.load(SeqCst) {
                self.idle_for(START_GAP).await;
            }
            let until = *self.reserved_until.lock();
            if until <= Instant::now() {
                return;
            }
            sleep_until(until).await;
        }
    }

    pub(super) fn note_request(&self) {
        *self.last_request.lock() = Instant::now();
    }

    /// Returns once the kernel has asked for nothing for the configured time, or after `limit`.
    pub async fn settled(&self, limit: Duration) {
        let give_up = Instant::now() + limit;
        sleep(self.settings.quiet.min(limit)).await;
        loop {
            let at = (*self.last_request.lock() + self.settings.quiet).min(give_up);
            if at <= Instant::now() {
                return;
            }
            sleep_until(at).await;
        }
    }

    /// Returns once nobody has been waiting for `time`.
    pub(super) async fn idle_for(&self, time: Duration) {
        loop {
            let (nobody_waits, at) = (self.nobody_waits.notified(), *self.last_wait.lock() + time);
            match self.waiting.load(SeqCst) {
                0 if at <= Instant::now() => return,
                0 => sleep_until(at).await,
                _ => nobody_waits.await,
            }
        }
    }

    /// Waits until `bytes` of background work fit the rate limit, or a reader needs the fetch.
    pub(super) async fn pace(&self, bytes: usize, hurry: &Notify) {
        let Some(rate) = self.settings.rate_limit else { return };
        let until = {
            let mut paid_until = self.paid_until.lock();
            *paid_until = (*paid_until).max(Instant::now()) + Duration::from_secs_f64(bytes as f64 / rate.0 as f64);
            *paid_until
        };
        tokio::time::timeout_at(until, hurry.notified()).await.ok();
    }
}

impl Drop for Priority<'_> {
    fn drop(&mut self) {
        *self.0.last_wait.lock() = Instant::now();
        if self.0.waiting.fetch_sub(1, SeqCst) == 1 {
            self.0.nobody_waits.notify_waiters();
        }
    }
}
