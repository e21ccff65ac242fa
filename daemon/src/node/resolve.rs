//! From an image's name to its record: finds the index, fetches it, and checks it against the manifest.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use erofs_blob::Stack;
use futures_util::{FutureExt, StreamExt, future, stream};
use lazuli_registry::artifact::{Artifact, attached};
use lazuli_registry::manifest::{Descriptor, Platform};
use lazuli_registry::{self as registry, Client, Digest, Reference, Remote, Repository};

use super::indexes::{Indexed, Indexes};
use super::pulled::PulledImages;
use super::runtime;
use crate::catalog::{Catalog, Identity, Image, JustChecked, LayerSet};
use crate::config::Config;
use crate::failure::Failure;
use crate::fill::{Links, PackStream, Reuse};
use crate::metrics::Metrics;
use crate::retention::{Owner, Ownership};
use crate::task::blocking;

/// Connections opened beside the first request: for the parts of the pack and the indexes, and then for the first misses
/// and guesses, which take two each.
const WARM_CONNECTIONS: usize = 15;
const LOCATED_LAYERS: usize = 4;
/// How long a registry may take before an image that the node already knows is used as it is.
const OFFLINE_AFTER: Duration = Duration::from_secs(3);
/// How many of a repository's indexes are searched for a layer.
const MAX_SEARCHED: usize = 500;
/// Snapshots store why they are not lazy as text, in which `lazuli ls` looks for these words.
pub(super) const NO_INDEX: &str = "the image has no index";

/// Whose indexes may be used.
#[derive(Clone, Copy, PartialEq)]
enum Trust {
    /// Any repository's: root has asked for this image by name, and no snapshot will share its layers.
    Anyone,
    Listed,
}

/// What an index is looked for.
enum Subject<'a> {
    Image(&'a registry::Image),
    /// An entry of an image index, whose manifest has not arrived. The caller checks what is found.
    Listed(Digest),
}

pub struct Resolver {
    config: Arc<Config>,
    catalog: Arc<Catalog>,
    client: Client,
    links: Arc<Links>,
    metrics: Arc<Metrics>,
    pub reuse: Arc<Reuse>,
    pub pulled: Arc<PulledImages>,
}

pub struct Resolved {
    pub image: Arc<Image>,
    /// Its pack, if that is needed and on its way.
    pub pack: Option<PackStream>,
    /// To be kept until the image is mounted.
    pub checked: Vec<Arc<JustChecked>>,
    /// Keeps the record, and what is cached of the image, until the caller has a hold or a snapshot.
    pub ownership: Ownership,
    /// Says that the registry could not be asked.
    pub warning: Option<String>,
}

/// With `is_brief`, a request that takes over [`OFFLINE_AFTER`] counts as an outage.
async fn briefly_if<T>(
    is_brief: bool,
    request: impl Future<Output = Result<T, impl Into<anyhow::Error>>>,
) -> Result<T> {
    let limit = if is_brief { OFFLINE_AFTER } else { Duration::MAX };
    let Ok(outcome) = tokio::time::timeout(limit, request).await else {
        let message = format!("the registry did not answer within {OFFLINE_AFTER:?}");
        return Err(registry::Error::Unavailable { message, retry_after: None }.into());
    };
    outcome.map_err(Into::into)
}

fn is_outage(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(registry::Error::Unavailable { .. }))
}

/// Readies the layers that a start is likeliest to read, and their windows, for its first misses.
fn locate_largest(origin: &Remote, index: &Remote, image: &registry::Image, artifact: &Artifact) {
    let mut layers = Vec::from_iter(image.layers(artifact.layers.len()).into_iter().zip(&artifact.layers));
    layers.sort_by_key(|(layer, _)| std::cmp::Reverse(layer.size));
    for (layer, blobs) in layers.into_iter().take(LOCATED_LAYERS) {
        origin.locate(layer.digest, layer.size);
        blobs.windows.iter().for_each(|windows| index.locate(windows.digest, windows.size));
    }
}

impl Resolver {
    pub fn new(
        config: Arc<Config>,
        catalog: Arc<Catalog>,
        client: Client,
        links: Arc<Links>,
        metrics: Arc<Metrics>,
        reuse: Arc<Reuse>,
    ) -> Self {
        Self { config, catalog, client, links, metrics, reuse, pulled: Arc::default() }
    }

    /// Starts downloading the pack of a known image.
    pub fn pack(&self, image: &Image, pack: &Descriptor) -> PackStream {
        PackStream::start(
            &self.client.remote(&image.identity.index_repository),
            pack,
            &self.links,
            self.reuse.clone(),
            self.metrics.clone(),
        )
    }

    /// A record that the node has already, for a command. `None` if it has just been forgotten.
    fn adopt(&self, image: Arc<Image>) -> Option<Resolved> {
        let ownership = self.catalog.own(&image, Owner::Command, image.positions()).ok()?;
        Some(Resolved { image, pack: None, checked: Vec::new(), ownership, warning: None })
    }

    /// The image that a name stands for now. If its registry cannot be reached, the one that it last stood for.
    pub async fn by_name(&self, reference: &Reference) -> Result<Resolved> {
        let repository = &reference.repository;
        let known = self.known(reference).and_then(|image| self.adopt(image));
        let remote = self.client.remote(repository).with_retry_timeout(self.retry_timeout(known.is_some()));
        if known.is_none() {
            remote.warm(WARM_CONNECTIONS);
        }
        let found = self.image(&remote, reference, known.is_none());
        let image = match (briefly_if(known.is_some(), found).await, known) {
            (Ok((image, Some((index, artifact)))), _) => {
                return self.record(reference, &image, &index, artifact, false).await;
            }
            (Ok((image, None)), _) => image,
            (Err(error), None) => return Err(error),
            (Err(_), Some(known)) if reference.digest.is_some() => return Ok(known),
            (Err(error), Some(known)) if is_outage(&error) => {
                let problem = Failure::of(&error).problem();
                let cause = problem.strip_prefix(&format!("{reference}: ")).unwrap_or(&problem);
                let warning =
                    format!("using {}, which {reference} last stood for: {cause}", known.image.identity.manifest);
                tracing::warn!("{warning}");
                return Ok(Resolved { warning: Some(warning), ..known });
            }
            (Err(error), Some(known)) => {
                bail!(
                    "{error:#}; hint: the image that this name last stood for is {}",
                    repository.at(known.image.identity.manifest)
                )
            }
        };
        // A node that knows this very image does without its index, which retention may have deleted.
        let same = self.known(&repository.at(image.digest())).and_then(|image| self.adopt(image));
        let lookup =
            self.find_index(repository, Subject::Image(&image), Trust::Anyone, self.retry_timeout(same.is_some()));
        match (briefly_if(same.is_some(), lookup).await, same) {
            (Ok((index, artifact)), _) => self.record(reference, &image, &index, artifact, false).await,
            (Err(error), None) => Err(error),
            (Err(_), Some(same)) => {
                let catalog = self.catalog.clone();
                let name = reference.to_string();
                let pulled = self.pulled.has(image.digest());
                blocking(move || {
                    catalog.give_name(&same.image, name.clone(), |notes| {
                        notes.pulled = pulled;
                        notes.asked_names.insert(name);
                    })?;
                    Ok(same)
                })
                .await
            }
        }
    }

    /// The image that a name stands for. If it `is_new` and has several platforms, its index is looked for while the
    /// platform's manifest is fetched, and returned if that went well.
    async fn image(
        &self,
        remote: &Remote,
        reference: &Reference,
        is_new: bool,
    ) -> Result<(registry::Image, Option<(Remote, Artifact)>)> {
        let (top, platform) = (remote.document(&reference.selector()).await?, Platform::host());
        let listed = top.index()?.and_then(|index| Some(index.choose(&platform).ok()?.digest));
        let listed = listed.filter(|&manifest| is_new && self.known(&reference.repository.at(manifest)).is_none());
        let lookup = async {
            let found = self.find_index(&reference.repository, Subject::Listed(listed?), Trust::Anyone, Duration::ZERO);
            found.await.ok()
        };
        let (image, index) = future::try_join(remote.choose(Vec::new(), top, &platform), lookup.map(Ok)).await?;
        let index = index.filter(|(_, artifact)| listed == Some(image.digest()) && artifact.check(&image).is_ok());
        Ok((image, index))
    }

    /// The record that `reference` last resolved to, or else that of containerd's image of this name.
    pub fn known(&self, reference: &Reference) -> Option<Arc<Image>> {
        let name = reference.to_string();
        let is_it = |image: &Image| {
            image.notes.lock().names.contains(&name)
                || (image.identity.repository == reference.repository
                    && Some(image.identity.manifest) == reference.digest)
        };
        let own = self.catalog.recent(is_it).into_iter().min_by_key(|image| image.identity.layer_set);
        own.or_else(|| self.pulled.named(&name))
            .or_else(|| self.pulled.records(|image| Some(image.manifest) == reference.digest).pop())
    }

    /// With something to fall back on, a failing request is not tried again.
    fn retry_timeout(&self, has_fallback: bool) -> Duration {
        if has_fallback { Duration::ZERO } else { self.client.settings().patience }
    }

    /// An image of `repository` that has the layer `digest`.
    pub async fn by_layer(&self, repository: &Repository, digest: Digest) -> Result<Option<Resolved>> {
        let mut known =
            self.catalog.recent(|image| image.identity.repository == *repository && image.has_layer(digest));
        if let Some(resolved) = known.pop().and_then(|image| self.adopt(image)) {
            return Ok(Some(resolved));
        }
        for candidate in self.candidates(repository, Trust::Anyone) {
            let artifacts = self.client.remote(&candidate).artifacts(MAX_SEARCHED).await.unwrap_or_default();
            for (subject, _) in
                artifacts.iter().filter(|(_, found)| found.layers.iter().any(|blobs| blobs.layer == digest))
            {
                if let Ok(resolved) = self.by_name(&repository.at(*subject)).await {
                    return Ok(Some(resolved));
                }
            }
        }
        Ok(None)
    }

    /// The image with a manifest that the caller has already, if a trusted index of it exists.
    pub async fn by_manifest(
        &self,
        reference: &Reference,
        image: &registry::Image,
        retry_timeout: Duration,
    ) -> Result<Resolved> {
        let repository = &reference.repository;
        if self.candidates(repository, Trust::Listed).next().is_some() {
            self.client.remote(repository).warm(WARM_CONNECTIONS);
        }
        // Finding the index in another repository does not prove that we may read the image's own. Check that now,
        // since a failing read is worse than an ordinary pull.
        let access = async {
            if !self.config.index_repositories.is_empty() {
                self.client.remote(repository).with_retry_timeout(retry_timeout).check_access(image.digest()).await?;
            }
            Ok(())
        };
        let lookup = self.find_index(repository, Subject::Image(image), Trust::Listed, retry_timeout);
        let ((), (index, artifact)) = future::try_join(access, lookup).await?;
        self.record(reference, image, &index, artifact, true).await
    }

    /// Where the index of an image of `repository` may be, in order of preference.
    fn candidates(&self, repository: &Repository, trust: Trust) -> impl Iterator<Item = Repository> + use<> {
        let own = (trust == Trust::Anyone || self.config.trusts(repository)).then(|| repository.clone());
        self.config.index_repositories.clone().into_iter().chain(own)
    }

    async fn find_index(
        &self,
        repository: &Repository,
        subject: Subject<'_>,
        trust: Trust,
        retry_timeout: Duration,
    ) -> Result<(Remote, Artifact)> {
        let (manifest, image) = match subject {
            Subject::Image(image) => (image.digest(), Some(image)),
            Subject::Listed(manifest) => (manifest, None),
        };
        let lookups = self.candidates(repository, trust).map(|candidate| async move {
            let (remote, asked_at) = (self.client.remote(&candidate), Instant::now());
            // A pull can do without the index, and a mount cannot.
            let asking = if trust == Trust::Listed { remote.hurried() } else { remote.clone() };
            let artifact = asking.with_retry_timeout(retry_timeout).artifact(manifest).await?;
            if let Some(artifact) = &artifact {
                self.links.to(&candidate).answered(asked_at.elapsed());
                image.map_or(Ok(()), |image| artifact.check(image))?;
            }
            anyhow::Ok(artifact.map(|artifact| (remote, artifact)))
        });
        let (mut lookups, mut failure) = (stream::FuturesOrdered::from_iter(lookups), None);
        while let Some(outcome) = lookups.next().await {
            match outcome {
                Ok(Some(found)) => return Ok(found),
                Ok(None) => {}
                // It was asked only once, which is no reason to prefer the next.
                Err(error) if image.is_none() => return Err(error),
                Err(error) => failure = Some(error),
            }
        }
        match failure {
            Some(error) => Err(error),
            None if trust == Trust::Listed && !self.config.trusts(repository) => {
                bail!(
                    "{repository} is not trusted; hint: add it to `trust`, or index the image into one of `index_repositories`"
                )
            }
            None => bail!("{NO_INDEX}; hint: run `lazuli index {}`", repository.at(manifest)),
        }
    }

    async fn record(
        &self,
        reference: &Reference,
        image: &registry::Image,
        index: &Remote,
        artifact: Artifact,
        is_pull: bool,
    ) -> Result<Resolved> {
        let (repository, manifest) = (reference.repository.clone(), image.digest());
        self.check_layers_are_in(&repository, image).await?;
        let loaded = |known: &Image| known.notes.lock().loaded_pack == artifact.pack.as_ref().map(|pack| pack.digest);
        let is_warm = !self.catalog.select(|known| known.identity.manifest == manifest && loaded(known)).is_empty();
        // The pack starts before the indexes have arrived: the link should not idle while they are checked and mounted.
        let pack = artifact
            .pack
            .as_ref()
            .filter(|_| !is_warm)
            .map(|pack| PackStream::start(index, pack, &self.links, self.reuse.clone(), self.metrics.clone()));

        if !is_warm {
            locate_largest(&self.client.remote(&repository), index, image, &artifact);
        }
        let sizes = image.layers(artifact.layers.len()).iter().map(|layer| layer.size).collect();
        let indexes = self.indexes(index, &artifact);
        let (indexed, ()) =
            future::try_join(indexes.get(sizes), self.reuse.look_ahead(index, &artifact).map(Ok)).await?;
        let (layers, checked, trees): (Vec<_>, Vec<_>, Vec<_>) =
            indexed.into_iter().map(|Indexed { layer, checked, tree }| (layer, checked, tree)).collect();
        let keys = layers.iter().map(|layer| layer.data_key).zip(&artifact.layers);
        let file_hashes = keys.filter_map(|(key, blobs)| Some((key, attached(&blobs.index)?))).collect();
        let identity = Identity {
            repository,
            index_repository: index.repository().clone(),
            manifest,
            layers,
            layer_set: LayerSet::Own,
        };
        let catalog = self.catalog.clone();
        let name = reference.to_string();
        let pulled = is_pull || self.pulled.has(manifest);
        let recorded = blocking(move || {
            let (image, ownership) = catalog.add(identity, if is_pull { Owner::Pull } else { Owner::Command })?;
            // Some of the trees could give wrong answers, while none give no answer.
            let stack = Stack(Option::from_iter(trees).unwrap_or_default());
            image.runtime.get_or_init(|| runtime::files(&stack, &image.identity.layers));
            *image.start_files.lock() = runtime::start_files(&stack, &image.identity.layers, &artifact.start_files());
            // Freeing a node for each file takes as long as the mount does.
            tokio::task::spawn_blocking(|| drop(stack));
            catalog.give_name(&image, name.clone(), |notes| {
                notes.asked_names.extend((!is_pull).then_some(name));
                notes.pack = artifact.pack;
                notes.pulled = pulled;
                notes.file_hashes = file_hashes;
            })?;
            Ok(Resolved { image, pack, checked, ownership, warning: None })
        });
        recorded.await
    }

    /// A layer with URLs need not be in the registry, and the daemon sends no request to where an image's author says.
    async fn check_layers_are_in(&self, repository: &Repository, image: &registry::Image) -> Result<()> {
        let urls = image.urls();
        for layer in image.manifest.layers.iter().filter(|layer| urls.contains_key(&layer.digest)) {
            let read = self.client.remote(repository).read(layer.digest, layer.size, 0..1).next().await;
            read.context("a non-distributable layer is not in the registry")?;
        }
        Ok(())
    }

    fn indexes<'a>(&'a self, remote: &'a Remote, artifact: &'a Artifact) -> Indexes<'a> {
        Indexes { catalog: &self.catalog, links: &self.links, metrics: &self.metrics, remote, artifact }
    }

    /// Fetches again whichever of an image's indexes are missing or damaged on disk.
    pub async fn repair(&self, image: &Image) -> Result<()> {
        let remote = self.client.remote(&image.identity.index_repository);
        let (layers, sizes) = image.identity.layers.iter().map(|layer| (layer.blobs.clone(), layer.size)).unzip();
        self.indexes(&remote, &Artifact { layers, pack: None }).get(sizes).await.map(drop)
    }
}
