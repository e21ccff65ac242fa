//! Completing an image: giving it the layers in containerd's content store that an ordinary pull would have left.
//!
//! Each layer is downloaded once, by the digest in the stored manifest. The same bytes go three ways: into the content
//! store, into the cache, and through a fresh scan that *proves* the layer's index true or false.
//!
//! | Module | Job |
//! |---|---|
//! | `background` | which images are completed unasked, and trying again |
//! | `layer` | one layer's download, into containerd and the proof |
//! | `prove` | compares the scan with the index, and fills the blob |
//! | `clients` | sharing a layer with a client of containerd that downloads it too |

mod background;
mod clients;
mod layer;
mod prove;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use erofs_blob::Hash;
use futures_util::{FutureExt, StreamExt, stream};
use lazuli_registry::manifest::Descriptor;
use lazuli_registry::{Digest, Reference, text};
use tokio::sync::mpsc;

use self::layer::{Counts, Transfer};
use self::prove::{Claim, Verdict};
use super::images::Tracker;
use super::images::listed::{self, Listed};
use super::proofs::Proofs;
use super::store::{Snapshot, Store};
use crate::api::{CompleteRequest, Completed, CompletedImage, Progress};
use crate::catalog::{Catalog, Location};
use crate::containerd::{CONTENT_REF_PREFIX, Containerd, DEFAULT_NAMESPACE};
use crate::failure::Failure;
use crate::fill::LayerDownloads;
use crate::node::{Hold, Holds};
use crate::retention::Owner;
use crate::space::Space;
use crate::task::{Participant, Turns, blocking};
use crate::unique::without_repeats;

/// With two, one layer's download covers the other's last writes. A proof holds its layer's whole tree in memory.
const PARALLEL_LAYERS: usize = 2;
/// That of about 100,000 files.
const LARGE_METADATA: u64 = 8 << 20;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

pub struct Completer {
    pub(super) containerd: Containerd,
    pub(super) store: Arc<Store>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) holds: Arc<Holds>,
    pub(super) proofs: Arc<Proofs>,
    pub(super) tracker: Arc<Tracker>,
    pub(super) downloads: LayerDownloads,
    pub(super) space: Arc<Space>,
    /// Held while a layer is completed. Namespaces share the content store's files, so the next needs no download.
    pub(super) turns: Turns<Digest>,
    /// Bounds the memory of all images that are completed at once.
    pub(super) slots: tokio::sync::Semaphore,
    /// Held while a layer with very many files is proved, so that their trees are in memory one at a time.
    pub(super) large_proof: tokio::sync::Mutex<()>,
}

/// The layers that the whole node completes at a time.
pub(super) const SLOTS: usize = 2 * PARALLEL_LAYERS;

struct Job<'a> {
    containerd: &'a Containerd,
    image: &'a Listed,
    counts: &'a Counts,
    is_background: bool,
}

/// A lazy snapshot that waits for its real layer, with that layer mounted so that its blob can be written.
struct Unsettled {
    snapshot: Arc<Snapshot>,
    hold: Hold,
    position: usize,
    _expected: Vec<Participant>,
}

impl Completer {
    /// `lazuli complete`. It stops when nobody listens any more.
    pub async fn complete(&self, request: CompleteRequest, progress: mpsc::Sender<Progress>) -> Result<Completed> {
        self.tracker.clone().refresh().await;
        let in_use = Vec::from_iter(self.tracker.namespaces());
        let namespace = match (&request.namespace, in_use.as_slice()) {
            (Some(namespace), _) | (None, [namespace]) => namespace,
            (None, _) => DEFAULT_NAMESPACE,
        };
        let containerd =
            request.address.as_deref().map_or_else(|| self.containerd.clone(), Containerd::new).in_namespace(namespace);
        let listed = listed::list(&containerd, namespace, &self.store, &mut self.tracker.known_contents().await).await;
        let listed = listed.map_err(|error| {
            anyhow!(
                "cannot list containerd's images: {}; hint: start containerd, or check --address",
                error.root_cause()
            )
        })?;
        let images = self.choose(&request, namespace, &listed)?;
        let counts: Vec<_> = images.iter().map(|_| Counts::default()).collect();
        let total_bytes = images.iter().map(|image| image.image().download_size()).fold(0, u64::saturating_add);

        let complete_all = async {
            let mut completed = Vec::new();
            for (image, counts) in images.iter().zip(&counts) {
                let job = Job { containerd: &containerd, image, counts, is_background: false };
                let chain = self.complete_image(&job).await;
                let error =
                    chain.and_then(|chain| self.proofs.check(&chain).map_err(|status| anyhow!("{}", status.message())));
                completed.push(CompletedImage {
                    reference: image.name(),
                    digest: image.image().digest(),
                    downloaded_bytes: counts.downloaded.load(Relaxed),
                    error: error.err().map(|error| Failure::of(&error).for_client()),
                });
            }
            Completed { namespace: namespace.into(), images: completed }
        };
        let report = async {
            while !progress.is_closed() {
                let cached_bytes = counts.iter().map(|counts| counts.done.load(Relaxed)).fold(0, u64::saturating_add);
                progress.try_send(Progress { cached_bytes, total_bytes }).ok();
                tokio::time::sleep(PROGRESS_INTERVAL).await;
            }
        };
        let outcome = tokio::select! {
            completed = complete_all => Ok(completed),
            () = report => Err(anyhow!("cancelled")),
        };
        self.holds.release([]).await;
        self.tracker.clone().refresh().await;
        outcome
    }

    fn choose<'a>(&self, request: &CompleteRequest, namespace: &str, listed: &'a [Listed]) -> Result<Vec<&'a Listed>> {
        let is_ours = |image: &&Listed| image.chain(&self.store).is_some();
        if request.all {
            return Ok(listed.iter().filter(is_ours).collect());
        }
        let find = |name: &String| {
            let digest = name.parse::<Reference>().ok().and_then(|reference| reference.digest);
            let is_named =
                |image: &&Listed| image.names.contains(name) || digest.is_some_and(|own| image.targets.contains(&own));
            // A name can stand for several platforms, of which some have only their manifests here.
            let mut found = Vec::from_iter(listed.iter().filter(is_named).filter(is_ours));
            if found.is_empty() {
                found.extend(listed.iter().filter(is_named).min_by_key(|image| !image.is_first_choice));
            }
            if !found.is_empty() {
                return Ok(found);
            }
            let others = Vec::from_iter(self.tracker.namespaces().into_iter().filter(|other| other != namespace));
            let hint = match others.is_empty() {
                true => "pull it first, or check --namespace".into(),
                false => format!("--namespace can name another: {}", others.join(", ")),
            };
            bail!("containerd has no image {} in the namespace {}; hint: {}", text::escape(name), namespace, hint)
        };
        let found = request.references.iter().map(find).collect::<Result<Vec<_>>>()?;
        Ok(without_repeats(found.into_iter().flatten().map(|image| (image.image().digest(), image))))
    }

    /// Returns the image's snapshots. A false index is noted, and no failure: the layers are stored all the same.
    async fn complete_image(&self, job: &Job<'_>) -> Result<Vec<Arc<Snapshot>>> {
        let (manifest, diff_ids) = (job.image.image(), job.image.config().diff_ids());
        // A client that discards unpacked layers has left these out, and containerd would collect what we store.
        let keeps = manifest.manifest.layers.iter().enumerate();
        let keeps = keeps.map(|(number, layer)| (format!("{CONTENT_REF_PREFIX}l.{number}"), layer.digest.into()));
        job.containerd.label(manifest.digest(), keeps.collect()).await?;

        let chain = job.image.chain(&self.store).unwrap_or_default();
        let mut work = Vec::new();
        for (position, (layer, &diff_id)) in job.image.layers().into_iter().zip(diff_ids).enumerate() {
            let unsettled = match chain.get(position) {
                Some(snapshot) => self.hold_if_unsettled(snapshot).await?,
                None => None,
            };
            work.push(self.complete_layer(job, layer, diff_id, unsettled).boxed());
        }
        let outcomes: Vec<_> = stream::iter(work).buffer_unordered(PARALLEL_LAYERS).collect().await;
        outcomes.into_iter().collect::<Result<()>>().map(|()| chain)
    }

    async fn is_settled(&self, snapshot: &Snapshot) -> Result<bool> {
        let (proofs, snapshot) = (self.proofs.clone(), self.store.get(&snapshot.name)?);
        blocking(move || Ok(proofs.is_settled(&snapshot))).await
    }

    async fn hold_if_unsettled(&self, snapshot: &Arc<Snapshot>) -> Result<Option<Unsettled>> {
        let Some(lazy) = &snapshot.lazy else { return Ok(None) };
        if self.is_settled(snapshot).await? {
            return Ok(None);
        }
        let (owner, _) =
            lazy.layer().context("the record of a lazy layer is gone; hint: remove the image and pull it again")?;
        let hold = self.holds.acquire(owner, Owner::Job, [lazy.position]).await?;
        let expected = hold.blobs().iter().map(|blob| blob.expect_layer()).collect();
        Ok(Some(Unsettled { snapshot: snapshot.clone(), hold, position: lazy.position, _expected: expected }))
    }

    async fn complete_layer(
        &self,
        job: &Job<'_>,
        layer: &Descriptor,
        diff_id: Digest,
        mut unsettled: Option<Unsettled>,
    ) -> Result<()> {
        let work = async {
            let _turn = self.turns.of(layer.digest).lock_owned().await;
            // Another image with this layer may have had its turn first.
            if let Some(Unsettled { snapshot, .. }) = &unsettled
                && self.is_settled(snapshot).await?
            {
                unsettled = None;
            }
            let claim = unsettled.as_ref().map(|unsettled| Claim {
                owner: unsettled.hold.image.clone(),
                position: unsettled.position,
                real: erofs_blob::Layer { digest: Hash(layer.digest.0), size: layer.size, diff_id: Hash(diff_id.0) },
                blob: unsettled.hold.blobs().pop(),
            });
            if let Some(blob) = claim.as_ref().and_then(|claim| claim.blob.as_ref()) {
                blob.recheck(0..blob.pages).await?;
                let missing = blob.missing(&std::iter::once(0..blob.pages).collect());
                self.make_sure_of_room(job, missing.saturating_add(layer.size))?;
            }
            let is_large = claim.as_ref().is_some_and(|claim| {
                let mut layers = claim.owner.identity.layers.iter().take(claim.position + 1);
                layers.any(|layer| self.catalog.metadata_size(layer) > LARGE_METADATA)
            });
            let _alone = if is_large { Some(self.large_proof.lock().await) } else { None };
            let transfer = Transfer {
                containerd: job.containerd,
                catalog: &self.catalog,
                downloads: &self.downloads,
                slots: &self.slots,
                counts: job.counts,
                is_background: job.is_background,
                layer,
                diff_id,
                locations: self.locations(job.image, layer, diff_id),
            };
            let verdict = transfer.run(claim.as_ref()).await?;
            let (Some(verdict), Some(claim), Some(unsettled)) = (verdict, claim, unsettled) else { return Ok(()) };
            let (proofs, snapshot) = (self.proofs.clone(), unsettled.snapshot.clone());
            if let Verdict::False(reason) = verdict {
                return blocking(move || proofs.note_refuted(&snapshot, &reason)).await;
            }
            transfer.label_diff_id().await?;
            if let Some(blob) = &claim.blob {
                blob.sync().await?;
            }
            blocking(move || proofs.note_proved(&snapshot)).await
        };
        let outcome: Result<()> = work.await;
        let plain = |error: anyhow::Error| {
            error
                .downcast()
                .map_or_else(|error| error, |status: tonic::Status| anyhow!("containerd: {}", status.message()))
        };
        outcome.map_err(plain).with_context(|| format!("layer {}", layer.digest))
    }

    /// Work that nobody asked for must not take the room that readers need.
    fn make_sure_of_room(&self, job: &Job<'_>, bytes: u64) -> Result<()> {
        let has_room = !job.is_background || self.space.has_room(bytes);
        if !has_room {
            self.space.pressure.notify_one();
        }
        ensure!(has_room, "the cache has no room for it");
        Ok(())
    }

    /// The image's own repositories, then those of other images with this very blob, such as a local image's base.
    fn locations(&self, image: &Listed, layer: &Descriptor, diff_id: Digest) -> Vec<Location> {
        let copies = self.catalog.locations(diff_id).into_iter().filter(|copy| copy.digest == layer.digest);
        let repositories = image.repositories.iter().cloned().chain(copies.map(|copy| copy.repository));
        let at = |repository| Location { repository, digest: layer.digest, size: layer.size };
        without_repeats(repositories.map(|repository| (repository.clone(), at(repository))))
    }
}
