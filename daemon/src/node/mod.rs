//! What the daemon does with whole images. The control API and the snapshotter both stand on this.

mod cull;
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

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use erofs_blob::Hash;
use lazuli_registry::Digest;
use parking_lot::Mutex;

pub use self::cull::Culler;
pub use self::hold::{Hold, Holds};
pub use self::layers::Layers;
use self::mounts::Mounted;
pub use self::pulled::{Completeness, Pulled, PulledImages};
pub use self::report::Reporter;
pub use self::resolve::{Resolved, Resolver};
pub use self::starts::Starts;
use crate::api::Collected;
use crate::catalog::Catalog;
use crate::fill::Trace;
use crate::frontend::Frontend;
use crate::root::Root;
use crate::task::{Owned, blocking};

/// Carries out the commands that change something: mount, prefetch, gc and record.
pub struct Node {
    root: Root,
    catalog: Arc<Catalog>,
    frontend: Arc<dyn Frontend>,
    resolver: Arc<Resolver>,
    holds: Arc<Holds>,
    culler: Arc<Culler>,
    trace: Option<Arc<Trace>>,
    mounts: tokio::sync::Mutex<BTreeMap<PathBuf, Mounted>>,
    /// The tasks that finish images in the background, by record. Held while pins are removed or passed on.
    completions: tokio::sync::Mutex<HashMap<Hash, Owned>>,
    pin_turns: Mutex<HashMap<Digest, Arc<tokio::sync::Mutex<()>>>>,
}

impl Node {
    /// Takes over what `lazuli mount` had mounted through an earlier process. It needs no network.
    pub async fn start(
        root: Root,
        catalog: Arc<Catalog>,
        frontend: Arc<dyn Frontend>,
        resolver: Arc<Resolver>,
        holds: Arc<Holds>,
        culler: Culler,
        trace: Option<Arc<Trace>>,
    ) -> Result<Arc<Self>> {
        let node = Arc::new(Self {
            root,
            catalog,
            frontend,
            resolver,
            holds,
            culler: culler.into(),
            trace,
            mounts: Default::default(),
            completions: Default::default(),
            pin_turns: Mutex::default(),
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

    /// Starts culling, and finishing images. Every adopted mount and snapshot must have its hold by now.
    pub async fn start_background_work(self: &Arc<Self>) {
        self.holds.starts.end_adoption();
        self.holds.layers.sweep().await;
        tokio::spawn(self.culler.clone().run());
        tokio::spawn(self.clone().keep_images_complete());
    }

    pub fn is_recording(&self) -> bool {
        self.trace.is_some()
    }

    /// `lazuli gc`.
    pub async fn collect(&self, all: bool) -> Result<Collected> {
        self.forget_unmounted().await;
        self.culler.collect(all).await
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
