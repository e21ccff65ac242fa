//! Idmapped views of layers, for containers in a user namespace.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, unshare};
use rustix::fs::CWD;
use rustix::mount::{MoveMountFlags, OpenTreeFlags, UnmountFlags, move_mount, open_tree, unmount};

use crate::sys;

/// The argument that makes `lazulid` the first process of a user namespace.
pub const ARGUMENT: &str = "--internal-userns";

/// Ranges of IDs, each as its start in the container, its start on the host, and its length.
pub type Map = Vec<[u32; 3]>;

/// Mounts each source on its target with the owners of its files shifted. It runs in the helper.
pub fn bind(uids: &Map, gids: &Map, binds: &[(PathBuf, PathBuf)]) -> Result<()> {
    let namespace = user_namespace(uids, gids).context("cannot make a user namespace with this ID mapping")?;
    for (source, target) in binds {
        while unmount(target, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW).is_ok() {}
        if !target.exists() {
            std::fs::create_dir(target)?;
        }
        let tree = open_tree(CWD, source, OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC)?;
        sys::set_idmap(tree.as_fd(), namespace.as_fd())
            .context("this kernel cannot make an idmapped mount of a layer")?;
        move_mount(&tree, "", CWD, target, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?;
    }
    Ok(())
}

/// The `main` of a process that lives in a new user namespace until it is killed, or its parent is.
pub fn main() -> Result<()> {
    unshare(CloneFlags::CLONE_NEWUSER)?;
    println!();
    Ok(std::io::stdin().read_to_end(&mut Vec::new()).map(drop)?)
}

/// A namespace needs a process to be made.
fn user_namespace(uids: &Map, gids: &Map) -> Result<File> {
    let mut child =
        Command::new("/proc/self/exe").arg(ARGUMENT).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let entered = child.stdout.take().context("no pipe to the child")?.read_exact(&mut [0]);
    let process = PathBuf::from(format!("/proc/{}", child.id()));
    let write = |name: &str, map: &Map| {
        std::fs::write(
            process.join(name),
            map.iter().map(|[inside, host, len]| format!("{inside} {host} {len}\n")).collect::<String>(),
        )
    };
    let namespace = entered
        .and_then(|()| write("uid_map", uids))
        .and_then(|()| write("gid_map", gids))
        .and_then(|()| File::open(process.join("ns/user")));
    child.kill()?;
    child.wait()?;
    Ok(namespace?)
}
