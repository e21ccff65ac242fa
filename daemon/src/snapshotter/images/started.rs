//! Which image a container is of. containerd only says which snapshot it is on.

use std::sync::Arc;

use crate::catalog::Image;
use crate::containerd::proto::Kind;
use crate::node::PulledImages;
use crate::snapshotter::claim::EXTRACT_PREFIX;
use crate::snapshotter::store::Snapshot;

/// Docker puts a layer of its own between the image and the container. These end its name, while it is made and after.
const INIT_SUFFIXES: [&str; 2] = ["-init-key", "-init"];

fn is_init(snapshot: &Snapshot) -> bool {
    INIT_SUFFIXES.iter().any(|suffix| snapshot.client_name().ends_with(suffix))
}

pub fn is_container(snapshot: &Snapshot) -> bool {
    snapshot.kind == Kind::Active && !snapshot.client_name().starts_with(EXTRACT_PREFIX) && !is_init(snapshot)
}

/// The image with just these layers, top first. Of several, it is the one whose pull has brought the top layer.
pub fn image(parents: &[Arc<Snapshot>], pulled: &PulledImages) -> Option<Arc<Image>> {
    let layers = Vec::from_iter(parents.iter().skip_while(|parent| is_init(parent)).map(|parent| parent.lazy.as_ref()));
    let top = (*layers.first()?)?;
    let keys = || layers.iter().rev().map(|lazy| lazy.map(|lazy| lazy.metadata_key));
    let fits = |image: &Image| image.identity.layers.iter().map(|layer| Some(layer.metadata_key)).eq(keys());
    let owner = top.layer().map(|(image, _)| image).filter(|image| top.position + 1 == image.identity.layers.len());
    let fitting = pulled.records(|image| image.record.as_deref().is_some_and(fits));
    let is_pulled = |owner: &&Arc<Image>| fitting.iter().any(|own| own.identity.manifest == owner.identity.manifest);
    // The list may not have the latest pull yet.
    owner.filter(is_pulled).or(fitting.first()).or(owner).cloned()
}
