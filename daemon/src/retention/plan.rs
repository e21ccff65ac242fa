//! The rules of what stays, as functions over plain values.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::time::{Duration, SystemTime};

use erofs_blob::Hash;
use lazuli_registry::Digest;

use super::owners::{Entry, Owner, Protection};

/// Lack of space does not forget an image that was used this recently: a pull may be about to come for it.
pub const FORGET_AFTER: Duration = Duration::from_secs(60);

/// What the rules need to know of an image's record.
#[derive(Clone, Debug)]
pub struct Image {
    pub id: Hash,
    pub manifest: Digest,
    /// The metadata key and the data key of each layer.
    pub blobs: Vec<Hash>,
    pub last_used: SystemTime,
    pub is_pinned: bool,
    /// The image came to the node for containerd, and is of no use once containerd has removed it.
    pub is_for_containerd: bool,
    pub needs_secret: bool,
}

/// The node at one moment.
#[derive(Clone, Debug)]
pub struct State {
    pub now: SystemTime,
    pub images: Vec<Image>,
    pub owners: Vec<Entry>,
    /// The blobs in the cache, with the disk space that each takes.
    pub cached: BTreeMap<Hash, u64>,
    /// The records that containerd's images run on.
    pub listed: HashSet<Hash>,
    /// The records that are being filled in the background.
    pub filling: HashSet<Hash>,
    /// Whether the cache is beyond its cull limit or its cap.
    pub is_short_of_space: bool,
    pub allows_background: bool,
}

/// Why a plan is made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Occasion {
    /// An owner has gone, or space has run low.
    Routine,
    /// `lazuli gc`.
    Gc,
    /// `lazuli gc --all`.
    GcAll,
}

#[derive(Debug, Default, PartialEq)]
pub struct Plan {
    /// Blobs that go in any case.
    pub cull: Vec<Hash>,
    /// Further blobs that go, in this order, until there is room. How much each frees cannot be told beforehand: blobs
    /// may share disk blocks, and other programs write to the same filesystem.
    pub cull_for_room: Vec<Hash>,
    /// Records that go. This counts on no cull, since one may fail. So plan again after culling.
    pub forget: Vec<Hash>,
    /// Whether to look for indexes and traces that no record lists, as a failed pull leaves them.
    pub deletes_stray_files: bool,
    /// Records that are to be pinned, since another record of their manifest is.
    pub pin: Vec<Hash>,
    /// Records whose blobs are to be fetched in full.
    pub fill: Vec<Hash>,
}

/// The owners of each blob: those in the table, and those that follow from the records.
pub struct BlobOwners(HashMap<Hash, BTreeSet<Owner>>);

impl BlobOwners {
    pub fn new(images: &[Image], entries: &[Entry]) -> Self {
        let mut by_blob = HashMap::<Hash, BTreeSet<Owner>>::new();
        for entry in entries {
            for &blob in &entry.blobs {
                by_blob.entry(blob).or_default().insert(entry.owner);
            }
        }
        for image in images {
            for &blob in &image.blobs {
                let owners = by_blob.entry(blob).or_default();
                if image.is_pinned {
                    owners.insert(Owner::Pin);
                }
                if image.needs_secret && (owners.contains(&Owner::Snapshot) || owners.contains(&Owner::Pull)) {
                    owners.insert(Owner::Secret);
                }
            }
        }
        Self(by_blob)
    }

    /// The owners that keep every blob of the image, whichever image they came for.
    pub fn of_image(&self, image: &Image) -> BTreeSet<Owner> {
        let each_blob = image.blobs.iter().map(|blob| self.0.get(blob).cloned().unwrap_or_default());
        each_blob.reduce(|common, owners| &common & &owners).unwrap_or_default()
    }

    /// `None` if the blob has no owner.
    fn protection(&self, blob: Hash) -> Option<Protection> {
        self.0.get(&blob)?.iter().map(|owner| owner.protection()).max()
    }
}

pub fn plan(state: &State, occasion: Occasion) -> Plan {
    let owners = BlobOwners::new(&state.images, &state.owners);
    let removed = blobs_of_removed_images(&state.images);
    let must_go = |blob: &Hash| match (occasion, owners.protection(*blob)) {
        (Occasion::GcAll, _) | (Occasion::Gc, None) => true,
        (Occasion::Routine, None) => removed.contains(blob),
        (_, Some(_)) => false,
    };
    let (cull, mut cull_for_room): (Vec<_>, Vec<_>) = oldest_first(state, &owners).into_iter().partition(must_go);
    if !state.is_short_of_space {
        cull_for_room.clear();
    }
    let has_pulls = state.images.iter().any(|image| image.is_for_containerd);
    let deletes_stray_files = has_pulls || state.is_short_of_space || occasion != Occasion::Routine;
    Plan {
        cull,
        cull_for_room,
        deletes_stray_files,
        forget: forget(state, occasion),
        pin: pin(state),
        fill: fill(state),
    }
}

/// Returns the `mounted` layers that no owner needs mounted. Layers are named by their metadata keys.
pub fn unmount(mounted: impl IntoIterator<Item = Hash>, entries: &[Entry]) -> Vec<Hash> {
    let mounting = entries.iter().filter(|entry| entry.owner.protection() == Protection::Mounted);
    let needed: HashSet<_> = mounting.flat_map(|entry| &entry.blobs).collect();
    mounted.into_iter().filter(|layer| !needed.contains(layer)).collect()
}

/// The space that culling could free for a new pin. The image's own blobs do not count.
pub fn room_for_pin(state: &State, image: Hash) -> u64 {
    let own: HashSet<_> = state.images.iter().filter(|own| own.id == image).flat_map(|own| &own.blobs).collect();
    let cullable = oldest_first(state, &BlobOwners::new(&state.images, &state.owners));
    cullable.iter().filter(|blob| !own.contains(blob)).map(|blob| state.cached[blob]).sum()
}

/// The cached blobs that may be culled. A blob counts as used whenever one of its images is.
fn oldest_first(state: &State, owners: &BlobOwners) -> Vec<Hash> {
    let mut last_used = HashMap::<Hash, SystemTime>::new();
    for image in &state.images {
        for &blob in &image.blobs {
            let time = last_used.entry(blob).or_insert(image.last_used);
            *time = image.last_used.max(*time);
        }
    }
    let may_go = |blob: &Hash| owners.protection(*blob) < Some(Protection::Kept);
    let mut blobs: Vec<_> = state.cached.keys().copied().filter(may_go).collect();
    blobs.sort_by_key(|blob| last_used.get(blob).copied());
    blobs
}

/// The blobs that only containerd's images have. Once such a blob has no owner, those images have been removed.
fn blobs_of_removed_images(images: &[Image]) -> HashSet<Hash> {
    let blobs = |is_for_containerd: bool| -> HashSet<Hash> {
        let images = images.iter().filter(|image| image.is_for_containerd == is_for_containerd);
        images.flat_map(|image| image.blobs.iter().copied()).collect()
    };
    &blobs(true) - &blobs(false)
}

/// A cached blob must always keep a record that says where its pages come from, since a detached mount may still read it.
fn forget(state: &State, occasion: Occasion) -> Vec<Hash> {
    let owned: HashSet<_> = state.owners.iter().map(|entry| entry.image).collect();
    let is_old = |image: &Image| state.now.duration_since(image.last_used).is_ok_and(|age| age >= FORGET_AFTER);
    let is_unwanted = |image: &&Image| {
        let is_due =
            occasion != Occasion::Routine || image.is_for_containerd || state.is_short_of_space && is_old(image);
        is_due && !image.is_pinned && !owned.contains(&image.id)
    };
    let (unwanted, staying): (Vec<_>, Vec<_>) = state.images.iter().partition(is_unwanted);
    let described: HashSet<_> = staying.iter().flat_map(|image| &image.blobs).collect();
    let is_needed = |blob: &Hash| state.cached.contains_key(blob) && !described.contains(blob);
    unwanted.iter().filter(|image| !image.blobs.iter().any(is_needed)).map(|image| image.id).collect()
}

/// An image that is pulled after it was pinned may run on other blobs than those of its own index.
fn pin(state: &State) -> Vec<Hash> {
    let pinned: HashSet<_> = state.images.iter().filter(|image| image.is_pinned).map(|image| image.manifest).collect();
    let lacks_pin = |image: &&Image| !image.is_pinned && pinned.contains(&image.manifest);
    state.images.iter().filter(lacks_pin).map(|image| image.id).filter(|id| state.listed.contains(id)).collect()
}

/// Pinned images must not depend on their registry, nor must those whose secret a reboot would lose.
fn fill(state: &State) -> Vec<Hash> {
    let needs_all = |image: &&Image| {
        image.is_pinned || image.needs_secret && state.listed.contains(&image.id) && state.allows_background
    };
    // `prefetch --pin` fetches the image by itself.
    let has_command = |id: &Hash| state.owners.iter().any(|entry| entry.owner == Owner::Command && entry.image == *id);
    let wanted = state.images.iter().filter(needs_all).map(|image| image.id);
    wanted.filter(|id| state.filling.contains(id) || !has_command(id)).collect()
}
