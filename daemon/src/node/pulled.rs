//! The images that containerd has unpacked into the snapshotter, as it last told us.
//!
//! `snapshotter/images/` keeps this list up to date. The list lives here, since the node must not import the snapshotter.

use std::collections::BTreeSet;
use std::sync::Arc;

use lazuli_registry::{Digest, Repository};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::catalog::Image;

/// One image in one of containerd's namespaces.
#[derive(Clone)]
pub struct Pulled {
    pub namespace: String,
    pub manifest: Digest,
    pub names: Vec<String>,
    pub download_bytes: u64,
    /// The record of the layers that its lazy snapshots use, if it has any.
    pub record: Option<Arc<Image>>,
    /// Why its top layer is not lazy.
    pub reason: Option<String>,
    /// The repositories that it was downloaded from, unless it is lazy or has opted out of that.
    pub downloaded_from: BTreeSet<Repository>,
    /// Who has unpacked the layers that are not lazy, and why Lazuli has refused one.
    pub unpacked_by: Vec<&'static str>,
    pub unpack_refusal: Option<String>,
    pub completeness: Completeness,
    /// The content store has all its layers.
    pub is_stored: bool,
}

/// Whether anything sets an image apart from one that was pulled in the ordinary way. The worse comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Completeness {
    /// One of its lazy layers is not what its index says.
    Refuted,
    Incomplete,
    /// It was complete, but the cache has lost some of it. The content store can make that up.
    Uncached,
    Complete,
}

#[derive(Default)]
pub struct PulledImages {
    images: Mutex<Vec<Pulled>>,
    /// Wakes the collector.
    pub(super) changed: Notify,
}

impl PulledImages {
    pub fn all(&self) -> Vec<Pulled> {
        self.images.lock().clone()
    }

    pub fn replace(&self, images: Vec<Pulled>) {
        *self.images.lock() = images;
        self.changed.notify_one();
    }

    /// The records of the images that pass `test`, which must not block. Each namespace has snapshots of its own, so one
    /// manifest may have several.
    pub fn records(&self, test: impl Fn(&Pulled) -> bool) -> Vec<Arc<Image>> {
        self.images.lock().iter().filter(|image| test(image)).filter_map(|image| image.record.clone()).collect()
    }

    /// Whether containerd runs this manifest on any lazy layer.
    pub(super) fn has(&self, manifest: Digest) -> bool {
        !self.records(|image| image.manifest == manifest).is_empty()
    }

    pub(super) fn named(&self, name: &str) -> Option<Arc<Image>> {
        self.records(|image| image.names.iter().any(|own| own == name)).into_iter().next()
    }
}
