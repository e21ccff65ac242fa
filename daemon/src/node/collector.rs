//! The task that carries out the plans of `retention`. It decides nothing itself.
//!
//! A *round* surveys the node, asks for a plan, and acts on it. Owners come and go meanwhile. So a round spares any image
//! that has gained an owner since its survey, and leaves that image to the next round.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use bytesize::ByteSize;
use erofs_blob::Hash;
use lazuli_registry::{Backoff, Digest};
use tokio::time::{sleep, timeout};

use super::hold::Holds;
use super::pulled::PulledImages;
use super::usage::Usage;
use crate::api::Collected;
use crate::catalog::{Catalog, Image};
use crate::retention::Owner;
use crate::retention::plan::{self, Occasion, Plan, State};
use crate::space::{Limit, SLACK};
use crate::task::{Owned, blocking};

/// The least time between two routine rounds.
const ROUND_PAUSE: Duration = Duration::from_millis(200);
/// The kernel lets go of a blob only some time after its last unmount. So a round that could not cull one is repeated.
const REPEATS: u32 = 30;
const REPEAT_PAUSE: Duration = Duration::from_secs(1);
/// A teardown that waits for a read is given up after 2 s.
const SWEEP_WAIT: Duration = Duration::from_secs(3);
/// For an image that is to be filled, and cannot be mounted.
const FILL_BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(300));
/// A full disk can lose what was just fetched. An image is not filled again for this long, or that would never end.
const REFILL_PAUSE: Duration = Duration::from_secs(10);

pub struct Collector {
    catalog: Arc<Catalog>,
    usage: Arc<Usage>,
    holds: Arc<Holds>,
    pulled: Arc<PulledImages>,
    /// Held during a round and while a pin changes, since a plan counts on the pins and on the space that they reserve.
    memory: tokio::sync::Mutex<Memory>,
}

/// What one round leaves to the next.
#[derive(Default)]
struct Memory {
    /// The tasks that fill images, by record.
    fills: HashMap<Hash, Owned>,
    /// The records whose failure to be pinned is in the log already.
    unpinnable: HashSet<Hash>,
}

struct Survey {
    state: State,
    /// The next serial number of the table of owners when the survey began.
    serial: u64,
}

#[derive(Default)]
struct Outcome {
    collected: Collected,
    /// Whether a blob that was to go has stayed.
    is_unfinished: bool,
    is_filling: bool,
}

impl Collector {
    pub fn new(usage: Arc<Usage>, holds: Arc<Holds>, pulled: Arc<PulledImages>) -> Self {
        Self { catalog: usage.catalog.clone(), usage, holds, pulled, memory: Default::default() }
    }

    /// Runs a round at the start, and whenever an owner goes, containerd's images change or space runs low.
    pub(super) async fn run(self: Arc<Self>) {
        let mut repeats_left = REPEATS;
        loop {
            let outcome = self.round(Occasion::Routine).await.unwrap_or_else(|error| {
                tracing::warn!(error = format!("{error:#}"), "culling failed");
                Outcome { is_unfinished: true, ..Outcome::default() }
            });
            sleep(ROUND_PAUSE).await;
            tokio::select! {
                () = self.catalog.owners.changed.notified() => repeats_left = REPEATS,
                () = self.pulled.changed.notified() => repeats_left = REPEATS,
                () = self.usage.space.pressure.notified() => repeats_left = REPEATS,
                () = sleep(REPEAT_PAUSE), if outcome.is_unfinished && repeats_left > 0 => repeats_left -= 1,
                // A fill that ends its pause wakes nobody.
                () = sleep(2 * REFILL_PAUSE), if outcome.is_filling => {}
            }
        }
    }

    /// `lazuli gc`.
    pub(super) async fn collect(self: &Arc<Self>, all: bool) -> Result<Collected> {
        // This may take long, so it comes before the round, which holds up all culling.
        self.holds.layers.sweep().await;
        Ok(self.round(if all { Occasion::GcAll } else { Occasion::Gc }).await?.collected)
    }

    /// Pins an image if all of it is sure to fit, counting on what can be culled. The caller must own it.
    pub(super) async fn pin(self: &Arc<Self>, image: &Arc<Image>) -> Result<()> {
        let memory = self.memory.lock().await;
        self.pin_if_it_fits(&memory, image.clone()).await
    }

    /// Unpins all records of a manifest.
    pub(super) async fn unpin(&self, manifest: Digest) -> Result<()> {
        let _memory = self.memory.lock().await;
        let catalog = self.catalog.clone();
        let unpin = move || {
            let records = catalog.select(|image| image.identity.manifest == manifest);
            records.iter().try_for_each(|image| catalog.update(image, |notes| notes.pinned = false))
        };
        let outcome = blocking(unpin).await;
        self.catalog.owners.changed.notify_one();
        outcome
    }

    async fn round(self: &Arc<Self>, occasion: Occasion) -> Result<Outcome> {
        let mut memory = self.memory.lock().await;
        memory.fills.retain(|_, task| !task.is_finished());
        let mut survey = self.survey(&memory).await?;
        let mut plan = plan::plan(&survey.state, occasion);
        let has_pinned = self.spread_pins(&mut memory, &plan.pin).await;
        let has_stopped = stop_unwanted(&mut memory.fills, &plan.fill).await;
        if has_pinned || has_stopped {
            survey = self.survey(&memory).await?;
            plan = plan::plan(&survey.state, occasion);
        }
        self.start_fills(&mut memory.fills, &plan.fill).await?;
        self.unmount_idle_layers().await;
        let this = self.clone();
        let outcome = blocking(move || this.cull_and_forget(survey, &plan, occasion)).await?;
        Ok(Outcome { is_filling: !memory.fills.is_empty(), ..outcome })
    }

    /// A mounted layer keeps its blob open. But a sweep waits for the disk, and for mounts that are under way, while
    /// readers may be waiting for room. So a round goes on without it after a while.
    async fn unmount_idle_layers(&self) {
        let holds = self.holds.clone();
        let sweep = tokio::spawn(async move { holds.layers.sweep().await });
        if timeout(SWEEP_WAIT, sweep).await.is_err() {
            tracing::debug!("culling goes ahead of an unmount");
        }
    }

    /// The order matters. A pull owns an image before it notes that the image is containerd's, so the records are read
    /// before the owners. A blob is written only while it has an owner, so the blobs are listed after them.
    async fn survey(self: &Arc<Self>, memory: &Memory) -> Result<Survey> {
        let this = self.clone();
        let filling = memory.fills.keys().copied().collect();
        blocking(move || {
            let serial = this.catalog.owners.next_serial();
            let images = this.catalog.for_retention();
            let owners = this.catalog.owners.entries();
            let cached = this.usage.measure()?;
            let state = State {
                now: SystemTime::now(),
                images,
                owners,
                cached,
                listed: this.pulled.records(|_| true).iter().map(|image| image.id).collect(),
                filling,
                is_short_of_space: !this.usage.space.has_room(SLACK),
                allows_background: this.holds.allows_background(),
            };
            Ok(Survey { state, serial })
        })
        .await
    }

    async fn pin_if_it_fits(self: &Arc<Self>, memory: &Memory, image: Arc<Image>) -> Result<()> {
        let Survey { state, .. } = self.survey(memory).await?;
        let usage = self.usage.clone();
        blocking(move || {
            let available = usage.space.headroom(Limit::Cull)? + i128::from(plan::room_for_pin(&state, image.id));
            let mut pinned = usage.catalog.select(Image::is_pinned);
            let reserved = usage.missing_bytes(&pinned);
            pinned.push(image.clone());
            let needed = usage.missing_bytes(&pinned).saturating_sub(reserved);
            if needed > 0 && available < needed.into() {
                bail!(
                    "pinning needs {}, but the cache has room for {}; hint: unpin another image, or give it more space",
                    ByteSize(needed),
                    ByteSize(available.try_into().unwrap_or(0))
                );
            }
            usage.catalog.update(&image, |notes| notes.pinned = true)
        })
        .await?;
        self.catalog.owners.changed.notify_one();
        Ok(())
    }

    /// Tells whether it has pinned any of these records.
    async fn spread_pins(self: &Arc<Self>, memory: &mut Memory, records: &[Hash]) -> bool {
        memory.unpinnable.retain(|id| records.contains(id));
        let mut has_pinned = false;
        for image in records.iter().filter_map(|&id| self.catalog.get(id)) {
            match self.pin_if_it_fits(memory, image.clone()).await {
                Ok(()) => has_pinned = true,
                Err(error) if memory.unpinnable.insert(image.id) => {
                    let error = format!("{error:#}");
                    tracing::warn!(image = image.name(), error, "cannot pin a pulled image's layers");
                }
                Err(_) => {}
            }
        }
        has_pinned
    }

    async fn start_fills(&self, fills: &mut HashMap<Hash, Owned>, wanted: &[Hash]) -> Result<()> {
        let new = wanted.iter().filter(|id| !fills.contains_key(id));
        let mut images: Vec<_> = new.filter_map(|&id| self.catalog.get(id)).collect();
        let usage = self.usage.clone();
        let lacking_pages = blocking(move || {
            images.retain(|image| usage.cached_bytes(image) < image.size());
            Ok(images)
        });
        for image in lacking_pages.await? {
            fills.insert(image.id, Owned::spawn(fill(self.holds.clone(), image)));
        }
        Ok(())
    }

    fn cull_and_forget(&self, mut survey: Survey, plan: &Plan, occasion: Occasion) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        for &blob in &plan.cull {
            self.cull(blob, &mut survey, &mut outcome)?;
        }
        if outcome.collected.blobs > 0 {
            self.usage.measure()?;
        }
        for &blob in &plan.cull_for_room {
            if self.usage.space.headroom(Limit::Run)? >= SLACK.into() {
                break;
            }
            if self.cull(blob, &mut survey, &mut outcome)? {
                self.usage.measure()?;
            }
        }
        // Which records may go depends on which culls have succeeded.
        let plan = plan::plan(&survey.state, occasion);
        if plan.deletes_stray_files || !plan.forget.is_empty() {
            outcome.collected.images = self.catalog.forget(&plan.forget, survey.serial)?;
        }
        Ok(outcome)
    }

    /// Tells whether the blob is gone.
    fn cull(&self, blob: Hash, survey: &mut Survey, outcome: &mut Outcome) -> Result<bool> {
        let images = self.catalog.select(|image| image.has(blob));
        if images.iter().any(|image| image.was_owned_since(survey.serial)) || !self.usage.blobs.cull(blob)? {
            outcome.is_unfinished = true;
            return Ok(false);
        }
        tracing::info!(key = %blob, "culled a blob");
        self.usage.metrics.culls.inc();
        outcome.collected.blobs += 1;
        outcome.collected.freed_bytes += survey.state.cached.remove(&blob).unwrap_or_default();
        for image in images {
            // If this fails, the next start merely goes without its pack.
            self.catalog.update(&image, |notes| notes.loaded_pack = None).ok();
        }
        Ok(true)
    }
}

/// Tells whether it has stopped any.
async fn stop_unwanted(fills: &mut HashMap<Hash, Owned>, wanted: &[Hash]) -> bool {
    let unwanted: Vec<_> = fills.extract_if(|id, _| !wanted.contains(id)).map(|(_, task)| task.stop()).collect();
    !futures_util::future::join_all(unwanted).await.is_empty()
}

/// Fetches the rest of an image whenever the node is quiet.
async fn fill(holds: Arc<Holds>, image: Arc<Image>) {
    let mut failures = 0;
    let hold = loop {
        match holds.acquire(&image, Owner::Job, image.positions()).await {
            Ok(hold) => break hold,
            Err(error) => tracing::error!(error = format!("{error:#}"), "cannot fetch the rest of an image"),
        }
        sleep(FILL_BACKOFF.with_jitter(failures)).await;
        failures += 1;
    };
    futures_util::future::join_all(hold.blobs().into_iter().map(|blob| blob.fill_in_background())).await;
    holds.release([hold]).await;
    sleep(REFILL_PAUSE).await;
}
