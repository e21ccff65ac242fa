//! Walking and deleting directory trees that a container has made.
//!
//! Such a tree can be deeper than a path can name, than the stack can recurse, and than the process has descriptors.
//! `std::fs::remove_dir_all` needs a frame and a descriptor for each level, and `walkdir` a path. So this walk keeps one
//! directory open, goes back up through `..`, and remembers only where it was in each directory above.

use std::collections::HashSet;
use std::ffi::{CStr, CString};
use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, ResolveFlags, Stat, openat2, statat, unlinkat};
use rustix::io::Errno;

const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// What a tree takes on its filesystem.
#[derive(Debug, Default, PartialEq)]
pub struct DiskUsage {
    pub bytes: u64,
    pub inodes: u64,
}

/// Deletes a directory and all below it, except what is mounted there. What cannot be deleted does not keep the rest.
pub fn remove_tree(top: &Path) -> io::Result<()> {
    let outcome = walk(top, |parent, name, is_directory| {
        unlinkat(parent, name, if is_directory { AtFlags::REMOVEDIR } else { AtFlags::empty() })
    });
    match outcome {
        Ok(()) => std::fs::remove_dir(top),
        Err(Errno::NOENT) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Measures a directory and all below it. A running container changes its files meanwhile, so whatever vanishes or
/// moves is simply not counted.
pub fn disk_usage(top: &Path) -> DiskUsage {
    let mut usage = DiskUsage::default();
    let mut count = |file: &Stat| {
        usage.bytes += u64::try_from(file.st_blocks).unwrap_or_default() * 512;
        usage.inodes += 1;
    };
    let Ok(root) = rustix::fs::lstat(top) else { return DiskUsage::default() };
    count(&root);
    let mut linked = HashSet::new();
    let partly_counted = walk(top, |parent, name, is_directory| {
        let file = statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)?;
        if is_directory || file.st_nlink == 1 || linked.insert(file.st_ino) {
            count(&file);
        }
        Ok(())
    });
    if let Err(error) = partly_counted {
        tracing::debug!(%error, "not all of {} was measured", top.display());
    }
    usage
}

/// A directory that the walk has left for one of its children.
struct Level {
    identity: (u64, u64),
    child: CString,
    /// Where its listing goes on after that child.
    offset: i64,
}

/// Calls `visit` with the parent and the name of everything below `top`, and with whether that is a directory. A
/// directory comes after its contents. It goes on after an error where it can, and returns the first.
fn walk(top: &Path, mut visit: impl FnMut(BorrowedFd<'_>, &CStr, bool) -> Result<(), Errno>) -> Result<(), Errno> {
    let mut directory = Dir::new(rustix::fs::open(top, DIRECTORY, Mode::empty())?)?;
    let mut above = Vec::<Level>::new();
    let mut first_error = None;
    loop {
        let outcome = match directory.read().transpose()? {
            Some(entry) if [c".", c".."].contains(&entry.file_name()) => continue,
            Some(entry) if !matches!(entry.file_type(), FileType::Directory | FileType::Unknown) => {
                visit(directory.fd()?, entry.file_name(), false)
            }
            Some(entry) => match open(&directory, entry.file_name()) {
                Ok(child) => {
                    let identity = identity(&directory)?;
                    above.push(Level { identity, child: entry.file_name().into(), offset: entry.offset() });
                    directory = child;
                    continue;
                }
                Err(Errno::NOTDIR | Errno::LOOP) => visit(directory.fd()?, entry.file_name(), false),
                Err(error) => Err(error),
            },
            None => {
                let Some(level) = above.pop() else { return first_error.map_or(Ok(()), Err) };
                directory = open(&directory, c"..")?;
                // If the child has been moved meanwhile, its new parent may lie outside the tree.
                if identity(&directory)? != level.identity {
                    return Err(Errno::STALE);
                }
                directory.seek(level.offset)?;
                visit(directory.fd()?, &level.child, true)
            }
        };
        first_error = first_error.or(outcome.err().filter(|&error| error != Errno::NOENT));
    }
}

fn open(parent: &Dir, name: &CStr) -> Result<Dir, Errno> {
    Dir::new(openat2(parent.fd()?, name, DIRECTORY, Mode::empty(), ResolveFlags::NO_XDEV)?)
}

fn identity(directory: &Dir) -> Result<(u64, u64), Errno> {
    directory.stat().map(|file| (file.st_dev, file.st_ino))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_tree_of_any_depth_and_width_is_measured_and_deleted_on_a_small_stack() {
        let scratch = tempfile::tempdir().unwrap();
        let top = scratch.path().join("top");
        let outside = scratch.path().join("outside");
        for directory in (0..500).map(|number| top.join(number.to_string())).chain([outside.clone()]) {
            fs::create_dir_all(&directory).unwrap();
            fs::write(directory.join("file"), "").unwrap();
        }
        fs::hard_link(top.join("0/file"), top.join("link")).unwrap();
        std::os::unix::fs::symlink(&outside, top.join("symlink")).unwrap();
        let mut deepest = rustix::fs::open(&top, DIRECTORY, Mode::empty()).unwrap();
        for _ in 0..5000 {
            rustix::fs::mkdirat(&deepest, "d", Mode::RWXU).unwrap();
            deepest = rustix::fs::openat(&deepest, "d", DIRECTORY, Mode::empty()).unwrap();
        }
        drop(deepest);

        let small = std::thread::Builder::new().stack_size(64 << 10).spawn(move || {
            assert_eq!(disk_usage(&top).inodes, 1 + 2 * 500 + 1 + 5000);
            remove_tree(&top).unwrap();
            assert!(!top.exists() && remove_tree(&top).is_ok());
        });
        small.unwrap().join().unwrap();
        assert!(outside.join("file").exists());
    }

    #[test]
    fn the_walk_does_not_follow_a_directory_that_is_moved_out() {
        let scratch = tempfile::tempdir().unwrap();
        fs::create_dir_all(scratch.path().join("top/moved")).unwrap();
        fs::write(scratch.path().join("top/moved/file"), "").unwrap();
        let outcome = walk(&scratch.path().join("top"), |_, name, _| {
            assert_eq!(name, c"file");
            rustix::fs::rename(scratch.path().join("top/moved"), scratch.path().join("moved"))
        });
        assert_eq!(outcome, Err(Errno::STALE));
    }
}
