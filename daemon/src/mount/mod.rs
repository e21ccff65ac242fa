//! Mounting: each layer once as EROFS, and overlayfs on top.
//!
//! Any call that mounts, unmounts or reads a layer can wait for the daemon, so child processes make them. The daemon
//! describes its mounts as [`Step`]s, and `helper` runs those.
//!
//! | Module | Job |
//! |---|---|
//! | `helper`, `unmount` | the children that mount and unmount |
//! | `loop_device`, `idmap` | a block device under a layer, and a view of it for a user namespace |
//! | `preload`, `resident` | the children that fill a mount's page cache, and that list it |
//! | `readahead`, `table` | a mount's readahead setting, and the list of mounts |

pub mod helper;
pub mod idmap;
mod loop_device;
pub mod preload;
mod readahead;
pub mod resident;
pub mod table;
pub mod unmount;

use std::path::{Path, PathBuf};

use erofs_blob::Hash;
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
    /// Complete files whose data is read from the page cache, since it may not be on disk yet.
    Unsynced { metadata: PathBuf, data: Option<PathBuf>, looped: bool },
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
    /// Has a layer's mount read past its data file's page cache from now on. A kernel that cannot is no error.
    ReadDirectly {
        target: PathBuf,
    },
    /// The same for the loop devices on a file.
    LoopDirectly {
        file: PathBuf,
    },
    /// Fails if the mount is in use.
    Unmount {
        target: PathBuf,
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

/// For a child that only makes starts faster. It must not inherit the daemon's protection from the OOM killer.
pub fn be_killed_first() {
    // Without /proc this process could not have been started.
    std::fs::write("/proc/self/oom_score_adj", "1000").ok();
}

/// Whether EROFS is mounted on a directory. It asks nothing of the daemon.
pub fn is_erofs(target: &Path) -> bool {
    rustix::fs::statfs(target).is_ok_and(|filesystem| filesystem.f_type == EROFS_MAGIC)
}
