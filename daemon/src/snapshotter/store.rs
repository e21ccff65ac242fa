//! The snapshots' durable records and their directories.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result};
use erofs_blob::{Hash, byte_offset};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tonic::Status;

use crate::catalog::{Catalog, Image, Layer, UnpackedLayer};
use crate::containerd::proto::{Kind, Labels, SnapshotInfo, Usage};
use crate::file_tree::{self, DiskUsage};
use crate::retention::{Owner, Ownership};
use crate::root::{self, Dir, Durability, Root};

const RECORD: &str = "snapshot.json";

#[derive(Clone, Serialize, Deserialize)]
pub struct Snapshot {
    #[serde(skip)]
    pub id: u64,
    pub namespace: String,
    pub name: String,
    pub parent: String,
    pub kind: Kind,
    pub labels: Labels,
    pub created: SystemTime,
    pub updated: SystemTime,
    pub lazy: Option<Lazy>,
    /// Why a layer was left to an ordinary pull.
    pub fallback: Option<String>,
    /// It is a downloaded layer that the daemon has unpacked itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unpacked: Option<Unpacked>,
    /// Why the daemon has left that to containerd.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<String>,
}

/// What an [`UnpackedLayer`] needs besides its files.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Unpacked {
    pub key: Hash,
    pub pages: u32,
    pub diff_id: Hash,
}

impl Unpacked {
    pub const MOUNT_PREFIX: &str = "unpacked-";

    /// The name of its mountpoint, beside those of the lazy layers. A release that does not know such layers deletes the
    /// directory if it is empty. So its containers fail to start, and never see an empty layer.
    pub fn mount_name(&self) -> String {
        format!("{}{}", Self::MOUNT_PREFIX, self.key)
    }
}

/// The layer that a committed snapshot stands for.
#[derive(Clone, Serialize, Deserialize)]
pub struct Lazy {
    pub image: Hash,
    pub position: usize,
    pub metadata_key: Hash,
    /// The real layer has been read, and holds what the index says.
    #[serde(default)]
    pub proved: bool,
    /// `None` if the image's record is gone.
    #[serde(skip)]
    pub record: Option<Arc<Image>>,
}

impl Lazy {
    /// The layer, and the image whose pull brought it.
    pub fn layer(&self) -> Option<(&Arc<Image>, &Layer)> {
        let image = self.record.as_ref()?;
        Some((image, image.identity.layers.get(self.position)?))
    }
}

impl Snapshot {
    pub fn new(namespace: String, name: String, parent: String, kind: Kind, labels: Labels) -> Self {
        let now = SystemTime::now();
        Self {
            id: 0,
            namespace,
            name,
            parent,
            kind,
            labels,
            created: now,
            updated: now,
            lazy: None,
            fallback: None,
            unpacked: None,
            refusal: None,
        }
    }

    /// Whether its files are an EROFS mount, and not a directory.
    pub fn is_erofs(&self) -> bool {
        self.lazy.is_some() || self.unpacked.is_some()
    }

    /// The name that containerd's client gave it, which for a layer is its chain ID.
    pub fn client_name(&self) -> &str {
        client_name(&self.name)
    }

    pub fn info(&self) -> SnapshotInfo {
        SnapshotInfo {
            name: self.name.clone(),
            parent: self.parent.clone(),
            kind: self.kind.into(),
            created_at: Some(self.created.into()),
            updated_at: Some(self.updated.into()),
            labels: self.labels.clone(),
        }
    }
}

/// containerd sends `<namespace>/<sequence number>/<the client's name>`.
pub fn client_name(key: &str) -> &str {
    key.splitn(3, '/').nth(2).unwrap_or(key)
}

pub struct Store {
    root: Root,
    catalog: Arc<Catalog>,
    snapshots: Mutex<BTreeMap<String, Arc<Snapshot>>>,
    /// What each lazy snapshot keeps, by its id.
    ownerships: Mutex<HashMap<u64, Vec<Ownership>>>,
    /// The last id given out. Held across every change, so that each sees the outcome of the one before.
    changing: Mutex<u64>,
    /// Committed snapshots do not change, so each is measured once.
    usage: Mutex<HashMap<u64, Usage>>,
    /// Discarded directories that could not be moved to the trash, as on a full disk.
    unmoved: Mutex<Vec<PathBuf>>,
}

impl Store {
    pub fn load(root: Root, catalog: Arc<Catalog>) -> Result<Self> {
        let store = Self {
            root,
            catalog,
            snapshots: Mutex::default(),
            ownerships: Mutex::default(),
            changing: 0.into(),
            usage: Mutex::default(),
            unmoved: Mutex::default(),
        };
        for id in store.root.list(Dir::Snapshots)?.into_iter().filter_map(|name| name.parse::<u64>().ok()) {
            let mut last = store.changing.lock();
            *last = id.max(*last);
            let record = store.directory(id).join(RECORD);
            if record.try_exists().is_ok_and(|exists| !exists) {
                store.discard(id);
                continue;
            }
            match root::read_json::<Snapshot>(&record) {
                Ok(mut snapshot) => {
                    snapshot.id = id;
                    if let Some(lazy) = &mut snapshot.lazy {
                        lazy.record = store.catalog.get(lazy.image);
                    }
                    store.ownerships.lock().insert(id, store.own(&snapshot)?);
                    store.offer_as_donor(&snapshot);
                    store.snapshots.lock().insert(snapshot.name.clone(), Arc::new(snapshot));
                }
                // Its files may be a container's only copy, so they stay.
                Err(error) => tracing::error!(error = format!("{error:#}"), "ignoring a snapshot"),
            }
        }
        Ok(store)
    }

    pub fn directory(&self, id: u64) -> PathBuf {
        self.root.entry(Dir::Snapshots, id)
    }

    /// A snapshot's files. For one that is EROFS this is a link to the layer's mount: containerd can shorten the options
    /// of a deep overlay only if all its directories have short names under one parent.
    pub fn files(&self, snapshot: &Snapshot) -> PathBuf {
        self.directory(snapshot.id).join("fs")
    }

    pub fn unpacked_layer(&self, snapshot: &Snapshot) -> Option<UnpackedLayer> {
        let Unpacked { key, pages, .. } = snapshot.unpacked?;
        Some(UnpackedLayer::new(&self.directory(snapshot.id), key, pages))
    }

    pub fn get(&self, name: &str) -> Result<Arc<Snapshot>> {
        Ok(self
            .snapshots
            .lock()
            .get(name)
            .cloned()
            .ok_or_else(|| Status::not_found(format!("snapshot {name} does not exist")))?)
    }

    pub fn all(&self) -> Vec<Arc<Snapshot>> {
        self.snapshots.lock().values().cloned().collect()
    }

    /// The committed snapshots by their clients' names, which for a layer is its chain ID. The oldest comes first.
    pub fn layers(&self) -> HashMap<String, Vec<Arc<Snapshot>>> {
        let mut snapshots = self.all();
        snapshots.sort_by_key(|snapshot| snapshot.id);
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for snapshot in snapshots.into_iter().filter(|snapshot| snapshot.kind == Kind::Committed) {
            by_name.entry(snapshot.client_name().to_owned()).or_default().push(snapshot);
        }
        by_name
    }

    pub fn namespaces(&self) -> BTreeSet<String> {
        self.snapshots.lock().values().map(|snapshot| snapshot.namespace.clone()).collect()
    }

    /// The snapshot called `name` and all below it, top first.
    pub fn chain(&self, name: &str) -> Result<Vec<Arc<Snapshot>>> {
        let (mut chain, count) = (Vec::<Arc<Snapshot>>::new(), self.snapshots.lock().len());
        while let name = chain.last().map_or(name, |child| &child.parent)
            && !name.is_empty()
        {
            anyhow::ensure!(chain.len() <= count, "the parents of {name} form a loop");
            chain.push(self.get(name)?);
        }
        Ok(chain)
    }

    /// Adds a snapshot. The root of its files gets this owner.
    pub fn create(&self, mut snapshot: Snapshot, (uid, gid): (u32, u32)) -> Result<Arc<Snapshot>> {
        let mut last = self.changing.lock();
        self.require_unused(&snapshot.name)?;
        if !snapshot.parent.is_empty() && self.get(&snapshot.parent)?.kind != Kind::Committed {
            return Err(Status::invalid_argument(format!("the parent {} is not committed", snapshot.parent)).into());
        }
        let ownerships = self.own(&snapshot)?;
        *last += 1;
        snapshot.id = *last;
        let (directory, files) = (self.directory(snapshot.id), self.files(&snapshot));
        let make = || {
            fs::create_dir(&directory)?;
            if let Some(lazy) = &snapshot.lazy {
                std::os::unix::fs::symlink(format!("../../layers/{}", lazy.metadata_key), &files)?;
            } else {
                fs::create_dir(&files)?;
                fs::set_permissions(&files, fs::Permissions::from_mode(0o755))?;
                std::os::unix::fs::chown(&files, Some(uid), Some(gid))?;
                fs::create_dir(directory.join("work"))?;
            }
            self.write(&snapshot)?;
            Ok(root::sync(&self.root.dir(Dir::Snapshots))?)
        };
        make().inspect_err(|_: &anyhow::Error| self.discard(snapshot.id))?;
        self.ownerships.lock().insert(snapshot.id, ownerships);
        let snapshot = Arc::new(snapshot);
        self.snapshots.lock().insert(snapshot.name.clone(), snapshot.clone());
        Ok(snapshot)
    }

    /// Changes a snapshot, its name included.
    pub fn update(
        &self,
        name: &str,
        change: impl FnOnce(&mut Snapshot) -> Result<(), Status>,
    ) -> Result<Arc<Snapshot>> {
        let _changing = self.changing.lock();
        let mut snapshot = Snapshot { updated: SystemTime::now(), ..(*self.get(name)?).clone() };
        change(&mut snapshot)?;
        if snapshot.name != name {
            self.require_unused(&snapshot.name)?;
        }
        let ownerships = self.own(&snapshot)?;
        self.write(&snapshot)?;
        self.ownerships.lock().insert(snapshot.id, ownerships);
        self.offer_as_donor(&snapshot);
        let snapshot = Arc::new(snapshot);
        let mut snapshots = self.snapshots.lock();
        snapshots.remove(name);
        snapshots.insert(snapshot.name.clone(), snapshot.clone());
        Ok(snapshot)
    }

    /// Puts a link to a layer's mount in place of an active snapshot's empty directory.
    ///
    /// If this fails halfway, the snapshot is of no use, and its pull must fail. Nothing is synced before the commit.
    pub fn make_unpacked(&self, name: &str, unpacked: Unpacked) -> Result<()> {
        let _changing = self.changing.lock();
        let snapshot = Snapshot { unpacked: Some(unpacked), ..(*self.get(name)?).clone() };
        anyhow::ensure!(snapshot.kind == Kind::Active, "snapshot {name} is not active");
        let files = self.files(&snapshot);
        fs::remove_dir(&files)?;
        std::os::unix::fs::symlink(format!("../../layers/{}", unpacked.mount_name()), &files)?;
        root::write_json(&self.directory(snapshot.id).join(RECORD), &snapshot, Durability::Crash)?;
        self.snapshots.lock().insert(name.into(), snapshot.into());
        Ok(())
    }

    /// Removes the record at once. The files stay until [`Store::empty_trash`].
    pub fn remove(&self, name: &str) -> Result<Arc<Snapshot>> {
        let _changing = self.changing.lock();
        let snapshot = self.get(name)?;
        if self.snapshots.lock().values().any(|other| other.parent == name) {
            return Err(Status::failed_precondition(format!("snapshot {name} has a child")).into());
        }
        // Deleting the record needs no space, and a directory without one is discarded at the next start.
        fs::remove_file(self.directory(snapshot.id).join(RECORD))?;
        self.snapshots.lock().remove(name);
        self.ownerships.lock().remove(&snapshot.id);
        self.usage.lock().remove(&snapshot.id);
        self.catalog.unpacked.remove(snapshot.id);
        self.discard(snapshot.id);
        Ok(snapshot)
    }

    /// The directories of the snapshots that were removed, and are not deleted yet.
    pub fn discarded(&self) -> Result<Vec<PathBuf>> {
        let in_trash = self.root.list(Dir::Trash)?.into_iter().map(|name| self.root.entry(Dir::Trash, name));
        Ok(in_trash.chain(self.unmoved.lock().clone()).collect())
    }

    /// What cannot be deleted does not keep the rest.
    pub fn empty_trash(&self) -> Result<()> {
        let mut outcome = Ok(());
        for path in self.discarded()? {
            match file_tree::remove_tree(&path) {
                Ok(()) => self.unmoved.lock().retain(|unmoved| *unmoved != path),
                Err(error) => outcome = Err(error).with_context(|| format!("cannot delete {}", path.display())),
            }
        }
        outcome
    }

    /// A lazy snapshot counts with the size that its blob will have once it is complete, since the CRI asks only once.
    pub fn usage(&self, snapshot: &Snapshot) -> Usage {
        if let Some(known) = self.usage.lock().get(&snapshot.id) {
            return known.clone();
        }
        let usage = match &snapshot.lazy {
            Some(lazy) => {
                let metadata =
                    self.root.entry(Dir::Metadata, lazy.metadata_key).metadata().map_or(0, |file| file.len());
                // Its files are the blob, the metadata and the index.
                Usage { size: lazy.layer().map_or(0, |(_, layer)| byte_offset(layer.pages)) + metadata, inodes: 3 }
            }
            None => match self.unpacked_layer(snapshot) {
                Some(layer) => {
                    let metadata = layer.metadata.metadata().map_or(0, |file| file.len());
                    Usage { size: layer.data.metadata().map_or(0, |file| file.blocks() * 512) + metadata, inodes: 3 }
                }
                None => {
                    let DiskUsage { bytes, inodes } = file_tree::disk_usage(&self.files(snapshot));
                    Usage { size: bytes, inodes }
                }
            },
        };
        if snapshot.kind == Kind::Committed {
            self.usage.lock().insert(snapshot.id, usage.clone());
        }
        usage
    }

    /// Makes a lazy snapshot an owner of its layer.
    fn own(&self, snapshot: &Snapshot) -> Result<Vec<Ownership>> {
        let Some(Lazy { record: Some(image), position, proved, .. }) = &snapshot.lazy else { return Ok(Vec::new()) };
        // The top layer stands for the whole image, whose pack fills all of its blobs.
        let is_top = position + 1 == image.identity.layers.len();
        let positions = if is_top { image.positions() } else { *position..position + 1 };
        let mut ownerships = vec![self.catalog.own(image, Owner::Snapshot, positions)?];
        if *proved {
            ownerships.push(self.catalog.own(image, Owner::Complete, [*position])?);
        }
        Ok(ownerships)
    }

    fn offer_as_donor(&self, snapshot: &Snapshot) {
        if let Some(layer) = self.unpacked_layer(snapshot).filter(|_| snapshot.kind == Kind::Committed) {
            self.catalog.unpacked.add(snapshot.id, layer);
        }
    }

    /// Leaves a snapshot's directory to [`Store::empty_trash`].
    fn discard(&self, id: u64) {
        let directory = self.directory(id);
        let grave = self.root.entry(Dir::Trash, format!("{id}-{:x}", fastrand::u64(..)));
        if fs::rename(&directory, grave).is_err() {
            self.unmoved.lock().push(directory);
        }
    }

    fn require_unused(&self, name: &str) -> Result<(), Status> {
        if self.snapshots.lock().contains_key(name) {
            Err(Status::already_exists(format!("snapshot {name} exists")))
        } else {
            Ok(())
        }
    }

    fn write(&self, snapshot: &Snapshot) -> Result<()> {
        root::write_json(&self.directory(snapshot.id).join(RECORD), snapshot, Durability::PowerLoss)
    }
}
