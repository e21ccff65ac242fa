//! A pre-content event and its answers, as `linux/fanotify.h` defines them.

use std::ops::Range;

use erofs_blob::page_range;
use zerocopy::native_endian::{I32, U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, transmute_ref};

use super::SLOT_SIZE;

/// An event with its range. A buffer of this size takes one at a time.
pub const EVENT_SIZE: usize = 48;
const INFO_RANGE: u8 = 6;
pub const ALLOW: u32 = libc::FAN_ALLOW;
pub const DENY: u32 = libc::FAN_DENY | libc::EIO.cast_unsigned() << 24;

/// A journal slot: the kernel's event, then what we learn of its file.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Event {
    len: U32,
    version_and_mask: [u8; 12],
    pub fd: I32,
    pub pid: U32,
    info_type: u8,
    info_padding: u8,
    info_len: U16,
    range_padding: U32,
    offset: U64,
    count: U64,
    /// Zero if the process died before it had looked.
    pub inode: U64,
    unused: [u8; SLOT_SIZE - EVENT_SIZE - 8],
}

impl Event {
    pub fn of(record: &[u8; SLOT_SIZE]) -> &Self {
        transmute_ref!(record)
    }

    /// An event without a range is about the whole file.
    pub fn pages(&self, limit: u32) -> Range<u32> {
        if self.info_type == INFO_RANGE { page_range(self.offset.get(), self.count.get(), limit) } else { 0..limit }
    }
}
