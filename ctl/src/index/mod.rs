//! `lazuli index`.

pub mod build;
mod contents;
mod elf;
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
use lazuli_registry::{Digest, Error, Reference, Remote, text};
use serde::Serialize;

use self::build::{Builder, Known, Scanned};
use self::inherit::{Heir, Inherited, Parent};
use self::reading::Reading;
use self::source::{Images, LeftOut, Source};
use crate::output::size;
use crate::{Context, arguments};

/// How many of the target repository's indexes are searched for layers that need not be read again.
/// Each costs a manifest, and some registries allow only a hundred in six hours. An image index takes one of them.
const MAX_SEARCHED: usize = 3;

#[derive(Serialize)]
pub struct Report {
    reference: String,
    repository: String,
    pub images: Vec<Indexed>,
    left_out: Vec<LeftOut>,
}

#[derive(Serialize)]
pub struct Indexed {
    platform: Option<String>,
    pub digest: Digest,
    pub index_digest: Digest,
    layers: usize,
    layers_read: usize,
    image_bytes: u64,
    /// What a node must fetch before it can mount.
    metadata_bytes: u64,
    index_bytes: u64,
    /// What the entry point is known to read.
    start_files: Vec<String>,
    pub inherited: Option<Inherited>,
}

struct Indexer<'a> {
    context: &'a Context,
    arguments: &'a arguments::Index,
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

pub async fn run(context: &Context, arguments: arguments::Index) -> Result<()> {
    let (reference, platforms) = (&arguments.reference, &arguments.platforms.only);
    let images =
        Images::find(context, &context.registries.remote(&reference.repository), &reference.selector(), platforms)
            .await?;
    let report = index(context, &arguments, images).await?;
    context.output.print(&report, || report.images.iter().map(Indexed::describe).collect())
}

/// Indexes the `images` that the arguments' reference stands for.
pub async fn index(context: &Context, arguments: &arguments::Index, images: Images) -> Result<Report> {
    let (reference, Images { sources, left_out, .. }) = (&arguments.reference, images);
    let origin = context.registries.remote(&reference.repository);
    let target = context.registries.remote(arguments.to.as_ref().unwrap_or(&reference.repository));
    let search_near = (!arguments.force).then(|| reference.tag.clone().unwrap_or_else(|| reference.selector()));
    let mut indexer = Indexer {
        context,
        arguments,
        origin,
        target,
        has_platforms: sources.len() > 1,
        known: Known::default(),
        search_near,
        near: Vec::new(),
        scanned: HashMap::new(),
    };
    let mut report = Report {
        reference: reference.to_string(),
        repository: indexer.target.repository().to_string(),
        images: Vec::new(),
        left_out,
    };
    let is_choice_open = sources.len() > 1 && arguments.platforms.only.is_empty();
    for (position, source) in sources.iter().enumerate() {
        let error = match indexer.index(source, &sources[position + 1..]).await {
            Ok(indexed) => {
                report.images.push(indexed);
                continue;
            }
            Err(error) if is_choice_open && is_unusable(&error) => {
                let part = LeftOut::new(source.image.digest(), source.platform.as_ref(), error);
                context.output.warn(Some(&part.to_string()));
                report.left_out.push(part);
                continue;
            }
            Err(error) if arguments.to.is_none() && matches!(error.downcast_ref(), Some(Error::Denied(_))) => {
                error.context("to index an image that you cannot push to, use --to REPOSITORY")
            }
            Err(error) => error,
        };
        return Err(error.context(format!("cannot index {reference}")));
    }
    ensure!(!report.images.is_empty(), "cannot index any platform of {reference}");
    Ok(report)
}

/// Whether the fault is in one image's layers, so that trying again would not help, and other platforms may be fine.
fn is_unusable(error: &anyhow::Error) -> bool {
    match error.downcast_ref() {
        Some(erofs_blob::Error::Layer(_) | erofs_blob::Error::Limit { .. }) => true,
        _ => error.is::<source::NotInRegistry>(),
    }
}

impl Indexed {
    fn describe(&self) -> String {
        let platform = self.platform.as_ref().map(|platform| format!(" ({})", text::escape(platform)));
        let (index, metadata, whole) = (size(self.index_bytes), size(self.metadata_bytes), size(self.image_bytes));
        format!(
            "indexed {}{}: {index} for an image of {whole}; a node fetches {metadata} to mount it\n{}",
            self.digest,
            platform.unwrap_or_default(),
            self.inherited.as_ref().map(Inherited::describe).unwrap_or_default()
        )
    }
}

impl Indexer<'_> {
    async fn index(&mut self, source: &Source, later: &[Source]) -> Result<Indexed> {
        let (force, existing) = (self.arguments.force, self.target.replaceable_artifact(source.image.digest()).await?);
        existing.iter().filter(|_| !force).for_each(|artifact| self.known.add(&artifact.layers));
        let series = Series::new(self.origin.repository(), self.target.repository(), source.built_for().as_ref());
        let looks_for_parent =
            (force || existing.is_none()) && !self.arguments.no_inherit && self.arguments.inherit.is_none();
        let latest = if looks_for_parent { self.target.latest_recorded(&series).await.ok().flatten() } else { None };
        latest.iter().filter(|_| !force).for_each(|(_, artifact)| self.known.add(&artifact.layers));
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
        let (bar, mut builder, mut layers_read) =
            (self.context.output.progress("indexing", image_bytes), Builder::default(), 0);

        let is_unread = |(position, layer): (usize, &Layer)| {
            let is_known = self.known.get(&source.layers[..=position]).is_some();
            (!is_known && !self.scanned.contains_key(&(layer.digest, layer.diff_id))).then_some(*layer)
        };
        let mut reading = Reading::new(&self.origin, &bar, source.layers.iter().enumerate().filter_map(is_unread));

        for (position, &layer) in source.layers.iter().enumerate() {
            let is_known = match self.known.get(&source.layers[..=position]) {
                Some(blobs) => builder.reuse(&self.target, &layer, blobs).await.is_ok(),
                None => false,
            };
            if is_known && !builder.lacks_hashes() {
                bar.inc(layer.size);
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
        let near = latest.into_iter().chain(self.near.iter().filter(|_| looks_for_parent).cloned());
        let parents = near.map(|(image, artifact)| Parent { image, remote: self.target.clone(), artifact }).collect();
        let mut inherited = self.inherit(source, &series, parents, &mut artifact).await?;
        // Another indexer may have been faster, and the image may have been recorded since.
        if existing.is_none()
            && let Some(other @ Artifact { pack: Some(_), .. }) =
                self.target.replaceable_artifact(source.image.digest()).await?
            && other.has_layers(&artifact.layers)
        {
            (artifact, inherited) = (other, None);
        }
        let (index_digest, artifact) = self.publish(source, artifact, existing.filter(|_| !force)).await?;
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

    /// Gives `artifact` the pack that the arguments ask for. A recording of the image's own always stays.
    async fn inherit(
        &self,
        source: &Source,
        series: &Series,
        parents: Vec<Parent>,
        artifact: &mut Artifact,
    ) -> Result<Option<Inherited>> {
        let (heir, output) =
            (Heir { origin: &self.origin, target: &self.target, artifact, series }, self.context.output);
        let inherited = match (&self.arguments.inherit, &artifact.pack) {
            (named, Some(pack)) if inherited_pages(pack).is_none() => {
                output.warn(named.as_ref().map(|_| "the image keeps its own recording, and inherits none"));
                return Ok(None);
            }
            (Some(named), _) => {
                let inherit = async { heir.inherit_from(&self.parent(named, source).await?).await };
                match inherit.await.with_context(|| format!("cannot inherit from {named}")) {
                    // `lazuli record` records one platform.
                    Err(error) if self.has_platforms && error.is::<inherit::NoRecording>() => {
                        output.warn(Some(&format!("{}: {error:#}", source.name())));
                        return Ok(None);
                    }
                    outcome => Some(outcome?),
                }
            }
            (None, _) if self.arguments.no_inherit => None,
            (None, Some(_)) => return Ok(None),
            (None, None) => heir.inherit_from_closest(parents).await.unwrap_or_else(|error| {
                output.warn(Some(&format!("the image inherits no recording; --inherit tries again: {error:#}")));
                None
            }),
        };
        let (pack, inherited) = inherited.unzip();
        artifact.pack = pack;
        Ok(inherited)
    }

    /// The image of that name for the platform of `heir`. Its index is in our target, or where a node would look.
    async fn parent(&self, named: &Reference, heir: &Source) -> Result<Parent> {
        let (origin, platforms) = (self.context.registries.remote(&named.repository), Vec::from_iter(heir.built_for()));
        let Images { sources, .. } = Images::find(self.context, &origin, &named.selector(), &platforms).await?;
        let source = sources.first().context("the image has no manifest")?;
        let (remote, artifact) = match locate(self.context, &origin, Some(self.target.repository()), source).await {
            Ok(found @ (_, Artifact { pack: Some(_), .. })) => found,
            _ => locate(self.context, &origin, None, source).await?,
        };
        Ok(Parent { image: source.image.digest(), remote, artifact })
    }

    /// Returns what is published. If that only adds file hashes to `old`, a tag that cannot be moved is no error.
    async fn publish(&self, source: &Source, new: Artifact, old: Option<Artifact>) -> Result<(Digest, Artifact)> {
        let subject = &source.image.document.descriptor;
        let will_do = |old: &Artifact| *old != new && old.has_layers(&new.layers) && old.pack == new.pack;
        match (self.target.push_artifact(subject, &new).await, old.filter(will_do)) {
            (Err(error @ (Error::Invalid(_) | Error::Denied(_))), Some(old)) => {
                self.context.output.warn(Some(&format!("the index stays without file hashes: {error}")));
                Ok((self.target.resolve(&artifact::tag(subject.digest)).await?.ok_or(error)?, old))
            }
            (outcome, _) => Ok((outcome?, new)),
        }
    }
}

/// The index of an image in `repository`, or else in the first place where the daemon would look for it.
pub async fn locate(
    context: &Context,
    origin: &Remote,
    repository: Option<&lazuli_registry::Repository>,
    source: &Source,
) -> Result<(Remote, Artifact)> {
    let usual = context.config.index_repositories.iter().chain([origin.repository()]);
    for candidate in repository.map_or_else(|| usual.collect(), |named| vec![named]) {
        let remote = context.registries.remote(candidate);
        if let Some(artifact) = remote.artifact(source.image.digest()).await? {
            return Ok(artifact.check(&source.image).map(|()| (remote, artifact))?);
        }
    }
    let (image, to) = (origin.repository().at(source.image.digest()), repository.map(|named| format!(" --to {named}")));
    anyhow::bail!("{} has no index; run `lazuli index {image}{}`", source.name(), to.unwrap_or_default())
}
