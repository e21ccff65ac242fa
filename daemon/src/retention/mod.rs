//! What keeps data on the node, and what may go.
//!
//! The cache holds *blobs*: the file contents of one layer, and on fscache also its metadata. The catalog holds a
//! *record* of each image, which lists its blobs. Several images may list the same blob. Four parts decide what stays:
//!
//! | Part | Knows | Does not know |
//! |---|---|---|
//! | [`owners`] | who uses each image and blob right now | what follows from that |
//! | [`plan`] | the rules. From plain values it says what to unmount, cull, forget and fill | locks, tasks, files |
//! | `node/collector.rs` | how to carry a plan out. It wakes when an owner goes or space runs low | why |
//! | `snapshotter/images/` | which images containerd has, and which blobs each runs on | culling |
//!
//! To learn why a blob is not culled, find its owners. `lazuli ls` shows those that keep a whole image.
//!
//! | Owner | Lasts | Protection |
//! |---|---|---|
//! | `mount` | from `lazuli mount` until `lazuli umount` | mounted |
//! | `container` | while containerd has a writable snapshot or a view on the layer: a container, running or stopped. After a reboot, only once containerd has asked for its mounts | mounted |
//! | `job` | during a prefetch, a completion, or a recorded start until it has gone quiet | mounted |
//! | `pin` | until `lazuli unpin` | kept |
//! | `complete` | once the real layer has been downloaded and matches its index, for as long as its snapshot exists | kept |
//! | `secret` | while containerd has an image that was pulled with a secret. A reboot loses the secret, so culled pages could not be fetched again | kept |
//! | `snapshot` | while containerd has the layer, or lists an image that runs on it | wanted |
//! | `pull` | from the arrival of a pull's indexes until its top snapshot exists, or for a minute at most | wanted |
//! | `command` | while `lazuli mount` or `lazuli prefetch` runs | wanted |
//!
//! A *mounted* or *kept* blob is never culled. A *wanted* one goes only when space runs low, or at `gc --all`. A blob
//! with no owner goes then too, and at `gc`. It goes at once if only images that were removed from containerd have it.
//!
//! A planned cull is skipped if one of the blob's images has just gained an owner, or if its file is still open. The kernel
//! may be reading it for a mount that was detached, or a last write may be under way. The collector repeats its own
//! rounds then. `gc` is not repeated, so it leaves such a blob for the next `gc`.
//!
//! To add a kind of owner, name it in [`Owner`], give it a [`owners::Protection`], and keep what `Catalog::own` returns.

pub mod owners;
pub mod plan;
#[cfg(test)]
mod tests;

pub use self::owners::{Entry, Owner, Owners, Ownership};
