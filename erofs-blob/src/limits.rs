//! Bounds on layers and indexes. Each is well above real use; they keep bad input from costing unbounded memory or time.

use crate::{Error, Result};

/// A named upper bound.
#[derive(Clone, Copy, Debug)]
pub struct Limit {
    /// What is limited, as error messages name it.
    pub name: &'static str,
    /// The largest value allowed.
    pub max: u64,
}

impl Limit {
    /// Fails, naming the limit, if `value` is over it.
    pub fn check(self, value: impl TryInto<u64>) -> Result<()> {
        match value.try_into() {
            Ok(value) if value <= self.max => Ok(()),
            _ => Err(self.error()),
        }
    }

    pub(crate) fn error(self) -> Error {
        Error::Limit { name: self.name, max: self.max }
    }
}

/// Tar entries in one layer; also files and directories, implied ones included.
pub const ENTRIES: Limit = Limit { name: "entries per layer", max: 2_000_000 };
/// A path or link target: Linux's `PATH_MAX` less the terminator.
pub const PATH: Limit = Limit { name: "path length in bytes", max: 4095 };
/// One component of a path: Linux's `NAME_MAX`.
pub const NAME: Limit = Limit { name: "file name length in bytes", max: 255 };
/// A PAX or GNU long-name header. Go's tar reader, and so containerd, has the same bound.
pub const HEADER: Limit = Limit { name: "tar header length in bytes", max: 1 << 20 };
/// All extended attributes of one file. EROFS counts them in 16 bits of 4-byte units.
pub const XATTRS: Limit = Limit { name: "extended attribute bytes per file", max: 250_000 };
/// One layer's table and EROFS metadata, uncompressed; also the names and attributes in its tar headers.
pub const INDEX: Limit = Limit { name: "index size per layer in bytes", max: 512 << 20 };
/// The indexes of all of an image's layers, uncompressed. A node keeps them on its disk.
pub const IMAGE_INDEXES: Limit = Limit { name: "index size per image in bytes", max: 2 << 30 };
/// The tables in those indexes. A node keeps them in memory while the image is mounted.
pub const IMAGE_TABLES: Limit = Limit { name: "table size per image in bytes", max: 256 << 20 };
/// The pages of a span, which is held in memory until its hash is checked.
pub const SPAN_PAGES: Limit = Limit { name: "pages per span", max: 256 };
/// A layer's tar stream, and its data blob.
pub const LAYER: Limit = Limit { name: "uncompressed layer size in bytes", max: 1 << 40 };
/// Path components visited while a layer is applied, which chains of symbolic links multiply.
pub const LOOKUPS: Limit = Limit { name: "path lookups per layer", max: 200_000_000 };
/// Runs of pages in one pack.
pub const PACK_RUNS: Limit = Limit { name: "runs per pack", max: 500_000 };
/// The base-2 logarithm of the largest zstd window, which a decoder holds in memory. It is zstd's own default.
pub const ZSTD_WINDOW_LOG: u32 = 27;

/// The most that a layer of `compressed` bytes may expand to: 8 GiB, so that a small layer may hold a large file
/// of zeros, plus a little over deflate's best ratio of 1032.
pub fn expansion(compressed: u64) -> Limit {
    let max = compressed.saturating_mul(1100).saturating_add(8 << 30);
    if max < LAYER.max { Limit { name: "decompression ratio, as bytes for this layer", max } } else { LAYER }
}
