//! Listing containerd's images whenever they change, and keeping a record of the blobs that each runs on.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use erofs_blob::Hash;
use futures_util::{TryStreamExt, stream};
use lazuli_registry::Digest;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tonic::Streaming;

use super::listed::{self, Contents, Listed};
use crate::catalog::{Catalog, Identity, Image, Layer, LayerSet, Location, Notes};
use crate::config::KUBERNETES_NAMESPACE;
use crate::containerd::Containerd;
use crate::containerd::proto::Subscribe;
use crate::node::{Pulled, PulledImages};
use crate::retention::{Owner, Ownership};
use crate::secrets::Secrets;
use crate::snapshotter::claim::has_opted_out;
use crate::snapshotter::proofs::Proofs;
use crate::snapshotter::store::{Snapshot, Store};
use crate::task::blocking;

/// containerd does not confirm a subscription. The images are listed again after this long, by when it is in force.
const SUBSCRIPTION_DELAY: Duration = Duration::from_secs(1);
const RECONNECT_PAUSE: Duration = Duration::from_secs(2);
/// A pull stores several blobs in a row, and a start may follow. The images are listed once none has come for this long.
const CONTENT_LULL: Duration = Duration::from_secs(1);
const NOT_ASKED: &str = "the client downloaded the layers before unpacking them; use `lazuli pull`";
/// The kubelet always asks, so such an image was not pulled onto Lazuli.
const FROM_BEFORE: &str = "it was on the node before Lazuli, or was imported";
const LOCAL: &str = "it is local: it was built, committed or imported on this machine";

/// Where each diff ID was pulled from, apart from the pull that made its snapshot.
type Copies = BTreeMap<Digest, Vec<Location>>;

/// What one refresh leaves to the next.
#[derive(Default)]
struct Memory {
    contents: Contents,
    began: Option<Instant>,
}

pub struct Tracker {
    containerd: Containerd,
    store: Arc<Store>,
    catalog: Arc<Catalog>,
    secrets: Arc<Secrets>,
    pulled: Arc<PulledImages>,
    proofs: Arc<Proofs>,
    /// Wakes the one task that completes images.
    pub(in crate::snapshotter) refreshed: Notify,
    /// Held during a refresh.
    memory: tokio::sync::Mutex<Memory>,
    /// Each namespace's images, as containerd last listed them.
    listings: Mutex<BTreeMap<String, Vec<Arc<Listed>>>>,
    /// The records that the listed images run on, each with its ownership.
    records: Mutex<HashMap<Hash, (Arc<Image>, Ownership)>>,
    snapshot_added: Notify,
    changed: Notify,
    /// Whether the last refresh failed, and has said so.
    is_failing: AtomicBool,
}

impl Tracker {
    pub(in crate::snapshotter) fn new(
        containerd: Containerd,
        store: Arc<Store>,
        catalog: Arc<Catalog>,
        secrets: Arc<Secrets>,
        pulled: Arc<PulledImages>,
        proofs: Arc<Proofs>,
    ) -> Self {
        Self {
            containerd,
            store,
            catalog,
            secrets,
            pulled,
            proofs,
            refreshed: Notify::new(),
            memory: Default::default(),
            listings: Mutex::default(),
            records: Mutex::default(),
            snapshot_added: Notify::new(),
            changed: Notify::new(),
            is_failing: false.into(),
        }
    }

    pub fn note_snapshot(&self) {
        self.snapshot_added.notify_one();
    }

    /// Some clients create an image first and unpack it afterwards, of which containerd sends no image event.
    pub fn note_commit(&self) {
        self.note_snapshot();
        self.changed.notify_one();
    }

    /// A layer's snapshot can be removed while its image stays, of which containerd sends no image event either.
    pub fn note_removed_layer(&self) {
        self.changed.notify_one();
    }

    /// The manifests and configs that need not be read again.
    pub(in crate::snapshotter) async fn known_contents(&self) -> Contents {
        self.memory.lock().await.contents.clone()
    }

    /// An image as containerd last listed it.
    pub(in crate::snapshotter) fn listed(&self, namespace: &str, manifest: Digest) -> Option<Arc<Listed>> {
        self.listings.lock().get(namespace)?.iter().find(|listed| listed.image().digest() == manifest).cloned()
    }

    /// The namespaces that have images or snapshots here.
    pub(in crate::snapshotter) fn namespaces(&self) -> BTreeSet<String> {
        let with_images = BTreeSet::from_iter(self.pulled.all().into_iter().map(|image| image.namespace));
        if with_images.is_empty() { self.store.namespaces() } else { with_images }
    }

    /// Refreshes whenever containerd's images change. A daemon without snapshots does not look for containerd.
    pub async fn follow(self: Arc<Self>) {
        loop {
            while self.store.all().is_empty() {
                self.snapshot_added.notified().await;
            }
            let changed = &self.changed;
            let listen = async {
                let mut events = self.subscribe(r#"topic~="^/images/""#).await?;
                while let Some(()) = events.try_next().await? {
                    changed.notify_one();
                }
                anyhow::Ok(())
            };
            // A client may store an image's layers without touching the image. containerd 1 sends no event of that.
            let listen_for_layers = async {
                let mut events = self.subscribe(r#"topic=="/content/create""#).await?;
                while let Some(()) = events.try_next().await? {
                    while let Ok(Ok(Some(()))) = timeout(CONTENT_LULL, events.try_next()).await {}
                    changed.notify_one();
                }
                anyhow::Ok(())
            };
            let refresh = async {
                self.clone().refresh().await;
                timeout(SUBSCRIPTION_DELAY, changed.notified()).await.ok();
                loop {
                    self.clone().refresh().await;
                    let retry = if self.is_failing.load(Relaxed) { RECONNECT_PAUSE } else { Duration::MAX };
                    timeout(retry, changed.notified()).await.ok();
                }
            };
            tokio::select! {
                outcome = listen => tracing::debug!(?outcome, "containerd's events have ended"),
                outcome = listen_for_layers => tracing::debug!(?outcome, "containerd's events have ended"),
                () = refresh => {}
            }
            sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn subscribe(&self, filter: &str) -> Result<Streaming<()>> {
        let request = Subscribe { filters: vec![filter.into()] };
        Ok(self.containerd.stream("events.v1.Events/Subscribe", stream::iter([request])).await?)
    }

    /// Brings the list of pulled images up to date. If containerd does not answer, what it said last stays.
    pub async fn refresh(self: Arc<Self>) {
        let asked_at = Instant::now();
        let mut memory = self.memory.lock().await;
        // One refresh serves all who were waiting when it began.
        if memory.began.is_some_and(|began| began > asked_at) {
            return;
        }
        let began = Instant::now();
        let failure = self.clone().list_all(&mut memory.contents).await.err();
        memory.began = Some(began);
        let was_failing = self.is_failing.swap(failure.is_some(), Relaxed);
        if let Some(error) = failure.filter(|_| !was_failing) {
            tracing::warn!(error = %error.root_cause(), "cannot list containerd's images; trying again until it answers");
        }
        self.refreshed.notify_one();
    }

    /// A namespace that fails does not keep the others from being listed.
    async fn list_all(self: Arc<Self>, known: &mut Contents) -> Result<()> {
        let namespaces = listed::namespaces(&self.containerd, &self.store).await?;
        self.listings.lock().retain(|namespace, _| namespaces.contains(namespace));
        if !namespaces.is_empty()
            && let Ok(Some(root)) = timeout(listed::ANSWER_TIMEOUT, self.containerd.content_root()).await
        {
            self.catalog.stored.set_root(&root);
        }
        let (mut images, mut outcome) = (Vec::new(), Ok(()));
        for namespace in namespaces {
            match self.clone().list_namespace(namespace.clone(), known).await {
                Ok(described) => images.extend(described),
                Err(error) => {
                    outcome = Err(error);
                    images.extend(self.pulled.all().into_iter().filter(|image| image.namespace == namespace));
                }
            }
        }
        let in_use = BTreeSet::from_iter(images.iter().filter_map(|image| Some(image.record.as_ref()?.id)));
        self.pulled.replace(images);
        self.records.lock().retain(|id, _| in_use.contains(id));
        let listings = self.listings.lock();
        let listed = || listings.values().flatten();
        self.catalog.stored.set_layers(listed().flat_map(|image| {
            image.config().diff_ids().iter().copied().zip(image.layers().into_iter().map(|layer| layer.digest))
        }));
        // After a failure, what was read so far is the next attempt's head start.
        if outcome.is_ok() {
            let targets = BTreeSet::from_iter(listed().flat_map(|image| &image.targets));
            known.retain(|target, _| targets.contains(target));
        }
        outcome
    }

    async fn list_namespace(self: Arc<Self>, namespace: String, known: &mut Contents) -> Result<Vec<Pulled>> {
        let listed = listed::list(&self.containerd, &namespace, &self.store, known).await?;
        let listed = Vec::from_iter(listed.into_iter().map(Arc::new));
        self.listings.lock().insert(namespace.clone(), listed.clone());
        blocking(move || Ok(self.describe(&namespace, &listed))).await
    }

    /// The listed images that are unpacked here. Their layers' locations go into the catalog.
    fn describe(&self, namespace: &str, listed: &[Arc<Listed>]) -> Vec<Pulled> {
        let catalog = &self.catalog;
        let with_secrets = self.secrets.repositories();
        let mut copies = Copies::new();
        let describe_one = |listed: &Arc<Listed>| {
            let (manifest, chain) = (listed.image().digest(), listed.chain(&self.store)?);
            let record = identity(listed, &chain, &mut copies).map(|identity| self.keep(identity)).transpose();
            let record = record.unwrap_or_else(|error| {
                tracing::warn!(error = format!("{error:#}"), "cannot note a pulled image");
                None
            });
            // This includes records from before the pull, as of an image that was prefetched.
            for same in catalog.select(|other| record.is_some() && other.identity.manifest == manifest) {
                self.note(&same, |notes| notes.pulled = true);
            }
            let has_secret = with_secrets.iter().any(|repository| listed.repositories.contains(repository));
            if let Some(record) = record.as_ref().filter(|_| has_secret) {
                self.note(record, |notes| notes.needs_secret = true);
            }
            let top = chain.last()?;
            let not_asked = if namespace == KUBERNETES_NAMESPACE { FROM_BEFORE } else { NOT_ASKED };
            let reason = top.fallback.as_deref().unwrap_or(not_asked);
            let could_be_lazy = top.lazy.is_none() && !has_opted_out(listed.config());
            Some(Pulled {
                namespace: namespace.into(),
                manifest,
                download_bytes: listed.image().download_size(),
                record,
                reason: top.lazy.is_none().then(|| if listed.is_local { LOCAL } else { reason }.into()),
                downloaded_from: listed.repositories.iter().filter(|_| could_be_lazy).cloned().collect(),
                unpacked_by: unpacked_by(&chain),
                unpack_refusal: chain.iter().find_map(|snapshot| snapshot.refusal.clone()),
                completeness: self.proofs.completeness(listed.is_stored, &chain),
                is_stored: listed.is_stored,
                names: listed.names.clone(),
            })
        };
        let described = listed.iter().filter_map(describe_one).collect();
        for (diff_id, locations) in copies {
            if let Err(error) = catalog.add_locations(diff_id, locations) {
                tracing::warn!(error = format!("{error:#}"), "cannot store where a layer was pulled from");
            }
        }
        described
    }

    /// The record with this identity, which from now on stays for as long as some listed image runs on it.
    fn keep(&self, identity: Identity) -> Result<Arc<Image>> {
        // A new owner at every listing would make the collector spare the image whenever somebody runs `ls`.
        if let Some((record, _)) = self.records.lock().get(&identity.id()) {
            return Ok(record.clone());
        }
        let (record, ownership) = self.catalog.add(identity, Owner::Snapshot)?;
        self.records.lock().insert(record.id, (record.clone(), ownership));
        Ok(record)
    }

    /// The next listing tries again if this fails.
    fn note(&self, image: &Image, change: impl FnOnce(&mut Notes)) {
        if let Err(error) = self.catalog.update(image, change) {
            tracing::debug!(error = format!("{error:#}"), "cannot update the record of a pulled image");
        }
    }
}

fn unpacked_by(chain: &[Arc<Snapshot>]) -> Vec<&'static str> {
    let by_lazuli = chain.iter().any(|snapshot| snapshot.unpacked.is_some());
    let by_containerd = chain.iter().any(|snapshot| !snapshot.is_erofs());
    [by_lazuli.then_some("lazuli"), by_containerd.then_some("containerd")].into_iter().flatten().collect()
}

/// The identity of a record of the lazy layers in `chain`, which are the image's snapshots from the bottom up.
fn identity(listed: &Listed, chain: &[Arc<Snapshot>], copies: &mut Copies) -> Option<Identity> {
    let image = listed.image();
    let all_layers = listed.layers();
    let mut layers = Vec::new();
    let mut top_record = None;
    for (snapshot, published) in chain.iter().zip(&all_layers) {
        let Some((record, layer)) = snapshot.lazy.as_ref().and_then(|lazy| lazy.layer()) else { continue };
        let own = listed.repositories.iter().map(|repository| Location {
            repository: repository.clone(),
            digest: published.digest,
            size: published.size,
        });
        let first = layer.location(&record.identity.repository);
        copies.entry(layer.diff_id).or_default().extend(own.filter(|copy| *copy != first));
        layers.push(layer.clone());
        top_record = Some(record);
    }
    let record = top_record?;
    let keys = |layers: &[Layer]| Vec::from_iter(layers.iter().map(|layer| (layer.metadata_key, layer.data_key)));
    if record.identity.manifest == image.digest() && keys(&record.identity.layers) == keys(&layers) {
        return Some(record.identity.clone());
    }
    Some(Identity {
        repository: listed.repositories.first().unwrap_or(&record.identity.repository).clone(),
        index_repository: record.identity.index_repository.clone(),
        manifest: image.digest(),
        layer_set: if layers.len() == all_layers.len() { LayerSet::Snapshots } else { LayerSet::SomeSnapshots },
        layers,
    })
}
