//! The daemon's sockets. The Unix ones outlive it, in systemd's socket units or in the keeper.

use std::fs::Permissions;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::extract::Request;
use axum::response::IntoResponse;
use axum::serve::Listener;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tower::ServiceExt;

use crate::ShortPath;
use crate::keeper::{Descriptors, is_readable};

/// What a socket unit's `FileDescriptorName` adds to the keeper's name for the same socket.
const UNIT_SUFFIX: &str = ".unit";

/// A stop closes idle connections, so one that was accepted just before gets this long to send its request.
const FIRST_REQUEST: Duration = Duration::from_millis(50);

const REBIND_PAUSE: Duration = Duration::from_secs(2);

pub struct Socket {
    path: PathBuf,
    listener: UnixListener,
    is_systemds: bool,
}

impl Socket {
    /// Takes the listener at `path` from those that were handed over under `name`, or else binds one.
    pub fn open(path: &Path, name: &str, held: &mut Descriptors) -> Result<Self> {
        let candidates = [(true, held.remove(&format!("{name}{UNIT_SUFFIX}"))), (false, held.remove(name))];
        // The configuration may have changed, or the file may be gone. A connection shows which listener it leads to.
        let leads_to = |fd: &OwnedFd| {
            // The keeper may accept one first, but not two in a row.
            let probe = || UnixStream::connect(ShortPath::to(path));
            (0..2).any(|_| probe().is_ok_and(|_open| is_readable(fd.as_fd(), Some(&Default::default()))))
        };
        let found =
            candidates.into_iter().find_map(|(is_systemds, fd)| Some((is_systemds, fd.filter(leads_to)?.into())));
        let (is_systemds, listener) = found.map_or_else(|| bind(path).map(|listener| (false, listener)), Ok)?;
        listener.set_nonblocking(true)?;
        Ok(Self { path: path.into(), listener, is_systemds })
    }

    pub fn descriptor(&self) -> Result<OwnedFd> {
        Ok(self.listener.try_clone()?.into())
    }

    /// Serves connections at once, and lets requests wait until there are `routes`. When their sender is dropped, it
    /// stops accepting, and the task ends once the requests under way are answered.
    pub fn serve(&self, routes: watch::Receiver<Option<Router>>) -> Result<JoinHandle<std::io::Result<()>>> {
        let (listener, mut open) = (tokio::net::UnixListener::from_std(self.listener.try_clone()?)?, routes.clone());
        let is_closed = watch::Sender::new(false);
        let route = move |request: Request| async move {
            let ready = routes.clone().wait_for(Option::is_some).await.ok().and_then(|routes| routes.clone());
            match ready {
                Some(routes) => routes.oneshot(request).await.into_response(),
                None => axum::http::StatusCode::SERVICE_UNAVAILABLE.into_response(),
            }
        };
        let listener = Door { listener, is_closed: is_closed.clone() };
        let closed = async move {
            while open.changed().await.is_ok() {}
            is_closed.send_replace(true);
            tokio::time::sleep(FIRST_REQUEST).await;
        };
        let server = axum::serve(listener, Router::new().fallback(route)).with_graceful_shutdown(closed);
        Ok(tokio::spawn(server.into_future()))
    }

    pub fn remove(&self) {
        if !self.is_systemds {
            std::fs::remove_file(&self.path).ok();
        }
    }
}

/// Containers need no metrics, so an address that cannot be had is only a warning. It is tried again until it can.
pub async fn serve_over_tcp(address: SocketAddr, routes: Router) {
    let mut bound = TcpListener::bind(address).await;
    if let Err(error) = &bound {
        tracing::warn!(%error, "cannot listen on {address}; there are no metrics over TCP until that changes");
    }
    tokio::spawn(async move {
        loop {
            if let Ok(listener) = bound {
                return axum::serve(listener, routes).await;
            }
            tokio::time::sleep(REBIND_PAUSE).await;
            bound = TcpListener::bind(address).await;
        }
    });
}

/// A listener that can leave further connections to the next daemon.
struct Door {
    listener: tokio::net::UnixListener,
    is_closed: watch::Sender<bool>,
}

impl Listener for Door {
    type Io = tokio::net::UnixStream;
    type Addr = tokio::net::unix::SocketAddr;

    async fn accept(&mut self) -> (Self::Io, Self::Addr) {
        let mut is_closed = self.is_closed.subscribe();
        tokio::select! {
            biased;
            true = async { is_closed.wait_for(|&is_closed| is_closed).await.is_ok() } => std::future::pending().await,
            accepted = Listener::accept(&mut self.listener) => accepted,
        }
    }

    fn local_addr(&self) -> std::io::Result<Self::Addr> {
        self.listener.local_addr()
    }
}

/// Binds a socket that only root can use. It appears under its name only once that is so.
fn bind(socket: &Path) -> Result<UnixListener> {
    let bind = || {
        std::fs::create_dir_all(socket.parent().context("it has no directory")?)?;
        ensure!(UnixStream::connect(ShortPath::to(socket)).is_err(), "another program is serving it");
        ensure!(
            socket.symlink_metadata().map_or(true, |old| old.file_type().is_socket()),
            "a file of that name is in the way"
        );
        let private = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(socket.with_file_name("."))?;
        let fresh = private.path().join("s");
        let listener = UnixListener::bind(ShortPath::to(&fresh))?;
        std::fs::set_permissions(&fresh, Permissions::from_mode(0o600))?;
        std::fs::rename(fresh, socket)?;
        Ok(listener)
    };
    bind().with_context(|| format!("cannot listen on {}", socket.display()))
}
