//! The image that is being recorded, and the index that gets its pack.

use anyhow::{Context as _, Result};
use lazuli_registry::artifact::{Artifact, Series};
use lazuli_registry::manifest::{Descriptor, Platform};
use lazuli_registry::{Reference, Remote, Repository};

use crate::context::Context;
use crate::indexer::source::{Images, PlatformImage};

pub struct Subject {
    pub origin: Remote,
    pub source: PlatformImage,
    /// The repository of its index.
    pub target: Remote,
    pub artifact: Artifact,
}

impl Subject {
    pub async fn find(context: &Context, reference: &Reference, to: Option<&Repository>) -> Result<Self> {
        let origin = context.registries.remote(&reference.repository);
        let indexer = context.indexer("recording");
        let Images { sources, .. } =
            Images::find(&origin, &reference.selector(), &[Platform::host()], &indexer.on_event).await?;
        let source = sources.into_iter().next().context("the image has no manifest")?;
        let (target, found) = indexer.locate(&origin, to, &source).await?;
        // A mirror may have an older pack than the one that this will replace.
        let artifact = target.replaceable_artifact(source.image.digest()).await?.unwrap_or(found);
        Ok(Self { origin, source, target, artifact })
    }

    /// Gives the index a pack that has been pushed, and offers that to later builds.
    pub async fn publish(&self, mut pack: Descriptor, inherited_pages: Option<usize>) -> Result<Descriptor> {
        let Self { origin, source, target, artifact } = self;
        let series = Series::new(origin.repository(), target.repository(), source.built_for().as_ref());
        series.mark(&mut pack, inherited_pages);
        let artifact = Artifact { pack: Some(pack.clone()), ..artifact.clone() };
        target.note_recorded(&series, target.push_artifact(&source.image.document.descriptor, &artifact).await?).await;
        Ok(pack)
    }
}
