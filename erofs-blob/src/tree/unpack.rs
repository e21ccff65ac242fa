//! Applies tar entries to an empty layer, with the outcome that containerd's overlayfs snapshotter has.

use std::collections::HashSet;

use super::attributes::xattrs_size;
use super::path::{self, Budget, Path};
use super::{Content, Node, NodeId, Tree};
use crate::tar::{Entry, Kind};
use crate::{Error, Result, limits};

const WHITEOUT_PREFIX: &[u8] = b".wh.";
const OPAQUE_MARKER: &[u8] = b".wh..wh..opq";

/// [`Tree::unpack_on`] holds lower layers with about this many nodes at a time, or else one layer.
const LOWER_NODES: usize = 100_000;

impl Tree {
    /// Builds a layer from its entries. `lowers` are the layers below it, bottom first: a directory that the
    /// entries only imply takes its attributes from them.
    pub fn unpack(entries: &[Entry], lowers: &[&Tree]) -> Result<Self> {
        Unpacker::run(entries, lowers, lowers.is_empty(), &mut Vec::new())
    }

    /// Like [`Tree::unpack`], without all lower layers in memory. `lower` loads one of the `count`, by its position from
    /// the bottom. They are loaded from the top down, and only for as long as an implied directory is in none so far.
    pub fn unpack_on(entries: &[Entry], count: usize, lower: impl FnMut(usize) -> Result<Tree>) -> Result<Self> {
        Self::unpack_in_passes(entries, count, lower, LOWER_NODES)
    }

    /// Attributes never decide which directories are implied. So each pass meets the same ones in the same order, and
    /// looks for those that are still open in the next few layers.
    fn unpack_in_passes(
        entries: &[Entry],
        count: usize,
        mut lower: impl FnMut(usize) -> Result<Tree>,
        most_nodes: usize,
    ) -> Result<Self> {
        let mut unseen = 0..count;
        let mut lowers = Vec::<Tree>::new();
        let mut below = Vec::new();
        loop {
            let tree = Unpacker::run(entries, &Vec::from_iter(lowers.iter().rev()), count == 0, &mut below)?;
            if unseen.is_empty() || !below.contains(&Below::Nothing) {
                return Ok(tree);
            }
            drop(tree);
            lowers.clear();
            while lowers.iter().map(|tree| tree.nodes.len()).sum::<usize>() < most_nodes
                && let Some(position) = unseen.next_back()
            {
                lowers.push(lower(position)?);
            }
        }
    }
}

/// What the lower layers have at the path of an implied directory.
#[derive(PartialEq)]
enum Below {
    Nothing,
    /// A directory with these attributes.
    Directory(Box<Node>),
    Other,
}

struct Unpacker<'a> {
    tree: Tree,
    lowers: &'a [&'a Tree],
    is_bottom: bool,
    /// For each implied directory, in the order in which they are made.
    below: &'a mut Vec<Below>,
    implied_so_far: usize,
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
    fn run(entries: &[Entry], lowers: &[&Tree], is_bottom: bool, below: &mut Vec<Below>) -> Result<Tree> {
        let mut unpacker = Unpacker {
            tree: Tree { nodes: vec![Node::new(Content::empty_directory())], has_directory_whiteout: false },
            lowers,
            is_bottom,
            below,
            implied_so_far: 0,
            budget: Budget::default(),
            implied: HashSet::new(),
            xattr_bytes: 0,
        };
        for entry in entries {
            unpacker.apply(entry).map_err(|problem| Error::entry(&entry.path, problem))?;
        }
        // containerd sets the times of directories last, on whatever their paths lead to by then.
        for entry in entries.iter().filter(|entry| entry.kind == Kind::Directory) {
            unpacker.touch(entry).map_err(|problem| Error::entry(&entry.path, problem))?;
        }
        Ok(unpacker.tree)
    }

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
        let number = self.implied_so_far;
        self.implied_so_far += 1;
        if number == self.below.len() {
            self.below.push(Below::Nothing);
        }
        if self.below[number] == Below::Nothing {
            self.below[number] = self.look_below(path)?;
        }
        if let Below::Directory(lower) = &self.below[number] {
            node.copy_up(lower);
        }
        let id = self.tree.add(node)?;
        self.implied.insert(id);
        self.count_xattrs(id).map(|()| id)
    }

    fn look_below(&mut self, path: &[Box<[u8]>]) -> Result<Below> {
        for lower in self.lowers.iter().rev() {
            let (_, Some(id)) = path::resolve(lower, path.to_vec(), &mut self.budget)? else { continue };
            let found = &lower[id];
            if found.children().is_none() {
                return Ok(Below::Other);
            }
            let attributes = Node { content: Content::empty_directory(), xattrs: found.xattrs.clone(), ..*found };
            return Ok(Below::Directory(attributes.into()));
        }
        Ok(Below::Nothing)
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
        match (marker, self.is_bottom) {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Hash, Layer};

    /// A few entries over a few names. Most of their parents are only implied.
    fn random_entries(random: &mut fastrand::Rng) -> Vec<Entry> {
        let mut builder = tar::Builder::new(Vec::new());
        for _ in 0..random.usize(..5) {
            let path = Vec::from_iter((0..random.usize(1..4)).map(|_| ["a", "b", "c"][random.usize(..3)])).join("/");
            let mut header = tar::Header::new_ustar();
            header.set_entry_type(if random.usize(..8) == 0 {
                tar::EntryType::Regular
            } else {
                tar::EntryType::Directory
            });
            header.set_size(0);
            header.set_mode(random.u32(..0o10000));
            header.set_gid(random.u64(..9));
            builder.append_data(&mut header, path, &[][..]).unwrap();
        }
        let tar = builder.into_inner().unwrap();
        let layer = Layer { digest: Hash::of(&tar), size: tar.len() as u64, diff_id: Hash::of(&tar) };
        crate::scan(layer, &tar[..], std::io::sink()).unwrap().entries
    }

    #[test]
    fn lower_layers_one_at_a_time_give_the_tree_that_all_at_once_do() {
        let (mut random, mut loads) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..200 {
            let mut lowers = Vec::new();
            for _ in 0..5 {
                let entries = random_entries(&mut random);
                let load = |position: usize| {
                    loads += 1;
                    Ok(Tree::clone(&lowers[position]))
                };
                let in_passes = Tree::unpack_in_passes(&entries, lowers.len(), load, 1).ok();
                let at_once = Tree::unpack(&entries, &Vec::from_iter(&lowers)).ok();
                assert_eq!(in_passes.map(|tree| tree.nodes).as_ref(), at_once.as_ref().map(|tree| &tree.nodes));
                lowers.extend(at_once);
            }
        }
        assert!(loads > 200);
    }
}
