//! Failing every read, for a keeper whose daemon will not come back.

use std::os::fd::OwnedFd;

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, poll};

use super::protocol::{DENY, EVENT_SIZE, Event};
use crate::frontend::group::respond;
use crate::frontend::journal::{Journal, SLOT_SIZE};
use crate::sys;

/// Denies what the daemon left unanswered, and then every new event. It returns only with an error.
pub fn deny_all(group: OwnedFd, journal: Option<OwnedFd>) -> Result<()> {
    let deny = |event: &Event| respond(&group, event.fd.get(), DENY).ok();
    for slot in Journal::open(journal)?.1 {
        deny(Event::of(&slot.record));
        slot.free();
    }
    loop {
        let mut record = [0; SLOT_SIZE];
        if rustix::io::read(&group, &mut record[..EVENT_SIZE]).is_ok() {
            let _file = sys::adopt(Event::of(&record).fd.get());
            deny(Event::of(&record));
        } else {
            poll(&mut [PollFd::new(&group, PollFlags::IN)], None).ok();
        }
    }
}
