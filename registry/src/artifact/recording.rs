//! Where a pack's recording comes from, and the latest recording of each series of builds.

use super::{Artifact, RECORDED_TAG_PREFIX, RECORDING_ANNOTATION, SERIES_ANNOTATION, form};
use crate::manifest::{Descriptor, Platform};
use crate::{Digest, Error, Remote, Repository, Result};

const INHERITED: &str = "inherited ";
/// It is longer than any other value, since of an image's untagged indexes a reader takes the largest manifest.
const RECORDED: &str = "recorded from a start of this very image";

/// The builds of one program for one platform, which may inherit each other's recordings.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Series(String);

impl Series {
    /// For images in `origin` whose indexes are in `target`. An index repository has those of many programs.
    pub fn new(origin: &Repository, target: &Repository, platform: Option<&Platform>) -> Self {
        let program = if origin == target { String::new() } else { origin.to_string() };
        let platform = platform.map(ToString::to_string).unwrap_or_default();
        Self(Digest::of(format!("{program} {platform}").as_bytes()).hex()[..12].into())
    }

    /// Whether a pack is of this series, or does not say.
    pub fn may_have(&self, pack: &Descriptor) -> bool {
        pack.annotations.get(SERIES_ANNOTATION).is_none_or(|own| *own == self.0)
    }

    /// Notes that a pack is of this series, and its [`inherited_pages`].
    pub fn mark(&self, pack: &mut Descriptor, inherited_pages: Option<usize>) {
        let recording = inherited_pages.map_or(RECORDED.into(), |pages| format!("{INHERITED}{pages}"));
        pack.annotations.extend([(SERIES_ANNOTATION.into(), self.0.clone()), (RECORDING_ANNOTATION.into(), recording)]);
    }

    fn tag(&self) -> String {
        format!("{RECORDED_TAG_PREFIX}{}", self.0)
    }
}

/// If a pack is inherited, how many pages the real recording had that it descends from.
pub fn inherited_pages(pack: &Descriptor) -> Option<usize> {
    pack.annotations.get(RECORDING_ANNOTATION)?.strip_prefix(INHERITED)?.parse().ok()
}

impl Remote {
    /// The index that last got a pack in this series, and its image.
    pub async fn latest_recorded(&self, series: &Series) -> Result<Option<(Digest, Artifact)>> {
        Error::found(self.document(&series.tag()).await)?.as_ref().map(form::read_any).transpose()
    }

    /// Makes a published index the [`Remote::latest_recorded`]. That only helps to find it, so a refusal is no error.
    pub async fn note_recorded(&self, series: &Series, index: Digest) {
        if let Err(error) = self.tag_index(&series.tag(), index).await {
            tracing::warn!(%error, "later builds may not find this recording; --inherit names it");
        }
    }
}
