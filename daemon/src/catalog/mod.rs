//! The durable records of known images. They let every kernel request be resolved without the network.
//!
//! An [`Image`] is one record. Its [`Identity`] never changes: the manifest, and for each layer its index and the keys of
//! its blobs. Its [`Notes`] do: names, the pin, the pack. One manifest can have several records; [`LayerSet`] says why.
//! Beside the records lie each layer's index and the EROFS metadata made from it, for as long as some record has the layer.
//!
//! A record stays while it has an owner, which [`Catalog::own`] adds. `retention` has the rules.
//!
//! | Module | Job |
//! |---|---|
//! | `locations` | every repository that is known to have a layer |
//! | `stored` | the layers that containerd's content store has |
//! | `unpacked` | the layers that have no index, and were unpacked on this node |
//! | `file_lists` | each blob's files by their hashes, for reuse |

mod file_lists;
mod image;
mod locations;
mod stored;
mod unpacked;

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use erofs_blob::{Hash, LayerIndex, Table};
use lazuli_registry::Digest;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use self::file_lists::{Entry, FileList, FileLists};
pub use self::image::{Identity, Image, Layer, LayerSet, Notes};
pub use self::locations::Location;
use self::locations::Locations;
use self::stored::StoredLayers;
pub use self::unpacked::UnpackedLayer;
use self::unpacked::UnpackedLayers;
use crate::budget::Budget;
use crate::retention::{self, Owner, Owners, Ownership};
use crate::root::{self, Dir, Durability, Root};
use crate::unique::without_repeats;

#[derive(Serialize, Deserialize)]
struct StoredImage {
    #[serde(flatten)]
    identity: Identity,
    #[serde(flatten)]
    notes: Notes,
}

/// A layer's published index, and the table and the EROFS image made from it.
pub struct LayerFiles {
    pub index: bytes::Bytes,
    pub table: Arc<Table>,
    pub metadata: Vec<u8>,
}

/// Says that a layer's files were checked a moment ago. A mount that follows while this lives skips reading and
/// hashing them again, which saves a cold start about 10 ms. It also keeps the files until a record names them.
pub struct JustChecked {
    table: Arc<Table>,
    metadata_key: Hash,
}

pub struct Catalog {
    pub files: FileLists,
    pub stored: StoredLayers,
    pub unpacked: UnpackedLayers,
    /// For decoding the indexes of all images.
    pub decoding: Budget,
    pub owners: Arc<Owners>,
    root: Root,
    images: Mutex<HashMap<Hash, Arc<Image>>>,
    locations: Locations,
    /// By the digest of the layer's index.
    just_checked: Mutex<HashMap<Digest, Weak<JustChecked>>>,
    /// Held across changes on disk, so that lookups never wait for the disk.
    writing: Mutex<()>,
}

impl Catalog {
    pub fn load(root: Root) -> Result<Self> {
        let mut images = HashMap::new();
        for name in root.list(Dir::Images)? {
            let path = root.entry(Dir::Images, &name);
            match (name.parse(), root::read_json(&path)) {
                (Ok(id), Ok(StoredImage { identity, notes })) => {
                    images.insert(id, Arc::new(Image::new(id, identity, notes)));
                }
                // Only a record that nothing depends on yet is ever written without a sync.
                _ if path.metadata()?.len() == 0 || name.starts_with('.') => fs::remove_file(path)?,
                _ => tracing::warn!(path = %path.display(), "ignoring an unreadable record"),
            }
        }
        Ok(Self {
            files: FileLists::new(root.clone()),
            stored: StoredLayers::default(),
            unpacked: UnpackedLayers::default(),
            decoding: Budget::for_decoding(),
            locations: Locations::load(root.clone())?,
            root,
            images: images.into(),
            just_checked: Mutex::default(),
            owners: Arc::default(),
            writing: Mutex::new(()),
        })
    }

    pub fn get(&self, id: Hash) -> Option<Arc<Image>> {
        self.images.lock().get(&id).cloned()
    }

    pub fn select(&self, wanted: impl Fn(&Image) -> bool) -> Vec<Arc<Image>> {
        self.images.lock().values().filter(|image| wanted(image)).cloned().collect()
    }

    /// The images that satisfy `wanted`, the most recently used first.
    pub fn recent(&self, wanted: impl Fn(&Image) -> bool) -> Vec<Arc<Image>> {
        let mut images = self.select(wanted);
        images.sort_by_cached_key(|image| std::cmp::Reverse(self.last_used(image)));
        images
    }

    /// A layer that has a blob with this key.
    pub fn layer(&self, key: Hash) -> Option<Layer> {
        let images = self.images.lock();
        let mut layers = images.values().flat_map(|image| &image.identity.layers);
        layers.find(|layer| layer.data_key == key || layer.metadata_key == key).cloned()
    }

    /// Makes `owner` one of the image and of its layers at `positions`. Fails if the image has been forgotten.
    pub fn own(&self, image: &Image, owner: Owner, positions: impl IntoIterator<Item = usize>) -> Result<Ownership> {
        // `forget` takes this lock too, so it either sees the new owner or has removed the record already.
        let images = self.images.lock();
        let image = images.get(&image.id).context("the image has just been removed from the cache; hint: try again")?;
        let ownership = self.owners.add(retention::Entry { owner, image: image.id, blobs: image.blobs(positions) });
        *image.last_owner.lock() = Some(ownership.serial());
        Ok(ownership)
    }

    /// Every record, as the rules of retention see it. It blocks.
    pub fn for_retention(&self) -> Vec<retention::plan::Image> {
        let describe = |image: Arc<Image>| {
            let last_used = self.last_used(&image);
            let notes = image.notes.lock();
            retention::plan::Image {
                id: image.id,
                manifest: image.identity.manifest,
                blobs: image.blobs(image.positions()),
                last_used,
                is_pinned: notes.pinned,
                is_for_containerd: notes.pulled,
                needs_secret: notes.needs_secret,
            }
        };
        self.select(|_| true).into_iter().map(describe).collect()
    }

    /// Every known copy of a layer: those of the images that were used last, then those that were noted last.
    pub fn locations(&self, diff_id: Digest) -> Vec<Location> {
        let mut all = Vec::new();
        for image in self.recent(|image| image.published_layers().any(|layer| layer.diff_id == diff_id)) {
            let layers = image.published_layers().filter(|layer| layer.diff_id == diff_id);
            all.extend(layers.map(|layer| layer.location(&image.identity.repository)));
        }
        all.extend(self.locations.get(diff_id).into_iter().rev());
        without_repeats(all.into_iter().map(|location| (location.clone(), location)))
    }

    /// Notes copies of a layer. They are kept for as long as any image has the layer.
    pub fn add_locations(&self, diff_id: Digest, locations: impl IntoIterator<Item = Location>) -> Result<()> {
        let _writing = self.writing.lock();
        self.locations.add(diff_id, locations)
    }

    /// Stores a layer's files. Keep the result until an image with the layer has been added.
    pub fn add_layer(&self, layer: &Layer, files: LayerFiles) -> Result<Arc<JustChecked>> {
        let _writing = self.writing.lock();
        let metadata = self.root.entry(Dir::Metadata, layer.metadata_key);
        for (path, bytes) in [(self.index_path(layer), &files.index[..]), (metadata, &files.metadata)] {
            if !fs::read(&path).is_ok_and(|stored| stored == bytes) {
                root::write(&path, bytes, Durability::Crash)?;
            }
        }
        let new = || Arc::new(JustChecked { table: files.table, metadata_key: layer.metadata_key });
        let checked = self.just_checked(layer).unwrap_or_else(new);
        let mut just_checked = self.just_checked.lock();
        just_checked.retain(|_, earlier| earlier.upgrade().is_some());
        just_checked.insert(layer.blobs.index.digest, Arc::downgrade(&checked));
        Ok(checked)
    }

    /// Records an image whose layers' files are stored, and makes `owner` one of all its layers.
    pub fn add(&self, identity: Identity, owner: Owner) -> Result<(Arc<Image>, Ownership)> {
        let _writing = self.writing.lock();
        let id = identity.id();
        let image = match self.get(id) {
            Some(known) => known,
            None => {
                let image = Arc::new(Image::new(id, identity, Notes::default()));
                self.store(&image, Notes::default(), Durability::Crash)?;
                self.images.lock().insert(id, image.clone());
                image
            }
        };
        let ownership = self.own(&image, owner, image.positions())?;
        Ok((image, ownership))
    }

    /// Changes an image's notes. A record that has been forgotten is not written again.
    pub fn update(&self, image: &Image, change: impl FnOnce(&mut Notes)) -> Result<()> {
        let _writing = self.writing.lock();
        let Some(image) = self.get(image.id) else { return Ok(()) };
        let before = image.notes.lock().clone();
        let mut notes = before.clone();
        change(&mut notes);
        if notes != before {
            // An image without notes is new. Its start need not wait for the disk, since `sync` follows.
            let durability = if before == Notes::default() { Durability::Crash } else { Durability::PowerLoss };
            self.store(&image, notes.clone(), durability)?;
            *image.notes.lock() = notes;
        }
        Ok(())
    }

    /// Notes that `name` now stands for this image and no other, and makes a further change in the same write.
    pub fn give_name(&self, image: &Image, name: String, change: impl FnOnce(&mut Notes)) -> Result<()> {
        let is_other = |other: &Image| other.identity.manifest != image.identity.manifest;
        for other in self.select(|other| is_other(other) && other.notes.lock().names.contains(&name)) {
            self.update(&other, |notes| {
                notes.names.remove(&name);
                notes.asked_names.remove(&name);
            })?;
        }
        self.update(image, |notes| {
            notes.names.insert(name);
            change(notes);
        })
    }

    /// Makes sure that the image can be mounted after a power loss, with no network.
    pub fn sync(&self, image: &Image) -> Result<()> {
        let indexes = image.identity.layers.iter().map(|layer| self.index_path(layer));
        let rest = [self.root.entry(Dir::Images, image.id), self.root.dir(Dir::Indexes), self.root.dir(Dir::Images)];
        indexes
            .chain(rest)
            .try_for_each(|path| root::sync(&path).with_context(|| format!("cannot sync {}", path.display())))
    }

    /// The time of last use is the record's modification time, which can be set on a full disk.
    pub fn touch(&self, image: &Image) {
        fs::File::open(self.root.entry(Dir::Images, image.id))
            .and_then(|file| file.set_modified(SystemTime::now()))
            .ok();
    }

    pub fn last_used(&self, image: &Image) -> SystemTime {
        self.root
            .entry(Dir::Images, image.id)
            .metadata()
            .and_then(|file| file.modified())
            .unwrap_or(SystemTime::UNIX_EPOCH)
    }

    /// The stored index with this digest.
    pub fn index(&self, digest: Digest) -> Result<Vec<u8>> {
        let path = self.root.entry(Dir::Indexes, digest.hex());
        let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(Digest::of(&bytes) == digest, "{} is damaged", path.display());
        Ok(bytes)
    }

    /// How much of a layer's index or metadata [`Catalog::metadata`] has to work on.
    pub fn metadata_work(&self, layer: &Layer) -> u64 {
        if self.just_checked(layer).is_some() { 0 } else { self.metadata_size(layer) }
    }

    /// The size of a layer's EROFS image. One that is missing may have any.
    pub fn metadata_size(&self, layer: &Layer) -> u64 {
        self.root.entry(Dir::Metadata, layer.metadata_key).metadata().map_or(u64::MAX, |file| file.len())
    }

    /// Whether an index is stored, though it may be damaged.
    pub fn has_index(&self, digest: Digest) -> bool {
        self.root.entry(Dir::Indexes, digest.hex()).exists()
    }

    /// A layer's table, from its stored index.
    pub fn table(&self, layer: &Layer) -> Result<Arc<Table>> {
        match self.just_checked(layer) {
            Some(checked) => Ok(checked.table.clone()),
            None => Ok(LayerIndex::decode_table(&self.index(layer.blobs.index.digest)?)?.into()),
        }
    }

    /// The path of a layer's EROFS image. One that is missing, damaged, or without a UUID as release 0.1.0 wrote
    /// them, is made again from the index.
    pub fn metadata(&self, layer: &Layer) -> Result<PathBuf> {
        let path = self.root.entry(Dir::Metadata, layer.metadata_key);
        let is_intact = || fs::read(&path).is_ok_and(|bytes| erofs_blob::is_mountable(&bytes, layer.metadata_key));
        if self.just_checked(layer).is_some() || is_intact() {
            return Ok(path);
        }
        let mut bytes = LayerIndex::decode(&self.index(layer.blobs.index.digest)?)?.metadata()?;
        ensure!(Hash::metadata_key(&bytes) == layer.metadata_key, "the index no longer yields {}", path.display());
        erofs_blob::set_uuid(&mut bytes, layer.metadata_key);
        // On a full disk, the file of release 0.1.0 is better than no mount.
        let is_usable = || fs::read(&path).is_ok_and(|old| Hash::metadata_key(&old) == layer.metadata_key);
        match root::write(&path, &bytes, Durability::Crash) {
            Err(error) if !is_usable() => Err(error),
            _ => Ok(path),
        }
    }

    /// Forgets these images, but for any that has gained an owner since the serial number `planned_at`. Deletes the files
    /// that no remaining image needs. Returns how many images have gone.
    pub fn forget(&self, ids: &[Hash], planned_at: u64) -> Result<usize> {
        let _writing = self.writing.lock();
        let may_go = |id: &Hash, image: &mut Arc<Image>| ids.contains(id) && !image.was_owned_since(planned_at);
        let gone: Vec<_> = self.images.lock().extract_if(may_go).collect();
        for (id, _) in &gone {
            if let Err(error) = fs::remove_file(self.root.entry(Dir::Images, id)) {
                tracing::warn!(%id, %error, "cannot delete an image's record");
            }
        }
        let kept = self.select(|_| true);
        let layers = kept.iter().flat_map(|image| &image.identity.layers);
        let diff_ids: HashSet<_> = layers.clone().map(|layer| layer.diff_id).collect();
        self.locations.retain(|diff_id| diff_ids.contains(&diff_id));
        // What a forgotten image knew of a layer stays good for the others that have it.
        for (_, image) in &gone {
            for layer in image.published_layers().filter(|layer| diff_ids.contains(&layer.diff_id)) {
                self.locations.add(layer.diff_id, [layer.location(&image.identity.repository)]).ok();
            }
        }
        let mut needed: HashSet<_> = layers
            .flat_map(|layer| {
                [layer.blobs.index.digest.hex(), layer.metadata_key.to_string(), layer.data_key.to_string()]
            })
            .chain(kept.iter().map(|image| image.identity.manifest.hex()))
            .collect();
        for (index, checked) in self.just_checked.lock().iter() {
            needed
                .extend(checked.upgrade().into_iter().flat_map(|layer| [index.hex(), layer.metadata_key.to_string()]));
        }
        for dir in [Dir::Indexes, Dir::Metadata, Dir::Files, Dir::Traces] {
            for name in self.root.list(dir)?.into_iter().filter(|name| !needed.contains(name)) {
                let path = self.root.entry(dir, &name);
                // A temporary file may be one that is being written.
                let Ok(modified) = path.metadata().and_then(|file| file.modified()) else { continue };
                let is_fresh = modified.elapsed().is_ok_and(|age| age.as_secs() < 60);
                if !(name.starts_with('.') && is_fresh) {
                    fs::remove_file(path)?;
                }
            }
        }
        Ok(gone.len())
    }

    fn just_checked(&self, layer: &Layer) -> Option<Arc<JustChecked>> {
        self.just_checked.lock().get(&layer.blobs.index.digest)?.upgrade()
    }

    fn index_path(&self, layer: &Layer) -> PathBuf {
        self.root.entry(Dir::Indexes, layer.blobs.index.digest.hex())
    }

    fn store(&self, image: &Image, notes: Notes, durability: Durability) -> Result<()> {
        root::write_json(
            &self.root.entry(Dir::Images, image.id),
            &StoredImage { identity: image.identity.clone(), notes },
            durability,
        )
    }
}
