//! For each data blob, its files sorted by hash. The lists stay on disk, so cached files cost no memory.
//!
//! They are hints. A damaged list makes a file be fetched, and nothing worse.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::Result;
use erofs_blob::{FileHash, Hash};
use parking_lot::Mutex;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::root::{self, Dir, Durability, Root};

/// The header counts the blob's reused bytes, and is as long as an entry.
const ENTRY_SIZE: u64 = size_of::<Entry>() as u64;
/// One read of 4 KiB.
const BLOCK_ENTRIES: u64 = 256;
/// Real hashes are spread evenly, so each lies within a few blocks of where its value suggests. Many copies of
/// one file shift it further, so after these steps the search bisects.
const STEPS: usize = 4;

/// A file of a data blob.
#[derive(Clone, Copy, Debug, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Entry {
    hash: U64,
    start: U32,
    end: U32,
}

impl Entry {
    pub fn new(hash: FileHash, pages: Range<u32>) -> Self {
        Self { hash: hash.into(), start: pages.start.into(), end: pages.end.into() }
    }

    pub fn hash(&self) -> FileHash {
        self.hash.get()
    }

    pub fn pages(&self) -> Range<u32> {
        self.start.get()..self.end.get()
    }
}

pub struct FileLists {
    root: Root,
    counting: Mutex<()>,
}

impl FileLists {
    pub fn new(root: Root) -> Self {
        Self { root, counting: Mutex::new(()) }
    }

    pub fn has(&self, key: Hash) -> bool {
        self.root.entry(Dir::Files, key).metadata().is_ok_and(|file| file.len() > ENTRY_SIZE)
    }

    /// `entries` are sorted by hash. A start may be waiting, so they are synced afterwards.
    pub fn store(&self, key: Hash, entries: &[Entry]) -> Result<()> {
        let path = self.root.entry(Dir::Files, key);
        root::write(&path, &FileList::encode(entries), Durability::Crash)?;
        tokio::task::spawn_blocking(move || root::sync(&path));
        Ok(())
    }

    pub fn open(&self, key: Hash) -> io::Result<FileList> {
        FileList::open(&self.root.entry(Dir::Files, key))
    }

    /// How many of a blob's cached bytes came from other blobs.
    pub fn reused(&self, key: Hash) -> u64 {
        File::open(self.root.entry(Dir::Files, key)).and_then(|file| read_reused(&file)).unwrap_or_default()
    }

    pub fn change_reused(&self, key: Hash, change: impl FnOnce(u64) -> u64) {
        let _counting = self.counting.lock();
        let file = File::options().read(true).write(true).open(self.root.entry(Dir::Files, key));
        file.and_then(|file| file.write_all_at(&change(read_reused(&file)?).to_le_bytes(), 0)).ok();
    }
}

fn read_reused(file: &File) -> io::Result<u64> {
    let mut bytes = [0; _];
    file.read_exact_at(&mut bytes, 0).map(|()| u64::from_le_bytes(bytes))
}

pub struct FileList {
    file: File,
    count: u64,
    /// The block that was read last, and its entries.
    block: Option<u64>,
    entries: Vec<Entry>,
}

impl FileList {
    /// The file for `entries`, which are sorted by hash.
    pub fn encode(entries: &[Entry]) -> Vec<u8> {
        [Entry::new_zeroed().as_bytes(), entries.as_bytes()].concat()
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let count = (file.metadata()?.len() / ENTRY_SIZE).saturating_sub(1);
        Ok(Self { file, count, block: None, entries: Vec::new() })
    }

    pub fn all(&self) -> io::Result<Vec<Entry>> {
        self.read(0..self.count.min(erofs_blob::limits::ENTRIES.max))
    }

    /// A file with this hash. A lookup takes a read or two, and many in ascending order read each block once.
    pub fn find(&mut self, hash: FileHash) -> Option<Entry> {
        let is_within = |entries: &[Entry]| Some((entries.first()?.hash()..=entries.last()?.hash()).contains(&hash));
        if is_within(&self.entries) != Some(true) {
            self.seek(hash)?;
        }
        self.entries.binary_search_by_key(&hash, Entry::hash).ok().map(|position| self.entries[position])
    }

    /// Reads the block that would have `hash`, if there is one.
    fn seek(&mut self, hash: FileHash) -> Option<()> {
        let expected = (u128::from(hash) * u128::from(self.count)) >> FileHash::BITS;
        let (mut block, mut left) =
            (u64::try_from(expected).ok()? / BLOCK_ENTRIES, 0..self.count.div_ceil(BLOCK_ENTRIES));
        for step in 1.. {
            if left.is_empty() {
                break;
            }
            block = if step <= STEPS { block.clamp(left.start, left.end - 1) } else { left.start.midpoint(left.end) };
            if self.block != Some(block) {
                self.entries = self.read(block * BLOCK_ENTRIES..self.count.min((block + 1) * BLOCK_ENTRIES)).ok()?;
                self.block = Some(block);
            }
            match (self.entries.first()?.hash(), self.entries.last()?.hash()) {
                (first, _) if hash < first => left.end = block,
                (_, last) if hash > last => left.start = block + 1,
                _ => return Some(()),
            }
        }
        None
    }

    fn read(&self, positions: Range<u64>) -> io::Result<Vec<Entry>> {
        let mut entries = vec![Entry::new_zeroed(); positions.clone().count()];
        self.file.read_exact_at(entries.as_mut_bytes(), (1 + positions.start) * ENTRY_SIZE).map(|()| entries)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn every_listed_file_is_found_and_no_other() {
        let (directory, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        let (lists, key) = (FileLists::new(Root::open(directory.path()).unwrap().0), Hash::default());
        for count in [1, 255, 256, 257, 1_000_000] {
            let mut entries = Vec::from_iter((0..count).map(|page| Entry::new(random.u64(..), page..page + 1)));
            entries.extend(vec![entries[0]; entries.len() / 10]);
            entries.sort_unstable_by_key(Entry::hash);
            lists.store(key, &entries).unwrap();
            let mut list = lists.open(key).unwrap();
            assert_eq!(list.all().unwrap(), entries);
            let at_random = Vec::from_iter((0..1000).map(|_| &entries[random.usize(..entries.len())]));
            for entry in entries.iter().chain(at_random) {
                assert_eq!((list.find(entry.hash()), list.find(entry.hash() + 1)), (Some(*entry), None));
            }
            assert_eq!([0, u64::MAX].map(|hash| list.find(hash)), [None; 2]);
        }
    }
}
