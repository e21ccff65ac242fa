//! One data blob: its readers wait here, and its plans are carried out here.
//!
//! A reader's [`Blob::demand`] loops until its pages are cached. Each time round it shows the blob to a plan, as a `View`,
//! and starts the fetches that the plan asks for. A fetch wakes all readers whenever it has written a span.
//!
//! `ahead` has what packs, guesses and bulk work ask of a blob, `local` copies from other blobs, and `sync` gets the written
//! pages onto the disk.

mod ahead;
mod local;
mod sync;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use erofs_blob::{Hash, Table};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, watch};

use super::cached::CachedPages;
use super::fetch::{Download, Fetch};
use super::link::Link;
use super::plan::pack::{Incoming, Positions, Progress};
use super::plan::{History, InProgress, Request, View, large_file, miss, readahead};
use super::reuse::Reuse;
use super::source::{Source, Sources};
use super::spent::Spent;
use super::store::{Store, count, zeros};
use super::trace::Traces;
use super::traffic::{STALLED_AFTER, Traffic};
use crate::metrics::{Cause, Metrics};
use crate::notices::{NoticeKind, Subject};
use crate::space::Space;
use crate::task::Participants;

/// A waiting reader looks at the time at least this often.
const REVIEW_INTERVAL: Duration = Duration::from_millis(500);

/// A reader that has come no closer to its pages for this long is told of, once a fetch has failed.
const NOTICE_AFTER: Duration = Duration::from_secs(5);

/// During a shutdown, reads fail once their registry has sent nothing for this long.
const SHUTDOWN_SILENCE: Duration = Duration::from_millis(1500);

/// How many fetches may put a reader's deadline off. A stream that always breaks must not do so for ever.
const MAX_APPROACHES: usize = 4;

/// The blobs that are loaded.
pub(super) type Loaded = Mutex<HashMap<Hash, Weak<Blob>>>;

/// The limits on a blob's reads, and where they are accounted for.
#[derive(Clone)]
pub struct Reads {
    pub deadline: Duration,
    pub max_readahead: u64,
    pub traffic: Arc<Traffic>,
    pub metrics: Arc<Metrics>,
    pub traces: Arc<Traces>,
}

pub struct Blob {
    pub key: Hash,
    pub pages: u32,
    pub(super) cached: CachedPages,
    pub(super) sources: Arc<Sources>,
    pub(super) reads: Reads,
    /// Taken before the lock on the cached pages, which is taken before that on a link's guesses.
    state: Mutex<State>,
    /// Guesses are queued for each registry, so a miss here may start a fetch for another blob.
    loaded: Arc<Loaded>,
    pub(super) reuse: Arc<Reuse>,
    /// Closed when the first search for its files in other blobs has ended, and until when that is waited for.
    searched: OnceLock<(watch::Receiver<()>, tokio::time::Instant)>,
    syncing: tokio::sync::Mutex<()>,
    is_fully_cached: watch::Sender<bool>,
    /// Each waiting reader has a receiver, and gives up at a change.
    readers: watch::Sender<()>,
    /// The downloads of the whole layer that will fill this blob.
    pub(super) layer_downloads: Participants,
}

#[derive(Default)]
struct State {
    fetches: Vec<Arc<Fetch>>,
    packs: Vec<Pack>,
    history: History,
    starts: Vec<ahead::StartFiles>,
    spent: Spent,
    local: local::Local,
    unsaved_reuse: u64,
}

struct Pack {
    progress: Arc<Mutex<Progress>>,
    positions: Option<Positions>,
}

impl Pack {
    fn view(&self) -> Incoming<'_> {
        Incoming { progress: *self.progress.lock(), positions: self.positions.as_ref() }
    }
}

/// One reader's wait.
struct Wait {
    since: Instant,
    /// The fetches that have come closer to the reader's pages, and when one last did. The deadline counts from then.
    approaching: Vec<Arc<Fetch>>,
    approached_at: Instant,
    fetches: Vec<Arc<Fetch>>,
    corrupt: usize,
    failure: Option<String>,
    served_by: ServedBy,
}

/// What a reader has waited for so far. Only a wait for nothing but other blobs is no miss.
#[derive(Clone, Copy, PartialEq)]
enum ServedBy {
    NotYet,
    LocalCopy,
    Network,
}

impl Wait {
    fn new() -> Self {
        let since = Instant::now();
        Self {
            since,
            approaching: Vec::new(),
            approached_at: since,
            fetches: Vec::new(),
            corrupt: 0,
            failure: None,
            served_by: ServedBy::NotYet,
        }
    }
}

impl Blob {
    pub(super) fn new(
        key: Hash,
        store: Arc<dyn Store>,
        space: Arc<Space>,
        sources: Sources,
        reads: Reads,
        loaded: Arc<Loaded>,
        reuse: Arc<Reuse>,
    ) -> Result<Arc<Self>> {
        let table = sources.current().table.clone();
        let pages = table.pages();
        let zeros = zeros(&table);
        let present = &store.stored()? | &zeros;
        let is_fully_cached = count(&present) == pages;
        Ok(Arc::new_cyclic(|this: &Weak<Self>| {
            // Pages are also written from threads that are not the runtime's.
            let runtime = tokio::runtime::Handle::current();
            let this = this.clone();
            let on_dirty = move || drop(runtime.spawn(sync::flush_later(this.clone())));
            Self {
                key,
                pages,
                cached: CachedPages::new(store, present, zeros, space, on_dirty),
                sources: sources.into(),
                reads,
                state: Mutex::default(),
                loaded,
                reuse,
                searched: OnceLock::new(),
                syncing: Default::default(),
                is_fully_cached: watch::Sender::new(is_fully_cached),
                readers: watch::Sender::new(()),
                layer_downloads: Participants::default(),
            }
        }))
    }

    pub fn table(&self) -> Arc<Table> {
        self.sources.current().table.clone()
    }

    pub fn has(&self, pages: &Range<u32>) -> bool {
        self.cached.present().gaps(pages).next().is_none()
    }

    pub fn cached_pages(&self) -> u32 {
        count(&self.cached.present())
    }

    pub fn has_all(&self) -> bool {
        self.has(&(0..self.pages))
    }

    /// Notes a request of the kernel, and tells whether it can be answered at once.
    pub fn hit(self: &Arc<Self>, pages: &Range<u32>) -> bool {
        tracing::debug!(blob = format!("{:.8}", self.key), ?pages, "request");
        self.reads.traces.note_read(self.key, pages);
        self.reads.traffic.note_request();
        if !pages.is_empty() {
            self.note_read(pages);
        }
        self.has(pages)
    }

    fn note_read(self: &Arc<Self>, pages: &Range<u32>) {
        let mut state = self.state.lock();
        if state.history.streams.is_empty() && !large_file::is_large(&self.table(), pages.start) {
            return;
        }
        let is_loading = self.carry_out(&mut state, None, |view, _| {
            readahead::note_read(view, pages);
            large_file::loading(view).any(|file| file.pages.contains(&pages.start))
        });
        if let Some(spent) = is_loading.then(|| state.spent.note(pages)).flatten() {
            let this = self.clone();
            tokio::task::spawn_blocking(move || this.cached.evict(spent));
        }
    }

    /// Returns once these pages are in the store, or fails by the deadline. Failures are logged and counted here.
    pub async fn demand(self: &Arc<Self>, pages: Range<u32>) -> Result<()> {
        let metrics = &self.reads.metrics;
        let mut wait = Wait::new();
        let mut turned_away = self.readers.subscribe();
        self.searched_unless_cached(&pages).await;
        self.fetch_start_files(&pages);
        let outcome = tokio::select! {
            biased;
            outcome = self.wait_for(&pages, &mut wait) => outcome,
            _ = turned_away.changed() => {
                metrics.failed_reads.inc();
                return Err(anyhow!("too many reads wait for this blob"));
            }
        };
        if wait.served_by != ServedBy::LocalCopy {
            metrics.misses.inc();
            self.reads.traces.note_wait(self.key, wait.since);
            metrics.miss_seconds.observe(wait.since.elapsed().as_secs_f64());
        }
        tracing::debug!(blob = format!("{:.8}", self.key), ?pages, waited = ?wait.since.elapsed(), "miss");
        if let Err(error) = &outcome {
            metrics.failed_reads.inc();
            tracing::error!(blob = %self.key, ?pages, %error, "a read fails");
            self.notice(NoticeKind::ReadFailed, &error.to_string());
        }
        outcome
    }

    pub fn waiting_readers(&self) -> usize {
        self.readers.receiver_count()
    }

    /// Fails every read that waits now.
    pub fn turn_readers_away(&self) {
        let reads = self.waiting_readers();
        tracing::error!(blob = %self.key, reads, "a read fails, with all others of its layer: so many wait that they hold up other images");
        self.notice(NoticeKind::ReadFailed, "so many reads wait for one layer that they hold up other images");
        self.readers.send_replace(());
    }

    pub(super) fn notice(&self, kind: NoticeKind, cause: &str) {
        self.reads.metrics.notices.add(kind, Subject::Blob(self.key), cause);
    }

    /// Like [`Blob::demand`], for one who is no reader.
    pub(super) async fn obtain(self: &Arc<Self>, pages: &Range<u32>) -> Result<()> {
        self.wait_for(pages, &mut Wait::new()).await
    }

    async fn wait_for(self: &Arc<Self>, pages: &Range<u32>, wait: &mut Wait) -> Result<()> {
        let mut priority = Some(self.reads.traffic.prioritize());
        loop {
            let changed = self.cached.changed.notified();
            if self.has(pages) {
                // The silence that this reader has seen is over, even if the last bytes came before it looked.
                if self.reads.traffic.is_shutting_down() {
                    self.sources.current().link.end_silence();
                }
                return Ok(());
            }
            for fetch in wait.fetches.extract_if(.., |fetch| fetch.failure().is_some()) {
                wait.corrupt += usize::from(fetch.failure().is_some_and(|failure| failure.corrupt));
                wait.failure = fetch.failure().map(|failure| failure.message.clone());
            }
            self.note_approach(pages, wait);
            let deadline = wait.approached_at + self.reads.deadline;
            if wait.corrupt >= self.sources.corrupt_limit() || Instant::now() >= deadline {
                bail!(wait.failure.take().unwrap_or_else(|| "the registry did not deliver by the deadline".into()));
            }
            if let Some(failure) = &wait.failure
                && wait.approached_at.elapsed() >= NOTICE_AFTER
            {
                self.notice(NoticeKind::ReadWaiting, failure);
            }
            priority.take_if(|_| wait.since.elapsed() >= STALLED_AFTER);
            let latest = deadline.min(Instant::now() + REVIEW_INTERVAL);
            let (local, review_at) = self.plan_miss(pages, wait);
            if let Some(local) = local {
                self.reuse_spans(local, false).await;
                wait.approached_at = Instant::now();
                continue;
            }
            let mut review_at = review_at.map_or(latest, |at| at.min(latest));
            if self.reads.traffic.is_shutting_down() {
                let left = SHUTDOWN_SILENCE.saturating_sub(self.sources.current().link.silence());
                ensure!(!left.is_zero(), "the machine is shutting down, and the registry does not deliver");
                review_at = review_at.min(Instant::now() + left);
            }
            if wait.since.elapsed() >= REVIEW_INTERVAL {
                self.reads.traffic.slow_read.notify_one();
            }
            tokio::time::timeout_at(review_at.into(), changed).await.ok();
        }
    }

    /// A layer that is read from its start can take longer than the deadline to reach the reader's pages.
    fn note_approach(&self, pages: &Range<u32>, wait: &mut Wait) {
        for fetch in &self.state.lock().fetches {
            let ahead = fetch.progress().pages;
            let Some(time) = fetch.advanced_at().filter(|_| ahead.start < pages.end && pages.start < ahead.end) else {
                continue;
            };
            let is_known = wait.approaching.iter().any(|known| Arc::ptr_eq(known, fetch));
            if is_known || wait.approaching.len() < MAX_APPROACHES {
                wait.approaching.extend((!is_known).then(|| fetch.clone()));
                wait.approached_at = wait.approached_at.max(time);
            }
        }
    }

    /// Plans for a waiting reader. Returns what to take from other blobs, and when to plan again if nothing happens before.
    fn plan_miss(self: &Arc<Self>, pages: &Range<u32>, wait: &mut Wait) -> (Option<Range<u32>>, Option<Instant>) {
        let mut state = self.state.lock();
        let position = |own| state.fetches.iter().position(|fetch| Arc::ptr_eq(own, fetch));
        let awaited = wait.fetches.iter().filter_map(position).collect();
        let reader = miss::Reader { pages: pages.clone(), since: wait.since, awaited };
        let plan = self.carry_out(&mut state, None, |view, link| miss::plan(view, &mut link.guesses.lock(), &reader));
        let is_local = plan.local.is_some() && plan.fetches.is_empty() && plan.review_at.is_none();
        wait.served_by =
            if is_local && wait.served_by != ServedBy::Network { ServedBy::LocalCopy } else { ServedBy::Network };
        for fetch in plan.fetches.into_iter().map(|position| &state.fetches[position]) {
            fetch.note_awaited();
            if fetch.failure().is_none() {
                wait.fetches.push(fetch.clone());
            }
        }
        (plan.local, plan.review_at)
    }

    /// Shows the blob to a plan, and starts the fetches that it decides on. The first of them holds `slot`.
    fn carry_out<T>(
        self: &Arc<Self>,
        state: &mut State,
        mut slot: Option<OwnedSemaphorePermit>,
        plan: impl FnOnce(&mut View<'_>, &Link) -> T,
    ) -> T {
        let source = self.sources.current();
        let cached = self.cached.present();
        let mut view = View {
            now: Instant::now(),
            blob: self.key,
            table: &source.table,
            cached: &cached,
            local: &state.local.spans,
            packs: state.packs.iter().map(Pack::view).collect(),
            link: source.link.estimate(),
            max_readahead: self.reads.max_readahead,
            history: &mut state.history,
            fetches: state.fetches.iter().map(|fetch| fetch.progress()).collect(),
            requests: Vec::new(),
        };
        let outcome = plan(&mut view, &source.link);
        let requests = view.requests;
        drop(cached);
        state.fetches.extend(requests.into_iter().map(|request| self.start_fetch(&source, request, slot.take())));
        if source.link.start_guessing() {
            tokio::spawn(fetch_guesses(source.link.clone(), self.loaded.clone()));
        }
        outcome
    }

    fn start_fetch(
        self: &Arc<Self>,
        source: &Arc<Source>,
        request: Request,
        slot: Option<OwnedSemaphorePermit>,
    ) -> Arc<Fetch> {
        let progress = InProgress::new(&source.table, &request);
        tracing::debug!(blob = format!("{:.8}", self.key), pages = ?progress.pages, cause = ?request.cause, "fetching");
        if request.cause == Cause::Miss {
            self.reads.traces.note_miss(self.key);
        }
        let fetch = Arc::new(Fetch::new(progress));
        let blob = Arc::downgrade(self);
        let download = Download {
            fetch: fetch.clone(),
            request,
            source: source.clone(),
            blob: blob.clone(),
            sources: self.sources.clone(),
            traffic: self.reads.traffic.clone(),
            metrics: self.reads.metrics.clone(),
        };
        let download = download.run(slot);
        let ended = fetch.clone();
        tokio::spawn(async move {
            download.await;
            if let Some(blob) = blob.upgrade() {
                blob.end_fetch(&ended);
            }
        });
        fetch
    }

    fn end_fetch(self: &Arc<Self>, fetch: &Arc<Fetch>) {
        let mut state = self.state.lock();
        state.fetches.retain(|other| !Arc::ptr_eq(other, fetch));
        // One that brought nothing would only be requested again, with no pause.
        if fetch.has_ended() && fetch.advanced_at().is_some() {
            self.carry_out(&mut state, None, |view, _| readahead::resume(view));
        }
        self.cached.changed.notify_waiters();
    }
}

impl AsRef<CachedPages> for Blob {
    fn as_ref(&self) -> &CachedPages {
        &self.cached
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        self.sources.current().link.guesses.lock().forget(self.key);
    }
}

/// Fetches a link's guesses for as long as there are any, and credit for them.
async fn fetch_guesses(link: Arc<Link>, loaded: Arc<Loaded>) {
    while let Some(guess) = link.next_guess().await {
        let blob = loaded.lock().get(&guess.blob).and_then(Weak::upgrade);
        if let Some(blob) = blob {
            blob.carry_out(&mut blob.state.lock(), None, |view, _| link.guesses.lock().plan(view, &guess));
        }
    }
}
