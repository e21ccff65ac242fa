//! The keeper: a small process that holds the kernel's descriptors and the daemon's sockets, and starts the daemon again if it dies.

use std::ffi::OsString;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal};
use rustix::event::Timespec;

use super::waiting_room::WaitingRoom;
use super::{CONTROL, DAEMON, DRAINING, Descriptors, SNAPSHOTTER, StopMode, channel, is_readable};
use crate::ShortPath;
use crate::frontend::{JOURNAL, Kind, deny_all, marked_inodes};
use crate::{secrets, systemd};

/// The argument that makes `lazulid` the keeper.
pub const ARGUMENT: &str = "--internal-keeper";
/// The variable with its socket's path and the command that restarts. As arguments, they would make `pkill -f lazulid`
/// hit both processes.
pub const ORDERS: &str = "LAZULI_KEEPER";
/// How often a keeper without a daemon checks whether it is still needed, and tries to start one.
const TICK: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };
/// A daemon that dies sooner than this is not started again at once, so that the keeper does not spin.
const SHORTEST_LIFE: Duration = Duration::from_millis(100);

struct Holder {
    socket: PathBuf,
    inode: u64,
    listener: UnixListener,
    descriptors: Descriptors,
}

/// Whether this daemon was started by a keeper, whose variable it then has.
pub fn has_started_this_daemon() -> bool {
    std::env::var_os(ORDERS).is_some()
}

/// The keeper's `main`.
pub fn main() -> Result<()> {
    // No signal that stops the daemon, or its terminal or process group, may take the descriptors with it.
    SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM, Signal::SIGQUIT]).thread_block()?;
    rustix::process::setsid()?;
    rustix::thread::set_name(c"lazuli-keeper")?;
    let started = Instant::now();
    let (socket, restart): (PathBuf, Vec<OsString>) = serde_json::from_str(&std::env::var(ORDERS)?)?;
    let mut daemon = UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    let mut descriptors = channel::receive(&daemon)?;
    let daemon_exit = descriptors.remove(DAEMON).context("the daemon died before it handed over")?;

    let fresh = socket.with_extension(std::process::id().to_string());
    let listener = UnixListener::bind(ShortPath::to(&fresh))?;
    let mut holder = Holder { inode: fresh.metadata()?.ino(), socket, listener, descriptors };
    std::fs::rename(fresh, &holder.socket)?;
    daemon.write_all(b"\n").ok();

    // The daemon says when it has stopped accepting connections, and then how it stops. A crash says neither.
    let mut mode = [0];
    daemon.read_exact(&mut mode).ok();
    let [snapshotter, control] = [SNAPSHOTTER, CONTROL].map(|name| holder.descriptors.get(name)?.try_clone().ok());
    let room = WaitingRoom::open(snapshotter, control);
    if mode[0] == DRAINING {
        mode = [0];
        daemon.read_exact(&mut mode).ok();
    }
    if mode[0] == StopMode::Exit as u8 {
        return Ok(std::fs::remove_file(&holder.socket)?);
    }
    if [StopMode::HoldSecrets as u8, StopMode::Restart as u8].contains(&mode[0]) {
        holder.descriptors.retain(|name, _| [secrets::NAME, CONTROL, SNAPSHOTTER].contains(&name.as_str()));
    }
    // cachefiles must not be restored while a descriptor of the old daemon is still open.
    while !is_readable(daemon_exit.as_fd(), None) {}
    std::thread::sleep(SHORTEST_LIFE.saturating_sub(started.elapsed()));
    holder.hold(&room, if [0, StopMode::Restart as u8].contains(&mode[0]) { &restart } else { &[] })
}

impl Holder {
    fn hold(self, room: &WaitingRoom, restart: &[OsString]) -> Result<()> {
        let (mut child, mut attempted) = (None::<Child>, None::<Instant>);
        loop {
            let socket = self.socket.metadata().map(|socket| socket.ino());
            let is_replaced = socket.as_ref().is_ok_and(|&inode| inode != self.inode);
            if is_replaced || (socket.is_err() && !self.guards_a_file()) {
                return Ok(());
            }
            if systemd::is_in_last_stage() {
                return self.outlast_readers();
            }
            child.take_if(|child| !matches!(child.try_wait(), Ok(None)));
            let is_due = socket.is_ok() && child.is_none() && attempted.is_none_or(|at| at.elapsed() >= SHORTEST_LIFE);
            if let (true, [program, arguments @ ..]) = (is_due, restart) {
                writeln!(std::io::stderr(), "lazuli-keeper: the daemon is gone; starting it again").ok();
                (child, attempted) =
                    (Command::new(program).args(arguments).stdin(Stdio::null()).spawn().ok(), Some(Instant::now()));
            }
            if is_readable(self.listener.as_fd(), Some(&TICK)) {
                room.while_a_daemon_starts(|| self.hand_over()).ok();
            }
        }
    }

    /// No daemon will come any more. With FUSE and fscache, our exit gives readers EIO. With fanotify it would give
    /// them zeros, so their reads are denied until they have exited.
    fn outlast_readers(mut self) -> Result<()> {
        let Some(group) = self.descriptors.remove(Kind::Fanotify.name()) else { return Ok(()) };
        let journal = self.descriptors.remove(JOURNAL);
        // Should the thread end, this copy keeps the group open.
        let _open = group.try_clone()?;
        std::thread::Builder::new().spawn(move || deny_all(group, journal)).ok();
        systemd::outlast_readers();
        Ok(())
    }

    /// Returns when the new daemon has a keeper of its own, or has died.
    fn hand_over(&self) -> Result<()> {
        let (mut daemon, _) = self.listener.accept()?;
        channel::send(
            &daemon,
            &self.descriptors.iter().map(|(name, fd)| (name.as_str(), fd.as_fd())).collect::<Vec<_>>(),
        )?;
        Ok(daemon.read_to_end(&mut Vec::new()).map(drop)?)
    }

    /// Whether leaving would let someone read zeros. It matters once the state directory has been deleted.
    fn guards_a_file(&self) -> bool {
        let Some(group) = self.descriptors.get(Kind::Fanotify.name()) else { return false };
        !marked_inodes(group.as_fd()).is_ok_and(|inodes| inodes.is_empty())
    }
}
