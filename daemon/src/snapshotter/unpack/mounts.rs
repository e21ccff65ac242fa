//! The EROFS mounts of unpacked layers.
//!
//! They are made from whole files, so the kernel never asks the daemon about them, whichever frontend runs. A layer is mounted
//! while an active snapshot or a view lies on it, and for a while afterwards. A new daemon finds the mounts by their names.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::catalog::UnpackedLayer;
use crate::containerd::proto::Kind;
use crate::mount::{self, Erofs, Step, helper, unmount};
use crate::root::{Dir, Root};
use crate::snapshotter::store::{Snapshot, Store, Unpacked};
use crate::timers::TIMERS;

/// Sweeps in the time that a layer lingers.
const SWEEPS: u32 = 10;

pub struct UnpackedMounts {
    root: Root,
    store: Arc<Store>,
    needs_loop_devices: bool,
    hidden_from_udev: Once,
    /// When each mountpoint was last needed, by its name. It is locked across each change of the mounts.
    last_used: tokio::sync::Mutex<HashMap<String, Instant>>,
}

impl UnpackedMounts {
    pub fn new(root: Root, store: Arc<Store>, needs_loop_devices: bool) -> Self {
        Self { root, store, needs_loop_devices, hidden_from_udev: Once::new(), last_used: Default::default() }
    }

    /// Mounts those of `parents` that are unpacked layers. The snapshot on top of them must be in the store already.
    pub async fn mount_all(&self, parents: &[Arc<Snapshot>]) -> Result<()> {
        let layers = parents.iter().filter_map(|parent| parent.unpacked.zip(self.store.unpacked_layer(parent)));
        self.mount(layers.collect())
            .await
            .context("cannot mount an unpacked layer; hint: remove the image and pull it again")
    }

    pub async fn mount(&self, layers: Vec<(Unpacked, UnpackedLayer)>) -> Result<()> {
        if layers.is_empty() {
            return Ok(());
        }
        let mut last_used = self.last_used.lock().await;
        let mut steps = Vec::new();
        for (unpacked, UnpackedLayer { metadata, data, pages, source, .. }) in layers {
            last_used.insert(unpacked.mount_name(), Instant::now());
            // Someone may have unmounted a layer. overlayfs would take its empty directory for the layer, with no error.
            let target = self.root.entry(Dir::Layers, unpacked.mount_name());
            if !mount::is_erofs(&target) {
                let data = (pages > 0).then_some(data);
                let looped = self.needs_loop_devices;
                let erofs = if source.exists() {
                    Erofs::Unsynced { metadata, data, looped }
                } else {
                    Erofs::Files { metadata, data, complete: true, looped }
                };
                steps.push(Step::Erofs { erofs, target });
            }
        }
        if steps.is_empty() {
            return Ok(());
        }
        if self.needs_loop_devices {
            self.hidden_from_udev.call_once(|| {
                mount::hide_from_udev()
                    .unwrap_or_else(|error| tracing::warn!("udev will probe our loop devices: {error:#}"));
            });
        }
        helper::run(steps).await.map(drop)
    }

    pub fn is_mounted(&self, unpacked: Unpacked) -> bool {
        mount::is_erofs(&self.root.entry(Dir::Layers, unpacked.mount_name()))
    }

    /// For a layer whose data has reached the disk. EROFS caches what it reads, so the file's page cache is a second copy.
    pub async fn read_directly(&self, unpacked: Unpacked, layer: &UnpackedLayer) {
        let _unchanged = self.last_used.lock().await;
        let step = if self.needs_loop_devices {
            Step::LoopDirectly { file: layer.data.clone() }
        } else {
            Step::ReadDirectly { target: self.root.entry(Dir::Layers, unpacked.mount_name()) }
        };
        if let Err(error) = helper::run(vec![step]).await {
            tracing::debug!(%error, "an unpacked layer stays in the page cache twice");
        }
    }

    /// The disk space of a removed layer comes back only with this.
    pub async fn unmount(&self, unpacked: Unpacked) {
        let mut last_used = self.last_used.lock().await;
        last_used.remove(&unpacked.mount_name());
        remove(vec![self.root.entry(Dir::Layers, unpacked.mount_name())]).await;
    }

    pub async fn sweep_regularly(self: Arc<Self>) {
        loop {
            self.sweep(TIMERS.unpacked_linger).await;
            tokio::time::sleep(TIMERS.unpacked_linger / SWEEPS).await;
        }
    }

    /// Unmounts the layers that nothing has needed for `linger`, or since the daemon started.
    pub async fn sweep(&self, linger: Duration) {
        let mut last_used = self.last_used.lock().await;
        last_used.retain(|_, used| used.elapsed() < linger);
        for snapshot in self.store.all().iter().filter(|snapshot| snapshot.kind != Kind::Committed) {
            let chain = self.store.chain(&snapshot.name).unwrap_or_default();
            let unpacked = chain.iter().filter_map(|snapshot| snapshot.unpacked);
            last_used.extend(unpacked.map(|unpacked| (unpacked.mount_name(), Instant::now())));
        }
        let names = self.root.list(Dir::Layers).unwrap_or_default().into_iter();
        let idle = names.filter(|name| name.starts_with(Unpacked::MOUNT_PREFIX) && !last_used.contains_key(name));
        remove(idle.map(|name| self.root.entry(Dir::Layers, name)).collect()).await;
    }
}

/// The next sweep tries again if this fails.
async fn remove(mountpoints: Vec<PathBuf>) {
    if mountpoints.is_empty() {
        return;
    }
    if let Err(error) = unmount::remove(mountpoints).await {
        tracing::warn!(error = format!("{error:#}"), "cannot unmount a layer");
    }
}
