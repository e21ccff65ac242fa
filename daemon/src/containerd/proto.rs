//! The messages of containerd's gRPC API that Lazuli uses, with only the fields that it uses. Declaring them here
//! keeps `protoc` out of the build. Messages of the same shape share a type.
#![expect(missing_docs, reason = "containerd's API documents the fields")]

use std::collections::BTreeMap;

use prost::{Enumeration, Message};
use prost_types::{FieldMask, Timestamp};

pub type Labels = BTreeMap<String, String>;

/// Declares messages whose fields are written `number name: Type [prost attributes]`.
macro_rules! messages {
    ($($(#[$doc:meta])* $name:ident { $($tag:literal $field:ident: $type:ty [$($kind:tt)*]),* $(,)? })*) => {$(
        $(#[$doc])*
        #[derive(Clone, PartialEq, Message)]
        pub struct $name {
            $(#[prost($($kind)*, tag = $tag)] pub $field: $type),*
        }
    )*};
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Unknown = 0,
    View = 1,
    Active = 2,
    Committed = 3,
}

/// `WriteContent::action`.
pub const WRITE: i32 = 1;
pub const COMMIT: i32 = 2;

messages! {
    Mount { 1 r#type: String [string], 2 source: String [string], 4 options: Vec<String> [string, repeated] }
    Descriptor { 1 media_type: String [string], 2 digest: String [string], 3 size: u64 [uint64] }
    /// Any request that names one thing: a digest, a lease or an image.
    Named { 1 name: String [string] }

    /// Prepare and View.
    PrepareSnapshot {
        1 snapshotter: String [string],
        2 key: String [string],
        3 parent: String [string],
        4 labels: BTreeMap<String, String> [btree_map = "string, string"],
    }
    /// Mounts, Remove, Stat and Usage.
    SnapshotKey { 1 snapshotter: String [string], 2 key: String [string] }
    CommitSnapshot {
        1 snapshotter: String [string],
        2 name: String [string],
        3 key: String [string],
        4 labels: BTreeMap<String, String> [btree_map = "string, string"],
    }
    UpdateSnapshot { 2 info: Option<SnapshotInfo> [message, optional], 3 mask: Option<FieldMask> [message, optional] }
    ListSnapshots { 1 snapshotter: String [string], 2 filters: Vec<String> [string, repeated] }
    SnapshotInfo {
        1 name: String [string],
        2 parent: String [string],
        3 kind: i32 [enumeration = "Kind"],
        4 created_at: Option<Timestamp> [message, optional],
        5 updated_at: Option<Timestamp> [message, optional],
        6 labels: BTreeMap<String, String> [btree_map = "string, string"],
    }
    Mounts { 1 mounts: Vec<Mount> [message, repeated] }
    OneSnapshot { 1 info: Option<SnapshotInfo> [message, optional] }
    Snapshots { 1 info: Vec<SnapshotInfo> [message, repeated] }
    Usage { 1 size: u64 [uint64], 2 inodes: u64 [uint64] }

    ContentInfo { 1 digest: String [string], 2 size: u64 [uint64], 5 labels: BTreeMap<String, String> [btree_map = "string, string"] }
    OneContent { 1 info: Option<ContentInfo> [message, optional], 2 mask: Option<FieldMask> [message, optional] }
    Contents { 1 info: Vec<ContentInfo> [message, repeated] }
    Written { 4 offset: u64 [uint64] }
    IngestStatus { 1 status: Option<Written> [message, optional] }
    ContentChunk { 2 data: Vec<u8> [bytes = "vec"] }
    WriteContent {
        1 action: i32 [int32],
        2 reference: String [string],
        3 total: u64 [uint64],
        4 expected: String [string],
        5 offset: u64 [uint64],
        6 data: bytes::Bytes [bytes = "bytes"],
    }

    Lease { 1 id: String [string], 3 labels: BTreeMap<String, String> [btree_map = "string, string"] }
    DeleteLease { 1 id: String [string], 2 sync: bool [bool] }
    Namespaces { 1 namespaces: Vec<Named> [message, repeated] }
    Containers { 1 containers: Vec<Named> [message, repeated] }
    #[doc(hidden)]
    Container { 1 id: String [string], 2 labels: BTreeMap<String, String> [btree_map = "string, string"], 6 snapshotter: String [string] }
    #[doc(hidden)]
    ContainerList { 1 containers: Vec<Container> [message, repeated] }
    Leases { 1 leases: Vec<Lease> [message, repeated] }
    Resource { 1 id: String [string], 2 r#type: String [string] }
    Resources { 1 resources: Vec<Resource> [message, repeated] }

    Image {
        1 name: String [string],
        2 labels: BTreeMap<String, String> [btree_map = "string, string"],
        3 target: Option<Descriptor> [message, optional],
    }
    OneImage { 1 image: Option<Image> [message, optional], 2 mask: Option<FieldMask> [message, optional] }
    Images { 1 images: Vec<Image> [message, repeated] }

    Plugin { 5 exports: BTreeMap<String, String> [btree_map = "string, string"] }
    Plugins { 1 plugins: Vec<Plugin> [message, repeated] }

    /// Also the request for a list of plugins.
    Subscribe { 1 filters: Vec<String> [string, repeated] }

    Apply { 1 diff: Option<Descriptor> [message, optional], 2 mounts: Vec<Mount> [message, repeated] }
    /// [`Apply`] with its parts still encoded, so that a differ can pass it on whole. A payload is for a stream processor.
    #[doc(hidden)]
    EncodedApply {
        1 diff: Vec<u8> [bytes = "vec"],
        2 mounts: Vec<Vec<u8>> [bytes = "vec", repeated],
        3 payloads: Vec<Vec<u8>> [bytes = "vec", repeated],
        4 sync_fs: bool [bool],
    }
    Applied { 1 applied: Option<Descriptor> [message, optional] }

    /// The CRI's `PullImageRequest`, whose image spec starts with the name.
    PullImage { 1 image: Option<Named> [message, optional], 2 auth: Option<CriAuth> [message, optional] }
    CriAuth {
        1 username: String [string],
        2 password: String [string],
        3 auth: String [string],
        4 server_address: String [string],
        5 identity_token: String [string],
        6 registry_token: String [string],
    }
}
