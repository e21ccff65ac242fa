//! A proxy differ: it unpacks the layers that containerd downloads for our snapshots, in containerd's stead.
//!
//! containerd downloads a layer into its content store, and then calls *Apply* on each of its differs in turn, until one
//! answers other than "unimplemented". Ours comes first. It turns the layer into EROFS, and answers with the diff ID that it
//! has computed. containerd compares that with the image's before it commits the snapshot. So this takes no trust and no login.
//!
//! Whatever goes wrong before the snapshot is changed, the layer is *handed back*, and containerd unpacks it as usual.
//!
//! | Module | Job |
//! |---|---|
//! | `request` | which Apply is ours |
//! | `pulls`, `arrivals` | unpacking all layers of a pull while they arrive, before their Apply comes |
//! | `mounts` | the EROFS mounts of unpacked layers |
//! | `durability` | getting them to disk after the pull, and making up for a power cut before that |

mod arrivals;
mod durability;
mod mounts;
mod pulls;
mod request;

use std::collections::HashSet;
use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use lazuli_registry::Digest;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tonic::{Code, Status};

pub use self::durability::Durability;
pub use self::mounts::UnpackedMounts;
use self::pulls::{Early, Pulls};
use self::request::{Compressed, PLAIN_LAYER};
use super::claim::{self, OPTED_OUT};
use super::discover::{self, KnownLayers};
use super::overlay::IdMaps;
use super::store::{Snapshot, Store, Unpacked};
use crate::catalog::UnpackedLayer;
use crate::containerd::Containerd;
use crate::containerd::proto::{Applied, Descriptor, EncodedApply};
use crate::failure::Failure;
use crate::metrics::Metrics;
use crate::root::{Dir, Root};
use crate::task::{Participants, blocking};
use crate::unpacker::{self, Job, Lower, Output, Summary, Unpacker, WriteBehind};

const TURNED_OFF: &str = "`unpack_layers` is off";
/// How often an Apply looks whether its pull has been given up.
const REMOVAL_POLL: Duration = Duration::from_millis(500);

/// Bounds the memory of those that an Apply starts. Their layers are whole, so none of them waits for a network.
static LATE_UNPACKERS: Semaphore = Semaphore::const_new(4);

/// Whether the daemon unpacks layers, and how it mounts them.
pub struct Unpacking {
    pub is_enabled: bool,
    pub needs_loop_devices: bool,
}

pub struct Differ {
    pub is_enabled: bool,
    pub root: Root,
    pub containerd: Containerd,
    pub store: Arc<Store>,
    pub mounts: Arc<UnpackedMounts>,
    pub durability: Arc<Durability>,
    pub metrics: Arc<Metrics>,
    pub pulls: Pulls,
    pub known_layers: KnownLayers,
    pub applying: Participants,
    /// The snapshots whose Apply is being handed back, by their ids.
    pub handed_back: Mutex<HashSet<u64>>,
}

/// A layer that is mounted, and that its snapshot does not know of yet.
struct Ready {
    tar_size: u64,
    unpacked: Unpacked,
    layer: UnpackedLayer,
    /// `None` if its data is on disk.
    write_behind: Option<WriteBehind>,
}

impl Differ {
    /// Called with each new snapshot. If a layer is to be unpacked into it, work begins on all layers of that pull.
    pub fn expect(self: &Arc<Self>, snapshot: &Snapshot) {
        if let Some(chain_id) = claim::extracted_layer(snapshot).filter(|_| self.is_enabled) {
            let (this, namespace) = (self.clone(), snapshot.namespace.clone());
            tokio::spawn(async move {
                this.pulls.follow(&this.containerd, &this.store, &this.root, namespace, chain_id).await
            });
        }
    }

    /// Returns the descriptor of the layer's tar stream.
    pub async fn apply(&self, request: EncodedApply) -> Result<Descriptor> {
        let target = request::target(&request).and_then(|target| {
            let mut snapshots = self.store.all().into_iter();
            snapshots.find(|snapshot| self.store.files(snapshot) == target)
        });
        let target = target.filter(|snapshot| !self.handed_back.lock().contains(&snapshot.id));
        let Some((chain_id, snapshot)) = target.and_then(|own| Some((claim::extracted_layer(&own)?, own))) else {
            bail!(Status::unimplemented("Lazuli leaves this layer to the next differ"));
        };
        if snapshot.unpacked.is_some() {
            bail!(Status::failed_precondition(format!("snapshot {} has a layer already", snapshot.name)));
        }
        let _applying = self.applying.join();
        let outcome = tokio::select! {
            outcome = self.apply_to(&snapshot, chain_id, request) => outcome,
            () = self.removed(&snapshot) => Err(Status::not_found(format!("snapshot {} was removed", snapshot.name)).into()),
        };
        self.handed_back.lock().remove(&snapshot.id);
        outcome
    }

    async fn apply_to(&self, snapshot: &Snapshot, chain_id: Digest, request: EncodedApply) -> Result<Descriptor> {
        let Ready { tar_size, unpacked, layer, write_behind } = match self.unpack(snapshot, chain_id, &request).await {
            Ok(done) => done,
            Err(reason) => {
                self.note_refusal(snapshot, chain_id, &reason).await;
                return self.hand_back(snapshot, request).await;
            }
        };
        let (store, name) = (self.store.clone(), snapshot.name.clone());
        self.durability.settle(unpacked, layer, write_behind);
        blocking(move || store.make_unpacked(&name, unpacked)).await?;
        self.metrics.unpacked_layers.inc();
        Ok(Descriptor { media_type: PLAIN_LAYER.into(), digest: Digest(unpacked.diff_id.0).into(), size: tar_size })
    }

    /// Leaves the layer's files in the snapshot's directory, and mounts them. The snapshot itself is not changed.
    async fn unpack(&self, snapshot: &Snapshot, chain_id: Digest, request: &EncodedApply) -> Result<Ready> {
        ensure!(self.is_enabled, TURNED_OFF);
        ensure!(!self.has_opted_out(snapshot, chain_id).await, OPTED_OUT);
        ensure!(IdMaps::of(snapshot)?.is_none(), "it is unpacked for a user namespace");
        let (digest, size, compressed) = request::layer(request)?;
        let files = self.store.files(snapshot);
        ensure!(blocking(move || Ok(files.read_dir()?.next().is_none())).await?, "its snapshot has files already");

        let parents = self.store.chain(&snapshot.parent)?;
        let lowers = Vec::from_iter(parents.iter().rev().map(|parent| self.lower(parent)));
        let job = Job { size, depth: Some(parents.len()) };
        let early = self.pulls.take(&snapshot.namespace, chain_id);
        let blob = self.open_blob(&snapshot.namespace, digest, size).await?;
        let (summary, output) = self.finish(early, job, &blob, &lowers).await?;
        ensure!(compressed == Compressed::Maybe || !summary.was_compressed, "its media type hides its compression");

        let unpacked = Unpacked { key: output.key, pages: summary.pages, diff_id: summary.diff_id };
        let layer = UnpackedLayer::new(&self.store.directory(snapshot.id), unpacked.key, unpacked.pages);
        match self.place(unpacked, &layer, output, blob).await {
            Ok(write_behind) => Ok(Ready { tar_size: summary.tar_size, unpacked, layer, write_behind }),
            Err(error) => {
                for path in [layer.data, layer.metadata, layer.file_list, layer.source] {
                    tokio::fs::remove_file(path).await.ok();
                }
                Err(error)
            }
        }
    }

    async fn has_opted_out(&self, snapshot: &Snapshot, chain_id: Digest) -> bool {
        if let Some(reason) = &snapshot.fallback {
            return reason == OPTED_OUT;
        }
        // The client has downloaded the image first, so no claim has looked at its config.
        let containerd = self.containerd.in_namespace(&snapshot.namespace);
        let candidates = discover::candidates(&containerd, chain_id, &self.known_layers).await.unwrap_or_default();
        candidates.iter().any(|candidate| claim::has_opted_out(&candidate.config))
    }

    /// Waits for the unpacker that began while the layer arrived, or else runs one.
    async fn finish(
        &self,
        early: Option<Early>,
        job: Job,
        blob: &File,
        lowers: &[Option<Lower>],
    ) -> Result<(Summary, Output)> {
        if let Some(Early { unpacker, diff_id }) =
            early.filter(|early| early.unpacker.job == job && early.unpacker.reads(blob))
        {
            match unpacker.finish(lowers).await {
                Ok((summary, output)) if summary.diff_id.0 == diff_id.0 => return Ok((summary, output)),
                // containerd may have begun the download anew, under the unpacker's eyes.
                _ => tracing::debug!(%diff_id, "unpacking a layer once more"),
            }
        }
        let _turn = LATE_UNPACKERS.acquire().await?;
        let (directory, blob) = (self.root.dir(Dir::Snapshots), blob.try_clone()?);
        blocking(move || Unpacker::start(job, blob, &directory)).await?.finish(lowers).await
    }

    /// Names the output's files, and mounts them. Only that shows that this kernel can serve the layer.
    async fn place(
        &self,
        unpacked: Unpacked,
        layer: &UnpackedLayer,
        output: Output,
        blob: File,
    ) -> Result<Option<WriteBehind>> {
        let own = layer.clone();
        let link =
            move || output.link(&own).map(|()| (output.write_behind, unpacker::link(&blob, &own.source).is_ok()));
        let write_behind = match blocking(link).await? {
            (write_behind, true) => Some(write_behind),
            // containerd's content store is on another filesystem, so nothing could make up for a power cut.
            (write_behind, false) => write_behind.finish().await.map(|()| None)?,
        };
        self.mounts.mount(vec![(unpacked, layer.clone())]).await.map(|()| write_behind)
    }

    /// The layer's file in the content store. One store serves all namespaces, so containerd is asked first.
    async fn open_blob(&self, namespace: &str, digest: Digest, size: u64) -> Result<File> {
        let (containerd, name) = (self.containerd.in_namespace(namespace), digest.to_string());
        let (info, root) = tokio::join!(containerd.content_info(&name), containerd.content_root());
        info.context("containerd does not show the layer; hint: check --containerd-address")?;
        let path = arrivals::blob_path(&root.context("containerd does not say where its layers are")?, digest);
        let file =
            blocking(move || File::open(&path).with_context(|| format!("cannot open {}", path.display()))).await?;
        ensure!(file.metadata()?.len() == size, "containerd's copy of it has another size than its manifest says");
        Ok(file)
    }

    fn lower(&self, parent: &Snapshot) -> Option<Lower> {
        if let Some(layer) = self.store.unpacked_layer(parent) {
            return Some(Lower { metadata: layer.metadata, data_key: layer.key, pages: layer.pages });
        }
        // The snapshot's hold has mounted this layer, which has checked its metadata.
        let (_, layer) = parent.lazy.as_ref()?.layer()?;
        let metadata = self.root.entry(Dir::Metadata, layer.metadata_key);
        Some(Lower { metadata, data_key: layer.data_key, pages: layer.pages })
    }

    async fn removed(&self, snapshot: &Snapshot) {
        while self.store.get(&snapshot.name).is_ok() {
            tokio::time::sleep(REMOVAL_POLL).await;
        }
    }

    /// containerd's transfer service has only one differ for each snapshotter, and would fail the pull at "unimplemented".
    /// So this calls the service that has all of them, and gives that answer when it is asked again from there.
    async fn hand_back(&self, snapshot: &Snapshot, request: EncodedApply) -> Result<Descriptor> {
        self.handed_back.lock().insert(snapshot.id);
        let answer = self.containerd.in_namespace(&snapshot.namespace).call("diff.v1.Diff/Apply", request).await;
        match answer {
            Ok(Applied { applied }) => applied.context("containerd's differ gave no answer"),
            // We reach no containerd, or another one. A caller with a further differ can still do without us.
            Err(status) if matches!(status.code(), Code::Unavailable | Code::NotFound) => {
                bail!(Status::unimplemented(
                    "lazulid cannot reach this containerd; hint: check its --containerd-address"
                ))
            }
            Err(status) => bail!(status),
        }
    }

    /// Stores the reason for `lazuli ls`.
    async fn note_refusal(&self, snapshot: &Snapshot, chain_id: Digest, reason: &anyhow::Error) {
        let reason = Failure::of(reason).one_line();
        if ![TURNED_OFF, OPTED_OUT].contains(&reason.as_str()) {
            tracing::info!(%chain_id, reason, "leaving a layer to containerd to unpack");
            self.metrics.refused_layers.inc();
        }
        let (store, name, refusal) = (self.store.clone(), snapshot.name.clone(), Some(reason));
        let note = |snapshot: &mut Snapshot| {
            snapshot.refusal = refusal;
            Ok(())
        };
        // The pull can do without the note.
        blocking(move || store.update(&name, note)).await.ok();
    }
}
