//! Mounting: each layer once as EROFS, and overlayfs on top.

pub mod helper;
pub mod idmap;
mod loop_device;
pub mod preload;
mod readahead;
pub mod resident;
pub mod table;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use erofs_blob::Hash;
use rustix::mount::{UnmountFlags, unmount};
use serde::{Deserialize, Serialize};

pub use self::loop_device::hide_from_udev;
pub use self::readahead::SmallReadahead;

/// The source of our overlay mounts, by which they are recognised.
pub const SOURCE: &str = "lazuli";

const EROFS_MAGIC: rustix::fs::FsWord = 0xE0F5_E1E2;

/// How to mount one layer. Every value is a key or a path of ours, so nothing from an image can add an option.
#[derive(Serialize, Deserialize)]
pub enum Erofs {
    /// With `name_first` it is mounted and unmounted once beforehand. cachefiles keeps a new blob in an unlinked
    /// file until its first unmount, and a power cut would lose that.
    Fscache { fsid: String, domain: String, name_first: bool },
    /// With `looped`, the files are mounted through loop devices. Otherwise a `complete`
    /// data file is read past its own page cache, which would only hold a second copy.
    Files { metadata: PathBuf, data: Option<PathBuf>, complete: bool, looped: bool },
}

/// Something that may wait for the daemon's own answers, and so is left to the helper.
#[derive(Serialize, Deserialize)]
pub enum Step {
    Erofs {
        erofs: Erofs,
        target: PathBuf,
    },
    /// A read-only overlay of `lowers`, top first.
    Overlay {
        lowers: Vec<PathBuf>,
        target: PathBuf,
    },
    /// Idmapped mounts, each of a source on a target.
    Remap {
        uids: idmap::Map,
        gids: idmap::Map,
        binds: Vec<(PathBuf, PathBuf)>,
    },
    Compare {
        file: PathBuf,
        hash: Hash,
    },
    /// Fails if the file, whose data is cut short, can be read.
    ReadShort {
        file: PathBuf,
    },
}

/// Detaches what is mounted on a directory of ours, and removes the directory.
pub fn remove(target: &Path) -> Result<()> {
    while unmount(target, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW).is_ok() {}
    match std::fs::remove_dir(target) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        outcome => outcome.with_context(|| format!("cannot remove {}", target.display())),
    }
}
/// Whether EROFS is mounted on a directory. It asks nothing of the daemon.
pub fn is_erofs(target: &Path) -> bool {
    rustix::fs::statfs(target).is_ok_and(|filesystem| filesystem.f_type == EROFS_MAGIC)
}
