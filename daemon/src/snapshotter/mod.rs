//! A containerd proxy snapshotter: overlayfs over layers that are lazy where they can be, and ordinary elsewhere.
//!
//! containerd keeps each layer as a *committed* snapshot, and each container's writable files as an *active* one on top. To
//! unpack a layer it calls Prepare. If the snapshotter answers "already exists", containerd skips the download. Giving that
//! answer is to *claim* the layer, and its snapshot is then *lazy*: a link to the layer's EROFS mount.
//!
//! | Module | Job |
//! |---|---|
//! | `grpc`, `filter`, `commands` | containerd's calls, and the control API's routes that concern containerd |
//! | `claim` | decides at each Prepare of a pull whether the layer can be lazy |
//! | `discover`, `ports` | which image is being pulled, and from where. A Prepare does not say |
//! | `store` | the snapshots' records and directories. Each lazy snapshot is an owner of its layer |
//! | `unpack` | unpacks a layer that is not lazy, in containerd's stead |
//! | `overlay` | the mounts that containerd is told to make for a container |
//! | `images` | follows containerd's list of images |
//! | `complete`, `proofs` | downloads the real layers later, and remembers whether each matched its index |
//! | `cri` | takes pull secrets from the kubelet's calls |
//!
//! For a container's snapshot, [`Snapshotter`] takes holds on the lazy layers below it, until that snapshot is removed.
//! After a reboot it takes them when containerd next asks for the mounts.

mod claim;
mod commands;
mod complete;
mod cri;
mod discover;
mod filter;
mod grpc;
mod images;
mod overlay;
mod ports;
mod proofs;
mod store;
mod unpack;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tonic::Status;

use self::claim::Claims;
pub use self::commands::control_routes;
use self::complete::Completer;
pub use self::grpc::routes;
pub use self::images::Tracker;
use self::images::started;
use self::overlay::IdMaps;
use self::proofs::Proofs;
use self::store::{Snapshot, Store};
pub use self::unpack::Unpacking;
use self::unpack::{Differ, Durability, UnpackedMounts};
use crate::catalog::Catalog;
use crate::config::Config;
use crate::containerd::proto::{CommitSnapshot, Kind, Mount, PrepareSnapshot};
use crate::containerd::{Containerd, IMAGE_REF};
use crate::failure::Failure;
use crate::fill::{Blobs, LayerDownloads, Reuse};
use crate::metrics::Metrics;
use crate::node::{Hold, Holds, Resolver};
use crate::notices::{NoticeKind, Subject};
use crate::retention::Owner;
use crate::root::Root;
use crate::secrets::Secrets;
use crate::space::Space;
use crate::task::blocking;

/// A container decides how long its files take to measure, and each measurement takes a thread that reads need too.
const PARALLEL_MEASUREMENTS: usize = 8;

/// One snapshot's holds. Getting them may need a registry, so each snapshot has a lock of its own.
type Held = tokio::sync::Mutex<Option<Vec<Hold>>>;

pub struct Snapshotter {
    config: Arc<Config>,
    catalog: Arc<Catalog>,
    secrets: Arc<Secrets>,
    resolver: Arc<Resolver>,
    holds: Arc<Holds>,
    metrics: Arc<Metrics>,
    containerd: Containerd,
    store: Arc<Store>,
    pub tracker: Arc<Tracker>,
    proofs: Arc<Proofs>,
    completer: Arc<Completer>,
    claims: Claims,
    differ: Arc<Differ>,
    unpacked: Arc<UnpackedMounts>,
    reuse: Arc<Reuse>,
    /// For each snapshot that may be mounted, the lazy layers under it. containerd does not tell of mounts.
    held: Mutex<HashMap<u64, Arc<Held>>>,
    trash: Notify,
    measuring: Semaphore,
}

/// What becomes of the layers that are downloaded whole: to complete an image, or for want of an index.
pub struct Filling {
    pub blobs: Arc<Blobs>,
    pub space: Arc<Space>,
    pub downloads: LayerDownloads,
    pub unpacking: Unpacking,
}

impl Snapshotter {
    pub async fn start(
        root: Root,
        config: Arc<Config>,
        catalog: Arc<Catalog>,
        secrets: Arc<Secrets>,
        resolver: Arc<Resolver>,
        holds: Arc<Holds>,
        Filling { blobs, space, downloads, unpacking }: Filling,
    ) -> Result<Arc<Self>> {
        let containerd = Containerd::new(config.containerd_address());
        let metrics = downloads.metrics.clone();
        let store = Arc::new(Store::load(root.clone(), catalog.clone())?);
        let unpacked = Arc::new(UnpackedMounts::new(root.clone(), store.clone(), unpacking.needs_loop_devices));
        let durability = Arc::new(Durability::new(root.clone(), store.clone(), unpacked.clone()));
        let differ = Arc::new(Differ {
            is_enabled: unpacking.is_enabled,
            root: root.clone(),
            containerd: containerd.clone(),
            store: store.clone(),
            mounts: unpacked.clone(),
            durability,
            metrics: metrics.clone(),
            pulls: Default::default(),
            known_layers: Default::default(),
            applying: Default::default(),
            handed_back: Default::default(),
        });
        let reuse = blobs.reuse.clone();
        let proofs = Arc::new(Proofs::load(&root, store.clone(), blobs, metrics.index_mismatches.clone()));
        let pulled = resolver.pulled.clone();
        let tracker = Tracker::new(
            containerd.clone(),
            store.clone(),
            catalog.clone(),
            secrets.clone(),
            pulled.clone(),
            proofs.clone(),
        );
        let tracker = Arc::new(tracker);
        let completer = Arc::new(Completer {
            containerd: containerd.clone(),
            store: store.clone(),
            catalog: catalog.clone(),
            holds: holds.clone(),
            proofs: proofs.clone(),
            tracker: tracker.clone(),
            downloads,
            space,
            turns: Default::default(),
            slots: Semaphore::new(complete::SLOTS),
            large_proof: Default::default(),
        });
        if holds.allows_background() {
            tokio::spawn(completer.clone().run_in_background(config.clone(), pulled));
        }
        let this = Arc::new(Self {
            tracker,
            proofs,
            completer,
            containerd,
            store,
            claims: Claims::default(),
            differ,
            unpacked,
            reuse,
            held: Default::default(),
            trash: Notify::new(),
            measuring: Semaphore::new(PARALLEL_MEASUREMENTS),
            config,
            catalog,
            secrets,
            resolver,
            holds,
            metrics,
        });
        // Records of release 0.1.0 do not say that their images were pulled.
        for snapshot in this.store.all() {
            let owner = snapshot.lazy.as_ref().and_then(|lazy| lazy.layer());
            owner.map(|(image, _)| this.catalog.update(image, |notes| notes.pulled = true));
        }
        // After a restart, running containers keep their layers. After a reboot, layers wait for their first use.
        let mounted = this.holds.layers.keys().await;
        for snapshot in this.store.all().into_iter().filter(|snapshot| snapshot.kind != Kind::Committed) {
            let parents = this.store.chain(&snapshot.parent).unwrap_or_default();
            let mut lazy = parents.iter().filter_map(|parent| parent.lazy.as_ref());
            if lazy.any(|lazy| mounted.contains(&lazy.metadata_key))
                && let Err(error) = this.mounts(&snapshot).await
            {
                tracing::error!(snapshot = snapshot.name, error = format!("{error:#}"), "cannot take a snapshot over");
            }
        }
        tokio::spawn(this.tracker.clone().follow());
        tokio::spawn(this.clone().keep_trash_empty());
        let differ = this.differ.clone();
        tokio::spawn(async move {
            // A layer that is still mounted is known to be right, so the sweep comes second.
            differ.durability.clone().recover_all().await;
            differ.mounts.clone().sweep_regularly().await;
        });
        Ok(this)
    }

    /// Whether a pull waits for a layer to be unpacked. containerd would not ask again if that call were cut off.
    pub fn is_unpacking(&self) -> bool {
        !self.differ.applying.is_empty()
    }

    /// Unmounts the unpacked layers that no container has. The others need no daemon, and stay.
    pub async fn stop(&self) {
        self.unpacked.sweep(Duration::ZERO).await;
    }

    /// Acts at the start, and after each removal.
    async fn keep_trash_empty(self: Arc<Self>) {
        loop {
            overlay::unbind(self.store.discarded().unwrap_or_default()).await;
            let store = self.store.clone();
            blocking(move || store.empty_trash()).await.unwrap_or_else(|error| tracing::warn!("{error:#}"));
            self.trash.notified().await;
        }
    }

    pub fn has_snapshots(&self) -> bool {
        !self.store.all().is_empty()
    }

    /// Prepare and View. To say that a layer is lazy, it commits the snapshot and fails with "already exists".
    async fn prepare(self: &Arc<Self>, namespace: String, request: PrepareSnapshot, kind: Kind) -> Result<Vec<Mount>> {
        let mut snapshot = Snapshot::new(namespace, request.key, request.parent, kind, request.labels);
        self.proofs.check(&self.store.chain(&snapshot.parent).unwrap_or_default())?;
        let traffic = &self.completer.downloads.traffic;
        if snapshot.client_name().starts_with(claim::EXTRACT_PREFIX) {
            traffic.expect_index();
        } else if kind == Kind::Active {
            traffic.expect_start();
        }
        if let Some(chain_id) = claim::pulled_layer(&snapshot) {
            match self.claim(&snapshot, chain_id).await {
                Ok(()) => {
                    self.tracker.note_snapshot();
                    return Err(Status::already_exists(format!("the layer {chain_id} is loaded on demand")).into());
                }
                Err(reason) => {
                    let reason = Failure::of(&reason).one_line();
                    tracing::info!(%chain_id, reason, "leaving a layer to an ordinary pull");
                    self.metrics.fallbacks.inc();
                    if let Some(name) = snapshot.labels.get(IMAGE_REF).filter(|_| reason != claim::OPTED_OUT) {
                        self.metrics.notices.add(NoticeKind::FullDownload, Subject::Image(name.clone()), &reason);
                    }
                    snapshot.fallback = Some(reason);
                }
            }
        }
        let parents = self.store.chain(&snapshot.parent)?;
        let owner = match IdMaps::of(&snapshot)? {
            Some(maps) => maps.root,
            None => parents.first().map_or(Ok((0, 0)), |parent| overlay::owner(&self.store, parent))?,
        };
        let store = self.store.clone();
        let snapshot = blocking(move || store.create(snapshot, owner)).await?;
        let mounts = self.mounts(&snapshot).await;
        if mounts.is_err() {
            self.remove(snapshot.name.clone()).await.ok();
        } else {
            self.differ.expect(&snapshot);
        }
        mounts
    }

    async fn mounts(&self, snapshot: &Snapshot) -> Result<Vec<Mount>> {
        if snapshot.kind == Kind::Committed {
            return Err(Status::failed_precondition(format!("snapshot {} is committed", snapshot.name)).into());
        }
        if snapshot.unpacked.is_some() {
            let problem = format!("snapshot {} holds an unpacked layer, and can only be committed", snapshot.name);
            return Err(Status::failed_precondition(problem).into());
        }
        let parents = self.store.chain(&snapshot.parent)?;
        try_join_all(parents.iter().map(|parent| self.differ.durability.recover(parent))).await?;
        self.unpacked.mount_all(&parents).await?;
        let held = self.held.lock().entry(snapshot.id).or_default().clone();
        let mut held = held.lock().await;
        if held.is_none() {
            // It may have been removed while we waited.
            self.store.get(&snapshot.name).inspect_err(|_| drop(self.held.lock().remove(&snapshot.id)))?;
            let holds = self.hold_parents(snapshot, &parents).await?;
            overlay::remap(&self.store, snapshot, &parents).await?;
            *held = Some(holds);
        } else {
            // This mounts again whatever has been unmounted behind our back.
            let lazy = parents.iter().filter_map(|parent| parent.lazy.as_ref()?.layer());
            self.holds.layers.acquire(&Vec::from_iter(lazy.map(|(_, layer)| layer.clone()))).await?;
        }
        if started::is_container(snapshot) {
            let image = started::image(&parents, &self.resolver.pulled);
            self.holds.note_start(held.as_deref_mut().unwrap_or_default(), image.as_deref(), true);
        }
        overlay::mounts(&self.store, snapshot, &parents)
    }

    async fn hold_parents(&self, snapshot: &Snapshot, parents: &[Arc<Snapshot>]) -> Result<Vec<Hold>> {
        let lazy: Vec<_> = parents.iter().filter_map(|parent| parent.lazy.as_ref()).collect();
        let is_unpacking = snapshot.client_name().starts_with(claim::EXTRACT_PREFIX);
        let mut holds = Vec::new();
        for top in crate::unique::without_repeats(lazy.iter().map(|layer| (layer.image, layer))) {
            let (image, _) =
                top.layer().context("the record of a lazy layer is gone; hint: remove the image and pull it again")?;
            let positions: Vec<_> =
                lazy.iter().filter(|layer| layer.image == top.image).map(|layer| layer.position).collect();
            let mut hold = self.holds.acquire(image, Owner::Container, positions).await?;
            if !is_unpacking && top.position + 1 == image.identity.layers.len() {
                self.holds.warm_up(&mut hold, None).await?;
            }
            // This pauses while the image is being completed, which fills the cache too.
            if !is_unpacking {
                self.holds.fill_in_background(&mut hold);
            }
            holds.push(hold);
        }
        Ok(holds)
    }

    /// containerd calls this inside a database transaction, so it does nothing slow.
    async fn commit(self: &Arc<Self>, request: CommitSnapshot) -> Result<()> {
        let store = self.store.clone();
        let committed = blocking(move || {
            store.update(&request.key, |snapshot| {
                if snapshot.kind != Kind::Active {
                    return Err(Status::failed_precondition(format!("snapshot {} is not active", snapshot.name)));
                }
                (snapshot.name, snapshot.kind, snapshot.labels) = (request.name, Kind::Committed, request.labels);
                snapshot.created = snapshot.updated;
                Ok(())
            })
        });
        self.release(committed.await?);
        self.tracker.note_commit();
        Ok(())
    }

    async fn remove(self: &Arc<Self>, name: String) -> Result<()> {
        let store = self.store.clone();
        let removed = blocking(move || store.remove(&name)).await?;
        self.trash.notify_one();
        if removed.lazy.is_some() {
            self.tracker.note_removed_layer();
        }
        if let Some(unpacked) = removed.unpacked {
            self.tracker.note_removed_layer();
            let this = self.clone();
            tokio::spawn(async move {
                this.unpacked.unmount(unpacked).await;
                tokio::task::spawn_blocking(move || this.reuse.close_donor(unpacked.key));
            });
        }
        self.release(removed);
        Ok(())
    }

    /// Lets go of a snapshot's layers. The last unmount syncs a blob, which containerd should not wait for.
    fn release(self: &Arc<Self>, snapshot: Arc<Snapshot>) {
        let this = self.clone();
        tokio::spawn(async move {
            let held = this.held.lock().remove(&snapshot.id).unwrap_or_default();
            let holds = held.lock().await.take();
            if snapshot.kind == Kind::Committed {
                overlay::unbind(vec![this.store.directory(snapshot.id)]).await;
            }
            if let Some(lazy) = &snapshot.lazy {
                this.claims.stop_warming(lazy.image).await;
            }
            this.holds.release(holds.into_iter().flatten()).await;
        });
    }
}
