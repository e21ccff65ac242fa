//! What would stop working if containerd lost the snapshotter.

use anyhow::Result;

use super::listed;
use crate::api::Dependents;
use crate::config::DOCKER_NAMESPACE;
use crate::containerd::Containerd;
use crate::containerd::proto::Kind;
use crate::snapshotter::store::Store;

/// Docker's other active snapshots are its builder's cache, which can be lost.
const DOCKER_ID_LEN: usize = 64;

pub async fn find(containerd: &Containerd, store: &Store) -> Result<Dependents> {
    let mut found = Dependents::default();
    for namespace in listed::namespaces(containerd, store).await? {
        let containerd = containerd.in_namespace(&namespace);
        for image in listed::list(&containerd, &namespace, store, &mut Default::default()).await? {
            let top = image.config().chain_ids().pop().map(String::from).unwrap_or_default();
            let is_ours = image.chain(store).is_some();
            if is_ours && !image.is_stored && !containerd.has_snapshot("overlayfs", &top).await? {
                found.images.entry(namespace.clone()).or_default().push(image.name());
            }
        }
        for snapshot in store.all().iter().filter(|own| own.namespace == namespace && own.kind == Kind::Active) {
            let name = snapshot.client_name();
            // We still have those that containerd has removed and not yet collected.
            if (namespace != DOCKER_NAMESPACE || name.len() == DOCKER_ID_LEN)
                && containerd.has_snapshot(listed::SNAPSHOTTER, name).await?
            {
                found.containers.entry(namespace.clone()).or_default().push(name.into());
            }
        }
    }
    Ok(found)
}
