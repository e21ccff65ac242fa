//! The thread that reads the kernel's requests. It sleeps in `poll`, and hands all slow work to the runtime.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::io::Errno;

/// The pause after an error, so that one which persists does not spin.
const ERROR_PAUSE: Duration = Duration::from_millis(10);

pub struct Listener {
    is_stopped: Arc<AtomicBool>,
    /// Wakes the thread for that.
    stop: Arc<OwnedFd>,
    thread: Option<JoinHandle<()>>,
}

impl Listener {
    /// Calls `step` whenever `fd` is readable. It reads at most one request, and tells whether it has. It must not block for long.
    pub fn spawn(
        name: &'static str,
        fd: Arc<impl AsFd + Send + Sync + 'static>,
        mut step: impl FnMut() -> rustix::io::Result<bool> + Send + 'static,
    ) -> Result<Self> {
        let stop = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        let (stopped, runtime) = (stop.clone(), tokio::runtime::Handle::current());
        let is_stopped = Arc::new(AtomicBool::new(false));
        let must_stop = is_stopped.clone();
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
            let _runtime = runtime.enter();
            while !must_stop.load(Relaxed) {
                match step() {
                    Ok(true) | Err(Errno::INTR) => continue,
                    Ok(false) | Err(Errno::AGAIN) => {}
                    // FUSE's ways of saying that its connection has ended.
                    Err(Errno::NODEV | Errno::CONNABORTED) => return,
                    // The kernel has failed one request, for lack of descriptors perhaps. The next may be fine.
                    Err(error) => {
                        tracing::error!(%error, "cannot take a request from {name}");
                        std::thread::sleep(ERROR_PAUSE);
                    }
                }
                let mut fds = [PollFd::new(&fd, PollFlags::IN), PollFd::new(&stopped, PollFlags::IN)];
                if poll(&mut fds, None).is_ok() && !fds[1].revents().is_empty() {
                    return;
                }
            }
        })?;
        Ok(Self { is_stopped, stop, thread: Some(thread) })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.is_stopped.store(true, Relaxed);
        rustix::io::write(&self.stop, &1u64.to_ne_bytes()).ok();
        self.thread.take().map(JoinHandle::join);
    }
}
