//! Claiming a layer as lazy during a pull.
//!
//! containerd reuses a snapshot for every image that states the same chain ID, and checks a diff ID only when it
//! unpacks. So a layer is claimed only if a trusted index, whose maker did read it, gives the same diff IDs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use erofs_blob::Hash;
use lazuli_registry::manifest::Config;
use lazuli_registry::{Digest, Reference, Repository};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout_at};

use super::discover::{self, Candidate, KnownLayers};
use super::store::{Lazy, Snapshot, client_name};
use super::{Snapshotter, ports};
use crate::catalog::Image;
use crate::containerd::proto::Kind;
use crate::containerd::{IMAGE_REF, MANIFEST_DIGEST, SNAPSHOT_REF};
use crate::failure::Failure;
use crate::node::Resolved;
use crate::retention::{Owner, Ownership};
use crate::task::{Owned, blocking};
use crate::timers::TIMERS;

/// How containerd's unpacker starts the names of its snapshots. No pod or container gets such a name.
pub const EXTRACT_PREFIX: &str = "extract-";
/// An image that must run while the daemon is down, as Lazuli's own must, has this label with the value `false`.
const LAZY_LABEL: &str = "io.lazuli.lazy";
pub const OPTED_OUT: &str = "the image has the label io.lazuli.lazy=false";
const RETRY_TIMEOUT: Duration = Duration::from_secs(3);
/// How long the outcome for an image is kept for the Prepares of its other layers.
const PLAN_LIFETIME: Duration = Duration::from_secs(60);
/// A timeout is remembered for longer, since the ordinary pull that follows it is probably slow too.
const TIMEOUT_LIFETIME: Duration = Duration::from_secs(15 * 60);

/// An image whose layers can be claimed, with their chain IDs.
#[derive(Clone)]
struct Plan {
    image: Arc<Image>,
    chain_ids: Vec<Digest>,
    /// Keeps what is cached of the image until its snapshots exist.
    _ownership: Arc<Ownership>,
}

/// One pull of one image: its namespace, its lease, the manifest, and the repository if the client has named it.
type Pull = (String, String, Digest, Option<Repository>);
/// A plan, or why there is none.
type Outcome = OnceCell<Result<Plan, String>>;

#[derive(Default)]
pub struct Claims {
    plans: Mutex<HashMap<Pull, Arc<Outcome>>>,
    /// The tasks that keep freshly pulled images mounted while their packs arrive.
    warming: Mutex<HashMap<Hash, Owned>>,
    known_layers: KnownLayers,
    committing: tokio::sync::Mutex<()>,
}

impl Claims {
    pub async fn stop_warming(&self, image: Hash) {
        let task = self.warming.lock().remove(&image);
        if let Some(task) = task {
            task.stop().await;
        }
    }

    fn planned(&self, namespace: &str, chain_id: Digest) -> Option<Plan> {
        let plans = self.plans.lock();
        let mut own =
            plans.iter().filter(|(pull, _)| pull.0 == namespace).filter_map(|(_, plan)| plan.get()?.as_ref().ok());
        own.find(|plan| plan.chain_ids.contains(&chain_id)).cloned()
    }
}

/// The chain ID that a Prepare is for, if it comes from a pull. The label alone proves nothing: the CRI copies it
/// from a pod's annotations.
pub fn pulled_layer(snapshot: &Snapshot) -> Option<Digest> {
    extracted_layer(snapshot).filter(|chain_id| snapshot.labels.get(SNAPSHOT_REF) == Some(&chain_id.to_string()))
}

/// The chain ID that a snapshot is to become, if a layer is being unpacked into it. The layer may be downloaded already.
pub fn extracted_layer(snapshot: &Snapshot) -> Option<Digest> {
    let (_, stated) = snapshot.client_name().strip_prefix(EXTRACT_PREFIX)?.split_once(' ')?;
    stated.parse().ok().filter(|_| snapshot.kind == Kind::Active)
}

pub fn has_opted_out(config: &Config) -> bool {
    config.label(LAZY_LABEL) == Some("false")
}

impl Snapshotter {
    /// Commits a lazy snapshot in place of `asked`, or says why not.
    pub(super) async fn claim(self: &Arc<Self>, asked: &Snapshot, chain_id: Digest) -> Result<()> {
        let plan = match self.claims.planned(&asked.namespace, chain_id) {
            Some(plan) => plan,
            None => self.plan(asked, chain_id).await?,
        };
        let position = plan.chain_ids.iter().position(|&id| id == chain_id).context("the image lacks this layer")?;
        let below = position.checked_sub(1).map(|below| plan.chain_ids[below].to_string()).unwrap_or_default();
        ensure!(client_name(&asked.parent) == below, "the layer is not being unpacked onto the layers below it");
        ensure!(
            !self.proofs.refutes(chain_id, &plan.image.identity.layers[position]),
            "its index was found not to match the layer; hint: `lazuli index --force` makes it anew"
        );
        if position + 1 == plan.chain_ids.len() {
            let is_done = |other: &Plan| other.image.id == plan.image.id;
            self.claims
                .plans
                .lock()
                .retain(|_, other| !other.get().is_some_and(|other| other.as_ref().is_ok_and(is_done)));
        }

        let _alone = self.claims.committing.lock().await;
        let is_same = |other: &Arc<Snapshot>| {
            other.lazy.is_some()
                && (&other.namespace, &other.parent) == (&asked.namespace, &asked.parent)
                && other.client_name() == chain_id.to_string()
        };
        if self.store.all().iter().any(is_same) {
            return Ok(());
        }
        let metadata_key = plan.image.identity.layers[position].metadata_key;
        let snapshot = Snapshot {
            name: format!("{}/lazy-{:016x}/{chain_id}", asked.namespace, fastrand::u64(..)),
            kind: Kind::Committed,
            lazy: Some(Lazy {
                image: plan.image.id,
                position,
                metadata_key,
                proved: false,
                record: Some(plan.image.clone()),
            }),
            ..asked.clone()
        };
        let store = self.store.clone();
        blocking(move || store.create(snapshot, (0, 0)).map(drop)).await
    }

    async fn plan(self: &Arc<Self>, asked: &Snapshot, chain_id: Digest) -> Result<Plan> {
        let (deadline, containerd) =
            (Instant::now() + TIMERS.index_wait, self.containerd.in_namespace(&asked.namespace));
        let mut candidates =
            timeout_at(deadline, discover::candidates(&containerd, chain_id, &self.claims.known_layers))
                .await
                .context("containerd did not answer in time")??;
        let hint = asked.labels.get(IMAGE_REF).and_then(|name| name.parse::<Reference>().ok());
        let hint = hint.filter(|_| !candidates.iter().any(Candidate::forges_labels));
        // Other pulls under way may have this layer too. The hint says which is ours, and nothing about theirs.
        let is_named = |candidate: &Candidate, hint: &Reference| {
            candidate.sources.iter().any(|source| source.is(&hint.repository))
        };
        let mut hint = hint.filter(|hint| candidates.iter().any(|candidate| is_named(candidate, hint)));
        if let Some(hint) = &mut hint {
            candidates.retain(|candidate| is_named(candidate, hint));
            let manifest = asked.labels.get(MANIFEST_DIGEST).and_then(|digest| digest.parse().ok());
            if candidates.iter().any(|candidate| Some(candidate.image.digest()) == manifest) {
                candidates.retain(|candidate| Some(candidate.image.digest()) == manifest);
            }
            // Which of several images the tag is for cannot be told.
            hint.tag.take_if(|_| candidates.iter().any(|other| other.image.digest() != candidates[0].image.digest()));
        }
        let mut reason = "containerd holds no manifest with this layer".to_owned();
        for candidate in &candidates {
            let pull = (
                asked.namespace.clone(),
                candidate.lease.clone(),
                candidate.image.digest(),
                hint.as_ref().map(|hint| hint.repository.clone()),
            );
            let cell = self.claims.plans.lock().entry(pull.clone()).or_default().clone();
            let outcome = cell.get_or_init(async || {
                let (outcome, lifetime) = match timeout_at(deadline, self.plan_for(candidate, hint.as_ref())).await {
                    Ok(outcome) => (outcome.map_err(|error| Failure::of(&error).for_client()), PLAN_LIFETIME),
                    Err(_) => (Err("the index did not arrive in time".into()), TIMEOUT_LIFETIME),
                };
                let this = self.clone();
                tokio::spawn(async move {
                    tokio::time::sleep(lifetime).await;
                    this.claims.plans.lock().remove(&pull);
                });
                outcome
            });
            match outcome.await {
                Ok(plan) => return Ok(plan.clone()),
                Err(why) => reason.clone_from(why),
            }
        }
        bail!(reason)
    }

    async fn plan_for(self: &Arc<Self>, candidate: &Candidate, hint: Option<&Reference>) -> Result<Plan> {
        ensure!(!has_opted_out(&candidate.config), "{OPTED_OUT}");
        let Resolved { image, pack, checked, ownership, .. } = self.resolve(candidate, hint).await?;
        let diff_ids = image.identity.layers.iter().map(|layer| &layer.diff_id);
        ensure!(diff_ids.eq(candidate.config.diff_ids()), "the index and the image's config disagree on the diff IDs");

        let (holds, warmed) = (self.holds.clone(), image.clone());
        if image.notes.lock().pack.is_some() {
            let warming = Owned::spawn(async move {
                let warm_up = async {
                    let mut hold = holds.acquire(&warmed, Owner::Job, warmed.positions()).await?;
                    holds.warm_up(&mut hold, pack).await?;
                    drop(checked);
                    hold.warmed().await;
                    holds.release([hold]).await;
                    anyhow::Ok(())
                };
                if let Err(error) = warm_up.await {
                    tracing::warn!(error = format!("{error:#}"), "the pack is left until a container starts");
                }
            });
            self.claims.warming.lock().insert(image.id, warming);
        }
        let (catalog, synced) = (self.catalog.clone(), image.clone());
        blocking(move || catalog.sync(&synced)).await?;
        Ok(Plan { image, chain_ids: candidate.config.chain_ids(), _ownership: ownership.into() })
    }

    async fn resolve(&self, candidate: &Candidate, hint: Option<&Reference>) -> Result<Resolved> {
        let digest = candidate.image.digest();
        let (mut references, mut first_failure, mut unknown_port) = (Vec::new(), None, None);
        match hint {
            Some(hint) if hint.tag.is_some() => references.push(hint.clone()),
            Some(hint) => references.push(hint.repository.at(digest)),
            None => references
                .extend(ports::named_by_clients(&candidate.sources).await.iter().map(|named| named.at(digest))),
        }
        let is_named = !references.is_empty();
        for source in candidate.sources.iter().filter(|_| !is_named) {
            match ports::repository(&self.config, source).await {
                Ok(repository) => references.push(repository.at(digest)),
                Err(error) => unknown_port = Some(error),
            }
        }
        for reference in references {
            let retry_timeout = if first_failure.is_none() { RETRY_TIMEOUT } else { Duration::ZERO };
            match self.resolver.by_manifest(&reference, &candidate.image, retry_timeout).await {
                Ok(resolved) => return Ok(resolved),
                Err(error) => drop(first_failure.get_or_insert(error)),
            }
        }
        Err(first_failure
            .or(unknown_port)
            .unwrap_or_else(|| anyhow!("containerd does not say which registry the image came from")))
    }
}
