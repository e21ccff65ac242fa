//! Taking over a group, and the events that an earlier process read from it but did not answer.
//!
//! An answer names its event by the descriptor number that the event came with, and the kernel applies it to the oldest
//! event with that number. If a new event got the number of an unanswered old one, the answer to the new one would let
//! the old reader read a hole. So before any new event is read, each old one either has its number occupied until it
//! is answered, or is denied. The kernel tries a denied read once more before its reader gets EIO.

use std::collections::BTreeMap;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;

use anyhow::{Context, Result};
use nix::sys::fanotify::Fanotify;
use rustix::io::{Errno, fcntl_dupfd_cloexec};

use super::protocol::{DENY, Event};
use crate::frontend::group::{self, respond};
use crate::frontend::journal::{Journal, SLOTS, Slot};
use crate::sys;

/// An event gets the lowest number that is free, and no daemon has this many descriptors open.
const NUMBERS: usize = 2 * SLOTS;

/// A group, and its unanswered events.
pub struct Group {
    pub(super) fd: Arc<Fanotify>,
    pub(super) journal: Arc<Journal>,
    pub(super) unanswered: Vec<Unanswered>,
}

/// An event of an earlier process.
pub(super) struct Unanswered {
    pub slot: Slot,
    /// Has the event's number. `None` if that is beyond this process's limit, so that no new event can get it.
    pub occupant: Option<OwnedFd>,
}

impl Group {
    pub fn new() -> Result<Self> {
        crate::kernel::check_pre_content_events()?;
        let fd = group::create().context("this kernel lacks fanotify permission events")?;
        Ok(Self { fd: fd.into(), journal: Journal::open(None)?.0, unanswered: Vec::new() })
    }

    /// An event whose number this process already uses must be denied, so this should run as early as it can.
    pub fn resume(fd: OwnedFd, journal: Option<OwnedFd>) -> Result<Self> {
        let (journal, slots) = Journal::open(journal)?;
        let unanswered = sort_out(slots, &fd, |number| respond(&fd, number, DENY).is_ok());
        Ok(Self { fd: sys::adopt_fanotify(fd).into(), journal, unanswered })
    }
}

/// Returns the events that can safely be answered later, and denies all others, whether or not they have a slot.
/// `deny` tells whether the kernel had an event with that number.
fn sort_out(slots: Vec<Slot>, group: &OwnedFd, mut deny: impl FnMut(RawFd) -> bool) -> Vec<Unanswered> {
    let mut by_number = BTreeMap::<RawFd, Vec<Slot>>::new();
    for slot in slots {
        by_number.entry(Event::of(&slot.record).fd.get()).or_default().push(slot);
    }
    // A start of release 0.2.0 that failed has emptied the journal, and left the events in the kernel.
    for number in (0..).take(NUMBERS) {
        by_number.entry(number).or_default();
    }

    let mut unanswered = Vec::new();
    for (number, mut slots) in by_number {
        // Of two events with one number, nobody knows which the kernel would take first.
        if slots.len() == 1
            && let Ok(occupant) = occupy(number, group)
        {
            unanswered.push(Unanswered { slot: slots.remove(0), occupant });
            continue;
        }
        while deny(number) {}
        slots.into_iter().for_each(Slot::free);
    }
    unanswered
}

/// Makes sure that no new event gets this number, by putting a copy of `group` there.
fn occupy(number: RawFd, group: &OwnedFd) -> Result<Option<OwnedFd>, Errno> {
    match fcntl_dupfd_cloexec(group, number) {
        Ok(copy) if copy.as_raw_fd() == number => Ok(Some(copy)),
        Ok(_) => Err(Errno::BUSY),
        Err(Errno::INVAL) => Ok(None),
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::transmute_mut;

    use super::*;

    #[test]
    fn an_event_is_kept_only_if_no_other_can_have_its_number() {
        let group = OwnedFd::from(tempfile::tempfile().unwrap());
        let free = 700;
        let in_use = group.as_raw_fd();
        let twice = 702;
        let unrecorded = 703;
        let beyond_the_limit = RawFd::MAX;
        let (journal, _) = Journal::open(None).unwrap();
        let record = |number: RawFd| {
            let slot = journal.receive(|record| {
                record[0] = 1;
                let event: &mut Event = transmute_mut!(record);
                event.fd.set(number);
                Ok(())
            });
            slot.unwrap()
        };
        let slots = [free, in_use, twice, twice, beyond_the_limit].map(record).into();
        let mut in_kernel = vec![free, in_use, twice, twice, unrecorded, beyond_the_limit];
        let deny = |number| in_kernel.iter().position(|&own| own == number).map(|at| in_kernel.remove(at)).is_some();

        let kept = sort_out(slots, &group, deny);
        let occupants = Vec::from_iter(kept.iter().map(|event| event.occupant.as_ref().map(AsRawFd::as_raw_fd)));
        assert_eq!(occupants, [Some(free), None]);
        assert_eq!(in_kernel, [free, beyond_the_limit]);
        assert_eq!(journal.pending(), 2);
    }
}
