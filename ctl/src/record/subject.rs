//! The image that is being recorded, and the index that gets its pack.

use anyhow::{Context as _, Result, ensure};
use erofs_blob::pack::{Run, interleave};
use lazuli_registry::artifact::{Artifact, Series, inherited_pages};
use lazuli_registry::manifest::{Descriptor, Platform};
use lazuli_registry::{Reference, Remote, Repository};

use crate::context::Context;
use crate::indexer::packs;
use crate::indexer::published::Published;
use crate::indexer::source::{Images, PlatformImage};

pub struct Subject {
    pub origin: Remote,
    pub source: PlatformImage,
    /// The repository of its index.
    pub target: Remote,
    pub artifact: Artifact,
}

/// What a new pack keeps of the image's present one.
#[derive(Default)]
pub struct Earlier {
    pub runs: Vec<Run>,
    /// The files that differ from the last build's. They get frames of their own.
    pub changed: Vec<Run>,
    /// The pack itself, if it is to stay when the trace adds nothing, and to pass on its mark as inherited.
    pub pack: Option<Descriptor>,
}

pub struct Recorded {
    pub pack: Descriptor,
    pub pages: usize,
    /// The pages that the earlier recording lacked.
    pub new_pages: usize,
}

impl Subject {
    /// Without `platforms`, `reference` should name one platform's manifest.
    pub async fn find(
        context: &Context,
        reference: &Reference,
        to: Option<&Repository>,
        platforms: &[Platform],
    ) -> Result<Self> {
        let origin = context.registries.remote(&reference.repository);
        let indexer = context.indexer("recording");
        let Images { sources, .. } = Images::find(&origin, &reference.selector(), platforms, &indexer.on_event).await?;
        let source = sources.into_iter().next().context("the image has no manifest")?;
        let (target, found) = indexer.locate(&origin, to, &source).await?;
        // A mirror may have an older pack than the one that this will replace.
        let artifact = target.replaceable_artifact(source.image.digest()).await?.unwrap_or(found);
        Ok(Self { origin, source, target, artifact })
    }

    /// Adds a node's `trace` to the image's recording. Even an inherited one is kept whole: the node has read it ahead, and
    /// cannot tell which of its pages were used.
    pub async fn add(&self, trace: Vec<Run>) -> Result<Recorded> {
        let Some(pack) = &self.artifact.pack else { return self.publish(trace, Earlier::default()).await };
        let (runs, changed) =
            packs::download(&self.target, pack).await.context("cannot merge with the image's recording")?;
        self.publish(trace, Earlier { runs, changed, pack: Some(pack.clone()) }).await
    }

    /// Adds a `trace` to an `earlier` recording, and publishes the pack. Its pages come from the registry.
    pub async fn publish(&self, mut trace: Vec<Run>, earlier: Earlier) -> Result<Recorded> {
        let Self { origin, source, target, artifact } = self;
        let index = Published::download(target, &artifact.layers).await?;
        let tables = index.tables();
        let had_reads = !trace.is_empty();
        trace.retain(|run| tables.get(&run.blob).is_some_and(|table| run.pages.end <= table.pages()));
        ensure!(
            !trace.is_empty() || !had_reads,
            "the image has been indexed differently since it started on this node"
        );

        let known_pages = packs::count_distinct(&earlier.runs);
        let requests = interleave(earlier.runs, trace);
        let pages = packs::count_distinct(&requests);
        let new_pages = pages - known_pages;
        if new_pages == 0
            && let Some(pack) = earlier.pack
        {
            return Ok(Recorded { pack, pages, new_pages });
        }

        let platform = source.built_for();
        let mut pack =
            packs::make(origin, target, &artifact.layers, &index, requests, &earlier.changed, platform.as_ref())
                .await?;
        let series = Series::new(origin.repository(), target.repository(), platform.as_ref());
        series.mark(&mut pack, earlier.pack.as_ref().and_then(inherited_pages));
        let artifact = Artifact { pack: Some(pack.clone()), ..artifact.clone() };
        // This offers the recording to later builds.
        target.note_recorded(&series, target.push_artifact(&source.image.document.descriptor, &artifact).await?).await;
        Ok(Recorded { pack, pages, new_pages })
    }
}
