//! Finding out which image is being pulled. Many clients send only a chain ID, and labels can be forged by an
//! image's author, so the answer comes from containerd: the manifests that its leases hold, and where they came from.

use anyhow::{Context, Result};
use futures_util::{StreamExt, stream};
use lazuli_registry::manifest::{Config, MAX_MANIFEST_SIZE};
use lazuli_registry::{Digest, Image, Repository};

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

pub async fn candidates(containerd: &Containerd, chain_id: Digest) -> Result<Vec<Candidate>> {
    let Leases { leases } = containerd
        .call("leases.v1.Leases/List", ())
        .await
        .context("cannot ask containerd what it pulls; hint: check --containerd-address")?;
    let held = stream::iter(leases).map(async |lease| {
        let listed = containerd.call("leases.v1.Leases/ListResources", Named { name: lease.id.clone() }).await;
        let content = listed
            .map_or(Vec::new(), |Resources { resources }| resources)
            .into_iter()
            .filter(|held| held.r#type == "content");
        stream::iter(content.map(|held| (lease.id.clone(), held.id)).collect::<Vec<_>>())
    });
    let held: Vec<_> = held.buffered(PARALLEL_CALLS).flatten().collect().await;
    let examined: Vec<_> =
        held.into_iter().map(|(lease, digest)| examine(containerd, lease, digest, chain_id)).collect();
    Ok(stream::iter(examined).buffered(PARALLEL_CALLS).collect::<Vec<_>>().await.into_iter().flatten().collect())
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
