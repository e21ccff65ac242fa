//! Giving a new build a pack, from the recording of an earlier one. Nothing is run.

mod follow;
mod rename;

use anyhow::{Result, ensure};
use erofs_blob::{PAGE_SIZE, pack};
use lazuli_registry::artifact::{Artifact, Series, inherited_pages};
use lazuli_registry::manifest::Descriptor;
use lazuli_registry::{Digest, Remote};
use serde::Serialize;
use tokio::task::block_in_place;

use self::follow::{Followed, follow};
use super::packs;
use super::published::Published;
use crate::output::{count, size};

/// 8 MiB, beyond twice the real recording.
const OVERGROWN_PAGES: usize = 2048;

/// An image whose recording may be inherited, and the repository of its index.
pub struct Parent {
    pub image: Digest,
    pub remote: Remote,
    pub artifact: Artifact,
}

#[derive(Debug, thiserror::Error)]
#[error("it has no recording; run `lazuli record` on it")]
pub struct NoRecording;

/// What `lazuli index` reports.
#[derive(Serialize)]
pub struct Inherited {
    from: Digest,
    pages: usize,
    pack_bytes: u64,
    files: usize,
    changed_files: usize,
    lost_files: usize,
}

impl Inherited {
    pub fn describe(&self) -> String {
        let Self { from, changed_files, lost_files, .. } = self;
        let (pages, pack) = (size((self.pages * PAGE_SIZE) as u64), size(self.pack_bytes));
        format!(
            "inherited the recording of {from}: {pages} of pages in a pack of {pack}, from {} ({changed_files} changed, \
             {lost_files} more gone)\n",
            count(self.files, "file")
        )
    }
}

/// A new build, whose index's blobs are in `target`.
pub struct Heir<'a> {
    pub origin: &'a Remote,
    pub target: &'a Remote,
    pub artifact: &'a Artifact,
    pub series: &'a Series,
}

/// A parent's recording, carried over.
struct Legacy {
    from: Digest,
    followed: Followed,
    /// The size of the parent's recording, and of the real one that it descends from.
    pages: usize,
    real_pages: usize,
    /// The parent's pack, if it fits as it is.
    pack: Option<Descriptor>,
}

impl Legacy {
    /// Whether the heir has the files of three quarters of the parent's recording, and of half of the real one.
    fn is_related(&self) -> bool {
        let Followed { requests, found_pages, .. } = &self.followed;
        !requests.is_empty() && 4 * found_pages >= 3 * self.pages && 2 * found_pages >= self.real_pages
    }

    /// Nodes add their starts to an inherited recording, and nothing leaves it. A build that inherits none is learnt afresh.
    fn is_overgrown(&self) -> bool {
        self.pages > self.real_pages.saturating_mul(2).saturating_add(OVERGROWN_PAGES)
    }
}

impl Heir<'_> {
    /// From the parent that the user has named.
    pub async fn inherit_from(&self, parent: &Parent) -> Result<(Descriptor, Inherited)> {
        let own = Published::download(self.target, &self.artifact.layers).await?;
        let legacy = self.follow(parent, &own).await?;
        ensure!(!legacy.followed.requests.is_empty(), "this image has none of the recording's files");
        self.publish(legacy, &own).await
    }

    /// From the parent with whose recording it has the most in common, of those that run the same program and are
    /// related. Among equals, the first.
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
        let (own, mut best) = (Published::download(self.target, &self.artifact.layers).await?, None::<Legacy>);
        let closeness =
            |legacy: &Legacy| (legacy.followed.found_pages + legacy.followed.unchanged_pages) * 1000 / legacy.pages;
        for parent in &parents {
            // Retention may have taken its blobs.
            let Ok(legacy) = self.follow(parent, &own).await else { continue };
            if legacy.is_related()
                && !legacy.is_overgrown()
                && best.as_ref().is_none_or(|best| closeness(&legacy) > closeness(best))
            {
                best = Some(legacy);
            }
        }
        match best {
            Some(legacy) => self.publish(legacy, &own).await.map(Some),
            None => Ok(None),
        }
    }

    async fn follow(&self, Parent { image, remote, artifact }: &Parent, own: &Published) -> Result<Legacy> {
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
        Ok(Legacy { from: *image, followed, pages, real_pages, pack: fits.then(|| pack.clone()) })
    }

    async fn publish(&self, legacy: Legacy, own: &Published) -> Result<(Descriptor, Inherited)> {
        let Followed { requests, changed, files, lost_files, .. } = legacy.followed;
        let pages = packs::count_distinct(&requests);
        let mut pack = match legacy.pack {
            Some(pack) => pack,
            None => packs::make(self.origin, self.target, &self.artifact.layers, own, requests, &changed).await?,
        };
        self.series.mark(&mut pack, Some(legacy.real_pages));
        let (from, pack_bytes, changed_files) = (legacy.from, pack.size, changed.len());
        Ok((pack, Inherited { from, pages, pack_bytes, files, changed_files, lost_files }))
    }
}
