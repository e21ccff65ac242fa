//! One layer's files, in the form that overlayfs expects of a lower directory.
//!
//! A [`Tree`] is made by `unpack`, which applies tar entries as containerd would, with `path`, `attributes` and `acl` for the
//! details. A [`Stack`] looks paths up through several trees, and `files` leads from a page back to its file.

mod acl;
mod attributes;
mod files;
mod path;
mod stack;
mod unpack;

use std::collections::BTreeMap;

pub use self::files::Files;
pub use self::stack::{Found, Stack};
use crate::{Result, limits};

/// The `S_IFMT` part of a mode.
pub(crate) mod file_type {
    pub const MASK: u16 = 0o170_000;
    pub const FIFO: u16 = 0o010_000;
    pub const CHAR: u16 = 0o020_000;
    pub const DIRECTORY: u16 = 0o040_000;
    pub const BLOCK: u16 = 0o060_000;
    pub const FILE: u16 = 0o100_000;
    pub const SYMLINK: u16 = 0o120_000;
}

/// Names a node within its tree. Hard links share one.
pub type NodeId = usize;

/// What a node holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// A directory.
    Directory {
        /// Its entries, without `.` and `..`.
        children: BTreeMap<Box<[u8]>, NodeId>,
        /// Whether it hides the same directory of lower layers.
        opaque: bool,
    },
    /// A regular file.
    File {
        /// Where its contents start in the data blob; zero if it has none.
        first_page: u32,
        /// Its length in bytes.
        size: u64,
    },
    /// A symbolic link, with its target.
    Symlink(Box<[u8]>),
    /// A character device, with its number as Linux encodes it. Number 0 is a whiteout.
    Char(u32),
    /// A block device, likewise.
    Block(u32),
    /// A named pipe.
    Fifo,
}

/// An inode.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    /// Its type and contents.
    pub content: Content,
    /// Permission, set-id and sticky bits.
    pub mode: u16,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// Seconds and nanoseconds since 1970.
    pub mtime: (u64, u32),
    /// Extended attributes, sorted by name. None is in the `trusted.` namespace.
    pub xattrs: Vec<crate::tar::Xattr>,
}

impl Content {
    pub(crate) fn empty_directory() -> Self {
        Self::Directory { children: BTreeMap::new(), opaque: false }
    }

    pub(crate) fn file_type(&self) -> u16 {
        match self {
            Self::Directory { .. } => file_type::DIRECTORY,
            Self::File { .. } => file_type::FILE,
            Self::Symlink(_) => file_type::SYMLINK,
            Self::Char(_) => file_type::CHAR,
            Self::Block(_) => file_type::BLOCK,
            Self::Fifo => file_type::FIFO,
        }
    }
}

impl Node {
    pub(crate) fn new(content: Content) -> Self {
        Self { content, mode: 0o755, uid: 0, gid: 0, mtime: (0, 0), xattrs: Vec::new() }
    }

    /// The entries of a directory; `None` for anything else.
    pub fn children(&self) -> Option<&BTreeMap<Box<[u8]>, NodeId>> {
        match &self.content {
            Content::Directory { children, .. } => Some(children),
            _ => None,
        }
    }

    /// Whether overlayfs takes this for a deletion.
    pub fn is_whiteout(&self) -> bool {
        self.content == Content::Char(0)
    }
}

/// A layer's files. Directories form a tree, so a walk from the root ends.
#[derive(Clone, Debug)]
pub struct Tree {
    /// Replaced nodes stay here, unreachable.
    pub(crate) nodes: Vec<Node>,
    /// Whether its layer has a whiteout of the directory type, which decides the version of its index.
    pub(crate) has_directory_whiteout: bool,
}

impl Tree {
    /// The root directory.
    pub const ROOT: NodeId = 0;

    pub(crate) fn add(&mut self, node: Node) -> Result<NodeId> {
        limits::ENTRIES.check(self.nodes.len())?;
        self.nodes.push(node);
        Ok(self.nodes.len() - 1)
    }

    /// The node called `name` in `directory`.
    pub fn child(&self, directory: NodeId, name: &[u8]) -> Option<NodeId> {
        self[directory].children()?.get(name).copied()
    }

    /// Gives `name` in `directory` to `child`, or takes it away.
    pub(crate) fn set_child(&mut self, directory: NodeId, name: &[u8], child: Option<NodeId>) {
        if let Content::Directory { children, .. } = &mut self.nodes[directory].content {
            match child {
                Some(child) => children.insert(name.into(), child),
                None => children.remove(name),
            };
        }
    }
}

impl std::ops::Index<NodeId> for Tree {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id]
    }
}
