//! The cache that cachefiles keeps: its files, the anonymous descriptors that write to them, and culling.
//!
//! There is no bitmap. A page is cached exactly if the backing file has no hole there.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use erofs_blob::{Hash, byte_offset};
use nix::sched::{CloneFlags, unshare};
use parking_lot::Mutex;
use rangemap::RangeSet;

use crate::fill::{Cache, Store};
use crate::frontend::sparse::holes;

/// A kernel worker attaches the backing file some time after `copen`; until then, its descriptor gives ENOBUFS.
const ATTACH_TIMEOUT: Duration = Duration::from_secs(2);

/// A blob that the kernel has opened.
pub struct Object {
    pub key: Hash,
    pub file: File,
}

impl Object {
    pub fn write(&self, first_page: u32, pages: &[u8]) -> io::Result<()> {
        when_attached(|| self.file.write_all_at(pages, byte_offset(first_page)))
    }
}

fn when_attached<T>(mut operation: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let started = Instant::now();
    loop {
        match operation() {
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) && started.elapsed() < ATTACH_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(2));
            }
            outcome => return outcome,
        }
    }
}

pub struct Backing {
    pub control: Arc<File>,
    pub objects: Mutex<HashMap<u32, Arc<Object>>>,
    /// The `dir` that the cache is bound to, and our volume's directory within it.
    directory: PathBuf,
    volume: PathBuf,
    this: Weak<Self>,
}

impl Backing {
    pub fn new(control: Arc<File>, directory: PathBuf, volume_key: &str) -> Arc<Self> {
        let volume = directory.join(format!("cache/I{volume_key}"));
        Arc::new_cyclic(|this| Self { control, objects: Mutex::default(), directory, volume, this: this.clone() })
    }

    /// The kernel takes one command a write.
    pub fn command(&self, command: &str) -> io::Result<()> {
        (&*self.control).write_all(command.as_bytes())
    }

    /// The backing file of a cookie. It has a name only once it has been unmounted.
    pub fn path(&self, cookie: &str) -> Option<PathBuf> {
        self.fan_out().map(|directory| directory.join(format!("D{cookie}"))).find(|path| path.exists())
    }

    /// Never through the page cache, where cached zeros can make a hole look like data.
    fn by_name(&self, key: Hash) -> io::Result<Option<File>> {
        let open = |path| File::options().read(true).write(true).custom_flags(libc::O_DIRECT).open(path);
        self.path(&key.to_string()).map(open).transpose()
    }

    fn fan_out(&self) -> impl Iterator<Item = PathBuf> {
        (0..=u8::MAX).map(|byte| self.volume.join(format!("@{byte:02x}")))
    }

    fn files(&self) -> impl Iterator<Item = (Hash, fs::DirEntry)> {
        let entries = self.fan_out().flat_map(|directory| directory.read_dir()).flatten().flatten();
        entries
            .filter_map(|entry| Some((super::key_of(entry.file_name().as_encoded_bytes().strip_prefix(b"D")?)?, entry)))
    }

    fn object(&self, key: Hash) -> Option<Arc<Object>> {
        let objects = self.objects.lock();
        objects
            .iter()
            .filter(|(_, object)| object.key == key)
            .max_by_key(|(id, _)| *id)
            .map(|(_, object)| object.clone())
    }

    /// cachefiles moves the directories that it discards here, and leaves them to us.
    pub fn empty_graveyard(&self) {
        for grave in self.directory.join("graveyard").read_dir().into_iter().flatten().flatten() {
            fs::remove_dir_all(grave.path()).or_else(|_| fs::remove_file(grave.path())).ok();
        }
    }
}

impl Cache for Backing {
    fn open(&self, key: Hash, pages: u32, _zeros: &RangeSet<u32>) -> Result<Arc<dyn Store>> {
        let backing = self.this.upgrade().ok_or_else(|| anyhow!("the cache is closed"))?;
        Ok(Arc::new(BackingFile { backing, key, pages }))
    }

    fn stored(&self, key: Hash, pages: u32) -> RangeSet<u32> {
        self.open(key, pages, &RangeSet::new()).ok().and_then(|store| store.stored().ok()).unwrap_or_default()
    }

    fn read(&self, key: Hash, pages: u32) -> io::Result<(File, RangeSet<u32>)> {
        let file = self.by_name(key)?.ok_or(io::ErrorKind::NotFound)?;
        let stored = holes(file.as_fd(), 0..pages)?.gaps(&(0..pages)).collect();
        Ok((file, stored))
    }

    fn list(&self) -> Result<Vec<(Hash, u64)>> {
        self.empty_graveyard();
        Ok(self.files().filter_map(|(key, entry)| Some((key, entry.metadata().ok()?.blocks() * 512))).collect())
    }

    /// `cull` takes a name in the working directory of the thread that writes it, and checks that it is not in use.
    /// So it is written by a thread with a working directory of its own.
    fn cull(&self, key: Hash) -> Result<bool> {
        let cull_all = || {
            unshare(CloneFlags::CLONE_FS)?;
            let mut outcomes = Vec::new();
            for (_, entry) in self.files().filter(|(own, _)| *own == key) {
                std::env::set_current_dir(entry.path().parent().unwrap_or(&self.volume))?;
                outcomes.push(self.command(&format!("cull {}", entry.file_name().display())).is_ok());
            }
            Ok(!outcomes.is_empty() && !outcomes.contains(&false))
        };
        std::thread::scope(|scope| scope.spawn(cull_all).join()).map_err(|_| anyhow!("culling failed"))?
    }
}

struct BackingFile {
    backing: Arc<Backing>,
    key: Hash,
    pages: u32,
}

impl Store for BackingFile {
    fn write(&self, first_page: u32, pages: &[u8]) -> io::Result<()> {
        match self.backing.object(self.key) {
            Some(object) => object.write(first_page, pages),
            // After a restart the kernel sends no descriptor until the blob next misses. This is the same direct
            // write that it would make for us.
            None => self
                .backing
                .by_name(self.key)?
                .ok_or(io::ErrorKind::NotFound)?
                .write_all_at(pages, byte_offset(first_page)),
        }
    }

    fn clone_pages(&self, first_page: u32, file: &File, pages: Range<u32>) -> io::Result<()> {
        let own = self.backing.by_name(self.key)?.ok_or(io::ErrorKind::NotFound)?;
        crate::sys::clone_range(file, byte_offset(pages.start)..byte_offset(pages.end), &own, byte_offset(first_page))
    }

    fn holes(&self, pages: Range<u32>) -> io::Result<RangeSet<u32>> {
        match self.backing.object(self.key) {
            Some(object) => when_attached(|| holes(object.file.as_fd(), pages.clone())),
            None => match self.backing.by_name(self.key)? {
                Some(file) => holes(file.as_fd(), pages),
                None => Ok(RangeSet::from_iter([pages])),
            },
        }
    }

    fn stored(&self) -> io::Result<RangeSet<u32>> {
        Ok(self.holes(0..self.pages)?.gaps(&(0..self.pages)).collect())
    }

    fn persist(&self, _present: &RangeSet<u32>) -> io::Result<()> {
        self.backing.by_name(self.key)?.map_or(Ok(()), |file| file.sync_all())
    }
}
