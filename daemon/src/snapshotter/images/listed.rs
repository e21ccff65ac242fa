//! What containerd says of the images in one namespace.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::{StreamExt, stream};
use lazuli_registry::manifest::{Config, Descriptor, Platform};
use lazuli_registry::{Digest, Document, Image, Reference, Repository};
use tokio::time::error::Elapsed;
use tokio::time::timeout;
use tonic::{Code, Status};

use crate::containerd::Containerd;
use crate::containerd::proto::{Images, Labels, Namespaces, OneSnapshot, SnapshotKey};
use crate::snapshotter::discover;
use crate::snapshotter::store::{Snapshot, Store};
use crate::unique::without_repeats;

/// Image indexes and manifests by their digests. They never change, so each need be read only once.
pub type Contents = HashMap<Digest, Arc<Content>>;

pub enum Content {
    /// Its Linux images, those for this machine first.
    Index(Vec<Digest>),
    Image(Arc<(Image, Config)>),
}

/// Bounds the work for one of containerd's images.
const MAX_MANIFESTS: usize = 64;
/// How long containerd may take over one question. A whole listing has no limit, since it grows with the images.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// The same for the list of its content store, which takes a message for every hundred blobs.
const CONTENT_LIST_TIMEOUT: Duration = Duration::from_secs(60);
const NO_ANSWER: &str = "containerd does not answer";
const PARALLEL_READS: usize = 16;
/// Our name in containerd.
pub const SNAPSHOTTER: &str = "lazuli";
/// In our answer to a Stat of a layer: our own name of the snapshot. containerd passes it on to whoever has asked.
pub const NAME_LABEL: &str = "lazuli.io/snapshot";

/// One image in containerd, under all its names.
pub struct Listed {
    contents: Arc<(Image, Config)>,
    pub names: Vec<String>,
    /// Its manifest, and the image indexes through which the names lead to that.
    pub targets: Vec<Digest>,
    /// Some name stands for it rather than for another platform's image.
    pub is_first_choice: bool,
    /// Where it was pulled from.
    pub repositories: BTreeSet<Repository>,
    /// It came from no registry.
    pub is_local: bool,
    /// The content store has all its layers.
    pub is_stored: bool,
    /// The name of the snapshot of its top layer, if it is unpacked here.
    top: Option<String>,
}

impl Listed {
    pub fn image(&self) -> &Image {
        &self.contents.0
    }

    pub fn config(&self) -> &Config {
        &self.contents.1
    }

    pub fn layers(&self) -> Vec<&Descriptor> {
        self.image().layers(self.config().diff_ids().len())
    }

    /// Its snapshots from the bottom up, if it is unpacked here.
    pub fn chain(&self, store: &Store) -> Option<Vec<Arc<Snapshot>>> {
        Some(store.chain(self.top.as_ref()?).ok()?.into_iter().rev().collect())
    }

    /// A tag says most.
    pub fn name(&self) -> String {
        self.names
            .iter()
            .min_by_key(|name| (name.starts_with("sha256:"), name.contains('@')))
            .cloned()
            .unwrap_or_default()
    }
}

/// The namespaces that may have images on our snapshots. With no snapshot, containerd is not asked.
pub async fn namespaces(containerd: &Containerd, store: &Store) -> Result<BTreeSet<String>> {
    let mut all = store.namespaces();
    if !all.is_empty() {
        let Namespaces { namespaces } = in_time(containerd.call("namespaces.v1.Namespaces/List", ())).await?;
        all.extend(namespaces.into_iter().map(|namespace| namespace.name));
    }
    Ok(all)
}

/// A namespace's images, of every platform that was pulled. `known` is added to, even if this fails halfway.
pub async fn list(
    containerd: &Containerd,
    namespace: &str,
    store: &Store,
    known: &mut Contents,
) -> Result<Vec<Listed>> {
    let containerd = &containerd.in_namespace(namespace);
    let Images { images } = in_time(containerd.call("images.v1.Images/List", ())).await?;
    let stored = timeout(CONTENT_LIST_TIMEOUT, containerd.all_content()).await.context(NO_ANSWER)??;
    let targets = images.iter().filter_map(|record| record.target.as_ref()?.digest.parse().ok());
    read_ahead(containerd, targets.collect(), known).await;

    let mut listed = BTreeMap::new();
    for record in images {
        let Ok(target) = record.target.unwrap_or_default().digest.parse() else { continue };
        let (found, indexes) = walk(containerd, target, &stored, known).await?;
        for (position, contents) in found.into_iter().enumerate() {
            let manifest = contents.0.digest();
            let sources = stored.get(&manifest).map(discover::sources).unwrap_or_default();
            let image = listed.entry(manifest).or_insert_with(|| Listed {
                is_local: sources.is_empty(),
                is_stored: contents.0.manifest.layers.iter().all(|layer| stored.contains_key(&layer.digest)),
                is_first_choice: false,
                top: None,
                contents,
                names: Vec::new(),
                targets: vec![manifest],
                repositories: BTreeSet::new(),
            });
            // A name has the registry's port, and the label says that the name is not just a local tag.
            let named = record.name.parse::<Reference>().ok().map(|name| name.repository);
            image.repositories.extend(named.filter(|named| sources.iter().any(|source| source.is(named))));
            image.names.push(record.name.clone());
            image.targets.extend(&indexes);
            image.is_first_choice |= position == 0;
        }
    }
    let layers = store.layers();
    for image in listed.values_mut() {
        let Some(chain_id) = image.config().chain_ids().pop().map(String::from) else { continue };
        let candidates = layers.get(&chain_id).map_or(&[][..], Vec::as_slice);
        image.top = snapshot_in_use(containerd, namespace, &chain_id, candidates).await?;
    }
    Ok(listed.into_values().collect())
}

/// Which of our snapshots with one chain ID a namespace uses. `candidates` are all of them, the oldest first.
///
/// That need not be the one that was made for it. Debian's containerd 1.6 and 1.7 name no namespace when they look for a
/// layer that we have just claimed, and so may take the snapshot of another.
async fn snapshot_in_use(
    containerd: &Containerd,
    namespace: &str,
    chain_id: &str,
    candidates: &[Arc<Snapshot>],
) -> Result<Option<String>> {
    // An older one of the same namespace is one that containerd has yet to collect.
    let own = candidates.iter().rfind(|snapshot| snapshot.namespace == namespace).map(|snapshot| snapshot.name.clone());
    if candidates.iter().all(|snapshot| snapshot.namespace == namespace) {
        return Ok(own);
    }
    let request = SnapshotKey { snapshotter: SNAPSHOTTER.into(), key: chain_id.into() };
    let answer = timeout(ANSWER_TIMEOUT, containerd.call("snapshots.v1.Snapshots/Stat", request)).await;
    match answer.context(NO_ANSWER)? {
        Ok(OneSnapshot { info }) => {
            let named = info.unwrap_or_default().labels.remove(NAME_LABEL);
            Ok(named.filter(|name| candidates.iter().any(|snapshot| snapshot.name == *name)).or(own))
        }
        Err(status) if matches!(status.code(), Code::NotFound | Code::InvalidArgument) => Ok(own),
        Err(status) => Err(status.into()),
    }
}

async fn in_time<T>(question: impl Future<Output = Result<T, impl Into<anyhow::Error>>>) -> Result<T> {
    timeout(ANSWER_TIMEOUT, question).await.context(NO_ANSWER)?.map_err(Into::into)
}

/// Reads those of `targets` that are new, several at a time. What fails is left to the walk, which then says why.
async fn read_ahead(containerd: &Containerd, mut targets: BTreeSet<Digest>, known: &mut Contents) {
    targets.retain(|target| !known.contains_key(target));
    let reads =
        Vec::from_iter(targets.into_iter().map(async |target| (target, in_time(read(containerd, target)).await)));
    let mut reads = stream::iter(reads).buffer_unordered(PARALLEL_READS);
    while let Some((target, outcome)) = reads.next().await {
        match outcome {
            Ok(content) => drop(known.insert(target, content.into())),
            Err(error) if is_containerds_fault(&error) => return,
            Err(_) => {}
        }
    }
}

fn is_containerds_fault(error: &anyhow::Error) -> bool {
    error.is::<Elapsed>() || error.downcast_ref().is_some_and(|status: &Status| status.code() != Code::NotFound)
}

/// The stored images below `target`, best first, and the indexes above them. Of those that differ only in their
/// compression, it gives the first.
async fn walk(
    containerd: &Containerd,
    target: Digest,
    stored: &HashMap<Digest, Labels>,
    known: &mut Contents,
) -> Result<(Vec<Arc<(Image, Config)>>, Vec<Digest>)> {
    let (mut pending, mut images, mut indexes) = (vec![target], Vec::new(), Vec::new());
    for _ in 0..MAX_MANIFESTS {
        let Some(digest) = pending.pop() else { break };
        let content = match known.get(&digest) {
            Some(content) => content.clone(),
            None => match in_time(read(containerd, digest)).await {
                Ok(content) => known.entry(digest).or_insert(content.into()).clone(),
                // If containerd fails, the list must not look as if it lacked the image.
                Err(error) if is_containerds_fault(&error) => return Err(error),
                // It is no image, or its config was not pulled.
                Err(_) => continue,
            },
        };
        match &*content {
            Content::Index(entries) => {
                indexes.push(digest);
                pending.extend(entries.iter().rev().filter(|entry| stored.contains_key(entry)));
            }
            Content::Image(image) => images.push((image.1.diff_ids().to_vec(), image.clone())),
        }
    }
    Ok((without_repeats(images), indexes))
}

async fn read(containerd: &Containerd, digest: Digest) -> Result<Content> {
    let Some(index) = Document::new(containerd.content(digest).await?, "")?.index()? else {
        return Ok(Content::Image(containerd.image(digest).await?.into()));
    };
    let entries = index.ranked(&Platform::host()).into_iter().chain(index.linux_images());
    Ok(Content::Index(without_repeats(entries.map(|entry| (entry.digest, entry.digest)))))
}
