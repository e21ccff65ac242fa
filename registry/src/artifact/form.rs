//! The manifests that can hold an index. Registries differ in what they take, and all forms list the same blobs.

use serde_json::json;

use super::attached::{attach, listed};
use super::{
    ARTIFACT_TYPE, Artifact, BUNDLE, BUNDLE_ANNOTATION, FILE_HASHES, LAYER_INDEX, LayerBlobs, OUTLINE, PACK,
    RECORDING_ANNOTATION, SAMPLE_ANNOTATION, SERIES_ANNOTATION, START_ANNOTATION, WINDOWS,
};
use crate::manifest::{self, Descriptor, Manifest, OCI_CONFIG, OCI_MANIFEST};
use crate::{Digest, Document, Error, Result, text};

const LAYER_ANNOTATION: &str = "io.lazuli.layer";
/// In place of `subject`.
const IMAGE_ANNOTATION: &str = "io.lazuli.image";
/// In place of the manifest's `artifactType`, and of a blob's media type.
const TYPE_ANNOTATION: &str = "io.lazuli.type";
/// Those that a reader keeps on a blob's descriptor.
const KEPT_ANNOTATIONS: [&str; 4] = [START_ANNOTATION, SAMPLE_ANNOTATION, SERIES_ANNOTATION, RECORDING_ANNOTATION];
const EMPTY_TYPE: &str = "application/vnd.oci.empty.v1+json";
/// The one type of layer that every registry knows.
const COMMON_LAYER_TYPE: &str = "application/vnd.oci.image.layer.v1.tar+gzip";

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// An artifact with the image as its subject. Release 0.1.0 reads no other.
    Referrer,
    /// An artifact with no subject.
    Detached,
    /// An image for no platform, with only the media types of an ordinary one.
    Image,
}

/// An index in one form.
pub struct Written {
    pub form: Form,
    pub config: Vec<u8>,
    pub document: Document,
}

impl Form {
    pub fn write(self, artifact: &Artifact, subject: &Descriptor) -> Result<Written> {
        let annotated = artifact.layers.iter().flat_map(|blobs| {
            listed(blobs.index.clone()).chain(blobs.windows.clone()).map(|mut blob| {
                blob.annotations.remove(BUNDLE_ANNOTATION);
                blob.annotations.insert(LAYER_ANNOTATION.into(), blobs.layer.into());
                blob
            })
        });
        let mut config = b"{}".to_vec();
        let mut manifest = Manifest {
            schema_version: 2,
            media_type: Some(OCI_MANIFEST.into()),
            artifact_type: Some(ARTIFACT_TYPE.into()),
            config: Descriptor::of(EMPTY_TYPE, &config),
            layers: annotated
                .chain(artifact.bundle())
                .chain(artifact.pack.clone().into_iter().flat_map(listed))
                .collect(),
            subject: Some(Descriptor::new(&subject.media_type, subject.digest, subject.size)),
            annotations: [].into(),
        };
        if self != Self::Referrer {
            manifest.subject = None;
            manifest.annotations.insert(IMAGE_ANNOTATION.into(), subject.digest.into());
        }
        if self == Self::Image {
            manifest.annotations.extend(manifest.artifact_type.take().map(|kind| (TYPE_ANNOTATION.into(), kind)));
            for blob in &mut manifest.layers {
                let kind = std::mem::replace(&mut blob.media_type, COMMON_LAYER_TYPE.into());
                blob.annotations.insert(TYPE_ANNOTATION.into(), kind);
            }
            let diff_ids = json!(Vec::from_iter(manifest.layers.iter().map(|blob| blob.digest)));
            let rootfs = format!(r#"{{"type":"layers","diff_ids":{diff_ids}}}"#);
            config = format!(r#"{{"architecture":"unknown","os":"unknown","config":{{}},"rootfs":{rootfs}}}"#).into();
            manifest.config = Descriptor::of(OCI_CONFIG, &config);
        }
        Ok(Written { form: self, config, document: Document::of(&manifest)? })
    }
}

/// Reads any form.
pub fn read(document: &Document, subject: Digest) -> Result<Artifact> {
    let (own, artifact) = read_any(document)?;
    if own == subject { Ok(artifact) } else { Err(invalid("belongs to another image")) }
}

fn invalid(problem: &str) -> Error {
    Error::Invalid(format!("the index {problem}"))
}

/// The same for the index of any image, whose manifest it returns too.
pub fn read_any(document: &Document) -> Result<(Digest, Artifact)> {
    let mut manifest: Manifest = manifest::parse("index manifest", &document.bytes)?;
    let kind = manifest.artifact_type.or(manifest.annotations.remove(TYPE_ANNOTATION)).unwrap_or_default();
    if kind != ARTIFACT_TYPE {
        return Err(invalid(&format!("has the type \"{}\", which this release does not read", text::escape(&kind))));
    }
    let annotated = || manifest.annotations.get(IMAGE_ANNOTATION)?.parse().ok();
    let subject = manifest.subject.map(|own| own.digest).or_else(annotated);
    let subject = subject.ok_or_else(|| invalid("belongs to another image"))?;
    let mut artifact = Artifact { layers: Vec::new(), pack: None };
    for mut blob in manifest.layers {
        let mut annotations = std::mem::take(&mut blob.annotations);
        blob.media_type = annotations.remove(TYPE_ANNOTATION).unwrap_or(blob.media_type);
        blob.annotations.extend(KEPT_ANNOTATIONS.iter().filter_map(|&key| annotations.remove_entry(key)));
        let layer = annotations.get(LAYER_ANNOTATION).and_then(|digest| digest.parse().ok());
        match (blob.media_type.as_str(), layer, artifact.layers.last_mut()) {
            (LAYER_INDEX, Some(layer), _) => artifact.layers.push(LayerBlobs { layer, index: blob, windows: None }),
            (WINDOWS, Some(layer), Some(last)) if last.layer == layer => last.windows = Some(blob),
            (FILE_HASHES, Some(layer), Some(last)) if last.layer == layer => attach(&mut last.index, &blob),
            (LAYER_INDEX | WINDOWS, ..) => return Err(invalid("has a blob that belongs to no layer")),
            (BUNDLE, ..) => artifact.set_bundle(Some(blob.digest)),
            (PACK, ..) => artifact.pack = Some(blob),
            (OUTLINE, ..) => artifact.pack.iter_mut().for_each(|pack| attach(pack, &blob)),
            // Later releases may add blobs that this one can do without.
            _ => {}
        }
    }
    Ok((subject, artifact))
}
