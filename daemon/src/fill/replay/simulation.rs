//! Carries out plans as `blob` does, on a simulated link under simulated time.
//!
//! Like the benchmark's link, it has a fixed round trip and one rate that all responses share fairly, each up to
//! the rate of a connection. Connections are open already, and decoding takes no time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use erofs_blob::pack::Run;
use erofs_blob::{Hash, Table};
use rangemap::RangeSet;

use super::trace::Trace;
use crate::fill::plan::guess::{Guesses, Tuning};
use crate::fill::plan::link::{Estimate, Meter};
use crate::fill::plan::{History, InProgress, Request, View, bulk, miss, readahead};
use crate::metrics::Cause;

const TICK: Duration = Duration::from_millis(1);
/// A plan that leaves a reader waiting fails its test instead of hanging it.
const LONGEST_RUN: Duration = Duration::from_secs(600);

/// What a run has cost so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub time: Duration,
    /// Ranges of layers. Most need a second request, for their window.
    pub requests: u64,
    /// What was requested, windows included.
    pub bytes: u64,
    /// Spans that were cached already when they arrived.
    pub duplicate_spans: u64,
    /// The most requests that were under way at once for one blob.
    pub connections: usize,
}

struct Blob<'a> {
    table: &'a Table,
    cached: RangeSet<u32>,
    history: History,
    fetches: Vec<Fetch>,
}

struct Fetch {
    id: u64,
    progress: InProgress,
    asked_at: Instant,
    is_answered: bool,
    window_left: u64,
    bytes: u64,
    end: u64,
}

pub struct Simulation<'a> {
    pub cost: Cost,
    link: Estimate,
    max_readahead: u64,
    now: Instant,
    meter: Meter,
    guesses: Guesses,
    blobs: BTreeMap<Hash, Blob<'a>>,
}

impl<'a> Simulation<'a> {
    /// A node that has just mounted the trace's image, and so knows the link's round trip but not its rate.
    pub fn new(trace: &'a Trace, link: Estimate, max_readahead: u64, tuning: Tuning) -> Self {
        let predicted: Arc<[_]> =
            trace.predicted.iter().map(|run| (run.blob, trace.tables[&run.blob].segments_of(&run.pages))).collect();
        let blobs = trace.tables.iter().map(|(&key, table)| {
            let history = History { predicted: predicted.clone(), ..History::default() };
            (key, Blob { table, cached: RangeSet::new(), history, fetches: Vec::new() })
        });
        let (now, mut guesses) = (Instant::now(), Guesses::default());
        let mut meter = Meter::new(now);
        meter.answered(link.round_trip);
        guesses.tuning = tuning;
        Self { cost: Cost::default(), link, max_readahead, now, meter, guesses, blobs: blobs.collect() }
    }

    /// Makes the reads one after another.
    pub fn replay(&mut self, reads: &[(Duration, Run)]) {
        let mut computing = Duration::ZERO;
        for (pause, run) in reads {
            computing += *pause;
            while computing >= TICK {
                computing -= TICK;
                self.tick();
            }
            self.read(run);
        }
    }

    /// Fetches all of a blob, as `lazuli prefetch` does.
    pub fn prefetch(&mut self, key: Hash) {
        let all = Run { blob: key, pages: 0..self.blobs[&key].table.pages() };
        let wanted = RangeSet::from_iter([all.pages.clone()]);
        while !self.has(&all) {
            let most = bulk::connections(&self.meter.estimate, Cause::Prefetch);
            if self.blobs[&key].fetches.len() < most {
                self.carry_out(key, |view, _| bulk::plan(view, &wanted, Cause::Prefetch));
            }
            while !self.tick() && self.blobs[&key].fetches.len() >= most {}
        }
    }

    fn has(&self, run: &Run) -> bool {
        self.blobs[&run.blob].cached.gaps(&run.pages).next().is_none()
    }

    fn read(&mut self, run: &Run) {
        self.carry_out(run.blob, |view, _| readahead::note_read(view, &run.pages));
        let (since, mut awaited) = (self.now, Vec::new());
        while !self.has(run) {
            let fetches = &self.blobs[&run.blob].fetches;
            let positions = (0..fetches.len()).filter(|&position| awaited.contains(&fetches[position].id));
            let reader = miss::Reader { pages: run.pages.clone(), since, awaited: positions.collect() };
            let wait = self.carry_out(run.blob, |view, guesses| miss::plan(view, guesses, &reader));
            awaited.extend(wait.fetches.iter().map(|&position| self.blobs[&run.blob].fetches[position].id));
            while !self.tick() && wait.review_at.is_none_or(|time| self.now < time) {}
        }
    }

    fn carry_out<T>(&mut self, key: Hash, plan: impl FnOnce(&mut View<'_>, &mut Guesses) -> T) -> T {
        let (blob, local) = (self.blobs.get_mut(&key).unwrap(), RangeSet::new());
        let mut view = View {
            now: self.now,
            blob: key,
            table: blob.table,
            cached: &blob.cached,
            local: &local,
            packs: Vec::new(),
            link: self.meter.estimate,
            max_readahead: self.max_readahead,
            history: &mut blob.history,
            fetches: blob.fetches.iter().map(|fetch| fetch.progress.clone()).collect(),
            requests: Vec::new(),
        };
        let outcome = plan(&mut view, &mut self.guesses);
        for request in view.requests {
            let fetch = Fetch::new(self.cost.requests, blob.table, &request, self.now);
            self.cost.requests += 1;
            self.cost.bytes += fetch.left();
            blob.fetches.push(fetch);
        }
        self.cost.connections = self.cost.connections.max(blob.fetches.len());
        outcome
    }

    /// Lets one tick pass. Tells whether pages arrived or a fetch ended.
    fn tick(&mut self) -> bool {
        self.now += TICK;
        self.cost.time += TICK;
        assert!(self.cost.time < LONGEST_RUN, "a reader waits for ever");
        self.transfer();
        let (mut changed, mut ended) = (false, Vec::new());
        for (&key, blob) in &mut self.blobs {
            for InProgress { pages, position, .. } in blob.fetches.iter_mut().map(|fetch| &mut fetch.progress) {
                let (spans, end) = (&blob.table.spans()[blob.table.span_of(pages.start)..], pages.end);
                for span in spans.iter().take_while(|span| span.layer_end <= *position && span.pages.start < end) {
                    self.cost.duplicate_spans += u64::from(blob.cached.contains(&span.pages.start));
                    blob.cached.insert(span.pages.clone());
                    (pages.start, changed) = (span.pages.end, true);
                }
            }
            for fetch in blob.fetches.extract_if(.., |fetch| fetch.left() == 0) {
                self.meter.body_ended();
                self.meter.completed(fetch.bytes, self.now - fetch.asked_at);
                ended.push(key);
            }
        }
        ended.into_iter().for_each(|key| self.carry_out(key, |view, _| readahead::resume(view)));
        while self.may_guess()
            && let Some(guess) = self.guesses.take_best()
        {
            self.carry_out(guess.blob, |view, guesses| guesses.plan(view, &guess));
        }
        changed
    }

    /// Shares one tick of the link among the responses. What a short one leaves goes to the others.
    fn transfer(&mut self) {
        let fetches = self.blobs.values_mut().flat_map(|blob| &mut blob.fetches);
        let mut flowing: Vec<_> = fetches.filter(|fetch| fetch.asked_at + self.link.round_trip <= self.now).collect();
        flowing.sort_by_key(|fetch| fetch.left());
        let (mut capacity, count) = (self.link.bytes_in(TICK), flowing.len());
        let limit = self.link.connection_rate.map(|bytes_per_second| Estimate { bytes_per_second, ..self.link });
        let limit = limit.map_or(u64::MAX, |connection| connection.bytes_in(TICK));
        for (served, fetch) in flowing.into_iter().enumerate() {
            if !std::mem::replace(&mut fetch.is_answered, true) {
                self.meter.body_began(self.now - TICK);
            }
            let share = fetch.left().min(capacity / (count - served) as u64).min(limit);
            let of_window = share.min(fetch.window_left);
            capacity -= share;
            fetch.window_left -= of_window;
            fetch.progress.position += share - of_window;
            self.meter.received(share - of_window, self.now);
        }
    }

    fn may_guess(&self) -> bool {
        let urgent = self.blobs.values().flat_map(|blob| &blob.fetches).filter(|fetch| fetch.progress.urgent);
        let backlog = urgent.map(|fetch| fetch.end - fetch.progress.position).sum();
        self.guesses.has_work()
            && self.meter.estimate.is_nearly_clear(backlog)
            && self.guesses.not_before.is_none_or(|time| time <= self.now)
    }
}

impl Fetch {
    fn new(id: u64, table: &Table, request: &Request, asked_at: Instant) -> Self {
        let window = &table.segments()[request.segments.start].restart.window;
        let (progress, end) = (InProgress::new(table, request), table.layer_range(request.segments.clone()).end);
        let bytes = end - progress.position;
        Self { id, progress, asked_at, is_answered: false, window_left: window.end - window.start, bytes, end }
    }

    fn left(&self) -> u64 {
        self.window_left + self.end - self.progress.position
    }
}
