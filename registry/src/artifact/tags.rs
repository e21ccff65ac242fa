//! What a repository's list of tags says of its indexes, with no further request.

use std::collections::{BTreeSet, HashSet};

use super::{RECORDED_TAG_PREFIX, subject_of};
use crate::hosts::Capability;
use crate::manifest::Platform;
use crate::{Digest, Remote, Result};

const PLATFORMS_TAG_PREFIX: &str = "lazuli-of-";
/// The hex digits that such a tag has of an image index's name, and of each of its first images' digests. A tag has 128 characters.
const LIST_DIGITS: usize = 32;
const IMAGE_DIGITS: usize = 8;
const MAX_IMAGES: usize = 9;

/// Whether a tag is one of Lazuli's, or that of a signature, an attestation or a list of referrers.
pub fn is_auxiliary(tag: &str) -> bool {
    let is_about_a_digest = tag
        .strip_prefix("sha256-")
        .and_then(|rest| rest.get(..64))
        .is_some_and(|hex| format!("sha256:{hex}").parse::<Digest>().is_ok());
    is_about_a_digest
        || subject_of(tag).is_some()
        || [RECORDED_TAG_PREFIX, PLATFORMS_TAG_PREFIX].iter().any(|prefix| tag.starts_with(prefix))
}

/// The images and image indexes that a repository has indexes of.
#[derive(Default)]
pub struct IndexTags {
    images: HashSet<Digest>,
    /// By their first digits, the image indexes whose images all have an index.
    lists: HashSet<String>,
}

impl IndexTags {
    /// From all of the repository's tags.
    pub fn new(tags: &[String]) -> Self {
        let images = HashSet::<_>::from_iter(tags.iter().filter_map(|tag| subject_of(tag)));
        let short = HashSet::<_>::from_iter(images.iter().map(|image| image.hex()[..IMAGE_DIGITS].to_owned()));
        let intact = |tag: &String| {
            let mut parts = tag.strip_prefix(PLATFORMS_TAG_PREFIX)?.split('-');
            parts.next().filter(|_| parts.all(|image| short.contains(image))).map(String::from)
        };
        Self { lists: tags.iter().filter_map(intact).collect(), images }
    }

    /// Whether the manifest or image index with this digest is indexed: for these `platforms`, or if there are none for all.
    pub fn has(&self, digest: Digest, platforms: &[Platform]) -> bool {
        self.images.contains(&digest) || self.lists.contains(&list_name(digest, platforms))
    }
}

fn list_name(list: Digest, platforms: &[Platform]) -> String {
    let platforms = BTreeSet::from_iter(platforms.iter().map(|platform| format!(" {platform}")));
    Digest::of(format!("{list}{}", String::from_iter(platforms)).as_bytes()).hex()[..LIST_DIGITS].into()
}

impl Remote {
    /// Notes for [`IndexTags`] that the image index `list` is indexed as long as these images are. `index` is that of one.
    pub async fn note_platforms(
        &self,
        list: Digest,
        platforms: &[Platform],
        images: &[Digest],
        index: Digest,
    ) -> Result<()> {
        let images: String =
            images.iter().take(MAX_IMAGES).map(|image| format!("-{}", &image.hex()[..IMAGE_DIGITS])).collect();
        self.tag_index(&format!("{PLATFORMS_TAG_PREFIX}{}{images}", list_name(list, platforms)), index).await
    }

    /// Gives a published index a further tag.
    pub(super) async fn tag_index(&self, tag: &str, index: Digest) -> Result<()> {
        self.push_document_if_new(tag, &self.document_from(Capability::Push, &index.to_string()).await?).await
    }
}
