//! OCI archives, as `docker save` writes them.

use std::collections::BTreeMap;

use lazuli_registry::manifest::{Descriptor, OCI_MANIFEST, Platform};
use serde_json::json;

use crate::layer::{Blob, Tar};

/// An archive of these images, each a name and its layers. Each gets a config of its own.
pub fn of(images: &[(String, &[Blob])]) -> Vec<u8> {
    let mut blobs = BTreeMap::new();
    let mut add = |media_type: &str, bytes: &[u8]| {
        let descriptor = Descriptor::of(media_type, bytes);
        blobs.entry(descriptor.digest).or_insert_with(|| bytes.to_vec());
        descriptor
    };
    let mut manifests = Vec::new();
    for (name, layers) in images {
        let config = json!({
            "architecture": Platform::host().architecture,
            "os": "linux",
            "config": { "Env": ["PATH=/bin", format!("NAME={name}")] },
            "rootfs": { "type": "layers", "diff_ids": Vec::from_iter(layers.iter().map(|layer| layer.diff_id)) },
        });
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": OCI_MANIFEST,
            "config": add("application/vnd.oci.image.config.v1+json", config.to_string().as_bytes()),
            "layers": Vec::from_iter(layers.iter().map(|layer| add(&layer.media_type, &layer.bytes))),
        });
        let mut descriptor = add(OCI_MANIFEST, manifest.to_string().as_bytes());
        descriptor.annotations.insert("io.containerd.image.name".into(), name.clone());
        manifests.push(descriptor);
    }
    let tar = Tar::default()
        .file("oci-layout", json!({ "imageLayoutVersion": "1.0.0" }).to_string())
        .file("index.json", json!({ "schemaVersion": 2, "manifests": manifests }).to_string());
    blobs.iter().fold(tar, |tar, (digest, bytes)| tar.file(format!("blobs/sha256/{}", digest.hex()), bytes)).finish()
}
