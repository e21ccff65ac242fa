//! Applies tar entries to an empty layer, with the outcome that containerd's overlayfs snapshotter has.

use std::collections::HashSet;

use super::attributes::xattrs_size;
use super::path::{self, Budget, Path};
use super::{Content, Node, NodeId, Tree};
use crate::tar::{Entry, Kind};
use crate::{Error, Result, limits};

const WHITEOUT_PREFIX: &[u8] = b".wh.";
const OPAQUE_MARKER: &[u8] = b".wh..wh..opq";

impl Tree {
    /// Builds a layer from its entries. `lowers` are the layers below it, bottom first: a directory that the
    /// entries only imply takes its attributes from them.
    pub fn unpack(entries: &[Entry], lowers: &[&Tree]) -> Result<Self> {
        let tree = Self { nodes: vec![Node::new(Content::empty_directory())], has_directory_whiteout: false };
        let mut unpacker =
            Unpacker { tree, lowers, budget: Budget::default(), implied: HashSet::new(), xattr_bytes: 0 };
        for entry in entries {
            unpacker.apply(entry).map_err(|problem| Error::entry(&entry.path, problem))?;
        }
        // containerd sets the times of directories last, on whatever their paths lead to by then.
        for entry in entries.iter().filter(|entry| entry.kind == Kind::Directory) {
            unpacker.touch(entry).map_err(|problem| Error::entry(&entry.path, problem))?;
        }
        Ok(unpacker.tree)
    }
}

struct Unpacker<'a> {
    tree: Tree,
    lowers: &'a [&'a Tree],
    budget: Budget,
    /// Directories that have had no entry of their own.
    implied: HashSet<NodeId>,
    /// Inherited attributes can multiply beyond what the tar headers hold.
    xattr_bytes: usize,
}

fn refuse<T>(problem: &str) -> Result<T> {
    Err(Error::Layer(problem.into()))
}

impl Unpacker<'_> {
    fn apply(&mut self, entry: &Entry) -> Result<()> {
        let mut parent = path::join(Path::new(), &entry.path);
        // containerd ignores an entry for the root.
        let Some(name) = parent.pop() else { return Ok(()) };
        let parent = self.make_directory(parent)?;
        if name.starts_with(WHITEOUT_PREFIX) {
            return self.whiteout(parent, &name, entry);
        }
        limits::NAME.check(name.len())?;

        let existing = self.tree.child(parent, &name);
        let merged = existing.filter(|&id| entry.kind == Kind::Directory && self.tree[id].children().is_some());
        self.tree.set_child(parent, &name, None);
        let id = match (merged, entry.kind) {
            (Some(id), _) => id,
            (None, Kind::GlobalHeader) => return Ok(()),
            (None, Kind::HardLink) => self.link_target(&entry.link)?,
            (None, _) => self.tree.add(Node::created_in(&self.tree[parent], content(entry)?))?,
        };
        self.tree.set_child(parent, &name, Some(id));
        self.implied.remove(&id);
        self.tree.nodes[id].apply(entry)?;
        self.count_xattrs(id)
    }

    fn touch(&mut self, entry: &Entry) -> Result<()> {
        let path = path::join(Path::new(), &entry.path);
        let is_whiteout = path.last().is_some_and(|name| name.starts_with(WHITEOUT_PREFIX));
        match path::resolve(&self.tree, path, &mut self.budget) {
            Ok((_, Some(Tree::ROOT))) => {}
            Ok((_, Some(id))) => self.tree.nodes[id].touch(entry),
            Err(limit @ Error::Limit { .. }) => return Err(limit),
            // aufs wrote whiteouts with the type of a directory. They make no directory, so there is no time to set.
            _ if is_whiteout => self.tree.has_directory_whiteout = true,
            Ok((_, None)) => return refuse("a later entry of the same layer removes this directory"),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Finds a directory, creating what is missing of it.
    fn make_directory(&mut self, path: Path) -> Result<NodeId> {
        let path = match path::resolve(&self.tree, path, &mut self.budget)? {
            (_, Some(id)) => return self.tree[id].children().map(|_| id).ok_or_else(path::not_a_directory),
            (path, None) => path,
        };
        limits::PATH.check(path.iter().map(|name| name.len() + 1).sum::<usize>())?;
        let mut directory = Tree::ROOT;
        for (depth, name) in path.iter().enumerate() {
            limits::NAME.check(name.len())?;
            directory = match self.tree.child(directory, name) {
                Some(child) => child,
                None => {
                    let child = self.imply(directory, &path[..=depth])?;
                    self.tree.set_child(directory, name, Some(child));
                    child
                }
            };
        }
        Ok(directory)
    }

    fn imply(&mut self, parent: NodeId, path: &[Box<[u8]>]) -> Result<NodeId> {
        let mut node = Node::created_in(&self.tree[parent], Content::empty_directory());
        for lower in self.lowers.iter().rev() {
            if let (_, Some(id)) = path::resolve(lower, path.to_vec(), &mut self.budget)? {
                if lower[id].children().is_some() {
                    node.copy_up(&lower[id]);
                }
                break;
            }
        }
        let id = self.tree.add(node)?;
        self.implied.insert(id);
        self.count_xattrs(id).map(|()| id)
    }

    fn count_xattrs(&mut self, id: NodeId) -> Result<()> {
        self.xattr_bytes += xattrs_size(&self.tree[id].xattrs);
        limits::INDEX.check(self.xattr_bytes)
    }

    fn link_target(&mut self, link: &[u8]) -> Result<NodeId> {
        let (directory, name) = link.split_at(link.iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1));
        let (_, directory) = path::resolve(&self.tree, path::join(Path::new(), directory), &mut self.budget)?;
        match directory.and_then(|directory| self.tree.child(directory, name)) {
            Some(id) if self.tree[id].children().is_none() => Ok(id),
            Some(_) => refuse("it is a hard link to a directory"),
            None => refuse(&format!("it is a hard link to \"{}\", which this layer lacks", link.escape_ascii())),
        }
    }

    /// In the bottom layer a marker deletes at once. Above it, it becomes overlayfs's own kind of marker.
    fn whiteout(&mut self, parent: NodeId, marker: &[u8], entry: &Entry) -> Result<()> {
        let name = &marker[WHITEOUT_PREFIX.len()..];
        limits::NAME.check(name.len())?;
        match (marker, self.lowers.is_empty()) {
            _ if matches!(name, b"" | b"." | b"..") => return refuse("it is a whiteout of no valid name"),
            (OPAQUE_MARKER, true) => self.remove_implied(parent)?,
            (OPAQUE_MARKER, false) => {
                if let Content::Directory { opaque, .. } = &mut self.tree.nodes[parent].content {
                    *opaque = true;
                }
            }
            (_, true) => self.tree.set_child(parent, name, None),
            (_, false) if self.tree.child(parent, name).is_some() => {
                return refuse("it is a whiteout of a name that the same layer already has");
            }
            (_, false) => {
                let mut node = Node { mode: 0, ..Node::new(Content::Char(0)) };
                node.chown(entry)?;
                let id = self.tree.add(node)?;
                self.tree.set_child(parent, name, Some(id));
            }
        }
        Ok(())
    }

    /// containerd takes whatever had no entry of its own for a leftover of lower layers, even in the bottom one.
    fn remove_implied(&mut self, top: NodeId) -> Result<()> {
        let mut directories = vec![top];
        while let Some(directory) = directories.pop() {
            if let Content::Directory { children, .. } = &mut self.tree.nodes[directory].content {
                self.budget.spend(children.len())?;
                children.retain(|_, child| !self.implied.contains(child));
                directories.extend(children.values());
            }
        }
        Ok(())
    }
}

fn content(entry: &Entry) -> Result<Content> {
    // Linux has 12 bits for the major number, in the middle of the 20 for the minor.
    let device = || match (u32::try_from(entry.device.0), u32::try_from(entry.device.1)) {
        (Ok(major @ ..0x1000), Ok(minor @ ..0x10_0000)) => Ok(minor & 0xff | major << 8 | (minor & !0xff) << 12),
        _ => refuse("its device number is out of range"),
    };
    Ok(match entry.kind {
        Kind::File => Content::File { first_page: entry.first_page, size: entry.size },
        Kind::Directory => Content::empty_directory(),
        Kind::Symlink if entry.link.is_empty() => return refuse("it is a symbolic link to nothing"),
        Kind::Symlink => Content::Symlink(entry.link.clone()),
        Kind::Char => Content::Char(device()?),
        Kind::Block => Content::Block(device()?),
        Kind::Fifo => Content::Fifo,
        Kind::HardLink | Kind::GlobalHeader | Kind::Other(_) => {
            return refuse("its type is not one that layers may hold");
        }
    })
}
