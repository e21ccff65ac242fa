//! `lazuli ls`: one row for each name of each image, in containerd or not.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lazuli_registry::Reference;
use lazuli_registry::artifact::inherited_pages;

use super::pulled::{Completeness, Pulled};
use super::resolve::NO_INDEX;
use super::starts::Starts;
use super::usage::Usage;
use crate::api::{Advice, ImageInfo, ImageReport, ListedImage, MountInfo, Recording, StartInfo};
use crate::catalog::{Image, LayerSet};
use crate::retention::plan::BlobOwners;
use crate::retention::{Entry, Owner};

/// A recorded start that causes this many requests has strayed from its recording.
const STRAY_MISSES: u64 = 8;
/// A recorded start that waits this long would gain by a prefetch.
const LONG_WAIT_SECONDS: f64 = 1.0;

/// The rows, by name and digest. It blocks.
pub fn list(
    usage: &Usage,
    starts: &Starts,
    mut pulled: Vec<Pulled>,
    mounts: Vec<(Arc<Image>, MountInfo)>,
) -> Vec<ImageReport> {
    let catalog = &usage.catalog;
    let all_records = catalog.for_retention();
    let entries = catalog.owners.entries();
    let owners = BlobOwners::new(&all_records, &entries);
    // Of several namespaces with one image, the least complete is shown.
    pulled.sort_by_key(|image| image.completeness);
    let describe = |image: &Image| ImageInfo {
        reference: image.name(),
        digest: image.identity.manifest,
        lazy: true,
        reason: None,
        size_bytes: image.size(),
        cached_bytes: usage.cached_bytes(image),
        download_bytes: image.identity.layers.iter().map(|layer| layer.size).sum(),
        pinned: image.is_pinned(),
        mounts: Vec::new(),
    };
    let mut rows = BTreeMap::new();
    // The first description of a name wins.
    let mut add = |names: Vec<String>, row: ImageInfo| {
        for reference in names {
            rows.entry((reference.clone(), row.digest)).or_insert_with(|| ImageInfo { reference, ..row.clone() });
        }
    };
    for image in &pulled {
        let record = image.record.as_deref().map(describe);
        let row = ImageInfo {
            reference: String::new(),
            digest: image.manifest,
            lazy: image.reason.is_none(),
            reason: image.reason.as_deref().map(current_reason),
            size_bytes: record.as_ref().map_or(0, |record| record.size_bytes),
            cached_bytes: record.as_ref().map_or(0, |record| record.cached_bytes),
            download_bytes: image.download_bytes,
            pinned: record.is_some_and(|record| record.pinned),
            mounts: Vec::new(),
        };
        add(plainest(&image.names), row);
    }

    let mut records = catalog.recent(|image| image.is_pinned() || image.identity.layer_set == LayerSet::Own);
    records.sort_by_key(|image| !image.is_pinned());
    for image in &records {
        let is_same = |other: &Image| other.identity.manifest == image.identity.manifest;
        let names: Vec<_> = image.notes.lock().names.iter().cloned().collect();
        let is_pulled = pulled.iter().any(|other| other.manifest == image.identity.manifest);
        let has_named_twin = records.iter().any(|other| is_same(other) && !other.notes.lock().names.is_empty());
        if is_pulled {
            // containerd's list has the names that pulls gave, if they still stand. Earlier releases did not note which
            // name a pin was asked under.
            let asked = Vec::from_iter(image.notes.lock().asked_names.iter().cloned());
            let own = if asked.is_empty() && image.is_pinned() { names } else { asked };
            add(own.into_iter().filter(|name| !name.contains('@')).collect(), describe(image));
        } else if image.notes.lock().pulled && !image.is_pinned() && !is_unpacked(image, &entries) {
            // It was removed from containerd. Its record stays for a layer that another image uses.
        } else if !names.is_empty() {
            add(names, describe(image));
        } else if !has_named_twin {
            add(vec![image.name()], describe(image));
        }
    }
    for (image, mount) in mounts {
        let mut key = (mount.reference, mount.digest);
        if !rows.contains_key(&key) {
            key.0 = image.name();
        }
        rows.entry(key).or_insert_with(|| describe(&image)).mounts.push(mount.target);
    }
    let with_state = |info: ImageInfo| {
        let in_containerd = pulled.iter().find(|image| image.manifest == info.digest);
        let state = in_containerd.map(|image| image.completeness);
        let complete = state.map(|state| state == Completeness::Complete);
        let reused = |image: &Arc<Image>| {
            image.data_layers().map(|layer| catalog.files.reused(layer.data_key)).fold(0, u64::saturating_add)
        };
        let records = catalog.select(|image| image.identity.manifest == info.digest);
        let reused_bytes = records.iter().map(reused).max().unwrap_or_default().min(info.cached_bytes);
        let start = starts.info(info.digest);
        let index_mismatch = state == Some(Completeness::Refuted);
        let recording = info.lazy.then(|| recording(&records, start.as_ref()));
        let advice = advice(&info, recording, start.as_ref());
        let own_records = all_records.iter().filter(|record| record.manifest == info.digest);
        let kept_by: BTreeSet<_> = own_records.flat_map(|record| owners.of_image(record)).collect();
        let repository = info.reference.parse::<Reference>().ok().map(|name| name.repository);
        let is_downloaded = |image: &Pulled| repository.as_ref().is_some_and(|own| image.downloaded_from.contains(own));
        ImageReport {
            downloaded: pulled.iter().filter(|image| image.manifest == info.digest).any(is_downloaded),
            listed: ListedImage { info, complete, index_mismatch, reused_bytes, recording, start, advice },
            kept_by: kept_by.into_iter().map(|owner| owner.name().into()).collect(),
            unpacked_by: in_containerd.iter().flat_map(|image| &image.unpacked_by).map(ToString::to_string).collect(),
            unpack_refusal: in_containerd.and_then(|image| image.unpack_refusal.clone()),
        }
    };
    rows.into_values().map(with_state).collect()
}

/// A snapshot stores why it was not lazy when it was made. The image may have been indexed since. But a second pull would
/// not change the snapshot, so the advice has to say more than it did then.
fn current_reason(stored: &str) -> String {
    let Some(remedy) = stored.strip_prefix(NO_INDEX) else { return stored.into() };
    format!("{NO_INDEX}, or had none when it was pulled{remedy}, then remove the image and pull it again")
}

/// Whether containerd has the snapshot of the image's top layer, or a pull is about to make it.
fn is_unpacked(image: &Image, entries: &[Entry]) -> bool {
    let blobs = image.blobs(image.positions());
    let mut own = entries.iter().filter(|entry| entry.image == image.id && entry.blobs == blobs);
    own.any(|entry| matches!(entry.owner, Owner::Snapshot | Owner::Pull))
}

fn recording(records: &[Arc<Image>], start: Option<&StartInfo>) -> Recording {
    let packs = Vec::from_iter(records.iter().filter_map(|image| image.notes.lock().pack.clone()));
    match packs.iter().any(|pack| inherited_pages(pack).is_none()) {
        true => Recording::Own,
        false if !packs.is_empty() => Recording::Inherited,
        false if start.is_some_and(|start| start.published) => Recording::Own,
        false => Recording::None,
    }
}

fn advice(info: &ImageInfo, recording: Option<Recording>, start: Option<&StartInfo>) -> Option<Advice> {
    match (recording, start) {
        (None, _) => info.reason.as_ref().is_some_and(|reason| reason.contains(NO_INDEX)).then_some(Advice::Index),
        (_, Some(start)) if start.published => None,
        (Some(Recording::None), None) => Some(Advice::Record),
        (Some(Recording::None), Some(_)) => Some(Advice::RecordFromNode),
        (_, Some(start)) if start.misses >= STRAY_MISSES => Some(Advice::RecordFromNode),
        (_, start) => start.is_some_and(|start| start.waited_seconds >= LONG_WAIT_SECONDS).then_some(Advice::Prefetch),
    }
}

/// The CRI files each image under its tag, its digest and its config's digest. The tags say most.
fn plainest(names: &[String]) -> Vec<String> {
    let rank = |name: &String| (name.starts_with("sha256:"), name.contains('@'));
    let best = names.iter().map(rank).min();
    names.iter().filter(|name| Some(rank(name)) == best).cloned().collect()
}
