//! `lazuli unpin`. A pin concerns a manifest: all blobs that it is mounted from or runs on, whichever records list them.

use std::sync::Arc;

use anyhow::{Result, ensure};
use lazuli_registry::{Digest, Reference};

use super::Node;
use crate::catalog::Image;

impl Node {
    pub async fn unpin(&self, reference: &Reference) -> Result<()> {
        let named = self.resolver.known(reference).map(|image| image.identity.manifest);
        let is_pinned = |manifest: &Digest| !self.pinned(*manifest).is_empty();
        let manifests: Vec<_> = reference.digest.into_iter().chain(named).filter(is_pinned).collect();
        ensure!(!manifests.is_empty(), "{reference} is not pinned; hint: `lazuli ls` shows what is");
        for manifest in manifests {
            self.collector.unpin(manifest).await?;
        }
        Ok(())
    }

    /// The pinned records of a manifest.
    pub(super) fn pinned(&self, manifest: Digest) -> Vec<Arc<Image>> {
        self.catalog.select(|image| image.identity.manifest == manifest && image.is_pinned())
    }
}
