//! A fanotify group with pre-content events. `nix` makes and marks it. It cannot read those events or deny with
//! an error code, so we do that ourselves.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::path::Path;

use nix::sys::fanotify::{EventFFlags, Fanotify, InitFlags, MarkFlags, MaskFlags};
use zerocopy::IntoBytes;

/// Linux 6.14's `FAN_PRE_ACCESS`, for which `nix` has no name.
const PRE_ACCESS: MaskFlags = MaskFlags::from_bits_retain(0x0010_0000);

/// The queue has no bound, since one that overflows lets reads through, and they would see zeros.
pub fn create() -> io::Result<Fanotify> {
    let unlimited = InitFlags::FAN_UNLIMITED_QUEUE | InitFlags::FAN_UNLIMITED_MARKS;
    let flags = InitFlags::FAN_CLASS_PRE_CONTENT | InitFlags::FAN_CLOEXEC | InitFlags::FAN_NONBLOCK | unlimited;
    Ok(Fanotify::init(flags, EventFFlags::O_RDWR | EventFFlags::O_LARGEFILE | EventFFlags::O_CLOEXEC)?)
}

/// Makes every access to `file` ask the group first.
pub fn mark(group: &Fanotify, file: &File) -> io::Result<()> {
    Ok(group.mark(MarkFlags::FAN_MARK_ADD, PRE_ACCESS, file, None::<&Path>)?)
}

pub fn unmark(group: &Fanotify, file: &File) -> io::Result<()> {
    Ok(group.mark(MarkFlags::FAN_MARK_REMOVE, PRE_ACCESS, file, None::<&Path>)?)
}

/// Answers the oldest event that came with this descriptor number. It fails if there is none.
pub fn respond(group: impl AsFd, number: RawFd, verdict: u32) -> rustix::io::Result<()> {
    rustix::io::write(group, [number.cast_unsigned(), verdict].as_bytes()).map(drop)
}

/// The inodes that a group watches. A deleted file is among them for as long as anything has it open.
pub fn marked_inodes(group: BorrowedFd<'_>) -> io::Result<Vec<u64>> {
    let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", group.as_raw_fd()))?;
    let inodes = info.lines().filter_map(|line| line.strip_prefix("fanotify ino:")?.split(' ').next());
    Ok(inodes.filter_map(|inode| u64::from_str_radix(inode, 16).ok()).collect())
}
