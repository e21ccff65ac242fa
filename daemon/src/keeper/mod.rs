//! Keeping the kernel's descriptors, the pull secrets and the sockets beyond this process. This is the daemon's side;
//! `process` is the keeper's.
//!
//! Every daemon starts a keeper of its own, and then takes over from the one that gave it the descriptors. Each of the
//! two replaces the other if it dies. Under systemd, the descriptor store holds them as well, and systemd restarts.
//!
//! `channel` passes the descriptors between the two. `waiting_room` holds clients' connections while there is no daemon.

mod channel;
pub mod process;
mod waiting_room;

use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{PidfdFlags, getpid, pidfd_open};
use sd_notify::NotifyState;

pub use self::channel::Descriptors;
use crate::ShortPath;
use crate::frontend::{Frontend, JOURNAL, Kind};
use crate::root::Root;
use crate::secrets::{self, Secrets};
use crate::task::blocking;

const SOCKET: &str = "keeper.sock";
/// The keeper's name for the descriptor that tells it when the daemon is entirely gone.
const DAEMON: &str = "daemon";
/// Its names for the two listening sockets.
pub const CONTROL: &str = "control";
pub const SNAPSHOTTER: &str = "snapshotter";
/// What a daemon sends when it stops accepting connections, before its [`StopMode`].
const DRAINING: u8 = b'd';
/// A keeper hands over only once its daemon is gone, which may take a moment.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(60);
/// The pause before a keeper or a daemon that has failed to start is started again.
pub const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// What a stopping daemon tells its keeper to do. If it exits without saying, the keeper starts it again.
#[derive(Clone, Copy, PartialEq)]
pub enum StopMode {
    /// Hold the descriptors until a daemon asks for them.
    Hold = b's' as isize,
    /// Hold only the pull secrets and the sockets, since nothing needs the kernel's descriptors.
    HoldSecrets = b'p' as isize,
    /// The same, and start the daemon again: the kernel's descriptors have stopped working.
    Restart = b'r' as isize,
    /// Exit, since nothing needs any of them.
    Exit = b'l' as isize,
}

/// The earlier keeper, which carries on until a new one has taken over.
pub struct Predecessor(Option<UnixStream>);

/// Takes what an earlier process left.
///
/// Every descriptor that this opens stays open for good. A fanotify event could otherwise get its number, which the
/// next daemon would use at this same step, and so would have to deny that event: see `frontend/fanotify/takeover.rs`.
pub fn inherit(root: &Root) -> Result<(Descriptors, Predecessor)> {
    let stored = sd_notify::listen_fds_with_names().into_iter().flatten();
    let stored: Descriptors = stored.filter_map(|(fd, name)| Some((name, crate::sys::adopt(fd)?))).collect();
    let Ok(keeper) = UnixStream::connect(ShortPath::to(&root.file(SOCKET))) else {
        return Ok((stored, Predecessor(None)));
    };
    keeper.set_read_timeout(Some(HANDOVER_TIMEOUT))?;
    let held = match channel::receive(&keeper) {
        Ok(held) => held,
        // A keeper that was told to exit may do so after we connect.
        Err(error) if error.downcast_ref() == Some(&rustix::io::Errno::CONNRESET) => Descriptors::new(),
        Err(error) => return Err(error).context("the earlier daemon has not exited, so its keeper does not hand over"),
    };
    // Both hold the same things. Of two copies, the one that is not used is leaked on purpose.
    let mut used = stored;
    held.into_iter().for_each(|(name, fd)| std::mem::forget(used.insert(name, fd)));
    Ok((used, Predecessor(Some(keeper))))
}

impl Predecessor {
    pub fn exists(&self) -> bool {
        self.0.is_some()
    }

    pub fn take_over(self) {
        if let Some(keeper) = self.0 {
            keeper.shutdown(std::net::Shutdown::Both).ok();
            std::mem::forget(keeper);
        }
    }
}

pub struct Keeper {
    root: Root,
    frontend: Arc<dyn Frontend>,
    secrets: Arc<Secrets>,
    sockets: Arc<Descriptors>,
    /// What a restart runs. After an upgrade, this path is the new release.
    program: PathBuf,
    child: tokio::process::Child,
    channel: UnixStream,
}

impl Keeper {
    /// Returns once the frontend's descriptors are safe.
    pub async fn start(
        root: Root,
        frontend: Arc<dyn Frontend>,
        secrets: Arc<Secrets>,
        sockets: Arc<Descriptors>,
        program: PathBuf,
    ) -> Result<Self> {
        let (channel, theirs) = UnixStream::pair()?;
        let mut command = tokio::process::Command::new("/proc/self/exe");
        // systemd does not kill a process whose name starts with `@` at a shutdown, nor wait for it. So fanotify's group
        // stays open even while systemd kills the containers that ignore SIGTERM.
        command.arg0("@lazuli-keeper").arg(process::ARGUMENT).stdin(OwnedFd::from(theirs)).stdout(Stdio::null());
        let restart = std::iter::once(program.clone().into_os_string()).chain(std::env::args_os().skip(1));
        let restart: Vec<_> = restart.filter(|_| !crate::systemd::is_supervised()).collect();
        command.env(process::ORDERS, serde_json::to_string(&(root.file(SOCKET), restart))?);
        let child = command.spawn().context("cannot start the keeper")?;
        drop(command);

        let (daemon, mut descriptors) = (pidfd_open(getpid(), PidfdFlags::empty())?, frontend.descriptors());
        descriptors.push((secrets::NAME, secrets.fd()));
        for &(name, fd) in &descriptors {
            // systemd would drop a descriptor that it polls at the first error condition.
            sd_notify::notify_with_fds(
                &[NotifyState::FdStore, NotifyState::FdName(name), NotifyState::Custom("FDPOLL=0")],
                &[fd],
            )
            .ok();
        }
        descriptors.extend(sockets.iter().map(|(name, fd)| (name.as_str(), fd.as_fd())));
        descriptors.push((DAEMON, daemon.as_fd()));
        channel::send(&channel, &descriptors)?;
        let channel = blocking(move || Ok((&channel).read_exact(&mut [0]).map(|()| channel)?))
            .await
            .context("the keeper did not start")?;
        Ok(Self { root, frontend, secrets, sockets, program, child, channel })
    }

    /// Returns when the keeper has died.
    pub async fn died(&mut self) {
        self.child.wait().await.ok();
    }

    pub async fn replace(&mut self) -> Result<()> {
        let Self { root, frontend, secrets, sockets, program, .. } = &*self;
        *self = Self::start(root.clone(), frontend.clone(), secrets.clone(), sockets.clone(), program.clone()).await?;
        Ok(())
    }

    /// Has the keeper look after the connections that come from now on.
    pub fn note_draining(&mut self) {
        self.channel.write_all(&[DRAINING]).ok();
    }

    pub async fn stop(mut self, mode: StopMode) -> Result<()> {
        let kernel = Kind::ALL.map(Kind::name).into_iter().chain([JOURNAL]).filter(|_| mode != StopMode::Hold);
        for name in kernel.chain((mode == StopMode::Exit).then_some(secrets::NAME)) {
            sd_notify::notify(&[NotifyState::FdStoreRemove, NotifyState::FdName(name)]).ok();
        }
        if mode == StopMode::Exit {
            self.channel.write_all(&[mode as u8]).ok();
            self.died().await;
            return Ok(());
        }
        while self.channel.write_all(&[mode as u8]).is_err() {
            match self.replace().await {
                Ok(()) => {}
                // An exit now would close the kernel's descriptor under running containers.
                Err(error) if mode == StopMode::Hold => {
                    tracing::error!(error = format!("{error:#}"), "cannot stop before there is a keeper");
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

pub fn is_readable(fd: BorrowedFd<'_>, timeout: Option<&Timespec>) -> bool {
    poll(&mut [PollFd::new(&fd, PollFlags::IN)], timeout).is_ok_and(|ready| ready > 0)
}
