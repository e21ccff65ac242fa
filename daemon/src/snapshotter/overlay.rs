//! The mounts that containerd is told to make for a snapshot.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use tonic::Status;

use super::store::{Snapshot, Store};
use crate::containerd::proto::{Kind, Mount};

/// The ranges of a user namespace, as `container:host:length,…`. containerd applies them with idmapped mounts;
/// without that, it would change the owner of every file, and so fetch them all.
pub struct IdMaps {
    options: [String; 2],
    /// Who the container's root is on the host.
    pub root: (u32, u32),
}

impl IdMaps {
    pub fn of(snapshot: &Snapshot) -> Result<Option<Self>, Status> {
        let [Some(uids), Some(gids)] =
            ["uid", "gid"].map(|ids| snapshot.labels.get(&format!("containerd.io/snapshot/{ids}mapping")))
        else {
            return Ok(None);
        };
        // A pod's annotations can set these labels, so only numbers may reach the mount options.
        let host_root = |map: &str| {
            let ranges = map.split(',').map(|range| {
                <[u32; 3]>::try_from(range.split(':').map(|n| n.parse().ok()).collect::<Option<Vec<_>>>()?).ok()
            });
            ranges.collect::<Option<Vec<_>>>()?.into_iter().find_map(|[inside, host, _]| (inside == 0).then_some(host))
        };
        let root = host_root(uids)
            .zip(host_root(gids))
            .ok_or_else(|| Status::invalid_argument("the ID mapping is malformed, or lacks root"))?;
        Ok(Some(Self { options: [format!("uidmap={uids}"), format!("gidmap={gids}")], root }))
    }
}

/// The owner of a snapshot's root directory.
pub fn owner(store: &Store, snapshot: &Snapshot) -> Result<(u32, u32)> {
    if snapshot.lazy.is_some() {
        return Ok((0, 0));
    }
    Ok(store.files(snapshot).metadata().map(|root| (root.uid(), root.gid()))?)
}

/// The shapes are those of containerd's own overlayfs snapshotter, which its differ and clients rely on.
pub fn mounts(store: &Store, snapshot: &Snapshot, parents: &[Arc<Snapshot>]) -> Result<Vec<Mount>> {
    let maps = IdMaps::of(snapshot)?;
    let lowers = parents.iter().map(|parent| {
        let path = if maps.is_some() && parent.lazy.is_some() {
            bind_point(store, snapshot, parent)
        } else {
            store.files(parent)
        };
        (parent.lazy.as_ref().map(|lazy| lazy.metadata_key).ok_or(parent.id), path.display().to_string())
    });
    let (lowers, own) = (crate::mount::without_repeats(lowers), store.files(snapshot).display().to_string());
    let is_active = snapshot.kind == Kind::Active;

    let mut options: Vec<String> = maps.into_iter().flat_map(|maps| maps.options).collect();
    if lowers.is_empty() || (parents.len() == 1 && !is_active) {
        options.extend([if is_active { "rw" } else { "ro" }, "rbind"].map(String::from));
        return Ok(vec![Mount { r#type: "bind".into(), source: lowers.into_iter().next().unwrap_or(own), options }]);
    }
    options.push("index=off".into());
    let mut lowers = lowers.join(":");
    if is_active {
        options.extend([format!("workdir={}/work", store.directory(snapshot.id).display()), format!("upperdir={own}")]);
    } else if !lowers.contains(':') {
        // Repeats have left one layer, and overlayfs wants two. A view's own directory is empty.
        lowers = format!("{lowers}:{own}");
    }
    options.push(format!("lowerdir={lowers}"));
    Ok(vec![Mount { r#type: "overlay".into(), source: "overlay".into(), options }])
}

/// containerd remaps the directory that holds all layers, with the mounts below it. A link would lead out of it.
pub fn bind_for_remapping(store: &Store, snapshot: &Snapshot, parents: &[Arc<Snapshot>]) -> Result<()> {
    if IdMaps::of(snapshot)?.is_some() {
        for parent in parents.iter().filter(|parent| parent.lazy.is_some()) {
            let target = bind_point(store, snapshot, parent);
            crate::mount::remove(&target)?;
            std::fs::create_dir(&target)?;
            rustix::mount::mount_bind(store.files(parent), target)?;
        }
    }
    Ok(())
}

pub fn unbind(store: &Store, snapshot: &Snapshot) {
    let entries = store.directory(snapshot.id).read_dir().into_iter().flatten().flatten();
    for entry in entries.filter(|entry| entry.file_name().to_string_lossy().parse::<u64>().is_ok()) {
        crate::mount::remove(&entry.path()).ok();
    }
}

fn bind_point(store: &Store, snapshot: &Snapshot, parent: &Snapshot) -> PathBuf {
    store.directory(snapshot.id).join(parent.id.to_string())
}
