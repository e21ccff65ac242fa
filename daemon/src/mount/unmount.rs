//! Unmounting without waiting for the daemon.
//!
//! Whoever lets go of a filesystem last tears it down, and waits uninterruptibly for the reads that are under way in
//! it. Those may wait for the daemon, even after their readers were killed. A thread of the daemon would then hold up
//! whatever needs its locks, and a kill would leave a process that can neither answer nor exit.
//!
//! So a child process opens each mount first. The daemon detaches it, which is quick, and the child is left with the
//! teardown. The child changes no mount itself: it can outlive its daemon, and must not detach those of a successor.

use std::io::{BufRead, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::fs::{Mode, OFlags};
use rustix::mount::{UnmountFlags, unmount};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};

use crate::task::{blocking, uncancelled};

/// The argument that makes `lazulid` the child.
pub const ARGUMENT: &str = "--internal-unmount";
/// A teardown that takes longer than this is waiting for a read.
const USUAL_TEARDOWN: Duration = Duration::from_secs(2);

/// Filesystems that are detached. They are torn down once this is dropped.
#[derive(Default)]
pub struct Detached(Vec<Child>);

impl Detached {
    /// Returns once the kernel has let go of their files, unless that takes long.
    pub async fn torn_down(mut self) {
        // Waiting closes each child's input, at which it exits.
        let exits = futures_util::future::join_all(self.0.iter_mut().map(Child::wait));
        if tokio::time::timeout(USUAL_TEARDOWN, exits).await.is_err() {
            tracing::debug!("an unmount goes on until the reads in it are answered");
        }
    }
}

/// Detaches what is mounted on directories of ours, and removes the directories. One that fails does not keep the rest.
pub async fn remove(targets: Vec<PathBuf>) -> Result<Detached> {
    // A caller that stops waiting would let the children go while a detach is under way.
    uncancelled(remove_in_rounds(targets)).await
}

async fn remove_in_rounds(mut targets: Vec<PathBuf>) -> Result<Detached> {
    let mut detached = Detached::default();
    let mut failure = None;
    // Each round takes the topmost mount off each directory. The children stay until the end, since removing a
    // directory also detaches its mounts in other namespaces.
    while !targets.is_empty() {
        let mut mounted = Vec::new();
        for (target, outcome) in for_each(targets, |target| std::fs::remove_dir(target)).await? {
            match outcome {
                Err(error) if error.kind() == ErrorKind::ResourceBusy => mounted.push(target),
                Err(error) if error.kind() != ErrorKind::NotFound => failure = Some((target, error)),
                _ => {}
            }
        }
        if mounted.is_empty() {
            break;
        }
        detached.0.push(hold(&mounted).await?);
        targets = Vec::new();
        for (target, outcome) in for_each(mounted, detach_held).await? {
            match outcome {
                Ok(()) => targets.push(target),
                Err(error) => failure = Some((target, error)),
            }
        }
    }
    match failure {
        Some((target, error)) => Err(error).with_context(|| format!("cannot remove {}", target.display())),
        None => Ok(detached),
    }
}

/// Detaches the topmost mount on a directory, which stays.
pub async fn detach(target: &Path) -> Result<Detached> {
    let target = target.to_owned();
    let child = hold(std::slice::from_ref(&target)).await?;
    blocking(move || detach_held(&target).with_context(|| format!("cannot unmount {}", target.display()))).await?;
    Ok(Detached(vec![child]))
}

fn detach_held(target: &Path) -> std::io::Result<()> {
    Ok(unmount(target, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW)?)
}

async fn for_each(
    targets: Vec<PathBuf>,
    call: fn(&Path) -> std::io::Result<()>,
) -> Result<Vec<(PathBuf, std::io::Result<()>)>> {
    blocking(move || Ok(targets.iter().map(|target| (target.clone(), call(target))).collect())).await
}

/// Starts a child, and returns once it has opened these directories. It keeps them until its input is closed.
async fn hold(targets: &[PathBuf]) -> Result<Child> {
    let start = async {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("lazuli-unmount").arg(ARGUMENT).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = command.spawn()?;
        let line = serde_json::to_string(targets)? + "\n";
        child.stdin.as_mut().context("it has no input")?.write_all(line.as_bytes()).await?;
        child.stdout.take().context("it has no output")?.read_u8().await?;
        anyhow::Ok(child)
    };
    start.await.context("cannot start the process that unmounts")
}

/// The child's `main`.
pub fn main() -> Result<()> {
    rustix::thread::set_name(c"lazuli-unmount")?;
    let mut input = std::io::stdin().lock();
    let mut line = String::new();
    input.read_line(&mut line)?;
    let mut held = Vec::new();
    for target in serde_json::from_str::<Vec<PathBuf>>(&line)? {
        match rustix::fs::open(&target, OFlags::PATH | OFlags::NOFOLLOW, Mode::empty()) {
            Err(rustix::io::Errno::NOENT) => {}
            opened => held.push(opened?),
        }
    }
    std::io::stdout().write_all(b"\n")?;
    input.read_to_end(&mut Vec::new())?;
    drop(held);
    Ok(())
}
