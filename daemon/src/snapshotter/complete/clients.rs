//! Taking turns with containerd's other clients, so that a layer crosses the link once.
//!
//! nerdctl and BuildKit download the layers that an image lacks when they need them, which may be while we do. They name
//! their ingest after the layer, and containerd admits one writer for each name. So we wait while a client has that name,
//! and hold it while we download, which makes the client wait and then find the layer stored.
//!
//! Our bytes go into an ingest of our own, and the clients' stays empty. A client would resume whatever it found there,
//! and fail if a mirror had sent us wrong bytes.
//!
//! A client's user is waiting, and our download may be slow on purpose. So we let go of the name whenever ours pauses.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use bytes::Bytes;
use lazuli_registry::manifest::Descriptor;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tonic::Code;

use crate::containerd::{Containerd, Ingest};

/// A longer pause than that for a container's start.
const PAUSE: Duration = Duration::from_secs(2);
/// While we do not hold the name, we look this often whether a client has taken it.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// What others have done with a layer.
pub enum Found {
    /// The content store has it.
    Stored,
    /// A client is downloading it.
    Busy,
    /// Nobody is, so it is our turn.
    Free(Box<Turn>),
}

/// The error of a download that a client has overtaken.
#[derive(Debug)]
pub struct Overtaken;

impl std::fmt::Display for Overtaken {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("another client is downloading it")
    }
}

/// Our turn to download a layer.
pub struct Turn {
    containerd: Containerd,
    layer: Descriptor,
    manner: Manner,
    /// The clients' ingest, while we hold it.
    held: Option<Ingest>,
    looked_at: Instant,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Manner {
    /// Clients wait for us.
    MakeWait,
    /// Our download is limited in its rate, so a client that comes does better by itself.
    GiveWay,
    /// A client has left a part of the layer. To open that, containerd hashes it, and holds up all its other calls.
    Ignore,
}

fn name(layer: &Descriptor) -> String {
    format!("layer-{}", layer.digest)
}

pub async fn look(containerd: &Containerd, layer: &Descriptor, manner: Manner) -> Result<Found> {
    let ingest = match containerd.ingest(&name(layer), layer).await {
        Ok(Some(ingest)) => ingest,
        Ok(None) => return Ok(Found::Stored),
        // A containerd that is down gives the same code.
        Err(status) if status.code() == Code::Unavailable && status.message().contains("locked") => {
            return Ok(Found::Busy);
        }
        Err(status) => return Err(status.into()),
    };
    let mut turn =
        Turn { containerd: containerd.clone(), layer: layer.clone(), manner, held: None, looked_at: Instant::now() };
    if ingest.offset() == 0 {
        turn.held = Some(ingest);
    } else if ingest.offset() == layer.size && ingest.commit().await.is_ok() {
        // Another namespace has it.
        return Ok(Found::Stored);
    } else {
        turn.manner = Manner::Ignore;
    }
    if manner == Manner::GiveWay {
        turn.let_go().await;
    }
    Ok(Found::Free(turn.into()))
}

impl Turn {
    /// The next chunk of our download. It fails with [`Overtaken`] if a client has begun meanwhile.
    pub async fn next(&mut self, chunks: &mut mpsc::Receiver<Bytes>) -> Result<Option<Bytes>> {
        let chunk = match timeout(PAUSE, chunks.recv()).await {
            Ok(chunk) => chunk,
            Err(_) => {
                self.let_go().await;
                chunks.recv().await
            }
        };
        let is_due = self.held.is_none() && self.manner != Manner::Ignore && self.looked_at.elapsed() >= LOOK_INTERVAL;
        if is_due && chunk.is_some() {
            let Found::Free(turn) = look(&self.containerd, &self.layer, self.manner).await? else { bail!(Overtaken) };
            *self = *turn;
        }
        Ok(chunk)
    }

    pub async fn let_go(&mut self) {
        if let Some(ingest) = self.held.take() {
            remove(self.containerd.clone(), name(&self.layer), ingest).await;
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(ingest) = self.held.take() {
            tokio::spawn(remove(self.containerd.clone(), name(&self.layer), ingest));
        }
    }
}

/// Removes the empty ingest before it is closed, so that it cannot be a client's by then.
async fn remove(containerd: Containerd, name: String, held: Ingest) {
    // If this fails, a client uses the empty ingest, or it expires within a day.
    containerd.abort_ingest(&name).await.ok();
    held.close().await;
}
