//! Filling data blobs: the one place that fetches, checks and schedules.
//!
//! A frontend calls [`Blob::demand`] when the kernel needs pages, and provides a [`Store`] to write checked pages to.
//! Each module imports only those below it:
//!
//! | Module | Job |
//! |---|---|
//! | `pack` | applying a recorded start |
//! | `blobs`, `bulk` | loading blobs, and filling them ahead of their readers |
//! | `layer`, `parts` | when to request the parts of a whole layer, and of a pack or an index |
//! | `blob` | who waits for which pages; it carries out plans |
//! | `fetch` | one request, or one pass over a stored layer: receive, decode, check, write |
//! | `reuse` | the same files in other cached blobs |
//! | `source`, `cached` | where pages come from, and where they go |
//! | `spent` | which pages need no second copy in memory |
//! | `link`, `traffic`, `trace`, `store` | what blobs share |
//! | `plan` | what to request, as functions over plain values |

mod blob;
mod blobs;
mod bulk;
mod cached;
mod fetch;
mod layer;
mod link;
mod pack;
mod parts;
mod plan;
#[cfg(test)]
mod replay;
mod reuse;
mod source;
mod spent;
mod store;
mod trace;
mod traffic;

pub use self::blob::{Blob, Reads};
pub use self::blobs::Blobs;
pub use self::layer::{LayerDownload, LayerDownloads};
pub use self::link::Links;
pub use self::pack::{OpenPack, PackStream};
pub use self::parts::{download_bundle, download_index};
pub use self::reuse::{Hints, Reuse};
pub use self::source::SourceFinder;
pub use self::store::{Cache, Store, count};
pub use self::trace::{Trace, Traces};
pub use self::traffic::Traffic;
