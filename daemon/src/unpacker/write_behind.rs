//! Writing an unpacked layer to disk, at a pace that leaves room for others.
//!
//! A container can start from the page cache, so nothing waits for this. But containerd syncs at every step of a pull and of a
//! start, and would wait behind a long queue of our writes. So only a few megabytes are under way at a time, for all layers.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Semaphore, oneshot};

use crate::task::blocking;
use crate::timers::TIMERS;

const CHUNK: u64 = 4 << 20;
static CHUNKS_UNDER_WAY: Semaphore = Semaphore::const_new(2);
const PAUSE: Duration = Duration::from_millis(20);

/// Follows a file that grows. Dropping this ends that.
pub struct WriteBehind {
    is_whole: oneshot::Sender<()>,
    synced: oneshot::Receiver<Result<()>>,
}

impl WriteBehind {
    pub fn start(file: Arc<File>) -> Self {
        let (is_whole, told) = oneshot::channel();
        let (mut outcome, synced) = oneshot::channel();
        tokio::spawn(async move {
            tokio::select! {
                written = write(file, told) => drop(outcome.send(written)),
                () = outcome.closed() => {}
            }
        });
        Self { is_whole, synced }
    }

    /// For a file that grows no more. Returns once all of it would survive a power cut.
    pub async fn finish(self) -> Result<()> {
        self.is_whole.send(()).ok();
        self.synced.await?
    }
}

async fn write(file: Arc<File>, mut told: oneshot::Receiver<()>) -> Result<()> {
    tokio::time::sleep(TIMERS.write_behind_delay).await;
    let (mut offset, mut is_whole) = (0, false);
    loop {
        is_whole |= told.try_recv().is_ok();
        if file.metadata()?.len() >= offset + CHUNK {
            let _turn = CHUNKS_UNDER_WAY.acquire().await?;
            let file = file.clone();
            blocking(move || Ok(crate::sys::write_out(&file, offset..offset + CHUNK)?)).await?;
            offset += CHUNK;
        } else if is_whole {
            return blocking(move || Ok(file.sync_data()?)).await;
        } else {
            tokio::time::sleep(PAUSE).await;
        }
    }
}
