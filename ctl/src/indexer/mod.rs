//! Making an image's index, and its packs. This knows nothing of the command line: it takes [`Options`], and reports
//! [`Event`]s to a callback.
//!
//! | Module | Job |
//! |---|---|
//! | `source` | what a name stands for: one image for each platform, and its layers as streams |
//! | `reading` | scans the next few layers at once |
//! | `build` | turns scanned layers into their indexes, from the bottom up, and pushes those |
//! | `predict`, `contents`, `elf` | which files the entry point is known to read |
//! | `inherit` | maps an earlier build's recording onto this build |
//! | `published`, `pages`, `packs` | reads an index back, fetches pages through it, and makes a pack of them |
//!
//! A layer is not read if an index of it, on the same layers below, is already in the target repository.

pub mod build;
mod contents;
mod elf;
mod event;
mod inherit;
pub mod packs;
mod pages;
pub mod predict;
pub mod published;
mod reading;
pub mod source;

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context as _, Result, ensure};
use erofs_blob::{Hash, Layer};
use lazuli_registry::artifact::{self, Artifact, Series, attached, inherited_pages};
use lazuli_registry::{Client, Digest, Error, Reference, Remote, Repository};
use serde::Serialize;

use self::build::{Builder, Known, Scanned};
pub use self::event::{Event, OnEvent};
pub use self::inherit::Inherited;
use self::inherit::{NewBuild, Parent};
use self::reading::Reading;
use self::source::{Images, LeftOut, PlatformImage};

/// How many of the target repository's indexes are searched for layers that need not be read again.
/// Each costs a manifest, and some registries allow only a hundred in six hours. An image index takes one of them.
const MAX_SEARCHED: usize = 3;

/// What stays the same from one image to the next.
pub struct Indexer {
    pub registries: Client,
    /// Where a node looks for an index before it looks beside the image.
    pub index_repositories: Vec<Repository>,
    pub on_event: OnEvent,
}

/// What to do with one image.
pub struct Options {
    pub reference: Reference,
    /// The repository to publish to, if not the image's own.
    pub to: Option<Repository>,
    /// Whether the platforms were asked for by name. Then one that cannot be indexed is an error, and is not left out.
    pub has_named_platforms: bool,
    /// Read every layer, even one that is indexed already.
    pub force: bool,
    pub inherit: Inherit,
}

/// Whose recording a new build takes over.
#[derive(PartialEq)]
pub enum Inherit {
    Nothing,
    /// That of the repository's closest recorded image.
    Closest,
    From(Reference),
}

#[derive(Serialize)]
pub struct Report {
    reference: String,
    repository: String,
    pub images: Vec<Indexed>,
    left_out: Vec<LeftOut>,
}

#[derive(Serialize)]
pub struct Indexed {
    pub platform: Option<String>,
    pub digest: Digest,
    pub index_digest: Digest,
    layers: usize,
    layers_read: usize,
    pub image_bytes: u64,
    /// What a node must fetch before it can mount.
    pub metadata_bytes: u64,
    pub index_bytes: u64,
    /// What the entry point is known to read.
    start_files: Vec<String>,
    pub inherited: Option<Inherited>,
}

/// The work on all platforms of one image.
struct Job<'a> {
    indexer: &'a Indexer,
    options: &'a Options,
    origin: Remote,
    target: Remote,
    has_platforms: bool,
    known: Known,
    /// The image's tag, until the indexes of its neighbours have been searched.
    search_near: Option<String>,
    /// What that search has found.
    near: Vec<(Digest, Artifact)>,
    /// Layers that have been read, and that a later position or platform has as well.
    scanned: HashMap<(Hash, Hash), Arc<Scanned>>,
}

impl Indexer {
    /// Indexes the `images` that the options' reference stands for.
    pub async fn index(&self, options: &Options, images: Images) -> Result<Report> {
        let Images { sources, left_out, .. } = images;
        let reference = &options.reference;
        let mut job = Job {
            indexer: self,
            options,
            origin: self.registries.remote(&reference.repository),
            target: self.registries.remote(options.to.as_ref().unwrap_or(&reference.repository)),
            has_platforms: sources.len() > 1,
            known: Known::default(),
            search_near: (!options.force).then(|| reference.tag.clone().unwrap_or_else(|| reference.selector())),
            near: Vec::new(),
            scanned: HashMap::new(),
        };
        let mut report = Report {
            reference: reference.to_string(),
            repository: job.target.repository().to_string(),
            images: Vec::new(),
            left_out,
        };
        let may_leave_out = sources.len() > 1 && !options.has_named_platforms;
        for (position, source) in sources.iter().enumerate() {
            match job.index(source, &sources[position + 1..]).await {
                Ok(indexed) => report.images.push(indexed),
                Err(error) if may_leave_out && is_unusable(&error) => {
                    let part = LeftOut::new(source.image.digest(), source.platform.as_ref(), error);
                    self.warn(part.to_string());
                    report.left_out.push(part);
                }
                Err(error) if options.to.is_none() && matches!(error.downcast_ref(), Some(Error::Denied(_))) => {
                    return Err(error.context("hint: to index an image that you cannot push to, use --to REPOSITORY"));
                }
                Err(error) => return Err(error),
            }
        }
        ensure!(!report.images.is_empty(), "none of its platforms can be indexed");
        Ok(report)
    }

    /// The index of an image in `repository`, or else in the first place where the daemon would look for it.
    pub async fn locate(
        &self,
        origin: &Remote,
        repository: Option<&Repository>,
        source: &PlatformImage,
    ) -> Result<(Remote, Artifact)> {
        let usual = self.index_repositories.iter().chain([origin.repository()]);
        for candidate in repository.map_or_else(|| usual.collect(), |named| vec![named]) {
            let remote = self.registries.remote(candidate);
            if let Some(artifact) = remote.artifact(source.image.digest()).await? {
                return Ok(artifact.check(&source.image).map(|()| (remote, artifact))?);
            }
        }
        let image = origin.repository().at(source.image.digest());
        let to = repository.map(|named| format!(" --to {named}")).unwrap_or_default();
        anyhow::bail!("{} has no index; hint: run `lazuli index {image}{to}`", source.name())
    }

    fn warn(&self, warning: impl Into<String>) {
        (self.on_event)(Event::Warning(warning.into()));
    }
}

/// Whether the fault is in one image's layers, so that trying again would not help, and other platforms may be fine.
fn is_unusable(error: &anyhow::Error) -> bool {
    match error.downcast_ref() {
        Some(erofs_blob::Error::Layer(_) | erofs_blob::Error::Limit { .. }) => true,
        _ => error.is::<source::NotInRegistry>(),
    }
}

impl Job<'_> {
    async fn index(&mut self, source: &PlatformImage, later: &[PlatformImage]) -> Result<Indexed> {
        let force = self.options.force;
        let existing = self.target.replaceable_artifact(source.image.digest()).await?;
        // With `force`, no earlier index is built upon.
        let reusable = if force { None } else { existing.clone() };
        if let Some(artifact) = &reusable {
            self.known.add(&artifact.layers);
        }
        let series = Series::new(self.origin.repository(), self.target.repository(), source.built_for().as_ref());
        let looks_for_parent = (force || existing.is_none()) && self.options.inherit == Inherit::Closest;
        let latest = if looks_for_parent { self.target.latest_recorded(&series).await.ok().flatten() } else { None };
        if !force && let Some((_, artifact)) = &latest {
            self.known.add(&artifact.layers);
        }
        if self.known.get(&source.layers).is_none()
            && let Some(tag) = self.search_near.take()
        {
            // This only saves work, so a registry that lists no tags is no obstacle.
            let platform = source.platform.as_ref();
            let limit = MAX_SEARCHED - usize::from(platform.is_some());
            self.near = self.target.artifacts_near(&self.origin, &tag, platform, limit).await.unwrap_or_default();
            self.near.iter().for_each(|(_, artifact)| self.known.add(&artifact.layers));
        }
        let image_bytes = source.image.download_size();
        let on_event = &self.indexer.on_event;
        on_event(Event::Began(image_bytes));
        let mut builder = Builder::default();
        let mut layers_read = 0;

        let is_unread = |(position, layer): (usize, &Layer)| {
            let is_known = self.known.get(&source.layers[..=position]).is_some();
            (!is_known && !self.scanned.contains_key(&(layer.digest, layer.diff_id))).then_some(*layer)
        };
        let mut reading = Reading::new(&self.origin, on_event, source.layers.iter().enumerate().filter_map(is_unread));

        for (position, &layer) in source.layers.iter().enumerate() {
            let is_known = match self.known.get(&source.layers[..=position]) {
                Some(blobs) => builder.reuse(&self.target, &layer, blobs).await.is_ok(),
                None => false,
            };
            if is_known && !builder.lacks_hashes() {
                on_event(Event::Advanced(layer.size));
                continue;
            }
            let scanned = match self.scanned.remove(&(layer.digest, layer.diff_id)) {
                Some(scanned) => scanned,
                None => {
                    layers_read += 1;
                    reading.take(layer).await?.into()
                }
            };
            match is_known {
                true => builder.add_hashes(&self.target, &scanned).await?,
                false => builder.add(&self.target, &scanned).await?,
            }
            if source.layers[position + 1..].contains(&layer) || later.iter().any(|other| other.layers.contains(&layer))
            {
                self.scanned.insert((layer.digest, layer.diff_id), scanned);
            }
        }
        self.known.add(&builder.layers);

        let mut artifact = builder.finish(&self.origin, &self.target, source, existing.clone(), force).await?;
        artifact.check(&source.image)?;
        let mut candidates = Vec::from_iter(latest);
        if looks_for_parent {
            candidates.extend(self.near.iter().cloned());
        }
        let parents = candidates
            .into_iter()
            .map(|(image, artifact)| Parent { image, remote: self.target.clone(), artifact })
            .collect();
        let mut inherited = self.inherit(source, &series, parents, &mut artifact).await?;
        // Another indexer may have been faster, and the image may have been recorded since.
        if existing.is_none()
            && let Some(other @ Artifact { pack: Some(_), .. }) =
                self.target.replaceable_artifact(source.image.digest()).await?
            && other.has_layers(&artifact.layers)
        {
            (artifact, inherited) = (other, None);
        }
        let (index_digest, artifact) = self.publish(source, artifact, reusable).await?;
        if inherited.is_some() {
            self.target.note_recorded(&series, index_digest).await;
        }
        let optional = artifact.layers.iter().flat_map(|blobs| [blobs.windows.clone(), attached(&blobs.index)]);
        let metadata_bytes = artifact.layers.iter().map(|blobs| blobs.index.size).sum();
        Ok(Indexed {
            platform: source.platform.as_ref().map(ToString::to_string),
            digest: source.image.digest(),
            index_digest,
            layers: source.layers.len(),
            layers_read,
            image_bytes,
            metadata_bytes,
            index_bytes: metadata_bytes + optional.flatten().map(|blob| blob.size).sum::<u64>(),
            start_files: artifact.start_files(),
            inherited,
        })
    }

    /// Gives `artifact` the pack that the options ask for. A recording of the image's own always stays.
    async fn inherit(
        &self,
        source: &PlatformImage,
        series: &Series,
        parents: Vec<Parent>,
        artifact: &mut Artifact,
    ) -> Result<Option<Inherited>> {
        let build =
            NewBuild { origin: &self.origin, target: &self.target, artifact, series, platform: source.built_for() };
        let inherited = match (&self.options.inherit, &artifact.pack) {
            (wish, Some(pack)) if inherited_pages(pack).is_none() => {
                if let Inherit::From(_) = wish {
                    self.indexer.warn("the image keeps its own recording, and inherits none");
                }
                return Ok(None);
            }
            (Inherit::From(named), _) => {
                let inherit = async { build.inherit_from(&self.parent(named, source).await?).await };
                match inherit.await.with_context(|| format!("cannot inherit from {named}")) {
                    // `lazuli record` records one platform.
                    Err(error) if self.has_platforms && error.is::<inherit::NoRecording>() => {
                        self.indexer.warn(format!("{}: {error:#}", source.name()));
                        return Ok(None);
                    }
                    outcome => Some(outcome?),
                }
            }
            (Inherit::Nothing, _) => None,
            (Inherit::Closest, Some(_)) => return Ok(None),
            (Inherit::Closest, None) => build.inherit_from_closest(parents).await.unwrap_or_else(|error| {
                self.indexer.warn(format!("the image inherits no recording: {error:#}; hint: --inherit tries again"));
                None
            }),
        };
        let (pack, inherited) = inherited.unzip();
        artifact.pack = pack;
        Ok(inherited)
    }

    /// The image of that name for the platform of `build`. Its index is in our target, or where a node would look.
    async fn parent(&self, named: &Reference, build: &PlatformImage) -> Result<Parent> {
        let origin = self.indexer.registries.remote(&named.repository);
        let platforms = Vec::from_iter(build.built_for());
        let Images { sources, .. } =
            Images::find(&origin, &named.selector(), &platforms, &self.indexer.on_event).await?;
        let source = sources.first().context("the image has no manifest")?;
        let (remote, artifact) = match self.indexer.locate(&origin, Some(self.target.repository()), source).await {
            Ok(found @ (_, Artifact { pack: Some(_), .. })) => found,
            _ => self.indexer.locate(&origin, None, source).await?,
        };
        Ok(Parent { image: source.image.digest(), remote, artifact })
    }

    /// Returns what is published. If that only adds file hashes to `old`, a tag that cannot be moved is no error.
    async fn publish(
        &self,
        source: &PlatformImage,
        new: Artifact,
        old: Option<Artifact>,
    ) -> Result<(Digest, Artifact)> {
        let subject = &source.image.document.descriptor;
        let will_do = |old: &Artifact| *old != new && old.has_layers(&new.layers) && old.pack == new.pack;
        match (self.target.push_artifact(subject, &new).await, old.filter(will_do)) {
            (Err(error @ (Error::Invalid(_) | Error::Denied(_))), Some(old)) => {
                self.indexer.warn(format!("the index stays without file hashes: {error}"));
                Ok((self.target.resolve(&artifact::tag(subject.digest)).await?.ok_or(error)?, old))
            }
            (outcome, _) => Ok((outcome?, new)),
        }
    }
}
