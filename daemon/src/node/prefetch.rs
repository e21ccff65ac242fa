//! `lazuli prefetch`. For an image that containerd has, it fills the blobs that the image's snapshots use.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use erofs_blob::{Hash, LayerIndex, Stack, byte_offset};
use futures_util::future::OptionFuture;
use lazuli_registry::{Digest, Reference, text};
use rangemap::RangeSet;
use tokio::sync::mpsc;

use super::{Hold, Node, Resolved};
use crate::api::{PrefetchRequest, Progress, Warned};
use crate::catalog::{Image, LayerSet};
use crate::fill::count;
use crate::retention::Owner;
use crate::task::blocking;

/// Looking a path up takes the trees of all layers. This is the metadata of about two million files.
const SEARCHED_METADATA: u64 = 192 << 20;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

/// The pages to fetch of each data blob.
type Wanted = BTreeMap<Hash, RangeSet<u32>>;

impl Node {
    /// Fills the cache, reporting now and then. It stops, and undoes a new pin, when nobody listens any more.
    pub async fn prefetch(
        self: &Arc<Self>,
        request: PrefetchRequest,
        progress: &mpsc::Sender<Progress>,
    ) -> Result<Warned<Progress>> {
        let outcome = self.resolve_and_fill(&request, progress).await;
        outcome
            .with_context(|| format!("cannot {} {}", if request.pin { "pin" } else { "prefetch" }, request.reference))
    }

    async fn resolve_and_fill(
        &self,
        request: &PrefetchRequest,
        progress: &mpsc::Sender<Progress>,
    ) -> Result<Warned<Progress>> {
        let (resolved, only_layer) = self.find(&request.reference).await?;
        let Resolved { image, mut warning, pack, checked, ownership: _ownership } = resolved;
        drop(pack);
        drop(checked);
        ensure!(!request.pin || (request.paths.is_empty() && only_layer.is_none()), "only a whole image can be pinned");
        ensure!(request.paths.is_empty() || only_layer.is_none(), "paths need an image, and this is one layer");
        let manifest = image.identity.manifest;
        let mut targets = if only_layer.is_none() {
            self.resolver.pulled.records(|pulled| pulled.manifest == manifest)
        } else {
            Vec::new()
        };
        if targets.is_empty() && only_layer.is_none() {
            // containerd may be away. What it last told an earlier daemon is in the catalog.
            targets = self
                .catalog
                .select(|other| other.identity.manifest == manifest && other.identity.layer_set != LayerSet::Own);
        }
        if let Some(other) = self
            .resolver
            .pulled
            .named(&request.reference.to_string())
            .filter(|other| other.identity.manifest != manifest)
        {
            let other = request.reference.repository.at(other.identity.manifest);
            warning.get_or_insert(format!(
                "containerd still has an earlier image under this name; to include it, prefetch {other}"
            ));
        }
        // Where only some snapshots are lazy, their layers are not enough to look paths up in, or to mount.
        let needs_whole = request.pin || !request.paths.is_empty();
        if targets.is_empty() || (needs_whole && image.is_mountable() && !targets.iter().any(|own| own.is_mountable()))
        {
            targets.retain(|_| request.paths.is_empty());
            targets.push(image);
        }
        let own = |target: &Arc<Image>| self.catalog.own(target, Owner::Command, target.positions());
        let _targets = targets.iter().map(own).collect::<Result<Vec<_>>>()?;
        // Run one `prefetch --pin` for an image at a time: one that fails unpins, and must not remove another's pin.
        let turn = request.pin.then(|| self.pin_turns.of(manifest));
        let _turn = tokio::select! {
            turn = OptionFuture::from(turn.map(tokio::sync::Mutex::lock_owned)) => turn,
            () = progress.closed() => bail!("cancelled"),
        };
        let was_pinned = !self.pinned(manifest).is_empty();
        let outcome = self.fill_all(&targets, only_layer, request, progress).await;
        if outcome.is_err() && request.pin && !was_pinned {
            self.collector.unpin(manifest).await?;
        }
        Ok(Warned { value: outcome?, warning })
    }

    async fn fill_all(
        &self,
        images: &[Arc<Image>],
        only_layer: Option<Digest>,
        request: &PrefetchRequest,
        progress: &mpsc::Sender<Progress>,
    ) -> Result<Progress> {
        let mut wanted = Wanted::new();
        for image in images {
            wanted.extend(self.wanted(image, only_layer, request.paths.clone()).await?);
            if request.pin && !image.is_pinned() {
                self.collector.pin(image).await?;
            }
        }
        let mut holds = Vec::new();
        let outcome = async {
            for image in images {
                // A pinned image must mount offline, so every layer is mounted once now, with data or without.
                let layers = image.identity.layers.iter().enumerate();
                let needed = layers.filter(|(_, layer)| request.pin || wanted.contains_key(&layer.data_key));
                let positions: Vec<_> = needed.map(|(position, _)| position).collect();
                holds.push(self.holds.acquire(image, Owner::Job, positions).await?);
            }
            self.fill(&holds, &wanted, progress).await
        };
        let outcome = outcome.await;
        self.holds.release(holds).await;
        let catalog = self.catalog.clone();
        let images = images.to_vec();
        blocking(move || images.iter().try_for_each(|image| catalog.sync(image))).await.and(outcome)
    }

    /// The image that `reference` names; or, if it names a layer, an image that has it, and that layer.
    async fn find(&self, reference: &Reference) -> Result<(Resolved, Option<Digest>)> {
        let Some(digest) = reference.digest else { return Ok((self.resolver.by_name(reference).await?, None)) };
        let is_known_layer = !self.catalog.select(|image| image.has_layer(digest)).is_empty();
        let as_image = if is_known_layer {
            Err(anyhow::anyhow!("no index in {} has that layer", reference.repository))
        } else {
            self.resolver.by_name(reference).await
        };
        match as_image {
            Ok(resolved) => Ok((resolved, None)),
            Err(error) => {
                Ok((self.resolver.by_layer(&reference.repository, digest).await?.ok_or(error)?, Some(digest)))
            }
        }
    }

    async fn wanted(&self, image: &Arc<Image>, only_layer: Option<Digest>, paths: Vec<String>) -> Result<Wanted> {
        if paths.is_empty() {
            let layers = image
                .identity
                .layers
                .iter()
                .filter(|layer| layer.pages > 0 && only_layer.is_none_or(|only| layer.blobs.layer == only));
            return Ok(layers
                .map(|layer| (layer.data_key, RangeSet::from_iter(std::iter::once(0..layer.pages))))
                .collect());
        }
        let (catalog, image) = (self.catalog.clone(), image.clone());
        blocking(move || {
            let layers = &image.identity.layers;
            let mut metadata = 0;
            let trees = layers.iter().map(|layer| {
                let index = catalog.index(layer.blobs.index.digest)?;
                metadata += LayerIndex::decoded_size(&index)?.metadata;
                ensure!(
                    metadata <= SEARCHED_METADATA,
                    "the image has too many files to look paths up in; hint: prefetch all of it"
                );
                Ok(LayerIndex::decode(&index)?.tree)
            });
            let (stack, mut wanted) = (Stack(trees.collect::<Result<_>>()?), Wanted::new());
            for path in paths {
                let files = stack
                    .pages(path.as_bytes())
                    .with_context(|| format!("the image has no {}", text::escape(&path)))?;
                files
                    .into_iter()
                    .for_each(|(layer, pages)| wanted.entry(layers[layer].data_key).or_default().insert(pages));
            }
            Ok(wanted)
        })
        .await
    }

    async fn fill(&self, holds: &[Hold], wanted: &Wanted, progress: &mpsc::Sender<Progress>) -> Result<Progress> {
        let blobs: BTreeMap<_, _> = holds.iter().flat_map(Hold::blobs).map(|blob| (blob.key, blob)).collect();
        let work: Vec<_> = wanted.iter().filter_map(|(key, pages)| Some((blobs.get(key)?, pages))).collect();
        let total_bytes = wanted.values().map(|pages| byte_offset(count(pages))).sum();
        let measure = || Progress {
            cached_bytes: total_bytes - work.iter().map(|(blob, pages)| blob.missing(pages)).sum::<u64>(),
            total_bytes,
        };
        let mut all =
            std::pin::pin!(futures_util::future::try_join_all(work.iter().map(|(blob, pages)| blob.prefetch(pages))));
        let mut ticks = tokio::time::interval(PROGRESS_INTERVAL);
        loop {
            tokio::select! {
                outcome = &mut all => return outcome.map(|_| measure()),
                _ = ticks.tick() => drop(progress.try_send(measure())),
                () = progress.closed() => bail!("cancelled"),
            }
        }
    }
}
