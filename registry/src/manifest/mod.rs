//! Manifests, image indexes and configs, in their OCI and Docker schema 2 forms.
//!
//! `oci-spec` reads them, in `decode`. These types write them, since their bytes must be the same every time.

mod decode;
mod platform;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::platform::Platform;
use crate::{Digest, Error, Result};

/// An OCI image manifest.
pub const OCI_MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
/// An OCI image index.
pub const OCI_INDEX: &str = "application/vnd.oci.image.index.v1+json";
/// The config of an OCI image.
pub const OCI_CONFIG: &str = "application/vnd.oci.image.config.v1+json";
/// Docker's image manifest.
pub const DOCKER_MANIFEST: &str = "application/vnd.docker.distribution.manifest.v2+json";
/// Docker's manifest list.
pub const DOCKER_INDEX: &str = "application/vnd.docker.distribution.manifest.list.v2+json";

/// Old versions of Docker wrote the third.
const IMAGE_CONFIG_TYPES: [&str; 4] =
    [OCI_CONFIG, "application/vnd.docker.container.image.v1+json", "application/octet-stream", ""];
const LAYER_TYPES: [&str; 2] = ["application/vnd.oci.image.layer.", "application/vnd.docker.image.rootfs."];

/// The largest manifest, as the distribution specification suggests.
pub const MAX_MANIFEST_SIZE: u64 = 4 << 20;
/// The largest image config.
pub const MAX_CONFIG_SIZE: u64 = 16 << 20;
/// overlayfs stacks no more layers than this.
pub const MAX_LAYERS: usize = 499;

/// Points to a blob or a manifest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", try_from = "Value")]
#[expect(missing_docs, reason = "the OCI image specification defines the fields")]
pub struct Descriptor {
    pub media_type: String,
    pub digest: Digest,
    pub size: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub artifact_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub platform: Option<Platform>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

impl Descriptor {
    /// A descriptor with nothing optional.
    pub fn new(media_type: &str, digest: Digest, size: u64) -> Self {
        Self {
            media_type: media_type.into(),
            digest,
            size,
            artifact_type: None,
            platform: None,
            annotations: [].into(),
        }
    }

    /// Describes `bytes`.
    pub fn of(media_type: &str, bytes: &[u8]) -> Self {
        Self::new(media_type, Digest::of(bytes), bytes.len() as u64)
    }

    /// Whether containerd would unpack it.
    pub fn is_layer(&self) -> bool {
        LAYER_TYPES.iter().any(|prefix| self.media_type.starts_with(prefix))
    }
}

/// An image's manifest, or an artifact's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", try_from = "Value")]
#[expect(missing_docs, reason = "the OCI image specification defines the fields")]
pub struct Manifest {
    pub schema_version: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub media_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub artifact_type: Option<String>,
    pub config: Descriptor,
    pub layers: Vec<Descriptor>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<Descriptor>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

impl Manifest {
    /// Whether it describes something other than an image, such as a signature, a chart or a bill of materials.
    pub fn is_artifact(&self) -> bool {
        let kind = self.artifact_type.as_ref().unwrap_or(&self.config.media_type);
        !IMAGE_CONFIG_TYPES.contains(&kind.as_str())
    }
}

/// A list of manifests: one for each platform, or the referrers of one.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", try_from = "Value")]
#[expect(missing_docs, reason = "the OCI image specification defines the fields")]
pub struct ImageIndex {
    pub schema_version: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub media_type: Option<String>,
    pub manifests: Vec<Descriptor>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

impl ImageIndex {
    /// An OCI index of these manifests.
    pub fn new(manifests: Vec<Descriptor>) -> Self {
        Self { schema_version: 2, media_type: Some(OCI_INDEX.into()), manifests, annotations: [].into() }
    }

    /// The Linux images. Attestations, which claim the platform `unknown/unknown`, are not among them.
    pub fn linux_images(&self) -> impl Iterator<Item = &Descriptor> {
        let runs = |entry: &&Descriptor| entry.platform.as_ref().is_none_or(|platform| platform.is_linux());
        self.manifests
            .iter()
            .filter(|entry| entry.artifact_type.as_ref().is_none_or(|t| t.contains("config")))
            .filter(runs)
    }

    /// The entries that may suit `platform`, best first, as containerd orders them. Those that name none come last.
    pub fn ranked(&self, platform: &Platform) -> Vec<&Descriptor> {
        let rank = |entry: &Descriptor| entry.platform.as_ref().map_or(Some(usize::MAX), |own| platform.rank(own));
        let mut ranked: Vec<_> = self.linux_images().filter_map(|entry| Some((rank(entry)?, entry))).collect();
        ranked.sort_by_key(|(rank, _)| *rank);
        ranked.into_iter().map(|(_, entry)| entry).collect()
    }

    /// The entry that suits `platform` best.
    pub fn choose(&self, platform: &Platform) -> Result<&Descriptor> {
        self.ranked(platform).first().copied().ok_or_else(|| self.lacks(platform))
    }

    /// The error for an index in which nothing suits `platform`.
    pub fn lacks(&self, platform: &Platform) -> Error {
        let known: Vec<_> =
            self.linux_images().filter_map(|entry| Some(entry.platform.as_ref()?.to_string())).collect();
        Error::Invalid(format!(
            "there is no image for {platform}, only for [{}]",
            crate::text::escape(&known.join(", "))
        ))
    }
}

/// The parts of an image's config that Lazuli uses.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Value")]
pub struct Config {
    /// How to run the image.
    pub process: Process,
    diff_ids: Vec<Digest>,
    platform: Option<Platform>,
    volumes: Vec<String>,
    created: Option<String>,
    labels: BTreeMap<String, String>,
}

/// An image's default process.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
#[expect(missing_docs, reason = "the OCI image specification defines the fields")]
pub struct Process {
    pub user: Option<String>,
    pub env: Option<Vec<String>>,
    pub entrypoint: Option<Vec<String>>,
    pub cmd: Option<Vec<String>>,
    pub working_dir: Option<String>,
}

impl Config {
    /// The digests of the layers' tar streams, bottom first.
    pub fn diff_ids(&self) -> &[Digest] {
        &self.diff_ids
    }

    /// The directories that its `VOLUME` lines name.
    pub fn volumes(&self) -> &[String] {
        &self.volumes
    }

    /// The value that one of its `LABEL` lines gives.
    pub fn label(&self, name: &str) -> Option<&str> {
        self.labels.get(name).map(String::as_str)
    }

    /// When it was built, in the form of RFC 3339, if it says so.
    pub fn created(&self) -> Option<&str> {
        self.created.as_deref()
    }

    /// What it was built for, if it says so.
    pub fn platform(&self) -> Option<&Platform> {
        self.platform.as_ref()
    }

    /// For each layer, the name that containerd gives to the stack that ends with it.
    pub fn chain_ids(&self) -> Vec<Digest> {
        let mut chain: Vec<Digest> = Vec::new();
        for &diff_id in self.diff_ids() {
            chain.push(chain.last().map_or(diff_id, |parent| Digest::of(format!("{parent} {diff_id}").as_bytes())));
        }
        chain
    }
}

/// Parses JSON from a registry, saying `what` it was meant to be.
pub fn parse<T: serde::de::DeserializeOwned>(what: &str, bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes)
        .map_err(|error| Error::Invalid(format!("not a valid {what}: {}", crate::text::escape(&error.to_string()))))
}
