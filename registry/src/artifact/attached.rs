//! Blobs that belong to another: a layer's file hashes, and a pack's outline.
//!
//! The manifest lists each after its owner. In memory it is an annotation of the owner's descriptor, so it goes wherever
//! that does.

use crate::manifest::Descriptor;

const ATTACHED_ANNOTATION: &str = "io.lazuli.attached";

/// The blob that belongs to this one.
pub fn attached(owner: &Descriptor) -> Option<Descriptor> {
    serde_json::from_str(owner.annotations.get(ATTACHED_ANNOTATION)?).ok()
}

/// Makes `blob` the one that belongs to `owner`.
pub fn attach(owner: &mut Descriptor, blob: &Descriptor) {
    owner.annotations.insert(ATTACHED_ANNOTATION.into(), serde_json::json!(blob).to_string());
}

/// `owner` and its blob, as a manifest lists them.
pub(super) fn listed(mut owner: Descriptor) -> impl Iterator<Item = Descriptor> {
    let blob = attached(&owner);
    owner.annotations.remove(ATTACHED_ANNOTATION);
    [owner].into_iter().chain(blob)
}
