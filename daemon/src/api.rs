//! The control API: HTTP and JSON on a root-only Unix socket. `docs/commands.md` lists the routes.
//!
//! A released struct with public fields cannot gain another, since programs may build it or take it apart. So a new key
//! goes into a `non_exhaustive` struct that flattens the released one, as [`ImageReport`] does.

use std::collections::BTreeMap;
use std::path::PathBuf;

use lazuli_registry::{Digest, Reference};
use serde::{Deserialize, Serialize};

use crate::config::Kind;

/// The state of the daemon.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    /// The daemon's version.
    pub version: String,
    /// The frontend in use.
    pub frontend: Kind,
    /// Why the frontends that would have been preferred are not.
    pub passed_over: BTreeMap<Kind, String>,
    /// The process that serves reads.
    pub pid: u32,
    /// The state directory.
    pub root: PathBuf,
    /// Where containerd reaches the snapshotter.
    pub snapshotter_socket: PathBuf,
    /// Bytes of layers, indexes and packs that this process has received.
    pub fetched_bytes: u64,
    /// Reads that had to wait for the network.
    pub misses: u64,
    /// Reads that were answered with an error.
    pub failed_reads: u64,
    /// Disk space taken by cached blobs.
    pub cache_bytes: u64,
    /// What `lazuli mount` has mounted.
    pub mounts: Vec<MountInfo>,
    /// Images whose mounts this process could not take over. Programs that were running from them need a restart.
    pub lost: Vec<String>,
}

/// The answer to `GET /v1/status`.
#[derive(Debug, Serialize, Deserialize)]
pub struct FullStatus {
    /// What every release answers.
    #[serde(flatten)]
    pub status: Status,
    /// Bytes that this process has taken from other cached layers instead of fetching them.
    #[serde(default)]
    pub reused_bytes: u64,
}

/// One mount.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MountInfo {
    /// The directory.
    pub target: PathBuf,
    /// The name that was asked for.
    pub reference: String,
    /// The manifest that the name stood for.
    pub digest: Digest,
    /// Where its layers are mounted, top first.
    pub layers: Vec<PathBuf>,
}

/// An image that the node knows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ImageInfo {
    /// Its name.
    pub reference: String,
    /// Its manifest.
    pub digest: Digest,
    /// Whether it is loaded on demand.
    pub lazy: bool,
    /// Why it is not.
    pub reason: Option<String>,
    /// The size of the files' contents in its lazy layers.
    pub size_bytes: u64,
    /// How much of that is cached.
    pub cached_bytes: u64,
    /// The size of its layers in the registry.
    pub download_bytes: u64,
    /// Whether it is safe from culling.
    pub pinned: bool,
    /// Where `lazuli mount` has mounted it.
    pub mounts: Vec<PathBuf>,
}

/// `GET /v1/images` answers with a list of these. New keys are added here.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ImageReport {
    /// The keys that release 0.2.0 has.
    #[serde(flatten)]
    pub listed: ListedImage,
    /// What keeps all its layers in the cache, such as `container` or `pin`. Later releases may add further words.
    #[serde(default)]
    pub kept_by: Vec<String>,
    /// Whether containerd has downloaded it from this name's repository, and an index could have spared that.
    #[serde(default)]
    pub downloaded: bool,
    /// Who has unpacked its layers that are not lazy: `lazuli`, `containerd`, or both.
    #[serde(default)]
    pub unpacked_by: Vec<String>,
    /// Why Lazuli has left one of them to containerd, if it was asked.
    #[serde(default)]
    pub unpack_refusal: Option<String>,
}

/// An image with its state on the node. It is part of an [`ImageReport`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedImage {
    /// The image.
    #[serde(flatten)]
    pub info: ImageInfo,
    /// Whether containerd has all its layers, and the cache all that is lazy. `None` if containerd lacks the image.
    #[serde(default)]
    pub complete: Option<bool>,
    /// Whether one of its layers was found not to match its index.
    #[serde(default)]
    pub index_mismatch: bool,
    /// How many of its cached bytes were taken from other layers.
    #[serde(default)]
    pub reused_bytes: u64,
    /// The recording that it had when the node last looked. `None` if it is not lazy.
    #[serde(default)]
    pub recording: Option<Recording>,
    /// Its first start on this node, if that was traced.
    #[serde(default)]
    pub start: Option<StartInfo>,
    /// What would make its next cold start faster.
    #[serde(default)]
    pub advice: Option<Advice>,
}

/// Where an image's pack comes from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Recording {
    /// It has no pack.
    None,
    /// From an earlier build.
    Inherited,
    /// From a start of this image.
    Own,
}

/// An image's first start on a node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StartInfo {
    /// How long at least one of its reads was waiting for the network.
    pub waited_seconds: f64,
    /// The requests to the registry that its reads caused.
    pub misses: u64,
    /// The pages that it read.
    pub pages: usize,
    /// Whether it was a container's, and not a use of `lazuli mount`.
    pub container: bool,
    /// Whether it is over.
    pub finished: bool,
    /// Whether `lazuli record --from-node` has put it in the image's pack.
    pub published: bool,
}

/// The command that would make a start faster.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Advice {
    /// `lazuli index`: the image was pulled whole for want of an index.
    Index,
    /// `lazuli record`: it has no recording, and this node has no trace of it.
    Record,
    /// `lazuli record --from-node`: this node's trace has what the image's recording lacks.
    RecordFromNode,
    /// `lazuli prefetch`: the recording fits, and the link is the limit.
    Prefetch,
}

/// The body of `POST /v1/complete`, whose answer is like that of a prefetch, with [`Completed`] as `done`.
#[derive(Debug, Serialize, Deserialize)]
pub struct CompleteRequest {
    /// containerd's namespace. Left out, it is the only one with snapshots in Lazuli, or else `default`.
    #[serde(default)]
    pub namespace: Option<String>,
    /// The images, as containerd names them, or as `REPOSITORY@DIGEST`.
    #[serde(default)]
    pub references: Vec<String>,
    /// Instead, every image of the namespace that is unpacked in Lazuli.
    #[serde(default)]
    pub all: bool,
    /// containerd's socket, if not the one that the daemon knows.
    #[serde(default)]
    pub address: Option<PathBuf>,
}

/// What `POST /v1/complete` has done.
#[derive(Debug, Serialize, Deserialize)]
pub struct Completed {
    /// The namespace that it worked in.
    pub namespace: String,
    /// One for each image.
    pub images: Vec<CompletedImage>,
}

/// One image that was to be completed.
#[derive(Debug, Serialize, Deserialize)]
pub struct CompletedImage {
    /// Its name.
    pub reference: String,
    /// Its manifest.
    pub digest: Digest,
    /// What was fetched for it.
    pub downloaded_bytes: u64,
    /// Why it is not complete.
    pub error: Option<String>,
}

/// The answer to `GET /v1/dependents`: what would stop working if containerd lost Lazuli.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Dependents {
    /// By namespace, the images that lack layers and are not unpacked in overlayfs.
    pub images: BTreeMap<String, Vec<String>>,
    /// By namespace, the containers whose files Lazuli has.
    pub containers: BTreeMap<String, Vec<String>>,
}

/// The body of `POST /v1/mount`.
#[derive(Debug, Serialize, Deserialize)]
pub struct MountRequest {
    /// The image.
    pub reference: Reference,
    /// An existing directory, by its absolute path.
    pub target: PathBuf,
    /// Fetch only what is read.
    #[serde(default)]
    pub no_background: bool,
}

/// The body of `POST /v1/umount`.
#[derive(Debug, Serialize, Deserialize)]
pub struct UnmountRequest {
    /// The directory, by its absolute path.
    pub target: PathBuf,
}

/// The body of `POST /v1/prefetch`.
#[derive(Debug, Serialize, Deserialize)]
pub struct PrefetchRequest {
    /// An image, or one layer as `REPOSITORY@DIGEST`.
    pub reference: Reference,
    /// Only these files and directories.
    #[serde(default)]
    pub paths: Vec<String>,
    /// Keep the image from being culled.
    #[serde(default)]
    pub pin: bool,
}

/// How far a prefetch has come.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Progress {
    /// How much of what was asked for is cached.
    pub cached_bytes: u64,
    /// How much was asked for.
    pub total_bytes: u64,
}

/// One line of the answer to `POST /v1/prefetch`, or the body of any failure.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Event {
    /// More will follow.
    Progress(Progress),
    /// It has succeeded.
    Done(Progress),
    /// It has failed.
    Error(String),
}

/// The body of `POST /v1/unpin`.
#[derive(Debug, Serialize, Deserialize)]
pub struct UnpinRequest {
    /// The image.
    pub reference: Reference,
}

/// The body of `POST /v1/gc`.
#[derive(Debug, Serialize, Deserialize)]
pub struct CollectRequest {
    /// Also empty the cache of images that containerd has but is not running.
    #[serde(default)]
    pub all: bool,
}

/// The answer to `POST /v1/gc`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Collected {
    /// Blobs removed.
    pub blobs: usize,
    /// Images forgotten.
    pub images: usize,
    /// Disk space freed.
    pub freed_bytes: u64,
}

/// An answer to `POST /v1/mount`, or the `done` of a prefetch, with what else the user should know.
#[derive(Debug, Serialize, Deserialize)]
pub struct Warned<T> {
    /// The answer itself.
    #[serde(flatten)]
    pub value: T,
    /// Set if the image may not be the one that was meant, as when its registry could not be reached.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// `GET /internal/notices/{after}` answers with a list of these, which are all later than `after`.
#[doc(hidden)]
#[derive(Debug, Serialize, Deserialize)]
pub struct Notice {
    /// Microseconds since 1970.
    pub time: u64,
    pub kind: crate::notices::NoticeKind,
    /// Every name of the images that it concerns.
    pub images: Vec<Reference>,
    pub cause: String,
}

/// The name of the socket, beside the control socket, on which a Kubernetes node's agent tells the daemon its logins.
/// The daemon sends a repository's name and a newline, and the agent answers with [`NodeLogins`].
#[doc(hidden)]
pub const LOGINS_SOCKET: &str = "logins.sock";

/// What the kubelet would log in to a repository with.
#[doc(hidden)]
#[derive(Default, Serialize, Deserialize)]
pub struct NodeLogins {
    /// User names and passwords from the pull secrets of the node's pods.
    pub of_pods: Vec<(String, String)>,
    /// Those of the node itself, which it can get again at any time.
    pub of_node: Vec<(String, String)>,
    /// Why there might have been more.
    pub problem: Option<String>,
}
