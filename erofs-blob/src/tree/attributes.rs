//! What `chown`, `setxattr`, `chmod` and `utimes` leave on a file when containerd applies a tar header to it.

use super::acl::{self, Acl};
use super::{Content, Node};
use crate::tar::Entry;
use crate::{Error, Result, limits};

const CAPABILITY: &[u8] = b"security.capability";
const SET_GID: u16 = 0o2000;

impl Node {
    /// A new node in `parent`, with what the kernel passes down.
    pub(super) fn created_in(parent: &Self, content: Content) -> Self {
        let mut node = Self::new(content);
        if parent.mode & SET_GID != 0 {
            node.gid = parent.gid;
        }
        if let Content::Symlink(_) = node.content {
            node.mode = 0o777;
        } else if let Some(default) = parent.xattr(acl::DEFAULT) {
            node.put_xattr(acl::ACCESS, Some(default.into()));
            if node.children().is_some() {
                node.put_xattr(acl::DEFAULT, Some(default.into()));
            }
            node.chmod(node.mode);
        }
        node
    }

    /// Takes over the attributes of the same directory in a lower layer.
    pub(super) fn copy_up(&mut self, lower: &Self) {
        (self.uid, self.gid, self.mtime) = (lower.uid, lower.gid, lower.mtime);
        for (name, value) in &lower.xattrs {
            self.put_xattr(name, Some(value.clone()));
        }
        self.chmod(lower.mode);
    }

    pub(super) fn apply(&mut self, entry: &Entry) -> Result<()> {
        self.chown(entry)?;
        limits::XATTRS.check(xattrs_size(&entry.xattrs))?;
        for (name, value) in &entry.xattrs {
            self.set_xattr(name, value)?;
        }
        limits::XATTRS.check(xattrs_size(&self.xattrs))?;
        if !matches!(self.content, Content::Symlink(_)) {
            self.chmod(entry.mode);
        }
        self.touch(entry);
        Ok(())
    }

    pub(super) fn chown(&mut self, entry: &Entry) -> Result<()> {
        for (id, field) in [(entry.owner.0, &mut self.uid), (entry.owner.1, &mut self.gid)] {
            match u32::try_from(id) {
                // To `chown`, -1 means "leave as it is".
                Ok(u32::MAX) => {}
                Ok(id) => *field = id,
                Err(_) => return Err(Error::Layer(format!("its owner {id} is out of range"))),
            }
        }
        if self.children().is_none() {
            self.put_xattr(CAPABILITY, None);
        }
        Ok(())
    }

    /// containerd turns a time that does not fit 63 bits of nanoseconds into zero.
    pub(super) fn touch(&mut self, entry: &Entry) {
        let (seconds, nanos) = entry.mtime;
        let fits = seconds.checked_mul(1_000_000_000).and_then(|total| total.checked_add(nanos.into())).is_some();
        self.mtime = u64::try_from(seconds).ok().filter(|_| fits).map_or((0, 0), |seconds| (seconds, nanos));
    }

    fn chmod(&mut self, mode: u16) {
        self.mode = mode;
        if let Some(list) = self.xattr(acl::ACCESS).and_then(Acl::parse) {
            self.put_xattr(acl::ACCESS, list.into_access(mode));
        }
    }

    /// containerd skips `trusted.` attributes, which keeps a layer from steering overlayfs, and unsupported ones.
    fn set_xattr(&mut self, name: &[u8], value: &[u8]) -> Result<()> {
        let invalid = || Error::Layer(format!("its extended attribute \"{}\" is invalid", name.escape_ascii()));
        let is_directory = self.children().is_some();
        let value = match name {
            _ if name.starts_with(b"trusted.") => return Ok(()),
            b"" | b"user." | b"security." => return Err(invalid()),
            _ if name.len() > 255 || value.len() > u16::MAX.into() => return Err(invalid()),
            acl::ACCESS | acl::DEFAULT if matches!(self.content, Content::Symlink(_)) => return Ok(()),
            acl::ACCESS | acl::DEFAULT => match Acl::parse(value).ok_or_else(invalid)?.as_default() {
                Some(_) if name == acl::DEFAULT && !is_directory => return Err(invalid()),
                list => list,
            },
            // Revision 2 has 20 bytes and revision 3 has 24; the low bit says "effective".
            CAPABILITY => match (value, value.len()) {
                ([0 | 1, 0, 0, 2, ..], 20) | ([0 | 1, 0, 0, 3, ..], 24) | (_, 0) => Some(value.into()),
                _ => return Err(invalid()),
            },
            _ if name.starts_with(b"security.") => Some(value.into()),
            _ if name.starts_with(b"user.") && (is_directory || matches!(self.content, Content::File { .. })) => {
                Some(value.into())
            }
            _ => return Ok(()),
        };
        self.put_xattr(name, value);
        Ok(())
    }

    fn xattr(&self, name: &[u8]) -> Option<&[u8]> {
        self.find_xattr(name).ok().map(|at| &*self.xattrs[at].1)
    }

    pub(crate) fn put_xattr(&mut self, name: &[u8], value: Option<Box<[u8]>>) {
        match (self.find_xattr(name), value) {
            (Ok(at), Some(value)) => self.xattrs[at].1 = value,
            (Ok(at), None) => drop(self.xattrs.remove(at)),
            (Err(at), Some(value)) => self.xattrs.insert(at, (name.into(), value)),
            (Err(_), None) => {}
        }
    }

    fn find_xattr(&self, name: &[u8]) -> std::result::Result<usize, usize> {
        self.xattrs.binary_search_by(|(other, _)| (**other).cmp(name))
    }
}

/// At least the space that EROFS needs for these attributes.
pub(super) fn xattrs_size(xattrs: &[crate::tar::Xattr]) -> usize {
    xattrs.iter().map(|(name, value)| 8 + name.len() + value.len()).sum()
}
