//! Indexing the images that a node had to download, so that no other node has to.
//!
//! The node only names an image, by its digest. Its layers are read from its registry, as for any other index.

use std::collections::HashSet;

use anyhow::Result;
use lazuli_registry::{Reference, Repository};
use lazulid::api::ImageReport;

use crate::context::Context;
use crate::indexer::source::Images;
use crate::indexer::{Inherit, Options, Report};

/// The images that a node has downloaded, with their manifests' digests. Several tags of one image count once.
pub fn among(images: &[ImageReport]) -> Vec<Reference> {
    let named = |image: &ImageReport| {
        let info = &image.listed.info;
        Some(Reference { digest: Some(info.digest), ..info.reference.parse::<Reference>().ok()? })
    };
    let mut seen = HashSet::new();
    let references = images.iter().filter(|image| image.downloaded).filter_map(named);
    references.filter(|reference| seen.insert((reference.repository.clone(), reference.digest))).collect()
}

/// `None` if `to` has the image's index already. Its own registry, which may count requests, is then not asked.
pub async fn index(
    context: &Context,
    reference: &Reference,
    to: &Repository,
    inherit: Inherit,
) -> Result<Option<Report>> {
    if let Some(digest) = reference.digest
        && context.registries.remote(to).replaceable_artifact(digest).await?.is_some()
    {
        return Ok(None);
    }
    let indexer = context.indexer("indexing");
    let origin = context.registries.remote(&reference.repository);
    let images = Images::find(&origin, &reference.selector(), &[], &indexer.on_event).await?;
    let options = Options {
        reference: reference.clone(),
        to: Some(to.clone()),
        has_named_platforms: false,
        force: false,
        inherit,
    };
    indexer.index(&options, images).await.map(Some)
}
