//! Building and pushing the index of one image, layer by layer from the bottom.

use std::collections::HashMap;
use std::io::{BufWriter, Read};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use erofs_blob::{FileHashes, Layer, LayerIndex, Sample, Scan, Stack, Table, Tree, limits};
use lazuli_registry::artifact::{
    Artifact, FILE_HASHES, LAYER_INDEX, LayerBlobs, MAX_BUNDLED_SIZE, SAMPLE_ANNOTATION, WINDOWS, attach, attached,
};
use lazuli_registry::manifest::Descriptor;
use lazuli_registry::{Digest, Remote, Upload};
use sha2::{Digest as _, Sha256};
use tokio::task::block_in_place;

use super::contents::Contents;
use super::predict;
use super::source::PlatformImage;
use crate::temporary::Temporary;

/// A node has connections open for fewer indexes than this.
const LEAST_BUNDLED: usize = 8;
/// With so many, a node that has half of a layer fails to notice once in 256 times.
const SAMPLE_PAGES: u32 = 8;

/// A layer that has been read, with its windows blob on disk.
pub struct Scanned {
    pub scan: Scan,
    hashes: FileHashes,
    windows: Temporary,
}

impl Scanned {
    pub fn read(layer: Layer, blob: impl Read + Send) -> Result<Self> {
        let windows = Temporary::new()?;
        let (scan, hashes) = erofs_blob::scan_with_hashes(layer, blob, BufWriter::new(&windows.0))?;
        Ok(Self { scan, hashes, windows })
    }

    /// Pushes the hashes of its files, if it has any, and attaches them to its `index`.
    async fn push_hashes(&self, target: &Remote, index: &mut Descriptor) -> Result<()> {
        let (table, bytes) = (&self.scan.table, self.hashes.encode());
        if table.pages() == 0 {
            return Ok(());
        }
        let sample = Sample::positions(SAMPLE_PAGES, table.pages()).map(|page| self.hashes.page(table, page));
        let mut blob = Descriptor::of(FILE_HASHES, &bytes);
        blob.annotations.insert(SAMPLE_ANNOTATION.into(), Sample(sample.collect()).to_string());
        attach(index, &blob);
        Ok(target.push_blob(blob.digest, bytes.into()).await?)
    }
}

/// The layers indexed so far. Each one's metadata depends on those below it.
#[derive(Default)]
pub struct Builder {
    trees: Vec<Tree>,
    tables: Vec<Arc<Table>>,
    /// The indexes that are small enough for a bundle.
    small: Vec<Bytes>,
    pub layers: Vec<LayerBlobs>,
}

impl Builder {
    /// Indexes the next layer, and pushes its blobs.
    pub async fn add(&mut self, target: &Remote, scanned: &Arc<Scanned>) -> Result<()> {
        let Scanned { scan: Scan { entries, table }, windows, .. } = &**scanned;
        let layer = Digest(table.layer().digest.0);
        let (index, bytes) = block_in_place(|| {
            let index = LayerIndex {
                tree: Tree::unpack(entries, &self.trees.iter().collect::<Vec<_>>())?,
                table: table.clone(),
            };
            index.encode().map(|bytes| (index, Bytes::from(bytes)))
        })
        .with_context(|| format!("layer {layer}"))?;

        let mut blobs = LayerBlobs { layer, index: Descriptor::of(LAYER_INDEX, &bytes), windows: None };
        target.push_blob(blobs.index.digest, Upload::Bytes(bytes.clone())).await?;
        if table.windows_size() > 0 {
            blobs.windows = Some(push_file(target, WINDOWS, windows).await?);
        }
        scanned.push_hashes(target, &mut blobs.index).await?;
        self.push(index, bytes, blobs);
        Ok(())
    }

    /// Whether the latest layer has files, and an index without their hashes.
    pub fn lacks_hashes(&self) -> bool {
        let latest = self.tables.last().zip(self.layers.last());
        latest.is_some_and(|(table, blobs)| table.pages() > 0 && attached(&blobs.index).is_none())
    }

    /// Adds them. The layer's index stays as it is, and so does any pack that was made for it.
    pub async fn add_hashes(&mut self, target: &Remote, scanned: &Scanned) -> Result<()> {
        let (table, blobs) = self.tables.last().zip(self.layers.last_mut()).context("there is no layer")?;
        ensure!(
            table.has_layout_of(&scanned.scan.table),
            "a layer does not match its index; hint: --force makes that anew"
        );
        scanned.push_hashes(target, &mut blobs.index).await
    }

    /// Takes the next layer's index from an image with the same layers up to here.
    pub async fn reuse(&mut self, target: &Remote, layer: &Layer, blobs: &LayerBlobs) -> Result<()> {
        let bytes = target.blob(&blobs.index, limits::INDEX.max).await?;
        let index = block_in_place(|| LayerIndex::decode(&bytes))?;
        ensure!(index.table.layer() == layer, "it describes another layer");
        self.push(index, bytes, blobs.clone());
        Ok(())
    }

    fn push(&mut self, index: LayerIndex, bytes: Bytes, blobs: LayerBlobs) {
        self.trees.push(index.tree);
        self.tables.push(index.table.into());
        self.small.extend((blobs.index.size <= MAX_BUNDLED_SIZE).then_some(bytes));
        self.layers.push(blobs);
    }

    /// The index that replaces `old`. One with the same layers stays as it is unless `force`d, since its tag may be
    /// immutable.
    pub async fn finish(
        self,
        origin: &Remote,
        target: &Remote,
        source: &PlatformImage,
        old: Option<Artifact>,
        force: bool,
    ) -> Result<Artifact> {
        let same = old.as_ref().filter(|old| !force && old.has_layers(&self.layers));
        let mut bundle = None;
        if same.map_or(self.small.len() >= LEAST_BUNDLED, |old| old.bundle().is_some()) {
            let bytes = self.small.concat();
            target.push_blob(*bundle.insert(Digest::of(&bytes)), bytes.into()).await?;
        }
        let start_files = match same {
            Some(old) => old.start_files(),
            None => {
                let contents = Contents {
                    stack: Stack(self.trees),
                    tables: &self.tables,
                    layers: &self.layers,
                    origin,
                    target,
                    failure: Default::default(),
                };
                let files = predict::start_files(&contents, &source.image.parse_config(&source.config)?.process).await;
                if let Some(error) = contents.failure.get() {
                    tracing::warn!(%error, "the index lacks some of the entry point's libraries; --force tries again");
                }
                files
            }
        };
        let mut artifact = Artifact::replacing(old, self.layers);
        artifact.set_start_files(&start_files);
        artifact.set_bundle(bundle);
        Ok(artifact)
    }
}

/// Indexes that the target repository has, by the layers from the bottom up to the one they describe.
#[derive(Default)]
pub struct Known(HashMap<Vec<Digest>, LayerBlobs>);

impl Known {
    pub fn add(&mut self, layers: &[LayerBlobs]) {
        for (position, blobs) in layers.iter().enumerate() {
            let chain = layers[..=position].iter().map(|blobs| blobs.layer).collect();
            let known = self.0.entry(chain).or_insert_with(|| blobs.clone());
            if known.index.digest == blobs.index.digest && attached(&known.index).is_none() {
                known.clone_from(blobs);
            }
        }
    }

    pub fn get(&self, chain: &[Layer]) -> Option<&LayerBlobs> {
        self.0.get(&chain.iter().map(|layer| Digest(layer.digest.0)).collect::<Vec<_>>())
    }
}

fn describe_file(media_type: &str, file: &Temporary) -> Result<Descriptor> {
    let (mut reader, mut hasher, mut buffer, mut size) = (file.reopen()?, Sha256::new(), vec![0; 1 << 18], 0);
    while let len @ 1.. = reader.read(&mut buffer)? {
        hasher.update(&buffer[..len]);
        size += len as u64;
    }
    Ok(Descriptor::new(media_type, Digest(hasher.finalize().into()), size))
}

pub async fn push_file(target: &Remote, media_type: &str, file: &Temporary) -> Result<Descriptor> {
    let descriptor = block_in_place(|| describe_file(media_type, file))?;
    target.push_blob(descriptor.digest, Upload::File(file.path(), descriptor.size)).await?;
    Ok(descriptor)
}
