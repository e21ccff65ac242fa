//! The ways a kernel can ask for pages. A frontend speaks one protocol, and leaves everything else to `fill`.
//!
//! A [`Frontend`] provides the cache's files, says how a layer is to be mounted, and turns each request of the kernel into a
//! call of `Blob::demand`. `fscache`, `fanotify` and `fuse` are the three. `select` picks one, by way of `self_test`.
//!
//! | Shared by them | Job |
//! |---|---|
//! | `listener` | the thread that reads requests |
//! | `journal` | keeps the requests that are not answered yet, for a successor |
//! | `crowding` | fails one image's waiting reads if they fill the journal |
//! | `sparse`, `group` | the cache files of fanotify and FUSE; and fanotify's watch on them |
//! | `health` | whether the kernel is still connected |

mod crowding;
mod fanotify;
mod fscache;
mod fuse;
mod group;
mod health;
mod journal;
mod listener;
mod select;
mod self_test;
mod sparse;

use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use erofs_blob::Hash;

pub(crate) use self::fanotify::deny_all;
pub use self::fscache::DEVICE as CACHEFILES_DEVICE;
pub(crate) use self::fuse::probe;
pub(crate) use self::group::marked_inodes;
use self::health::Health;
pub(crate) use self::select::{Inherited, Selected, Selector};
pub use crate::config::{Choice, Kind};
use crate::fill::{Blob, Blobs, Cache};
use crate::mount::Erofs;

/// The name under which the journal of pending requests is handed over. The kernel's descriptor has its frontend's.
pub(crate) const JOURNAL: &str = "journal";

/// Tells whether files in `directory` can have pre-content events, by marking one.
pub fn probe_fanotify(directory: &Path) -> std::io::Result<()> {
    group::mark(&group::create()?, &tempfile::tempfile_in(directory)?)
}

/// Gives a frontend the blobs that are kept in its cache.
pub(crate) type OpenBlobs<'a> = &'a (dyn Fn(Arc<dyn Cache>) -> Arc<Blobs> + Sync);

/// A layer that is about to be mounted.
pub(crate) struct Mountable<'a> {
    pub metadata_key: Hash,
    /// Its EROFS image, complete and local.
    pub metadata: &'a Path,
    pub blob: Option<&'a Arc<Blob>>,
}

/// A frontend that is serving the kernel. Dropping it stops that.
pub(crate) trait Frontend: Send + Sync {
    fn kind(&self) -> Kind;
    fn blobs(&self) -> &Arc<Blobs>;
    /// What must outlive this process for its mounts to go on working.
    fn descriptors(&self) -> Vec<(&'static str, BorrowedFd<'_>)>;
    /// Its health, brought up to date where the kernel does not tell of a failure by itself.
    fn health(&self) -> &Health;
    /// Whether a complete file is to be mounted through a loop device. Only a self-test can clear a kernel of that.
    fn needs_loop_devices(&self) -> bool {
        true
    }
    /// Gets ready to serve a layer, and says how to mount it.
    fn prepare(&self, layer: &Mountable<'_>) -> Result<Erofs>;
    /// Called once the blob of a mounted layer is complete. It blocks.
    fn on_complete(&self, _blob: Hash) {}
    /// Whether the kernel may still ask for pages, although we have nothing mounted.
    fn is_needed(&self) -> bool;
    /// Undoes what it set up outside this process, once nothing needs it.
    fn dismantle(&self) {}
}
