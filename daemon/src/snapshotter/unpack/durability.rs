//! Making an unpacked layer survive a power cut, without making its container wait for the disk.
//!
//! Until the layer's data is on disk, its snapshot keeps a hard link to the layer's *source*, which containerd has synced. A
//! daemon that finds such a link cannot trust the data, unless the layer is still mounted. It unpacks the source again.

use std::collections::HashSet;
use std::fs::File;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use erofs_blob::Hash;
use parking_lot::Mutex;
use rustix::fs::{Advice, fadvise};
use tokio::sync::Semaphore;

use super::mounts::UnpackedMounts;
use crate::catalog::UnpackedLayer;
use crate::root::{self, Dir, Root};
use crate::snapshotter::store::{Snapshot, Store, Unpacked};
use crate::task::{Turns, blocking};
use crate::timers::TIMERS;
use crate::unpacker::{self, Job, Unpacker, WriteBehind};

const PARALLEL_UNPACKERS: usize = 4;

pub struct Durability {
    root: Root,
    store: Arc<Store>,
    mounts: Arc<UnpackedMounts>,
    /// The keys of the layers whose data is right, and on its way to the disk.
    settling: Mutex<HashSet<Hash>>,
    turns: Turns<Hash>,
    unpacking: Semaphore,
}

impl Durability {
    pub fn new(root: Root, store: Arc<Store>, mounts: Arc<UnpackedMounts>) -> Self {
        Self {
            root,
            store,
            mounts,
            settling: Mutex::default(),
            turns: Turns::default(),
            unpacking: Semaphore::new(PARALLEL_UNPACKERS),
        }
    }

    /// Sees to the layers that an earlier process has left unsynced, or whose files it has not hashed.
    pub async fn recover_all(self: Arc<Self>) {
        for snapshot in self.store.all() {
            if let Some(layer) = self.store.unpacked_layer(&snapshot).filter(|layer| !layer.source.exists()) {
                tokio::spawn(hash_and_drop_pages(layer));
            }
            if let Err(error) = self.recover(&snapshot).await {
                tracing::error!(snapshot = snapshot.name, "{error:#}");
            }
        }
    }

    /// Once this returns, the snapshot's layer may be mounted.
    pub async fn recover(self: &Arc<Self>, snapshot: &Snapshot) -> Result<()> {
        let Some((unpacked, layer)) = snapshot.unpacked.zip(self.store.unpacked_layer(snapshot)) else { return Ok(()) };
        let turn = self.turns.of(layer.key);
        let _turn = turn.lock().await;
        // In this order, since the link goes before the key does.
        if self.settling.lock().contains(&layer.key) || !layer.source.try_exists()? {
            return Ok(());
        }
        let write_behind = if self.mounts.is_mounted(unpacked) && layer.data.exists() {
            WriteBehind::start(File::open(&layer.data)?.into())
        } else {
            let _turn = self.unpacking.acquire().await?;
            self.mounts.unmount(unpacked).await;
            tracing::info!(snapshot = snapshot.name, "unpacking a layer again, since it may not have reached the disk");
            let problem =
                "cannot unpack a layer again that was not on disk yet; hint: remove the image and pull it again";
            self.unpack_again(unpacked, &layer).await.context(problem)?
        };
        self.settle(unpacked, layer, Some(write_behind));
        Ok(())
    }

    async fn unpack_again(&self, unpacked: Unpacked, layer: &UnpackedLayer) -> Result<WriteBehind> {
        let (directory, own) = (self.root.dir(Dir::Snapshots), layer.clone());
        let start = move || {
            // The disk may have no room for two copies.
            std::fs::remove_file(&own.data).ok();
            let source = File::open(&own.source)?;
            Unpacker::start(Job { size: source.metadata()?.len(), depth: None }, source, &directory)
        };
        let (summary, output) = blocking(start).await?.finish(&[]).await?;
        ensure!((summary.diff_id, summary.pages) == (unpacked.diff_id, unpacked.pages), "its source is damaged");
        let layer = layer.clone();
        blocking(move || output.link_data(&layer).map(|()| output.write_behind)).await
    }

    /// In the background, waits for the disk unless that is done, and then lets go of the source.
    pub fn settle(self: &Arc<Self>, unpacked: Unpacked, layer: UnpackedLayer, write_behind: Option<WriteBehind>) {
        self.settling.lock().insert(layer.key);
        let this = self.clone();
        tokio::spawn(async move {
            let synced = match write_behind {
                Some(write_behind) => write_behind.finish().await,
                None => Ok(()),
            };
            if let Err(error) = synced {
                tracing::error!(
                    "cannot write an unpacked layer to disk; it is unpacked again for its next container: {error:#}"
                );
                // The kernel tells of such an error only once, so a later sync of this file would succeed.
                tokio::fs::remove_file(&layer.data).await.ok();
                this.settling.lock().remove(&layer.key);
                return;
            }
            let own = layer.clone();
            let let_go = move || {
                // The data may have been given its name after the snapshot's last sync.
                root::sync(&own.data.with_file_name(""))?;
                Ok(std::fs::remove_file(&own.source)?)
            };
            // This fails if there is no link, or no snapshot any more.
            blocking(let_go).await.ok();
            this.settling.lock().remove(&layer.key);
            // The rest of the pull and the container's start come first.
            tokio::time::sleep(TIMERS.unpacked_grace).await;
            this.mounts.read_directly(unpacked, &layer).await;
            hash_and_drop_pages(layer).await;
        });
    }
}

async fn hash_and_drop_pages(layer: UnpackedLayer) {
    if let Err(error) = unpacker::hash_files(layer.clone()).await {
        tracing::debug!(error = format!("{error:#}"), "an unpacked layer's files will not be reused");
    }
    blocking(move || Ok(fadvise(File::open(layer.data)?, 0, None, Advice::DontNeed)?)).await.ok();
}
