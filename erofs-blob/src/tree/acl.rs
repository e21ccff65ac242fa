//! POSIX access control lists in their extended-attribute form. The kernel rewrites them as files are created and
//! their modes change, so an unpacked file's list is not simply the one in its tar header.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Rule {
    tag: U16,
    permissions: U16,
    id: U32,
}

/// A list that the kernel accepts.
pub struct Acl(Vec<Rule>);

impl Acl {
    pub fn parse(value: &[u8]) -> Option<Self> {
        let rules = if value.is_empty() { value } else { value.strip_prefix(&VERSION)? };
        let mut rules = <[Rule]>::ref_from_bytes(rules).ok()?.to_vec();
        for rule in rules.iter_mut().filter(|rule| !matches!(rule.tag.get(), USER | GROUP)) {
            rule.id = U32::MAX_VALUE;
        }
        let count = |tag| rules.iter().filter(|rule| rule.tag == tag).count();
        let named = count(USER) + count(GROUP);
        let valid = rules.is_sorted_by_key(|rule| rule.tag.get())
            && rules.iter().all(|rule| rule.permissions.get() < 8)
            && [OWNER, OWNING_GROUP, OTHER].into_iter().all(|tag| count(tag) == 1)
            && (count(MASK) == 1 || (count(MASK) == 0 && named == 0))
            && rules.len() == 3 + count(MASK) + named;
        (valid || rules.is_empty()).then_some(Self(rules))
    }

    /// The default list as it is stored, if at all.
    pub fn as_default(&self) -> Option<Box<[u8]>> {
        (!self.0.is_empty()).then(|| [VERSION.as_slice(), self.0.as_bytes()].concat().into())
    }

    /// The access list as it is stored after `chmod`. A list that says no more than the mode is not stored.
    pub fn into_access(mut self, mode: u16) -> Option<Box<[u8]>> {
        for rule in &mut self.0 {
            match rule.tag.get() {
                OWNER => rule.permissions.set(mode >> 6 & 7),
                MASK => rule.permissions.set(mode >> 3 & 7),
                OTHER => rule.permissions.set(mode & 7),
                _ => {}
            }
        }
        self.as_default().filter(|_| self.0.len() > 3)
    }
}
