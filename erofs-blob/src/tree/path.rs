//! Paths within one layer, resolved as containerd resolves them while it unpacks: never above the root.

use super::{Content, NodeId, Tree};
use crate::{Error, Result, limits};

/// containerd gives up after this many links in one path.
pub const MAX_LINKS: usize = 255;

/// A path from the root, with no empty, `.` or `..` component.
pub type Path = Vec<Box<[u8]>>;

/// Appends `relative` to `base` by its text alone.
pub fn join(mut base: Path, relative: &[u8]) -> Path {
    for component in relative.split(|&byte| byte == b'/') {
        match component {
            b"" | b"." => {}
            b".." => drop(base.pop()),
            name => base.push(name.into()),
        }
    }
    base
}

/// Counts the work spent on one layer against [`limits::LOOKUPS`].
#[derive(Default)]
pub struct Budget(usize);

impl Budget {
    pub fn spend(&mut self, lookups: usize) -> Result<()> {
        self.0 += lookups;
        limits::LOOKUPS.check(self.0)
    }
}

/// Follows every symbolic link in `path`. Returns the path without links, and its node if it exists.
pub fn resolve(tree: &Tree, mut path: Path, budget: &mut Budget) -> Result<(Path, Option<NodeId>)> {
    'links: for _ in 0..=MAX_LINKS {
        budget.spend(path.len())?;
        let mut node = Tree::ROOT;
        for (depth, name) in path.iter().enumerate() {
            limits::NAME.check(name.len())?;
            let Some(children) = tree[node].children() else { return Err(not_a_directory()) };
            let Some(&child) = children.get(name) else { return Ok((path, None)) };
            if let Content::Symlink(target) = &tree[child].content {
                budget.spend(target.len())?;
                let rest = path.split_off(depth + 1);
                path.truncate(if target.starts_with(b"/") { 0 } else { depth });
                path = join(path, target);
                path.extend(rest);
                continue 'links;
            }
            node = child;
        }
        return Ok((path, Some(node)));
    }
    Err(Error::Layer("its path has too many symbolic links".into()))
}

pub fn not_a_directory() -> Error {
    Error::Layer("its path leads through something that is not a directory".into())
}
