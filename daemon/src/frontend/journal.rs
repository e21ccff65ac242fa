//! Requests that were read but not yet answered, kept where a successor finds them.
//!
//! fanotify never sends a request twice, and FUSE does only from Linux 6.9. So each is read straight into a slot of
//! a memfd that is held along with the kernel's descriptor: there is no moment at which only this process knows it.
//!
//! Only [`Slot::free`] takes a request out. A slot that is merely dropped, as when a start fails halfway, stays taken,
//! since the kernel still waits for its answer.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use memmap2::MmapMut;
use parking_lot::{Condvar, Mutex};
use rustix::fs::{MemfdFlags, memfd_create};

/// Holds a fanotify event with its file's inode number, or a FUSE read or lookup.
pub const SLOT_SIZE: usize = 128;
/// When all are taken, no further request is read. `crowding.rs` keeps one image from holding them all for long.
pub const SLOTS: usize = 16384;
/// Both protocols start a request with its length, which is never zero. So these bytes mark a slot as taken.
const LENGTH: usize = 4;

pub type Record = [u8; SLOT_SIZE];

pub struct Journal {
    file: File,
    state: Mutex<State>,
    freed: Condvar,
}

struct State {
    map: MmapMut,
    free: Vec<usize>,
}

/// A request that is not answered yet, and its place in the journal.
#[must_use = "the request stays in the journal until its slot is freed"]
pub struct Slot {
    journal: Arc<Journal>,
    position: usize,
    pub record: Record,
}

impl Journal {
    /// Opens a predecessor's journal, or a new one. Returns the requests that it left unanswered.
    pub fn open(held: Option<OwnedFd>) -> Result<(Arc<Self>, Vec<Slot>)> {
        let size = (SLOTS * SLOT_SIZE) as u64;
        let file = File::from(held.map_or_else(|| memfd_create("lazuli-journal", MemfdFlags::CLOEXEC), Ok)?);
        // The journal of release 0.1.0 is smaller.
        ensure!(file.metadata()?.len() <= size, "the journal of pending requests has an unknown size");
        file.set_len(size)?;
        let map = crate::sys::map_shared(&file)?;
        let records: &[Record] = map.as_chunks().0;
        let (free, taken) =
            (0..SLOTS).rev().partition::<Vec<_>, _>(|&position| records[position][..LENGTH] == [0; LENGTH]);
        let taken: Vec<_> = taken.into_iter().map(|position| (position, records[position])).collect();
        let journal = Arc::new(Self { file, state: Mutex::new(State { map, free }), freed: Condvar::new() });
        let slots = taken.into_iter().map(|(position, record)| Slot { journal: journal.clone(), position, record });
        Ok((journal.clone(), slots.collect()))
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    pub fn pending(&self) -> usize {
        SLOTS - self.state.lock().free.len()
    }

    /// Whether fewer than `limit` requests are pending, now or within `time`.
    pub fn falls_below(&self, limit: usize, time: Duration) -> bool {
        !self.freed.wait_while_for(&mut self.state.lock(), |state| SLOTS - state.free.len() >= limit, time).timed_out()
    }

    /// Lets `read` fill a slot. Neither may block: the caller first waits for room with [`Journal::falls_below`].
    pub fn receive(
        self: &Arc<Self>,
        read: impl FnOnce(&mut Record) -> rustix::io::Result<()>,
    ) -> rustix::io::Result<Slot> {
        let mut state = self.state.lock();
        let position = state.free.pop().ok_or(rustix::io::Errno::AGAIN)?;
        let record: &mut Record = &mut state.map.as_chunks_mut().0[position];
        // Writing first also makes sure that the kernel's copy takes no page fault, which a kill could interrupt.
        record.fill(0);
        let outcome = read(record);
        let slot = Slot { journal: self.clone(), position, record: *record };
        drop(state);
        match outcome {
            Ok(()) => Ok(slot),
            // There was no request, or the kernel has failed it.
            Err(error) => {
                slot.free();
                Err(error)
            }
        }
    }
}

impl Slot {
    /// Takes the request out of the journal. The kernel must have been given its answer, or need none.
    pub fn free(self) {
        let mut state = self.journal.state.lock();
        state.map[self.position * SLOT_SIZE..][..LENGTH].fill(0);
        state.free.push(self.position);
        self.journal.freed.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn receive(journal: &Arc<Journal>, byte: u8, outcome: rustix::io::Result<()>) -> rustix::io::Result<Slot> {
        journal.receive(|record| {
            record.fill(byte);
            outcome
        })
    }

    fn successor(journal: &Journal) -> (Arc<Journal>, Vec<Slot>) {
        Journal::open(Some(journal.fd().try_clone_to_owned().unwrap())).unwrap()
    }

    #[test]
    fn only_an_answer_takes_a_request_out() {
        let (first, _) = Journal::open(None).unwrap();
        receive(&first, 1, Ok(())).unwrap().free();
        drop(receive(&first, 2, Ok(())));
        assert!(receive(&first, 3, Err(rustix::io::Errno::AGAIN)).is_err());

        let (failed_start, pending) = successor(&first);
        drop(pending);
        let (last, mut pending) = successor(&failed_start);
        assert_eq!(Vec::from_iter(pending.iter().map(|slot| slot.record[0])), [2]);
        pending.remove(0).free();
        assert_eq!(successor(&last).0.pending(), 0);
    }
}
