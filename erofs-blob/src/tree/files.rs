//! From a page of the data blob back to the file that has it.

use std::ops::Range;

use super::{Content, NodeId, Tree};
use crate::{byte_offset, page_range};

/// The regular files of a tree that are not empty. Of a file's several names it knows one.
pub struct Files<'a> {
    /// In the order of their pages.
    files: Vec<(Range<u32>, NodeId)>,
    /// For each node, its directory and its name there. Paths could take a thousand times the tree's memory.
    names: Vec<(NodeId, &'a [u8])>,
}

impl<'a> Files<'a> {
    /// Walks the tree once.
    pub fn of(tree: &'a Tree) -> Self {
        let (mut files, mut names) = (Vec::new(), vec![(Tree::ROOT, &b""[..]); tree.nodes.len()]);
        let mut directories = vec![Tree::ROOT];
        while let Some(directory) = directories.pop() {
            for (name, &id) in tree[directory].children().into_iter().flatten() {
                if !names[id].1.is_empty() {
                    continue;
                }
                names[id] = (directory, name);
                match tree[id].content {
                    Content::Directory { .. } => directories.push(id),
                    Content::File { first_page, size: size @ 1.. } => {
                        files.push((page_range(byte_offset(first_page), size, u32::MAX), id));
                    }
                    _ => {}
                }
            }
        }
        files.sort_unstable_by_key(|(pages, _)| pages.start);
        Self { files, names }
    }

    /// The files that have some of these pages, each with all its pages.
    pub fn with(&self, pages: Range<u32>) -> impl Iterator<Item = &(Range<u32>, NodeId)> {
        let first = self.files.partition_point(|(own, _)| own.start <= pages.start).saturating_sub(1);
        let candidates = self.files[first..].iter().take_while(move |(own, _)| own.start < pages.end);
        candidates.filter(move |(own, _)| pages.start < own.end)
    }

    /// A node's path from the root, with no slash in front.
    pub fn path(&self, mut id: NodeId) -> Vec<u8> {
        let mut names = Vec::new();
        while id != Tree::ROOT {
            names.push(self.names[id].1);
            id = self.names[id].0;
        }
        names.reverse();
        names.join(&b'/')
    }
}
