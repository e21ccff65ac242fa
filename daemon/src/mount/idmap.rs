//! Idmapped views of layers, for containers in a user namespace.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use rustix::fs::CWD;
use rustix::mount::{MoveMountFlags, OpenTreeFlags, move_mount, open_tree};

use crate::sys;

/// Ranges of IDs, each as its start in the container, its start on the host, and its length.
pub type Map = Vec<[u32; 3]>;

/// Mounts each source on its target with the owners of its files shifted.
pub fn bind(uids: &Map, gids: &Map, binds: &[(PathBuf, PathBuf)]) -> Result<()> {
    let namespace = user_namespace(uids, gids).context("cannot make a user namespace with this ID mapping")?;
    for (source, target) in binds {
        super::remove(target)?;
        std::fs::create_dir(target)?;
        let tree = open_tree(CWD, source, OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC)?;
        sys::set_idmap(tree.as_fd(), namespace.as_fd())
            .context("this kernel cannot make an idmapped mount of a layer")?;
        move_mount(&tree, "", CWD, target, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?;
    }
    Ok(())
}

/// A namespace needs a process to be made. Another helper serves, since it waits for its orders.
fn user_namespace(uids: &Map, gids: &Map) -> Result<File> {
    let mut command = Command::new("/proc/self/exe");
    sys::in_new_user_namespace(command.arg(super::helper::ARGUMENT).stdin(Stdio::piped()).stdout(Stdio::null()));
    let mut child = command.spawn()?;
    let process = PathBuf::from(format!("/proc/{}", child.id()));
    let write = |name: &str, map: &Map| {
        std::fs::write(
            process.join(name),
            map.iter().map(|[inside, host, len]| format!("{inside} {host} {len}\n")).collect::<String>(),
        )
    };
    let namespace =
        write("uid_map", uids).and(write("gid_map", gids)).and_then(|()| File::open(process.join("ns/user")));
    child.kill()?;
    child.wait()?;
    Ok(namespace?)
}
