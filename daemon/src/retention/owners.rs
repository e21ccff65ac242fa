//! The table of who uses which image and blobs.

use std::collections::BTreeMap;
use std::sync::Arc;

use erofs_blob::Hash;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// Who uses an image. The module's documentation says how long each lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    Mount,
    Container,
    Job,
    /// Stored in the image's record, and never in the table.
    Pin,
    Complete,
    /// Follows from the image's record and its snapshots, and is never in the table.
    Secret,
    Snapshot,
    Pull,
    Command,
}

/// What an owner does for a blob. Each includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protection {
    /// The blob goes only when space runs low, or at `gc --all`.
    Wanted,
    /// The blob is never culled.
    Kept,
    /// Its layer stays mounted as well.
    Mounted,
}

impl Owner {
    pub fn protection(self) -> Protection {
        match self {
            Self::Mount | Self::Container | Self::Job => Protection::Mounted,
            Self::Pin | Self::Complete | Self::Secret => Protection::Kept,
            Self::Snapshot | Self::Pull | Self::Command => Protection::Wanted,
        }
    }

    /// Its name in `kept_by`, which scripts rely on.
    pub fn name(self) -> &'static str {
        match self {
            Self::Mount => "mount",
            Self::Container => "container",
            Self::Job => "job",
            Self::Pin => "pin",
            Self::Complete => "complete",
            Self::Secret => "secret",
            Self::Snapshot => "snapshot",
            Self::Pull => "pull",
            Self::Command => "command",
        }
    }
}

/// An entry says which of an image's blobs an owner uses. The image's record stays for as long as any entry names it.
#[derive(Clone, Debug)]
pub struct Entry {
    pub owner: Owner,
    /// The ID of the image's record.
    pub image: Hash,
    /// The metadata key and the data key of each layer that is used.
    pub blobs: Vec<Hash>,
}

#[derive(Default)]
pub struct Owners {
    table: Mutex<Table>,
    /// Wakes the collector.
    pub changed: Notify,
}

#[derive(Default)]
struct Table {
    entries: BTreeMap<u64, Entry>,
    next_serial: u64,
}

/// An entry's place in the table, which it leaves when this is dropped.
///
/// An ownership cannot be cloned, so a reader such as `lazuli ls` never keeps an image alive.
#[must_use = "the owner leaves the table when this is dropped"]
pub struct Ownership {
    owners: Arc<Owners>,
    serial: u64,
}

impl Owners {
    pub fn add(self: &Arc<Self>, entry: Entry) -> Ownership {
        let mut table = self.table.lock();
        let serial = table.next_serial;
        table.next_serial += 1;
        table.entries.insert(serial, entry);
        Ownership { owners: self.clone(), serial }
    }

    pub fn entries(&self) -> Vec<Entry> {
        self.table.lock().entries.values().cloned().collect()
    }

    /// Every entry that is added from now on has at least this serial number.
    pub fn next_serial(&self) -> u64 {
        self.table.lock().next_serial
    }
}

impl Ownership {
    pub fn serial(&self) -> u64 {
        self.serial
    }
}

impl Drop for Ownership {
    fn drop(&mut self) {
        self.owners.table.lock().entries.remove(&self.serial);
        self.owners.changed.notify_one();
    }
}
