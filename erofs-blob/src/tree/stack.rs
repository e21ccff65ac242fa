//! An image's layers seen as overlayfs merges them.

use std::collections::BTreeSet;
use std::ops::Range;

use super::path::MAX_LINKS;
use super::{Content, Node, NodeId, Tree};
use crate::{byte_offset, page_range};

/// The trees of an image's layers, bottom first.
pub struct Stack(pub Vec<Tree>);

/// A regular file of an image.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Found {
    /// Its absolute path, with no symbolic link in it.
    pub path: Vec<u8>,
    /// The position of its layer.
    pub layer: usize,
    /// Where its contents start in that layer's data blob.
    pub first_page: u32,
    /// Its length in bytes.
    pub size: u64,
    /// Its permission bits.
    pub mode: u16,
}

impl Found {
    /// Its pages in its layer's data blob.
    pub fn pages(&self) -> Range<u32> {
        page_range(byte_offset(self.first_page), self.size, u32::MAX)
    }
}

/// What one name stands for: a node in one layer, or a directory in several, top first.
type Merged = Vec<(usize, NodeId)>;

impl Stack {
    /// The layer and the pages of the file at `path`, or of every file below it. `None` if there is no such path.
    /// Symbolic links are followed in `path`, but not below it.
    pub fn pages(&self, path: &[u8]) -> Option<Vec<(usize, Range<u32>)>> {
        let (mut found, mut pending) = (Vec::new(), vec![self.resolve(path)?.pop()?.1]);
        while let Some(merged) = pending.pop() {
            if let Some(&(layer, id)) = merged.first()
                && let Content::File { first_page, size: size @ 1.. } = self.0[layer][id].content
            {
                found.push((layer, page_range(byte_offset(first_page), size, u32::MAX)));
            }
            let directories = merged.iter().filter_map(|&(layer, id)| self.0[layer][id].children());
            let names: BTreeSet<_> = directories.flat_map(|children| children.keys()).collect();
            pending.extend(names.into_iter().map(|name| self.lookup(&merged, name)));
        }
        Some(found)
    }

    /// The regular file at `path`, if it is not empty. Symbolic links are followed.
    pub fn file(&self, path: &[u8]) -> Option<Found> {
        let trail = self.resolve(path)?;
        let &(layer, id) = trail.last()?.1.first()?;
        let Node { content: Content::File { first_page, size: size @ 1.. }, mode, .. } = self.0[layer][id] else {
            return None;
        };
        let names = Vec::from_iter(trail.into_iter().map(|(name, _)| name));
        Some(Found { path: names.join(&b'/'), layer, first_page, size, mode })
    }

    /// The names in the directory at `path`, in order. Symbolic links are followed.
    pub fn names(&self, path: &[u8]) -> Vec<&[u8]> {
        let Some((_, merged)) = self.resolve(path).and_then(|mut trail| trail.pop()) else { return Vec::new() };
        let directories = merged.iter().filter_map(|&(layer, id)| self.0[layer][id].children());
        let names: BTreeSet<_> = directories.flat_map(|children| children.keys().map(|name| &name[..])).collect();
        names.into_iter().filter(|name| !self.lookup(&merged, name).is_empty()).collect()
    }

    /// The directories that lead to `path` and then itself, each with its name.
    fn resolve(&self, path: &[u8]) -> Option<Vec<(Vec<u8>, Merged)>> {
        let reversed = |path: &[u8]| path.rsplit(|&byte| byte == b'/').map(<[u8]>::to_vec).collect::<Vec<_>>();
        let mut trail =
            vec![(Vec::new(), (0..self.0.len()).rev().map(|layer| (layer, Tree::ROOT)).collect::<Merged>())];
        let (mut components, mut links) = (reversed(path), 0);
        while let Some(name) = components.pop() {
            match &name[..] {
                b"" | b"." => {}
                b".." => trail.truncate(trail.len().max(2) - 1),
                name => {
                    let merged = self.lookup(&trail.last()?.1, name);
                    match &self.top(&merged)?.content {
                        Content::Symlink(_) if links == MAX_LINKS => return None,
                        Content::Symlink(target) => {
                            links += 1;
                            trail.truncate(if target.starts_with(b"/") { 1 } else { trail.len() });
                            components.extend(reversed(target));
                        }
                        _ => trail.push((name.into(), merged)),
                    }
                }
            }
        }
        Some(trail)
    }

    fn top(&self, merged: &Merged) -> Option<&Node> {
        merged.first().map(|&(layer, id)| &self.0[layer][id])
    }

    fn lookup(&self, directory: &Merged, name: &[u8]) -> Merged {
        let mut merged = Merged::new();
        for &(layer, id) in directory {
            let Some(child) = self.0[layer].child(id, name) else { continue };
            let node = &self.0[layer][child];
            if node.children().is_some() || (merged.is_empty() && !node.is_whiteout()) {
                merged.push((layer, child));
            }
            if !matches!(node.content, Content::Directory { opaque: false, .. }) {
                break;
            }
        }
        merged
    }
}
