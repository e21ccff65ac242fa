//! Finding out which image is being pulled. Many clients send only a chain ID, and labels can be forged by an
//! image's author, so the answer comes from containerd: the manifests that its leases hold, and where they came from.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result};
use futures_util::{StreamExt, stream};
use lazuli_registry::manifest::{Config, MAX_MANIFEST_SIZE};
use lazuli_registry::{Digest, Image, Repository};
use parking_lot::Mutex;

use crate::containerd::proto::{Labels, Leases, Named, Resources};
use crate::containerd::{CONTENT_REF_PREFIX, Containerd, SOURCE_PREFIX};

const PARALLEL_CALLS: usize = 16;

/// An image that a pull under way has stored, and that has the chain ID in question.
pub struct Candidate {
    pub lease: String,
    pub image: Image,
    pub config: Config,
    pub sources: Vec<PulledFrom>,
}

/// A repository that content was pulled from, as containerd records it: without the registry's port.
pub struct PulledFrom {
    pub host: String,
    pub name: String,
}

impl PulledFrom {
    pub fn is(&self, repository: &Repository) -> bool {
        self.host == repository.bare_host() && self.name == repository.name()
    }
}

pub fn sources(labels: &Labels) -> Vec<PulledFrom> {
    let hosts = labels.iter().filter_map(|(key, names)| Some((key.strip_prefix(SOURCE_PREFIX)?, names)));
    hosts
        .flat_map(|(host, names)| names.split(',').map(move |name| PulledFrom { host: host.into(), name: name.into() }))
        .collect()
}

impl Candidate {
    /// Whether its manifest sets labels that a client would otherwise set.
    pub fn forges_labels(&self) -> bool {
        let mut keys = self.image.manifest.layers.iter().flat_map(|layer| layer.annotations.keys());
        keys.any(|key| key.starts_with("containerd.io/snapshot/cri."))
    }
}

/// For each lease, the layers of the images that it holds. Asking about each of them at every Prepare of a pull would take
/// time that grows with the square of their number.
#[derive(Default)]
pub struct KnownLayers(Mutex<HashMap<String, HashSet<String>>>);

pub async fn candidates(containerd: &Containerd, chain_id: Digest, known: &KnownLayers) -> Result<Vec<Candidate>> {
    let Leases { leases } = containerd
        .call("leases.v1.Leases/List", ())
        .await
        .context("cannot ask containerd what it pulls; hint: check --containerd-address")?;
    known.0.lock().retain(|id, _| leases.iter().any(|lease| lease.id == *id));
    let held = stream::iter(leases).map(async |lease| {
        let listed = containerd.call("leases.v1.Leases/ListResources", Named { name: lease.id.clone() }).await;
        let content = listed
            .map_or(Vec::new(), |Resources { resources }| resources)
            .into_iter()
            .filter(|held| held.r#type == "content");
        stream::iter(content.map(|held| (lease.id.clone(), held.id)).collect::<Vec<_>>())
    });
    let mut held: Vec<_> = held.buffered(PARALLEL_CALLS).flatten().collect().await;
    held.retain(|(lease, digest)| !known.0.lock().get(lease).is_some_and(|layers| layers.contains(digest)));
    let examined: Vec<_> =
        held.into_iter().map(|(lease, digest)| examine(containerd, lease, digest, chain_id)).collect();
    let found =
        Vec::from_iter(stream::iter(examined).buffered(PARALLEL_CALLS).collect::<Vec<_>>().await.into_iter().flatten());
    for Candidate { lease, image, .. } in &found {
        let layers = image.manifest.layers.iter().map(|layer| layer.digest.to_string());
        known.0.lock().entry(lease.clone()).or_default().extend(layers);
    }
    Ok(found)
}

async fn examine(containerd: &Containerd, lease: String, digest: String, chain_id: Digest) -> Option<Candidate> {
    let info = containerd.content_info(&digest).await.ok()?;
    if info.size > MAX_MANIFEST_SIZE || !info.labels.keys().any(|key| key.starts_with(CONTENT_REF_PREFIX)) {
        return None;
    }
    let digest = digest.parse().ok()?;
    let (image, config) = containerd.image(digest).await.ok()?;
    let sources = sources(&info.labels);
    (image.digest() == digest && config.chain_ids().contains(&chain_id)).then_some(Candidate {
        lease,
        image,
        config,
        sources,
    })
}
