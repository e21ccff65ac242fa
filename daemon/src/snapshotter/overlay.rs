//! The mounts that containerd is told to make for a snapshot.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use tonic::Status;

use super::store::{Snapshot, Store};
use crate::containerd::proto::{Kind, Mount};
use crate::mount::idmap::Map;
use crate::mount::{Step, helper, unmount};
use crate::task::blocking;

/// The ID ranges of a container's user namespace. They are applied with idmapped mounts; without that, containerd
/// would change the owner of every file, and so fetch them all.
pub struct IdMaps {
    uids: Map,
    gids: Map,
    /// Who the container's root is on the host.
    pub root: (u32, u32),
}

impl IdMaps {
    /// The labels read `container:host:length,…`.
    pub fn of(snapshot: &Snapshot) -> Result<Option<Self>, Status> {
        let [Some(uids), Some(gids)] =
            ["uid", "gid"].map(|ids| snapshot.labels.get(&format!("containerd.io/snapshot/{ids}mapping")))
        else {
            return Ok(None);
        };
        let parse = |label: &str| {
            let range =
                |text: &str| text.split(':').map(|id| id.parse().ok()).collect::<Option<Vec<u32>>>()?.try_into().ok();
            let map: Map = label.split(',').map(range).collect::<Option<_>>()?;
            Some((map.iter().find_map(|&[inside, host, _]| (inside == 0).then_some(host))?, map))
        };
        let ((uid, uids), (gid, gids)) = parse(uids)
            .zip(parse(gids))
            .ok_or_else(|| Status::invalid_argument("the ID mapping is malformed, or lacks root"))?;
        Ok(Some(Self { uids, gids, root: (uid, gid) }))
    }
}

/// The owner of a snapshot's root directory.
pub fn owner(store: &Store, snapshot: &Snapshot) -> Result<(u32, u32)> {
    if snapshot.is_erofs() {
        return Ok((0, 0));
    }
    Ok(store.files(snapshot).metadata().map(|root| (root.uid(), root.gid()))?)
}

/// The shapes are those of containerd's own overlayfs snapshotter, which its differ and clients rely on.
pub fn mounts(store: &Store, snapshot: &Snapshot, parents: &[Arc<Snapshot>]) -> Result<Vec<Mount>> {
    let is_remapped = IdMaps::of(snapshot)?.is_some();
    let lowers = parents.iter().map(|parent| {
        let path = if is_remapped { bind_point(store, snapshot, parent) } else { store.files(parent) };
        // BuildKit walks a layer's directory, and would take a link for an empty one.
        let path = if is_buildkits_view(snapshot) { path.join("") } else { path };
        (parent.lazy.as_ref().map(|lazy| lazy.metadata_key).ok_or(parent.id), path.display().to_string())
    });
    // overlayfs refuses a layer that is repeated. Only its topmost use can show anyway.
    let (lowers, own) = (crate::unique::without_repeats(lowers), store.files(snapshot).display().to_string());
    let is_active = snapshot.kind == Kind::Active;

    if lowers.is_empty() || (parents.len() == 1 && !is_active) {
        let options = vec![if is_active { "rw" } else { "ro" }.into(), "rbind".into()];
        return Ok(vec![Mount { r#type: "bind".into(), source: lowers.into_iter().next().unwrap_or(own), options }]);
    }
    let mut options = vec!["index=off".into()];
    // Each EROFS layer is a filesystem of its own. Without `xino`, files would show different devices, which stops
    // `du -x` and `find -xdev`, and directories would change their inode numbers, which stops `tar -x`.
    if parents.iter().any(|parent| parent.is_erofs()) && !is_buildkits_view(snapshot) {
        options.push("xino=on".into());
    }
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

/// BuildKit finds a step's changes by comparing the options of two views. At an option that it does not know, it compares
/// all files of both instead. If it is merging layers, as for `COPY --link`, it fails. Those views have only an ID as a name.
fn is_buildkits_view(snapshot: &Snapshot) -> bool {
    const ID_LEN: usize = 25;
    let name = snapshot.client_name();
    let is_id = name.len() == ID_LEN && name.bytes().all(|byte| byte.is_ascii_digit() || byte.is_ascii_lowercase());
    snapshot.kind == Kind::View && (is_id || name.ends_with("-view"))
}

/// containerd would remap only the directory that holds all layers, and not the mounts or links in it. So the
/// layers that it is given are remapped already.
pub async fn remap(store: &Store, snapshot: &Snapshot, parents: &[Arc<Snapshot>]) -> Result<()> {
    let Some(IdMaps { uids, gids, .. }) = IdMaps::of(snapshot)? else { return Ok(()) };
    let binds = parents.iter().map(|parent| (store.files(parent), bind_point(store, snapshot, parent))).collect();
    helper::run(vec![Step::Remap { uids, gids, binds }]).await.map(drop)
}

/// Undoes [`remap`] in these directories of snapshots.
pub async fn unbind(directories: Vec<PathBuf>) {
    let find = move || {
        let entries = directories.iter().flat_map(|directory| directory.read_dir()).flatten().flatten();
        let bind_points = entries.filter(|entry| entry.file_name().to_string_lossy().parse::<u64>().is_ok());
        Ok(bind_points.map(|entry| entry.path()).collect())
    };
    if let Err(error) = async { unmount::remove(blocking(find).await?).await }.await {
        tracing::warn!(error = format!("{error:#}"), "cannot unmount a remapped layer");
    }
}

fn bind_point(store: &Store, snapshot: &Snapshot, parent: &Snapshot) -> PathBuf {
    store.directory(snapshot.id).join(parent.id.to_string())
}
