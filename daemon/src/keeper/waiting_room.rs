//! Looking after the daemon's sockets while there is no daemon.
//!
//! A socket that merely stays open is not enough for containerd. It gives a connection one second to speak HTTP/2, and
//! then fails its calls, and a Docker that starts just then forgets its containers. So the keeper speaks the first
//! frame, which makes the calls wait. Once a daemon listens again, it tells containerd that none of them was read, and
//! gRPC repeats them there.

use std::io::{Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::is_readable;
use crate::timers::TIMERS;

/// A SETTINGS frame that changes nothing.
const SETTINGS: [u8; 9] = [0, 0, 0, 4, 0, 0, 0, 0, 0];
/// A GOAWAY frame with no error, and 0 as the last stream that was read.
const GOAWAY: [u8; 17] = [0, 0, 8, 7, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
/// systemd must see a connection waiting, to start the daemon for it.
const ACTIVATION_DELAY: Duration = Duration::from_millis(200);
const NO_DAEMON: &str = "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\n\r\n\
    {\"error\": \"lazulid is not running; hint: start it with `systemctl start lazuli`\"}";
/// containerd and the kubelet need one each.
const MAX_WAITING: usize = 256;

/// The connections that wait. `None` once they have been sent on.
type Waiting = Arc<Mutex<Option<Vec<UnixStream>>>>;

pub struct WaitingRoom {
    waiting: Waiting,
    /// Held while a daemon is starting, which will answer the commands itself.
    starting: Arc<Mutex<()>>,
}

impl WaitingRoom {
    pub fn open(snapshotter: Option<OwnedFd>, control: Option<OwnedFd>) -> Self {
        let this = Self { waiting: Arc::new(Mutex::new(Some(Vec::new()))), starting: Arc::default() };
        let (waiting, starting) = (this.waiting.clone(), this.starting.clone());
        if let Some(listener) = snapshotter {
            std::thread::Builder::new().spawn(move || greet(&listener.into(), &waiting)).ok();
        }
        if let Some(listener) = control {
            std::thread::Builder::new().spawn(move || turn_away(&listener.into(), &starting)).ok();
        }
        this
    }

    pub fn while_a_daemon_starts<T>(&self, wait: impl FnOnce() -> T) -> T {
        let _starting = self.starting.lock();
        wait()
    }
}

impl Drop for WaitingRoom {
    fn drop(&mut self) {
        std::mem::forget(self.starting.lock());
        for mut connection in self.waiting.lock().take().into_iter().flatten() {
            connection.write_all(&GOAWAY).ok();
        }
    }
}

/// The listener does not block, since a daemon may take the connection first.
fn greet(listener: &UnixListener, waiting: &Waiting) {
    loop {
        is_readable(listener.as_fd(), None);
        std::thread::sleep(ACTIVATION_DELAY);
        let mut waiting = waiting.lock();
        let Some(waiting) = waiting.as_mut() else { return };
        waiting.retain(|connection| !has_hung_up(connection));
        while waiting.len() < MAX_WAITING
            && let Ok((mut connection, _)) = listener.accept()
        {
            waiting.extend(connection.write_all(&SETTINGS).is_ok().then_some(connection));
        }
    }
}

/// Discards what the client has sent, which it will send again.
fn has_hung_up(mut connection: &UnixStream) -> bool {
    connection.set_nonblocking(true).is_err() || std::io::copy(&mut connection, &mut std::io::sink()).is_ok()
}

fn turn_away(listener: &UnixListener, starting: &Mutex<()>) {
    loop {
        is_readable(listener.as_fd(), None);
        std::thread::sleep(TIMERS.command_wait);
        let _none_is_starting = starting.lock();
        while let Ok((mut connection, _)) = listener.accept() {
            // A socket that is closed with unread data resets the connection.
            connection.set_nonblocking(true).and_then(|()| connection.read_to_end(&mut Vec::new())).ok();
            connection.write_all(NO_DAEMON.as_bytes()).ok();
        }
    }
}
