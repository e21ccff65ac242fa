//! Asking the kernel whether it has one of our files open, which a successor cannot know otherwise.
//!
//! The question takes the lock of the FUSE directory, uninterruptibly, and a lookup holds that lock until the daemon
//! has answered it. So a child process asks, for the reason that `mount/helper.rs` gives.

use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use erofs_blob::Hash;

use super::protocol::{NOTIFY_DROP_NAME, NOTIFY_REFRESH_NODE, drop_name_notice, refresh_node_notice};
use super::send;

/// The argument that makes `lazulid` the child.
pub const ARGUMENT: &str = "--internal-fuse-probe";

/// Whether the file with this key and node number is open, or may be. It blocks.
pub(super) fn is_open(device: &OwnedFd, key: Hash, node: u64) -> bool {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("lazuli-probe").args([ARGUMENT, &key.to_string(), &node.to_string()]).stderr(Stdio::null());
    !device.try_clone().and_then(|device| command.stdin(device).status()).is_ok_and(|status| status.success())
}

/// The child's `main`, whose input is the FUSE device. It succeeds only if the file is not open.
///
/// The child invalidates the file's directory entry, then its inode. The second succeeds only if the kernel still has the
/// inode, which it then does only for an open file.
pub fn main() -> Result<()> {
    let key = std::env::args().nth(2).context("no key")?.parse()?;
    let node = std::env::args().nth(3).context("no node")?.parse()?;
    // This fails if the kernel does not have the entry.
    send(std::io::stdin(), 0, NOTIFY_DROP_NAME, &drop_name_notice(key)).ok();
    ensure!(send(std::io::stdin(), 0, NOTIFY_REFRESH_NODE, &refresh_node_notice(node)).is_err(), "it is open");
    Ok(())
}
