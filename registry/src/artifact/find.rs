//! Finding indexes. Registries ration the manifests that they send, but not HEAD requests or answers of 404.

use futures_util::{StreamExt, future, stream};

use super::tags::is_auxiliary;
use super::{ARTIFACT_TYPE, Artifact, detached_tag, form, subject_of, tag};
use crate::hosts::Capability;
use crate::manifest::{Descriptor, Platform};
use crate::{Digest, Error, Remote, Result};

const PARALLEL_LOOKUPS: usize = 8;
/// How many tags beside a given one are asked which image they name.
const NEIGHBOURS: usize = 4;

impl Remote {
    /// The index, in this repository, of the image with this manifest. `None` if there is none.
    pub async fn artifact(&self, subject: Digest) -> Result<Option<Artifact>> {
        if let Some(artifact) = self.artifact_at(&tag(subject), subject).await? {
            return Ok(Some(artifact));
        }
        let detached_tag = detached_tag(subject);
        let untagged = async { self.best_of(self.referrers(subject, ARTIFACT_TYPE).await?, subject).await };
        match future::join(self.artifact_at(&detached_tag, subject), untagged).await {
            (Ok(Some(artifact)), _) | (_, Ok(Some(artifact))) => Ok(Some(artifact)),
            // Registries without referrers refuse the question in many ways.
            (detached, _) => detached,
        }
    }

    async fn artifact_at(&self, selector: &str, subject: Digest) -> Result<Option<Artifact>> {
        let document = Error::found(self.document(selector).await)?;
        document.map(|document| form::read(&document, subject)).transpose()
    }

    /// An index among an image's referrers. Tools that copy those leave their tags behind.
    async fn best_of(&self, referrers: Vec<Descriptor>, subject: Digest) -> Result<Option<Artifact>> {
        // An index that a recording replaced is still listed. The one with a pack is the larger.
        let listed = referrers.into_iter().max_by_key(|entry| entry.size);
        let Some(entry) = listed else { return Ok(None) };
        self.artifact_at(&entry.digest.to_string(), subject).await
    }

    /// Like [`Remote::artifact`], for one who will replace it. This asks the server that takes pushes, and not a
    /// mirror, and an index that cannot be read counts as none.
    pub async fn replaceable_artifact(&self, subject: Digest) -> Result<Option<Artifact>> {
        for tag in [tag(subject), detached_tag(subject)] {
            match self.document_to_replace(&tag).await {
                Ok(Some(document)) => return Ok(form::read(&document, subject).ok()),
                Err(error @ Error::Unavailable { .. }) => return Err(error),
                Err(Error::Denied(_)) => return Ok(None),
                _ => {}
            }
        }
        let listed = self.ask_for_referrers(Capability::Push, subject, ARTIFACT_TYPE).await.ok().flatten();
        Ok(self.best_of(listed.unwrap_or_default(), subject).await.unwrap_or_default())
    }

    /// Up to `limit` of this repository's indexes, with the manifests they belong to. Unreadable ones are left out.
    pub async fn artifacts(&self, limit: usize) -> Result<Vec<(Digest, Artifact)>> {
        Ok(self.read_artifacts(index_tags(&self.tags().await?), limit).await)
    }

    /// Like [`Remote::artifacts`], but first those of the images in `origin` whose tags sort next to `near`. Those are
    /// mostly the builds before it, and have the most layers in common with it. At most `limit` manifests are fetched.
    pub async fn artifacts_near(
        &self,
        origin: &Remote,
        near: &str,
        platform: Option<&Platform>,
        mut limit: usize,
    ) -> Result<Vec<(Digest, Artifact)>> {
        let mut tags = self.tags().await?;
        let mut indexes = index_tags(&tags);
        if indexes.len() > limit {
            if origin.repository != self.repository {
                tags = origin.tags().await.unwrap_or_default();
            }
            let named = neighbours(&tags, near).into_iter().map(|tag| origin.digest_of(Capability::Resolve, tag));
            let mut named: Vec<_> = future::join_all(named).await.into_iter().flatten().flatten().collect();
            // Where this tag names an image index, its neighbour does too.
            if let (Some(platform), Some(nearest)) = (platform, named.first_mut()) {
                limit = limit.saturating_sub(1);
                let index = origin.document(&nearest.to_string()).await.and_then(|document| document.index());
                *nearest = index
                    .ok()
                    .flatten()
                    .and_then(|index| Some(index.choose(platform).ok()?.digest))
                    .unwrap_or(*nearest);
            }
            indexes.sort_by_key(|(subject, _)| named.iter().position(|own| own == subject).unwrap_or(usize::MAX));
        }
        Ok(self.read_artifacts(indexes, limit).await)
    }

    async fn read_artifacts(&self, indexes: Vec<(Digest, String)>, limit: usize) -> Vec<(Digest, Artifact)> {
        let found = stream::iter(indexes)
            .take(limit)
            .map(async |(subject, tag)| Some((subject, self.artifact_at(&tag, subject).await.ok()??)));
        found.buffered(PARALLEL_LOOKUPS).filter_map(std::future::ready).collect().await
    }
}

/// The images that have an index, each with one tag of it.
fn index_tags(tags: &[String]) -> Vec<(Digest, String)> {
    let mut seen = std::collections::HashSet::new();
    let indexes = tags.iter().filter_map(|tag| Some((subject_of(tag)?, tag.clone())));
    indexes.filter(|(subject, _)| seen.insert(*subject)).collect()
}

/// The tags of images just before `near`, nearest first, and then those after it. Shorter tags sort first, so that
/// `v9` comes before `v10`.
fn neighbours<'a>(tags: &'a [String], near: &str) -> Vec<&'a str> {
    let is_image = |tag: &&str| *tag != near && !is_auxiliary(tag);
    let mut tags: Vec<_> = tags.iter().map(String::as_str).filter(is_image).collect();
    tags.sort_by_key(|tag| (tag.len(), *tag));
    let (before, after) = tags.split_at(tags.partition_point(|tag| (tag.len(), *tag) < (near.len(), near)));
    before.iter().rev().chain(after).copied().take(NEIGHBOURS).collect()
}
