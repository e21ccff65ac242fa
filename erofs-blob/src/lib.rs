//! Lazuli's formats, with no network and no mounts. `docs/format.md` specifies them.
//!
//! - [`scan()`] reads a layer once and yields its entries and its [`Table`].
//! - [`extract`] does so for a layer that has no index, and writes its data blob instead of a table.
//! - [`Tree::unpack`] applies the entries as containerd would, and [`Tree::to_erofs`] writes them as EROFS metadata.
//! - [`LayerIndex`] is the table and the metadata as they are published.
//! - [`FileHashes`] let a node find a layer's files in other layers.
//! - [`SpanDecoder`] turns a range of the layer back into checked pages.
//! - [`pack`] holds the pages that a recorded start touched, each provable against its span's hash.

mod codec;
mod decode;
mod erofs;
mod error;
mod file_hashes;
mod hash;
mod index;
pub mod limits;
pub mod pack;
mod pages;
mod scan;
mod table;
pub mod tar;
mod tree;

pub use codec::Compression;
pub use decode::SpanDecoder;
pub use erofs::{is_mountable, set_uuid};
pub use error::{Error, Result};
pub use file_hashes::{FileHash, FileHasher, FileHashes, FilePage, Sample};
pub use hash::Hash;
pub use index::{DecodedSize, LayerIndex};
pub use pages::{PAGE_SIZE, Pages, byte_offset, page_range};
pub use scan::{Extracted, Scan, extract, scan, scan_with_hashes};
pub use table::{Extent, Layer, Restart, Segment, Span, Table};
pub use tree::{Content, Files, Found, Node, NodeId, Stack, Tree};

/// The version of the index format that this crate writes. It is part of every cache key.
pub const FORMAT_VERSION: u32 = 1;
/// The version that it writes instead for a layer with sparse files, which earlier releases must refuse.
const SPARSE_VERSION: u32 = 2;
/// The version for a layer with a whiteout of the directory type. It is laid out as version 2. Earlier releases cannot
/// unpack such a layer, and when they completed its image they would take that for proof of a false index.
const AUFS_VERSION: u32 = 3;
