//! The OCI artifact that carries an image's index: which blobs it has, and where it is found.
//!
//! An [`Artifact`] lists each layer's index and windows, and the pack. `form` writes and reads it as a manifest, `publish`
//! pushes that, and `find` looks for it. File hashes and outlines are `attached` to other blobs, so that older readers pass
//! over them. `recording` says where a pack came from, and `tags` reads a repository's list of tags.

mod attached;
mod find;
mod form;
mod publish;
mod recording;
mod tags;

use serde::{Deserialize, Serialize};

pub use self::attached::{attach, attached};
pub use self::recording::{Series, inherited_pages};
pub use self::tags::{IndexTags, is_auxiliary};
use crate::manifest::Descriptor;
use crate::{Digest, Error, Image, Result};

/// The artifact's type.
pub const ARTIFACT_TYPE: &str = "application/vnd.lazuli.index.v1";
/// One layer's table and metadata.
pub const LAYER_INDEX: &str = "application/vnd.lazuli.layer.v1+zstd";
/// One layer's gzip windows.
pub const WINDOWS: &str = "application/vnd.lazuli.windows.v1";
/// The hashes of one layer's files, [`attached`] to its index.
pub const FILE_HASHES: &str = "application/vnd.lazuli.hashes.v1";
/// The small layer indexes of an image that has many, one after another.
pub const BUNDLE: &str = "application/vnd.lazuli.bundle.v1";
/// The pages that a recorded start touched.
pub const PACK: &str = "application/vnd.lazuli.pack.v1+zstd";
/// All of a pack but its pages, [`attached`] to it.
pub const OUTLINE: &str = "application/vnd.lazuli.outline.v1";
/// On a layer of an image's own manifest: the digest that the layer's index must have.
pub const BINDING_ANNOTATION: &str = "io.lazuli.index";
/// On file hashes and on an outline: a few of the layer's or the pack's pages.
pub const SAMPLE_ANNOTATION: &str = "io.lazuli.sample";

/// On the top layer's index: a JSON list of the files that the image's entry point is known to read.
const START_ANNOTATION: &str = "io.lazuli.start";
/// In memory, on the top layer's index: the digest of the bundle. The manifest lists that as a blob of its own.
const BUNDLE_ANNOTATION: &str = "io.lazuli.bundle";
/// On the pack: its [`Series`], and whether it is inherited.
const SERIES_ANNOTATION: &str = "io.lazuli.series";
const RECORDING_ANNOTATION: &str = "io.lazuli.recording";
/// The most [`Artifact::start_files`].
pub const MAX_START_FILES: usize = 64;
/// A larger index is not in the bundle.
pub const MAX_BUNDLED_SIZE: u64 = 64 << 10;
const TAG_SUFFIX: &str = ".lazuli";
const DETACHED_TAG_PREFIX: &str = "lazuli-";
const RECORDED_TAG_PREFIX: &str = "lazuli-recorded-";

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
        self.annotation(START_ANNOTATION).and_then(|list| serde_json::from_str(list).ok()).unwrap_or_default()
    }

    /// Replaces the [`Artifact::start_files`].
    pub fn set_start_files(&mut self, paths: &[String]) {
        self.annotate(START_ANNOTATION, (!paths.is_empty()).then(|| serde_json::json!(paths).to_string()));
    }

    /// The layers' indexes that a bundle has, in its order.
    pub fn bundled(&self) -> impl Iterator<Item = &Descriptor> {
        self.layers.iter().map(|blobs| &blobs.index).filter(|index| index.size <= MAX_BUNDLED_SIZE)
    }

    /// The blob that has a copy of each [`Artifact::bundled`] index, if there is one.
    pub fn bundle(&self) -> Option<Descriptor> {
        let digest = self.annotation(BUNDLE_ANNOTATION)?.parse().ok()?;
        Some(Descriptor::new(BUNDLE, digest, self.bundled().map(|index| index.size).sum()))
    }

    /// Replaces the [`Artifact::bundle`].
    pub fn set_bundle(&mut self, digest: Option<Digest>) {
        self.annotate(BUNDLE_ANNOTATION, digest.map(String::from));
    }

    fn annotation(&self, key: &str) -> Option<&String> {
        self.layers.last()?.index.annotations.get(key)
    }

    /// A lower layer may have brought the annotation from the index of an image in which it is the top one.
    fn annotate(&mut self, key: &str, value: Option<String>) {
        self.layers.iter_mut().for_each(|blobs| drop(blobs.index.annotations.remove(key)));
        if let Some((top, value)) = self.layers.last_mut().zip(value) {
            top.index.annotations.insert(key.into(), value);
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
