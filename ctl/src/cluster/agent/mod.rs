//! A node's agent: the service `lazuli-agent`, beside the daemon.
//!
//! The agent is no pod, because it is needed most when no pod can start: after a reboot, and when the daemon is down.
//!
//! | Module | Job |
//! |---|---|
//! | `logins` | tells the daemon the pull secrets of the node's pods, and the kubelet's own logins |
//! | `events` | turns the daemon's notices into events on the pods that they concern |
//! | `window` | the socket of the node's pod, through which one can look but not change |
//! | `supervisor` | undoes an upgrade that was cut off, reports the daemon's health, and uninstalls when asked |
//! | `identity` | finds the kubelet, and logs in as it does |

mod events;
mod identity;
mod logins;
mod supervisor;
mod window;

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context as _, Result};
use lazulid::api::LOGINS_SOCKET;
use tokio::net::UnixListener;

use self::identity::Identity;
use crate::context::Context;

/// The pod mounts the inner directory, and needs no root to use the socket in it. The outer one keeps all others out.
const WINDOW_DIRECTORIES: [(&str, u32); 2] = [("/run/lazuli/pod", 0o700), ("/run/lazuli/pod/shared", 0o755)];
const WINDOW_SOCKET: &str = "/run/lazuli/pod/shared/lazuli.sock";

/// Ends only if its own program has been replaced or removed.
pub async fn run(context: Context) -> Result<()> {
    for (directory, mode) in WINDOW_DIRECTORIES {
        std::fs::create_dir_all(directory).with_context(|| format!("cannot make {directory}"))?;
        std::fs::set_permissions(directory, Permissions::from_mode(mode))?;
    }
    let logins_socket = context.config.socket.with_file_name(LOGINS_SOCKET);
    let context = Arc::new(context);
    let identity = Arc::new(Identity::default());
    tokio::spawn(logins::serve(listen(&logins_socket, 0o600)?, context.clone(), identity.clone()));
    tokio::spawn(axum::serve(listen(Path::new(WINDOW_SOCKET), 0o666)?, window::routes(context.clone())).into_future());
    tokio::spawn(events::raise(context.clone(), identity.clone()));
    sd_notify::notify(&[sd_notify::NotifyState::Ready])?;

    let _sockets = Sockets(logins_socket);
    supervisor::run(&context, identity).await
}

/// The socket takes the place of the last agent's in one step, and only once it has its mode.
fn listen(socket: &Path, mode: u32) -> Result<UnixListener> {
    let bind = || {
        std::fs::create_dir_all(socket.with_file_name(""))?;
        let private = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(socket.with_file_name(""))?;
        let fresh = private.path().join("s");
        let listener = UnixListener::bind(lazulid::ShortPath::to(&fresh))?;
        std::fs::set_permissions(&fresh, Permissions::from_mode(mode))?;
        std::fs::rename(fresh, socket)?;
        anyhow::Ok(listener)
    };
    bind().with_context(|| format!("cannot listen on {}", socket.display()))
}

/// The daemon waits for an agent whose socket for logins it sees. So that goes with the agent's unit, and not at a restart.
struct Sockets(PathBuf);

impl Drop for Sockets {
    fn drop(&mut self) {
        if !Path::new(crate::host::systemd::UNITS).join(crate::setup::node::service::AGENT).exists() {
            // Otherwise a reboot removes them.
            std::fs::remove_file(&self.0).and(std::fs::remove_file(WINDOW_SOCKET)).ok();
        }
    }
}
