//! The cache of the fanotify and FUSE frontends: one sparse file for each data blob.
//!
//! The kernel keeps no record of what such a file holds, and a hole reads as zeros. So a bitmap follows the pages
//! in the same file, where it cannot get separated from them, and a bit is set only after its page is synced.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};

use anyhow::{Context, Result, ensure};
use erofs_blob::{Hash, PAGE_SIZE, byte_offset, page_range};
use nix::sys::fanotify::Fanotify;
use parking_lot::Mutex;
use rangemap::RangeSet;
use rustix::fs::{Advice, SeekFrom, fadvise, seek};
use rustix::io::Errno;

use super::group;
use crate::fill::{Blob, Blobs, Cache, Store, count};
use crate::sys::{MAX_KERNEL_PAGE, path_of};
use crate::task::blocking;

/// How the kernel reaches the files.
pub enum Access {
    /// It opens them itself, and this fanotify group watches them.
    Watched(Arc<Fanotify>),
    /// Through us. The function tells whether it has the file with a key and an inode number open.
    Served(Box<dyn Fn(Hash, u64) -> bool + Send + Sync>),
}

pub struct SparseCache {
    directory: PathBuf,
    access: Access,
    by_inode: Mutex<HashMap<u64, Weak<SparseFile>>>,
}

pub struct SparseFile {
    pub key: Hash,
    pub inode: u64,
    pub file: File,
    pages: u32,
    group: Option<Arc<Fanotify>>,
    /// The same file as fanotify opened it, through which accesses raise no event.
    unwatched: OnceLock<File>,
    /// Every page is on disk, so the kernel need not ask any more.
    sealed: AtomicBool,
}

impl SparseCache {
    pub fn new(directory: PathBuf, access: Access) -> Arc<Self> {
        Arc::new(Self { directory, access, by_inode: Mutex::default() })
    }

    pub fn path(&self, key: Hash) -> PathBuf {
        self.directory.join(key.to_string())
    }

    /// The open file of a loaded blob.
    pub fn file(&self, key: Hash) -> Result<Arc<SparseFile>> {
        self.by_inode
            .lock()
            .values()
            .filter_map(Weak::upgrade)
            .find(|file| file.key == key)
            .context("the blob is not open")
    }

    /// The loaded blob whose file has this inode. It does not block.
    pub fn loaded(&self, blobs: &Blobs, inode: u64) -> Option<(Arc<Blob>, Arc<SparseFile>)> {
        let file = self.by_inode.lock().get(&inode)?.upgrade()?;
        Some((blobs.loaded(file.key)?, file))
    }

    /// The blob whose file has this inode, loaded if need be.
    pub async fn find(&self, blobs: &Arc<Blobs>, inode: u64) -> Result<(Arc<Blob>, Arc<SparseFile>)> {
        match self.loaded(blobs, inode) {
            Some(found) => Ok(found),
            None => self.load(blobs, inode).await.inspect_err(|error| blobs.note_failed_read(error)),
        }
    }

    async fn load(&self, blobs: &Arc<Blobs>, inode: u64) -> Result<(Arc<Blob>, Arc<SparseFile>)> {
        let directory = self.directory.clone();
        let key = blocking(move || {
            named(&directory, inode)?
                .and_then(|entry| entry.file_name().to_str()?.parse().ok())
                .context("its cache file was deleted")
        });
        let blob = blobs.for_kernel(key.await?).await?;
        let file = self.file(blob.key)?;
        ensure!(file.inode == inode, "the cache file of {} was replaced", blob.key);
        Ok((blob, file))
    }

    /// Offers an event's descriptor of the file with this inode. Accesses through it raise no event.
    pub fn offer_unwatched(&self, inode: u64, unwatched: &OwnedFd) {
        let file = self.by_inode.lock().get(&inode).and_then(Weak::upgrade);
        if let Some(file) = file.filter(|file| file.unwatched.get().is_none()) {
            unwatched.try_clone().map(|copy| file.unwatched.set(File::from(copy))).ok();
        }
    }

    /// Whether anything has the file with this inode open. Of one that was deleted, nobody can tell.
    pub fn may_be_open(&self, inode: u64) -> bool {
        let file = named(&self.directory, inode).ok().flatten().and_then(|entry| File::open(entry.path()).ok());
        file.is_none_or(|file| crate::sys::is_open_elsewhere(&file))
    }

    fn register(&self, key: Hash, pages: u32, file: File) -> io::Result<Arc<SparseFile>> {
        let inode = file.metadata()?.ino();
        let group = if let Access::Watched(group) = &self.access { Some(group.clone()) } else { None };
        let file =
            Arc::new(SparseFile { key, inode, file, pages, group, unwatched: OnceLock::new(), sealed: false.into() });
        let mut by_inode = self.by_inode.lock();
        by_inode.retain(|_, file| file.strong_count() > 0);
        by_inode.insert(inode, Arc::downgrade(&file));
        Ok(file)
    }

    fn open_file(&self, key: Hash, pages: u32) -> io::Result<File> {
        let (path, mut options) = (self.path(key), File::options());
        options.read(true).write(true).mode(0o600);
        match options.open(&path) {
            Ok(file) if file.metadata()?.len() == file_size(pages) => return Ok(file),
            // A mount may still have the old file, so it is replaced rather than truncated.
            Ok(_) => fs::remove_file(&path)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
        let file = options.create_new(true).open(&path)?;
        file.set_len(file_size(pages)).map(|()| file)
    }
}

impl Cache for SparseCache {
    fn open(&self, key: Hash, pages: u32, zeros: &RangeSet<u32>) -> Result<Arc<dyn Store>> {
        let file = self.open_file(key, pages).with_context(|| format!("cannot open {}", self.path(key).display()))?;
        let file = self.register(key, pages, file)?;
        let recorded = read_bitmap(&file.file, pages)?;
        let right = &file.stored()? | zeros;
        let has_lost_pages = recorded.iter().any(|run| right.gaps(run).next().is_some());
        if has_lost_pages {
            file.persist(&right)?;
        }
        file.seal_if_complete(&right);
        Ok(file)
    }

    fn stored(&self, key: Hash, pages: u32) -> RangeSet<u32> {
        File::open(self.path(key)).and_then(|file| stored(&file, pages)).unwrap_or_default()
    }

    fn read(&self, key: Hash, pages: u32) -> io::Result<(File, RangeSet<u32>)> {
        let file = self.file(key).or_else(|_| self.register(key, pages, File::open(self.path(key))?))?;
        // If the file is watched, this first read brings the descriptor that is not.
        let stored = file.stored()?;
        Ok((file.without_events().try_clone()?, stored))
    }

    fn list(&self) -> Result<Vec<(Hash, u64)>> {
        let describe = |entry: fs::DirEntry| {
            Some((entry.file_name().to_str()?.parse().ok()?, entry.metadata().ok()?.blocks() * 512))
        };
        Ok(self.directory.read_dir()?.flatten().filter_map(describe).collect())
    }

    fn cull(&self, key: Hash) -> Result<bool> {
        let Ok(file) = File::open(self.path(key)) else { return Ok(false) };
        let inode = file.metadata()?.ino();
        if matches!(&self.access, Access::Served(is_open) if is_open(key, inode))
            || crate::sys::is_open_elsewhere(&file)
        {
            return Ok(false);
        }
        fs::remove_file(self.path(key))?;
        Ok(true)
    }
}

impl SparseFile {
    pub fn is_sealed(&self) -> bool {
        self.sealed.load(SeqCst)
    }

    /// A name for this very file, even if it has been deleted.
    pub fn path(&self) -> PathBuf {
        path_of(&self.file)
    }

    /// Makes accesses through later opens ask the fanotify group, unless the file is complete.
    pub fn watch(&self) -> io::Result<()> {
        let Some(group) = self.group.as_ref().filter(|_| !self.is_sealed()) else { return Ok(()) };
        group::mark(group, &self.file)?;
        if self.is_sealed() {
            self.unwatch();
        }
        Ok(())
    }

    /// EROFS caches what it reads by itself, so this file's own page cache holds a second copy.
    pub fn drop_page_cache(&self) {
        rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed).ok();
    }

    fn unwatch(&self) {
        self.group.as_ref().map(|group| group::unmark(group, &self.file));
    }

    fn seal_if_complete(&self, stored: &RangeSet<u32>) {
        if count(stored) == self.pages {
            self.sealed.store(true, SeqCst);
            self.unwatch();
        }
    }

    fn without_events(&self) -> &File {
        self.unwatched.get().unwrap_or(&self.file)
    }
}

impl Store for SparseFile {
    fn write(&self, first_page: u32, pages: &[u8]) -> io::Result<()> {
        self.without_events().write_all_at(pages, byte_offset(first_page))
    }

    fn clone_pages(&self, first_page: u32, file: &File, pages: Range<u32>) -> io::Result<()> {
        let bytes = byte_offset(pages.start)..byte_offset(pages.end);
        crate::sys::clone_range(file, bytes, self.without_events(), byte_offset(first_page))
    }

    fn write_behind(&self, pages: Range<u32>) {
        let (start, end) = (byte_offset(pages.start), byte_offset(pages.end));
        fadvise(&self.file, start, (end - start).try_into().ok(), Advice::DontNeed).ok();
    }

    fn holes(&self, pages: Range<u32>) -> io::Result<RangeSet<u32>> {
        holes(self.file.as_fd(), pages)
    }

    fn stored(&self) -> io::Result<RangeSet<u32>> {
        stored(self.without_events(), self.pages)
    }

    fn persist(&self, present: &RangeSet<u32>) -> io::Result<()> {
        let mut bitmap = vec![0u8; self.pages.div_ceil(8) as usize];
        present.iter().cloned().flatten().for_each(|page| bitmap[page as usize / 8] |= 1 << (page % 8));
        self.file.sync_data()?;
        self.without_events().write_all_at(&bitmap, byte_offset(self.pages))?;
        self.file.sync_data()?;
        self.seal_if_complete(present);
        Ok(())
    }
}

fn named(directory: &Path, inode: u64) -> io::Result<Option<fs::DirEntry>> {
    Ok(directory.read_dir()?.flatten().find(|entry| entry.ino() == inode))
}

pub fn file_size(pages: u32) -> u64 {
    (byte_offset(pages) + u64::from(pages.div_ceil(8))).next_multiple_of(MAX_KERNEL_PAGE)
}

fn read_bitmap(file: &File, pages: u32) -> io::Result<RangeSet<u32>> {
    let mut bitmap = vec![0u8; pages.div_ceil(8) as usize];
    file.read_exact_at(&mut bitmap, byte_offset(pages))?;
    let (mut set, mut start) = (RangeSet::new(), 0);
    for page in (0..=pages).filter(|&page| page == pages || bitmap[page as usize / 8] >> (page % 8) & 1 == 0) {
        set.extend((start < page).then_some(start..page));
        start = page + 1;
    }
    Ok(set)
}

/// A page counts only if both the bitmap and the filesystem have it.
fn stored(file: &File, pages: u32) -> io::Result<RangeSet<u32>> {
    let mut stored = read_bitmap(file, pages)?;
    holes(file.as_fd(), 0..pages)?.into_iter().for_each(|hole| stored.remove(hole));
    Ok(stored)
}

/// The pages among these that are wholly or partly a hole.
pub fn holes(file: BorrowedFd<'_>, pages: Range<u32>) -> io::Result<RangeSet<u32>> {
    let (mut found, mut offset, end) = (RangeSet::new(), byte_offset(pages.start), byte_offset(pages.end));
    while offset < end {
        let past_the_end = |at| move |error| if error == Errno::NXIO { Ok(at) } else { Err(error) };
        let hole = seek(file, SeekFrom::Hole(offset)).or_else(past_the_end(offset))?;
        if hole >= end {
            break;
        }
        offset = seek(file, SeekFrom::Data(hole)).or_else(past_the_end(end))?.next_multiple_of(PAGE_SIZE as u64);
        found.extend(Some(page_range(hole, offset - hole, pages.end)).filter(|hole| !hole.is_empty()));
    }
    Ok(found)
}
