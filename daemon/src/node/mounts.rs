//! `lazuli mount` and `lazuli umount`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use erofs_blob::Hash;
use lazuli_registry::Reference;
use serde::{Deserialize, Serialize};

use super::resolve::NO_INDEX;
use super::{Hold, Node, Resolved};
use crate::api::{MountInfo, Warned};
use crate::catalog::{Image, LayerSet};
use crate::fill::PackStream;
use crate::mount::{self, SmallReadahead, Step, helper, table, unmount};
use crate::retention::Owner;
use crate::root::{self, Dir, Durability};
use crate::task::blocking;
use crate::timers::TIMERS;

/// What a successor needs to take a mount over. It is written before the mount is made.
#[derive(Serialize, Deserialize)]
struct StoredMount {
    target: PathBuf,
    reference: Reference,
    image: Hash,
    background: bool,
}

pub(super) struct Mounted {
    pub info: MountInfo,
    pub hold: Hold,
    /// In a daemon that records a start, for as long as the mount lasts.
    _readahead: Vec<Arc<SmallReadahead>>,
}

impl Node {
    pub async fn mount(
        self: &Arc<Self>,
        reference: Reference,
        target: &Path,
        background: bool,
    ) -> Result<Warned<MountInfo>> {
        let context = format!("cannot mount {reference}");
        self.resolve_and_attach(reference, target, background).await.context(context)
    }

    async fn resolve_and_attach(
        self: &Arc<Self>,
        reference: Reference,
        target: &Path,
        background: bool,
    ) -> Result<Warned<MountInfo>> {
        let target = target
            .canonicalize()
            .with_context(|| format!("cannot use {}; hint: create the directory", target.display()))?;
        ensure!(target.is_dir(), "{} is not a directory", target.display());
        ensure!(
            !target.starts_with(self.root.path()) && !self.root.path().starts_with(&target),
            "a mount on {} would hide the daemon's own files",
            target.display()
        );
        let Resolved { image, pack, checked: _checked, ownership: _ownership, warning } =
            self.resolver.by_name(&reference).await?;
        let (image, pack) = self.pinned_twin(&image).map_or((image, pack), |twin| (twin, None));
        ensure!(image.is_mountable(), "{NO_INDEX}; hint: run `lazuli index {reference}`");
        let record = StoredMount { target, reference, image: image.id, background };
        let outcome = self.attach(&record, pack, true).await;
        if outcome.is_err() {
            self.holds.layers.sweep().await;
        }
        let catalog = self.catalog.clone();
        tokio::spawn(async move {
            // A sync now would compete with the start.
            tokio::time::sleep(TIMERS.sync_delay).await;
            blocking(move || catalog.get(record.image).map_or(Ok(()), |image| catalog.sync(&image))).await
        });
        Ok(Warned { value: outcome?, warning })
    }

    /// A pinned record of the same image, whose blobs are cached although those of `image` may not be.
    fn pinned_twin(&self, image: &Image) -> Option<Arc<Image>> {
        // A record from another repository may have a false index. Those of snapshots are trusted.
        let is_trusted = |twin: &Image| {
            twin.identity.repository == image.identity.repository || twin.identity.layer_set != LayerSet::Own
        };
        let mut twins = self.pinned(image.identity.manifest).into_iter().filter(|_| !image.is_pinned());
        twins.find(|twin| twin.is_mountable() && is_trusted(twin))
    }

    async fn attach(
        self: &Arc<Self>,
        record: &StoredMount,
        pack: Option<PackStream>,
        is_new: bool,
    ) -> Result<MountInfo> {
        let image = self.catalog.get(record.image).context("the image's record is gone")?;
        let mut hold = self.holds.acquire(&image, Owner::Mount, image.positions()).await?;
        let mut mounts = self.mounts.lock().await;
        let target = &record.target;
        let layers =
            crate::unique::without_repeats(hold.layers.iter().rev().map(|layer| (layer.key, layer.path.clone())));
        if is_new {
            if let Some(existing) = mounts.get(target).filter(|_| is_mounted(target)) {
                bail!("{} is mounted on {} already; hint: unmount it first", existing.info.reference, target.display());
            }
            self.holds.warm_up(&mut hold, pack).await?;
            root::write_json(&self.record_path(target), record, Durability::Crash)?;
            let mut lowers = layers.clone();
            // overlayfs wants two layers when none is writable.
            lowers.extend((lowers.len() < 2).then(|| self.root.dir(Dir::Empty)));
            ensure!(lowers.len() >= 2, "the image has no layers");
            let mounted = helper::run(vec![Step::Overlay { lowers, target: target.clone() }]).await;
            mounted.inspect_err(|_| drop(std::fs::remove_file(self.record_path(target))))?;
        } else {
            // The pack may not have landed, or not have been synced, when the earlier process ended.
            self.holds.warm_up(&mut hold, None).await?;
        }
        self.holds.note_start(std::slice::from_mut(&mut hold), Some(&image), false);
        if record.background {
            self.holds.fill_in_background(&mut hold);
        }
        let mut readahead = Vec::new();
        if self.is_recording() {
            readahead.extend(hold.layers.iter().filter_map(|layer| layer.small_readahead()));
        }
        let info = MountInfo {
            target: target.clone(),
            reference: record.reference.to_string(),
            digest: image.identity.manifest,
            layers,
        };
        mounts.insert(target.clone(), Mounted { info: info.clone(), hold, _readahead: readahead });
        Ok(info)
    }

    pub async fn unmount(&self, target: &Path) -> Result<MountInfo> {
        let is_known = self.mounts.lock().await.contains_key(target);
        let target = if is_known { target.into() } else { target.canonicalize().unwrap_or(target.into()) };
        let unknown =
            || anyhow!("Lazuli has nothing mounted on {}; hint: `lazuli status` lists its mounts", target.display());
        ensure!(self.mounts.lock().await.contains_key(&target), unknown());
        // No lock is held meanwhile. If this is the last mount of a layer, it waits for the reads in that layer.
        if is_mounted(&target) {
            helper::run(vec![Step::Unmount { target: target.clone() }]).await?;
        }
        let mut mounts = self.mounts.lock().await;
        ensure!(
            !is_mounted_anywhere_on(&target),
            "something else is mounted over {}; hint: unmount that first",
            target.display()
        );
        let Mounted { info, hold, .. } = mounts.remove(&target).ok_or_else(unknown)?;
        // A record that stays is removed at the next start, which finds nothing mounted.
        std::fs::remove_file(self.record_path(&target)).ok();
        drop(mounts);
        self.holds.release([hold]).await;
        Ok(info)
    }

    /// Lets go of the mounts that were unmounted by other means.
    pub(super) async fn forget_unmounted(&self) {
        let gone: Vec<_> =
            self.mounts.lock().await.keys().filter(|target| !is_mounted_anywhere_on(target)).cloned().collect();
        for target in gone {
            self.unmount(&target).await.ok();
        }
    }

    pub(super) async fn adopt_mounts(self: &Arc<Self>) -> Result<()> {
        let working = self.holds.layers.keys().await;
        for name in self.root.list(Dir::Mounts)? {
            let path = self.root.entry(Dir::Mounts, name);
            let Some(record) =
                root::read_json::<StoredMount>(&path).ok().filter(|record| is_mounted_anywhere_on(&record.target))
            else {
                if let Err(error) = std::fs::remove_file(&path) {
                    tracing::warn!(%error, "cannot remove {}", path.display());
                }
                continue;
            };
            let image = self.catalog.get(record.image);
            let works = image
                .is_some_and(|image| image.identity.layers.iter().all(|layer| working.contains(&layer.metadata_key)));
            let adopt = async {
                if !works && is_mounted(&record.target) {
                    unmount::detach(&record.target).await?;
                }
                self.attach(&record, None, !works).await
            };
            if let Err(error) = adopt.await {
                tracing::error!(target = %record.target.display(), error = format!("{error:#}"), "cannot take a mount over");
            }
        }
        Ok(())
    }

    fn record_path(&self, target: &Path) -> PathBuf {
        self.root.entry(Dir::Mounts, Hash::of(target.as_os_str().as_encoded_bytes()))
    }
}

/// For each mount on `target`, bottom first, whether it is one of ours.
fn ours_on(target: &Path) -> Vec<bool> {
    let mounts = table::read().unwrap_or_default().into_iter().filter(|mount| mount.target == target);
    mounts.map(|mount| mount.source == mount::SOURCE && mount.filesystem == "overlay").collect()
}

fn is_mounted(target: &Path) -> bool {
    ours_on(target).last() == Some(&true)
}

fn is_mounted_anywhere_on(target: &Path) -> bool {
    ours_on(target).contains(&true)
}
