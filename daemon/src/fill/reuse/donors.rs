//! The cached blobs and unpacked layers that pages are taken from.

use std::fs::File;
use std::io;
use std::sync::{Arc, Weak};

use erofs_blob::Hash;
use parking_lot::{Mutex, RwLock};
use rangemap::RangeSet;

use crate::catalog::UnpackedLayer;

/// Opens the file of a blob with this many pages, and tells which of them are on disk, and which it has at all.
pub type Open = Box<dyn Fn(Hash, u32) -> io::Result<(File, [RangeSet<u32>; 2])> + Send + Sync>;

/// A cached page never changes. So those that a file had when it was opened are the same when they are cloned as when
/// they were checked.
pub struct Donor {
    key: Hash,
    /// It is closed when the blob is to be culled, which an open file would prevent.
    pub file: RwLock<Option<File>>,
    /// Only these pages may be cloned. If writing the others back fails, the disk has other bytes than the page cache.
    pub stored: RangeSet<u32>,
}

pub struct Donors {
    open: Open,
    in_use: Mutex<Vec<Weak<Donor>>>,
}

impl Donors {
    pub fn new(open: Open) -> Self {
        Self { open, in_use: Mutex::default() }
    }

    /// A blob and its cached pages, if it has any. It blocks.
    pub fn open(&self, key: Hash, pages: u32) -> Option<(Arc<Donor>, RangeSet<u32>)> {
        let (file, [stored, cached]) = (self.open)(key, pages).ok().filter(|(_, [_, cached])| !cached.is_empty())?;
        Some((self.add(key, file, stored), cached))
    }

    /// An unpacked layer, which has all its pages. It blocks.
    pub fn open_unpacked(&self, layer: &UnpackedLayer) -> Option<(Arc<Donor>, RangeSet<u32>)> {
        let file = File::open(&layer.data).ok().filter(|_| layer.pages > 0)?;
        let all = RangeSet::from_iter(Some(0..layer.pages));
        Some((self.add(layer.key, file, all.clone()), all))
    }

    fn add(&self, key: Hash, file: File, stored: RangeSet<u32>) -> Arc<Donor> {
        let donor = Arc::new(Donor { key, file: Some(file).into(), stored });
        let mut in_use = self.in_use.lock();
        in_use.retain(|other| other.strong_count() > 0);
        in_use.push(Arc::downgrade(&donor));
        donor
    }

    /// It blocks until reads under way have ended.
    pub fn close(&self, key: Hash) {
        let in_use = Vec::from_iter(self.in_use.lock().iter().filter_map(Weak::upgrade));
        in_use.iter().filter(|donor| donor.key == key).for_each(|donor| *donor.file.write() = None);
    }
}
