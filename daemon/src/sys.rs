//! System calls that no safe wrapper offers. All of the daemon's `unsafe` is here.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use memmap2::MmapMut;
use rustix::io::{FdFlags, fcntl_setfd};

/// Linux 6.14's, which older C headers lack.
const FAN_PRE_ACCESS: u64 = 0x0010_0000;
/// `_IOW(0x98, 1, int)`.
const CACHEFILES_IOC_READ_COMPLETE: libc::Ioctl = libc::_IOW::<c_int>(0x98, 1);
const LOOP_CONFIGURE: libc::Ioctl = 0x4c0a;
const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4c82;
const F_SETSIG: c_int = 10;

fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Owns a descriptor that the kernel or systemd put into this process and told us the number of.
/// The caller passes each such number once.
pub fn adopt(fd: RawFd) -> Option<OwnedFd> {
    // SAFETY: the descriptor is open, and nothing else in the process knows its number.
    let fd = (fd >= 0).then(|| unsafe { OwnedFd::from_raw_fd(fd) })?;
    fcntl_setfd(&fd, FdFlags::CLOEXEC).ok();
    Some(fd)
}

/// Closes all but the standard streams. It is the first thing that a child of the daemon does: cachefiles hands out
/// descriptors without close-on-exec, and one stray copy keeps the cache bound.
pub fn close_inherited() {
    // SAFETY: at the start of `main`, no Rust value owns a descriptor above 2.
    unsafe { libc::syscall(libc::SYS_close_range, 3u32, u32::MAX, 0u32) };
}

pub fn ignore_stop_signals() {
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGTERM, libc::SIGQUIT] {
        // SAFETY: no handler is installed.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
}

/// Keeps the allocator from holding an arena for each of many short-lived threads.
pub fn limit_arenas() {
    // SAFETY: it only sets a tuning parameter.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 4)
    };
}

/// Returns freed memory to the system.
pub fn trim_memory() {
    // SAFETY: it touches only free memory, under the allocator's own lock.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Maps a memfd that no other running process writes to.
pub fn map_shared(file: &File) -> io::Result<MmapMut> {
    // SAFETY: the keeper only holds the memfd, and the state directory's lock admits one serving process.
    unsafe { memmap2::MmapOptions::new().populate().map_mut(file) }
}

pub fn cachefiles_read_complete(object: BorrowedFd<'_>, message: u32) -> io::Result<()> {
    // SAFETY: the argument is passed by value, and no memory is involved.
    check(unsafe { libc::ioctl(object.as_raw_fd(), CACHEFILES_IOC_READ_COMPLETE, libc::c_ulong::from(message)) })
        .map(drop)
}

/// A pre-content group. A bounded queue would let reads through when it overflows, and they would see zeros.
pub fn fanotify_init() -> io::Result<OwnedFd> {
    let flags = libc::FAN_CLASS_PRE_CONTENT | libc::FAN_UNLIMITED_QUEUE | libc::FAN_UNLIMITED_MARKS;
    let event_flags = (libc::O_RDWR | libc::O_LARGEFILE | libc::O_CLOEXEC).cast_unsigned();
    // SAFETY: it takes only integers.
    let group = check(unsafe { libc::fanotify_init(flags | libc::FAN_CLOEXEC | libc::FAN_NONBLOCK, event_flags) })?;
    adopt(group).ok_or_else(io::Error::last_os_error)
}

/// Adds or removes the mark that makes every access to `file` ask first.
pub fn fanotify_mark(group: BorrowedFd<'_>, file: &File, marked: bool) -> io::Result<()> {
    let action = if marked { libc::FAN_MARK_ADD } else { libc::FAN_MARK_REMOVE };
    // SAFETY: a null path means the descriptor's own file.
    check(unsafe { libc::fanotify_mark(group.as_raw_fd(), action, FAN_PRE_ACCESS, file.as_raw_fd(), std::ptr::null()) })
        .map(drop)
}

/// Whether anything but `file` itself, such as an EROFS mount in any namespace, has it open. If not, `file` now
/// holds a lease, and must be closed soon.
pub fn is_open_elsewhere(file: &File) -> bool {
    // SAFETY: both take only integers. SIGURG is ignored by default, unlike the SIGIO that a broken lease would send.
    let leased = unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG);
        check(libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_WRLCK))
    };
    leased.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
}

/// The number of a loop device that was free a moment ago.
pub fn loop_get_free(control: &File) -> io::Result<c_int> {
    // SAFETY: it takes no argument.
    check(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE) })
}

/// Attaches `backing` to a loop device, with the kernel's `LO_FLAGS_*`.
pub fn loop_configure(device: &File, backing: &File, block_size: u32, flags: u32) -> io::Result<()> {
    // `struct loop_config` as 32-bit words: the descriptor, the block size, then `loop_info64` with its flags.
    let mut config = [0u32; 304 / 4];
    (config[0], config[1], config[(8 + 52) / 4]) = (backing.as_raw_fd().cast_unsigned(), block_size, flags);
    // SAFETY: the kernel reads 304 bytes, which is the array's size.
    check(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, config.as_ptr()) }).map(drop)
}

/// Gives the calling thread a working directory that is not the other threads'.
pub fn own_working_directory() -> io::Result<()> {
    // SAFETY: the descriptor table stays shared, which is what makes other uses of `unshare` unsafe.
    check(unsafe { libc::unshare(libc::CLONE_FS) }).map(drop)
}

/// Makes `command` start in a user namespace of its own.
pub fn in_new_user_namespace(command: &mut std::process::Command) {
    // SAFETY: between fork and exec, the closure makes one system call and allocates nothing.
    unsafe {
        std::os::unix::process::CommandExt::pre_exec(command, || check(libc::unshare(libc::CLONE_NEWUSER)).map(drop))
    };
}

/// Shifts the owners that a detached mount shows, as a user namespace maps them.
pub fn set_idmap(mount: BorrowedFd<'_>, namespace: BorrowedFd<'_>) -> io::Result<()> {
    // `struct mount_attr`: attributes to set and to clear, propagation, and the namespace.
    let attributes = [libc::MOUNT_ATTR_IDMAP, 0, 0, namespace.as_raw_fd().cast_unsigned().into()];
    // SAFETY: the path is a valid empty string, and the kernel reads as many bytes as the array has.
    let result = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            mount.as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            attributes.as_ptr(),
            size_of_val(&attributes),
        )
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
