//! What an Apply asks for.

use std::path::PathBuf;

use anyhow::{Context, Result};
use lazuli_registry::{Digest, text};
use prost::Message;

use crate::containerd::proto::{Descriptor, EncodedApply, Mount};

pub const PLAIN_LAYER: &str = "application/vnd.oci.image.layer.v1.tar";

/// What containerd makes of a layer's media type.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Compressed {
    No,
    /// The first bytes decide.
    Maybe,
}

/// The directory that the layer would be written to.
pub fn target(request: &EncodedApply) -> Option<PathBuf> {
    let [mount] = &request.mounts[..] else { return None };
    let Mount { r#type, source, options } = Mount::decode(mount.as_slice()).ok()?;
    if r#type == "bind" {
        return Some(source.into());
    }
    options.iter().find_map(|option| option.strip_prefix("upperdir=")).map(PathBuf::from)
}

/// The layer's digest and size, if it is a tar archive with nothing but compression around it.
///
/// Payloads say nothing of that: the CRI sends one for decryption with every layer.
pub fn layer(request: &EncodedApply) -> Result<(Digest, u64, Compressed)> {
    let layer = Descriptor::decode(request.diff.as_slice())?;
    let compressed = compressed(&layer.media_type);
    let compressed =
        compressed.with_context(|| format!("it has the media type {}", text::escape(&layer.media_type)))?;
    Ok((layer.digest.parse().context("its digest is not SHA-256")?, layer.size, compressed))
}

/// `None` for a type that only a stream processor or another differ knows, such as that of an encrypted layer.
pub fn compressed(media_type: &str) -> Option<Compressed> {
    if let Some(kind) = media_type.strip_prefix("application/vnd.docker.image.rootfs.") {
        let known = ["diff.tar", "diff.tar.gzip", "diff.tar.zstd", "foreign.diff.tar", "foreign.diff.tar.gzip"];
        return known.contains(&kind).then_some(Compressed::Maybe);
    }
    let kind = media_type.strip_prefix("application/vnd.oci.image.layer.")?;
    match kind.strip_prefix("nondistributable.").unwrap_or(kind) {
        "v1.tar" => Some(Compressed::No),
        "v1.tar+gzip" | "v1.tar+zstd" => Some(Compressed::Maybe),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_tar_layers_are_taken() {
        for (media_type, expected) in [
            (PLAIN_LAYER, Some(Compressed::No)),
            ("application/vnd.oci.image.layer.v1.tar+zstd", Some(Compressed::Maybe)),
            ("application/vnd.oci.image.layer.nondistributable.v1.tar+gzip", Some(Compressed::Maybe)),
            ("application/vnd.docker.image.rootfs.diff.tar", Some(Compressed::Maybe)),
            ("application/vnd.oci.image.layer.v1.tar+gzip+encrypted", None),
            ("application/vnd.docker.image.rootfs.diff.tar.gzip+encrypted", None),
            ("application/vnd.erofs.layer.v1", None),
        ] {
            assert_eq!(compressed(media_type), expected, "{media_type}");
        }
    }

    #[test]
    fn the_target_is_the_writable_directory() {
        let mount = |kind: &str, source: &str, options: &[&str]| Mount {
            r#type: kind.into(),
            source: source.into(),
            options: options.iter().map(ToString::to_string).collect(),
        };
        let target = |mounts: &[Mount]| {
            target(&EncodedApply { mounts: mounts.iter().map(Mount::encode_to_vec).collect(), ..Default::default() })
        };
        let overlay = || mount("overlay", "overlay", &["workdir=/w", "upperdir=/u", "lowerdir=/l"]);
        assert_eq!(target(&[mount("bind", "/s", &["rw", "rbind"])]), Some("/s".into()));
        assert_eq!(target(&[overlay()]), Some("/u".into()));
        assert_eq!(target(&[mount("overlay", "overlay", &["lowerdir=/l:/m"])]), None);
        assert_eq!(target(&[overlay(), overlay()]), None);
    }
}
