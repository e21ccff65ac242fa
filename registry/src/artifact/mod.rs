//! The OCI artifact that carries an image's index: which blobs it has, and where it is found.

mod find;
mod form;
mod publish;

use serde::{Deserialize, Serialize};

use crate::manifest::Descriptor;
use crate::{Digest, Error, Image, Result};

/// The artifact's type.
pub const ARTIFACT_TYPE: &str = "application/vnd.lazuli.index.v1";
/// One layer's table and metadata.
pub const LAYER_INDEX: &str = "application/vnd.lazuli.layer.v1+zstd";
/// One layer's gzip windows.
pub const WINDOWS: &str = "application/vnd.lazuli.windows.v1";
/// The pages that a recorded start touched.
pub const PACK: &str = "application/vnd.lazuli.pack.v1+zstd";
/// On a layer of an image's own manifest: the digest that the layer's index must have.
pub const BINDING_ANNOTATION: &str = "io.lazuli.index";

/// On the top layer's index: a JSON list of the files that the image's entry point is known to read.
const START_ANNOTATION: &str = "io.lazuli.start";
const TAG_SUFFIX: &str = ".lazuli";
const DETACHED_TAG_PREFIX: &str = "lazuli-";

/// The blobs of one image's index.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Artifact {
    /// One for each layer of the image, bottom first.
    pub layers: Vec<LayerBlobs>,
    /// The pack, once a start has been recorded.
    pub pack: Option<Descriptor>,
}

/// The blobs that index one layer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LayerBlobs {
    /// The digest of the layer itself.
    pub layer: Digest,
    /// Its table and metadata.
    pub index: Descriptor,
    /// Its windows, if it has any.
    pub windows: Option<Descriptor>,
}

/// The tag under which the index of the image with this manifest is looked for first.
pub fn tag(manifest: Digest) -> String {
    format!("sha256-{}{TAG_SUFFIX}", manifest.hex())
}

/// Its tag in a repository that lacks the image. Clean-up jobs take a `sha256-` tag there for an orphaned signature.
fn detached_tag(manifest: Digest) -> String {
    format!("{DETACHED_TAG_PREFIX}{}", manifest.hex())
}

/// The manifest whose index a tag names, if it names one.
fn subject_of(tag: &str) -> Option<Digest> {
    let hex =
        tag.strip_prefix(DETACHED_TAG_PREFIX).or_else(|| tag.strip_prefix("sha256-")?.strip_suffix(TAG_SUFFIX))?;
    format!("sha256:{hex}").parse().ok()
}

impl Artifact {
    /// An index of these layers. The pack of the one that it replaces stays good if their layers' indexes are equal.
    pub fn replacing(old: Option<Self>, layers: Vec<LayerBlobs>) -> Self {
        Self { pack: old.filter(|old| old.has_layers(&layers)).and_then(|old| old.pack), layers }
    }

    /// Whether it has these very blobs for its layers.
    pub fn has_layers(&self, layers: &[LayerBlobs]) -> bool {
        let blobs = |own: &LayerBlobs| (own.layer, own.index.digest, own.windows.clone());
        self.layers.iter().map(blobs).eq(layers.iter().map(blobs))
    }

    /// The paths of the files that the image's entry point is known to read, in order. They are only a hint.
    pub fn start_files(&self) -> Vec<String> {
        let list = self.layers.last().and_then(|top| top.index.annotations.get(START_ANNOTATION));
        list.and_then(|list| serde_json::from_str(list).ok()).unwrap_or_default()
    }

    /// Replaces the [`Artifact::start_files`], and those that a layer has brought from another image's index.
    pub fn set_start_files(&mut self, paths: &[String]) {
        self.layers.iter_mut().for_each(|blobs| drop(blobs.index.annotations.remove(START_ANNOTATION)));
        if let Some(top) = self.layers.last_mut().filter(|_| !paths.is_empty()) {
            top.index.annotations.insert(START_ANNOTATION.into(), serde_json::json!(paths).to_string());
        }
    }

    /// Checks that this indexes the layers of `image`, with the very blobs that its manifest binds, if it binds any.
    pub fn check(&self, image: &Image) -> Result<()> {
        let layers = image.layers(self.layers.len());
        if !self.layers.iter().map(|blobs| blobs.layer).eq(layers.iter().map(|layer| layer.digest)) {
            return Err(Error::Invalid("the index lists other layers than the image has".into()));
        }
        for (blobs, layer) in self.layers.iter().zip(layers) {
            if layer.annotations.get(BINDING_ANNOTATION).is_some_and(|bound| *bound != blobs.index.digest.to_string()) {
                return Err(Error::Invalid(format!(
                    "the index of {} is not the one that the image's manifest binds",
                    layer.digest
                )));
            }
        }
        Ok(())
    }
}
