//! What the daemon does with whole images. The control API and the snapshotter both stand on this.
//!
//! An image goes through three steps:
//!
//! 1. The [`Resolver`] turns a name or a manifest into a record in the catalog. It finds the index, and has `indexes` fetch
//!    and check each layer's part of it.
//! 2. [`Holds`] gives out a [`Hold`] on some of the image's layers. That is an owner in the sense of `retention`, together
//!    with the layers' EROFS mounts, which [`Layers`] shares among all holds. A hold on an image that is about to start
//!    also applies its pack, or else has the files in `runtime` fetched with the first miss. [`Starts`] traces that start.
//! 3. When owners go, the [`Collector`] unmounts the layers that nobody holds, and culls what the rules allow.
//!
//! [`PulledImages`] is containerd's list of images, as the snapshotter last reported it. [`Node`] carries out the commands:
//! `mounts`, `prefetch`, `pins` and `record` have one each. [`Reporter`] answers `status`, and `ls` through `listing`.

mod collector;
mod hold;
mod indexes;
mod layers;
mod listing;
mod mounts;
mod pins;
mod prefetch;
mod pulled;
mod record;
mod report;
mod resolve;
mod runtime;
mod starts;
mod usage;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use lazuli_registry::Digest;

pub use self::collector::Collector;
pub use self::hold::{Hold, Holds};
pub use self::layers::Layers;
use self::mounts::Mounted;
pub use self::pulled::{Completeness, Pulled, PulledImages};
pub use self::report::Reporter;
pub use self::resolve::{Resolved, Resolver};
pub use self::starts::Starts;
pub use self::usage::Usage;
use crate::api::Collected;
use crate::catalog::Catalog;
use crate::fill::Trace;
use crate::frontend::Frontend;
use crate::root::Root;
use crate::task::{Turns, blocking};

/// Carries out the commands that change something: mount, prefetch, gc and record.
pub struct Node {
    root: Root,
    catalog: Arc<Catalog>,
    frontend: Arc<dyn Frontend>,
    resolver: Arc<Resolver>,
    holds: Arc<Holds>,
    collector: Arc<Collector>,
    trace: Option<Arc<Trace>>,
    mounts: tokio::sync::Mutex<BTreeMap<PathBuf, Mounted>>,
    /// By manifest.
    pin_turns: Turns<Digest>,
}

impl Node {
    /// Takes over what `lazuli mount` had mounted through an earlier process. It needs no network.
    pub async fn start(
        root: Root,
        catalog: Arc<Catalog>,
        frontend: Arc<dyn Frontend>,
        resolver: Arc<Resolver>,
        holds: Arc<Holds>,
        collector: Collector,
        trace: Option<Arc<Trace>>,
    ) -> Result<Arc<Self>> {
        let node = Arc::new(Self {
            root,
            catalog,
            frontend,
            resolver,
            holds,
            collector: collector.into(),
            trace,
            mounts: Default::default(),
            pin_turns: Turns::default(),
        });
        let this = node.clone();
        blocking(move || {
            hold::forget_lost_packs(&this.catalog, this.frontend.blobs());
            Ok(())
        })
        .await?;
        node.adopt_mounts().await?;
        Ok(node)
    }

    /// Starts the collector. Every adopted mount and snapshot must have its hold by now.
    pub async fn start_background_work(&self) {
        self.holds.starts.end_adoption();
        self.holds.layers.sweep().await;
        tokio::spawn(self.collector.clone().run());
    }

    pub fn is_recording(&self) -> bool {
        self.trace.is_some()
    }

    /// `lazuli gc`.
    pub async fn collect(&self, all: bool) -> Result<Collected> {
        self.forget_unmounted().await;
        self.collector.collect(all).await
    }

    pub fn has_images_with_secrets(&self) -> bool {
        !self.catalog.select(|image| image.notes.lock().needs_secret).is_empty()
    }

    pub fn starts(&self) -> &Starts {
        &self.holds.starts
    }

    pub async fn flush(&self) {
        self.holds.starts.flush().await;
        for blob in self.frontend.blobs().all_loaded() {
            blob.flush().await;
        }
    }

    /// Syncs the cache, and tells whether the kernel still needs a daemon.
    pub async fn stop(&self) -> bool {
        self.holds.layers.close();
        self.forget_unmounted().await;
        self.holds.layers.sweep().await;
        self.flush().await;
        let frontend = self.frontend.clone();
        !self.holds.layers.keys().await.is_empty() || blocking(move || Ok(frontend.is_needed())).await.unwrap_or(true)
    }
}
