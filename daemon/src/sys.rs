//! System calls that need `unsafe`, or that neither `nix` nor `rustix` wraps. All of the daemon's `unsafe` is here.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::path::PathBuf;

use memmap2::MmapMut;
use nix::sys::fanotify::Fanotify;
use rustix::io::{FdFlags, fcntl_setfd};

const F_SETSIG: c_int = 10;
/// The largest page size of any kernel. Data files are padded to it, since EROFS fails a read that comes up short.
pub const MAX_KERNEL_PAGE: u64 = 64 << 10;

/// A name by which another process of root's can open this very file, even if it has no other.
pub fn path_of(file: &File) -> PathBuf {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()).into()
}

/// Owns a descriptor that the kernel or systemd put into this process and told us the number of.
/// The caller passes each such number once.
pub fn adopt(fd: RawFd) -> Option<OwnedFd> {
    // SAFETY: the descriptor is open, and nothing else in the process knows its number.
    let fd = (fd >= 0).then(|| unsafe { OwnedFd::from_raw_fd(fd) })?;
    fcntl_setfd(&fd, FdFlags::CLOEXEC).ok();
    Some(fd)
}

/// Takes over a fanotify group that an earlier process made.
pub fn adopt_fanotify(group: OwnedFd) -> Fanotify {
    // SAFETY: the keeper and systemd hand it over under the name that only a fanotify group is given.
    unsafe { Fanotify::from_owned_fd(group) }
}

/// Closes all but the standard streams. cachefiles hands out descriptors without close-on-exec, and one stray copy
/// in a child of the daemon keeps the cache bound. It must be the first thing in `main`, when no value owns one.
pub fn close_inherited() {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let open: Vec<RawFd> = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    for fd in open.into_iter().filter(|&fd| fd > 2) {
        // One of them was the listing's own, which is closed already.
        nix::unistd::close(fd).ok();
    }
}

// SAFETY: both take only integers, accept any value, and work under the allocator's own lock.
#[cfg(target_env = "gnu")]
unsafe extern "C" {
    safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
    safe fn malloc_trim(pad: usize) -> c_int;
}

/// Keeps the allocator from holding an arena for each of many short-lived threads.
pub fn limit_arenas() {
    #[cfg(target_env = "gnu")]
    mallopt(libc::M_ARENA_MAX, 4);
}

/// Returns freed memory to the system.
pub fn trim_memory() {
    #[cfg(target_env = "gnu")]
    malloc_trim(0);
}

/// Maps a memfd that no other running process writes to.
pub fn map_shared(file: &File) -> io::Result<MmapMut> {
    // SAFETY: the keeper only holds the memfd, and the state directory's lock admits one serving process.
    unsafe { memmap2::MmapOptions::new().populate().map_mut(file) }
}

/// An ioctl with its argument.
pub enum Ioctl<'a> {
    /// On a cachefiles object: completes the READ with this id.
    ReadComplete(u32),
    /// On `/dev/loop-control`: returns the number of a loop device that is free for the moment.
    LoopGetFree,
    /// On a loop device: attaches a file, with the kernel's `LO_FLAGS_*`.
    LoopConfigure { backing: &'a File, block_size: u32, flags: u32 },
    /// On a loop device: reads past its file's page cache from now on.
    LoopSetDirectIo,
}

mod raw {
    /// `struct loop_config` as 32-bit words: the descriptor, the block size, then `loop_info64`.
    pub type LoopConfig = [u32; 304 / 4];
    /// The word that holds `lo_flags`.
    pub const LOOP_FLAGS: usize = (8 + 52) / 4;

    nix::ioctl_write_int!(cachefiles_read_complete, 0x98, 1);
    nix::ioctl_write_ptr!(clone_range, 0x94, 13, libc::file_clone_range);
    nix::ioctl_none_bad!(loop_get_free, 0x4c82);
    nix::ioctl_write_int_bad!(loop_set_direct_io, 0x4c08);
    nix::ioctl_write_ptr_bad!(loop_configure, 0x4c0a, LoopConfig);
}

pub fn ioctl(fd: impl AsFd, request: Ioctl<'_>) -> io::Result<c_int> {
    let (fd, mut config) = (fd.as_fd().as_raw_fd(), [0; _]);
    if let Ioctl::LoopConfigure { backing, block_size, flags } = request {
        (config[0], config[1], config[raw::LOOP_FLAGS]) = (backing.as_raw_fd().cast_unsigned(), block_size, flags);
    }
    // SAFETY: the descriptor is open. Only LOOP_CONFIGURE takes a pointer, and it reads as many bytes as `config` has.
    let outcome = unsafe {
        match request {
            Ioctl::ReadComplete(id) => raw::cachefiles_read_complete(fd, id.into()),
            Ioctl::LoopGetFree => raw::loop_get_free(fd),
            Ioctl::LoopSetDirectIo => raw::loop_set_direct_io(fd, 1),
            Ioctl::LoopConfigure { .. } => raw::loop_configure(fd, &config),
        }
    };
    Ok(outcome?)
}

/// Makes `target` share the blocks of these bytes of `source`, from the offset `at` on. XFS and btrfs can.
pub fn clone_range(source: &File, bytes: Range<u64>, target: &File, at: u64) -> io::Result<()> {
    let (src_fd, src_length) = (source.as_raw_fd().into(), bytes.end - bytes.start);
    let range = libc::file_clone_range { src_fd, src_offset: bytes.start, src_length, dest_offset: at };
    // SAFETY: both descriptors are open, and the kernel only reads the structure.
    Ok(unsafe { raw::clone_range(target.as_raw_fd(), &range) }.map(drop)?)
}

/// Writes these bytes of a file to its disk, and waits for that. Only a sync makes them survive a power cut.
pub fn write_out(file: &File, bytes: Range<u64>) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    let (offset, len) = (bytes.start.cast_signed(), (bytes.end - bytes.start).cast_signed());
    // SAFETY: it takes only integers, and the descriptor is open.
    Ok(nix::Error::result(unsafe { libc::sync_file_range(file.as_raw_fd(), offset, len, flags) }).map(drop)?)
}

/// Whether anything but `file` itself, such as an EROFS mount in any namespace, has it open. If not, `file` now
/// holds a write lease, and must be closed soon.
pub fn is_open_elsewhere(file: &File) -> bool {
    // SAFETY: both take only integers. SIGURG is ignored by default, unlike the SIGIO that a broken lease would send.
    let result = unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG);
        libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_WRLCK)
    };
    nix::Error::result(result) == Err(nix::Error::EAGAIN)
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

/// For each of the machine's pages of a part of a file, whether it is in the page cache. Nothing is read.
pub fn resident(file: &File, offset: u64, len: usize) -> io::Result<Vec<bool>> {
    let map = memmap2::MmapOptions::new().offset(offset).len(len).map_raw_read_only(file)?;
    let mut flags = vec![0u8; len.div_ceil(rustix::param::page_size())];
    // SAFETY: the range is the mapping, whose memory nobody touches, and there is a flag for each of its pages.
    nix::Error::result(unsafe { libc::mincore(map.as_mut_ptr().cast(), len, flags.as_mut_ptr()) })?;
    Ok(flags.into_iter().map(|flag| flag & 1 == 1).collect())
}
