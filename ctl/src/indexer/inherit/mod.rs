//! Giving a new build a pack, from the recording of an earlier build, its *parent*. Nothing is run.
//!
//! A recording names pages of the parent's blobs. `follow` turns those into files and offsets, and finds the same files in
//! the new build. `rename` recognises a file whose path has changed only in a version number or a hash. The result is a
//! [`MappedRecording`], from which a pack is made as from any other recording.

mod follow;
mod rename;

use anyhow::{Result, ensure};
use erofs_blob::pack;
use lazuli_registry::artifact::{Artifact, Series, inherited_pages};
use lazuli_registry::manifest::{Descriptor, Platform};
use lazuli_registry::{Digest, Remote};
use serde::Serialize;
use tokio::task::block_in_place;

use self::follow::{Followed, follow};
use super::packs;
use super::published::Published;

/// 8 MiB, beyond twice the real recording.
const OVERGROWN_PAGES: usize = 2048;

/// An image whose recording may be inherited, and the repository of its index.
pub struct Parent {
    pub image: Digest,
    pub remote: Remote,
    pub artifact: Artifact,
}

#[derive(Debug, thiserror::Error)]
#[error("it has no recording; hint: run `lazuli record` on it")]
pub struct NoRecording;

/// A recording that a new build has inherited.
#[derive(Serialize)]
pub struct Inherited {
    pub from: Digest,
    pub pages: usize,
    pub pack_bytes: u64,
    pub files: usize,
    pub changed_files: usize,
    pub lost_files: usize,
}

/// A new build, whose index's blobs are in `target`.
pub struct NewBuild<'a> {
    pub origin: &'a Remote,
    pub target: &'a Remote,
    pub artifact: &'a Artifact,
    pub series: &'a Series,
    pub platform: Option<Platform>,
}

/// A parent's recording, mapped onto the new build's files.
struct MappedRecording {
    from: Digest,
    followed: Followed,
    /// The size of the parent's recording, and of the real one that it descends from.
    pages: usize,
    real_pages: usize,
    /// The parent's pack, if it fits as it is.
    pack: Option<Descriptor>,
}

impl MappedRecording {
    /// Whether the new build has the files of three quarters of the parent's recording, and of half of the real one.
    fn is_related(&self) -> bool {
        let Followed { requests, found_pages, .. } = &self.followed;
        !requests.is_empty() && 4 * found_pages >= 3 * self.pages && 2 * found_pages >= self.real_pages
    }

    /// Nodes add their starts to an inherited recording, and nothing leaves it. A build that inherits none is learnt afresh.
    fn is_overgrown(&self) -> bool {
        self.pages > self.real_pages.saturating_mul(2).saturating_add(OVERGROWN_PAGES)
    }
}

impl NewBuild<'_> {
    /// Makes a pack from the recording of the parent that the user has named.
    pub async fn inherit_from(&self, parent: &Parent) -> Result<(Descriptor, Inherited)> {
        let own = Published::download(self.target, &self.artifact.layers).await?;
        let mapped = self.follow(parent, &own).await?;
        ensure!(!mapped.followed.requests.is_empty(), "this image has none of the recording's files");
        self.publish(mapped, &own).await
    }

    /// Makes a pack from the recording that this build has the most in common with. Only parents that run the same
    /// program and are related count. Among equals, the first wins.
    pub async fn inherit_from_closest(&self, mut parents: Vec<Parent>) -> Result<Option<(Descriptor, Inherited)>> {
        let mut seen = std::collections::HashSet::new();
        let mut is_new = |pack: &Descriptor| self.series.may_have(pack) && seen.insert(pack.digest);
        let program = |artifact: &Artifact| artifact.start_files().first().map(|path| rename::shape(path.as_bytes()));
        parents
            .retain(|parent| program(&parent.artifact).zip(program(self.artifact)).is_none_or(|(old, own)| old == own));
        parents.retain(|parent| parent.artifact.pack.as_ref().is_some_and(&mut is_new));
        if parents.is_empty() {
            return Ok(None);
        }
        let own = Published::download(self.target, &self.artifact.layers).await?;
        let mut best = None::<MappedRecording>;
        let closeness = |mapped: &MappedRecording| {
            (mapped.followed.found_pages + mapped.followed.unchanged_pages) * 1000 / mapped.pages
        };
        for parent in &parents {
            // Retention may have taken its blobs.
            let Ok(mapped) = self.follow(parent, &own).await else { continue };
            if mapped.is_related()
                && !mapped.is_overgrown()
                && best.as_ref().is_none_or(|best| closeness(&mapped) > closeness(best))
            {
                best = Some(mapped);
            }
        }
        match best {
            Some(mapped) => self.publish(mapped, &own).await.map(Some),
            None => Ok(None),
        }
    }

    async fn follow(&self, Parent { image, remote, artifact }: &Parent, own: &Published) -> Result<MappedRecording> {
        let pack = artifact.pack.as_ref().ok_or(NoRecording)?;
        let ((recording, _), old) =
            tokio::try_join!(packs::download(remote, pack), Published::download(remote, &artifact.layers))?;
        let pages = packs::count(&recording);
        let real_pages = inherited_pages(pack).unwrap_or(pages);
        let followed = block_in_place(|| follow(&old, own, &recording, real_pages));
        // As after a change to a layer that the start does not read.
        let fits = remote.repository() == self.target.repository()
            && pack::page_sets(&recording) == pack::page_sets(&followed.requests)
            && recording.iter().all(|run| own.position(run.blob).is_some());
        Ok(MappedRecording { from: *image, followed, pages, real_pages, pack: fits.then(|| pack.clone()) })
    }

    async fn publish(&self, mapped: MappedRecording, own: &Published) -> Result<(Descriptor, Inherited)> {
        let Followed { requests, changed, files, lost_files, .. } = mapped.followed;
        let pages = packs::count_distinct(&requests);
        let mut pack = match mapped.pack {
            Some(pack) => pack,
            None => {
                packs::make(
                    self.origin,
                    self.target,
                    &self.artifact.layers,
                    own,
                    requests,
                    &changed,
                    self.platform.as_ref(),
                )
                .await?
            }
        };
        self.series.mark(&mut pack, Some(mapped.real_pages));
        let inherited = Inherited {
            from: mapped.from,
            pages,
            pack_bytes: pack.size,
            files,
            changed_files: changed.len(),
            lost_files,
        };
        Ok((pack, inherited))
    }
}
