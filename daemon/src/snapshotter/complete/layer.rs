//! Completing one layer: into the content store, and through the proof into the cache.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use futures_util::future::OptionFuture;
use futures_util::{FutureExt, TryStreamExt};
use lazuli_registry::Digest;
use lazuli_registry::manifest::Descriptor;
use rustix::fs::{Advice, fadvise};
use sha2::{Digest as _, Sha256};
use tokio::sync::{Semaphore, mpsc};
use tonic::{Code, Status};

use super::clients::{self, Found, Manner, Overtaken, Turn};
use super::prove::{Claim, Verdict, prove};
use crate::catalog::{Catalog, Location};
use crate::containerd::{Containerd, Ingest, UNCOMPRESSED};
use crate::fill::{LayerDownload, LayerDownloads};
use crate::task::blocking;

/// How often one place may send bytes that do not match the digest.
const ATTEMPTS: usize = 3;
/// Chunks between the download and each of its two consumers.
const QUEUE: usize = 2;
/// containerd unlocks an ingest a moment after its writer has gone.
const UNLOCK_POLLS: usize = 20;
const UNLOCK_POLL: Duration = Duration::from_millis(100);
/// To resume an ingest, containerd hashes it, and holds up all its other calls meanwhile. So a larger one is opened only
/// once its registry has answered.
const LARGE_INGEST: u64 = 64 << 20;
/// The pause between two looks at a layer that another client is downloading.
const BUSY_PAUSE: Duration = Duration::from_millis(500);

/// Bytes of layers, counted for one image.
#[derive(Default)]
pub struct Counts {
    pub done: AtomicU64,
    pub downloaded: AtomicU64,
}

pub struct Transfer<'a> {
    pub containerd: &'a Containerd,
    pub catalog: &'a Arc<Catalog>,
    pub downloads: &'a LayerDownloads,
    pub slots: &'a Semaphore,
    pub counts: &'a Counts,
    pub is_background: bool,
    pub layer: &'a Descriptor,
    pub diff_id: Digest,
    /// Where this very blob may be, best first.
    pub locations: Vec<Location>,
}

/// The same name lets a later download go on where this one stopped.
pub fn ingest_name(layer: Digest) -> String {
    format!("lazuli-complete-{}", layer.hex())
}

/// Every start unmounts an overlay, which waits until all that is dirty on its filesystem has been written.
async fn write_behind(file: Arc<File>) {
    blocking(move || Ok(fadvise(&file, 0, None, Advice::DontNeed)?)).await.ok();
}

impl Transfer<'_> {
    /// Stores the layer if it is not stored. With a claim, that is proved by the same download, or else from the store.
    pub async fn run(&self, claim: Option<&Claim>) -> Result<Option<Verdict>> {
        let is_limited = self.is_background && self.downloads.traffic.has_rate_limit();
        let manner = if is_limited { Manner::GiveWay } else { Manner::MakeWait };
        loop {
            let slot = self.slots.acquire().await?;
            match clients::look(self.containerd, self.layer, manner).await? {
                Found::Stored => {
                    // There is only something to discard if a client has overtaken us.
                    self.containerd.abort_ingest(&ingest_name(self.layer.digest)).await.ok();
                    return self.prove_stored(claim).await;
                }
                Found::Busy => {}
                Found::Free(mut turn) => {
                    let outcome = self.download_from_any(&mut turn, claim).await;
                    turn.let_go().await;
                    match outcome {
                        Ok(Some(proof)) => return proof.map(Some),
                        Ok(None) => return self.prove_stored(claim).await,
                        Err(error) if error.is::<Overtaken>() => {}
                        Err(error) => return Err(error),
                    }
                }
            }
            drop(slot);
            tokio::time::sleep(BUSY_PAUSE).await;
        }
    }

    /// Tries each location in turn. Returns what [`Transfer::download`] does.
    async fn download_from_any(&self, turn: &mut Turn, claim: Option<&Claim>) -> Result<Option<Result<Verdict>>> {
        let mut failure = anyhow!("no registry is known to have it");
        for location in &self.locations {
            for _ in 0..ATTEMPTS {
                failure = match self.download(turn, location, claim).await {
                    Err(error) if !error.is::<Overtaken>() => error,
                    outcome => return outcome,
                };
                if failure.downcast_ref().map(Status::code) != Some(Code::FailedPrecondition) {
                    break;
                }
                self.containerd.abort_ingest(&ingest_name(self.layer.digest)).await.ok();
                failure = anyhow!("what {} sends does not match the digest", location.repository);
            }
        }
        Err(failure)
    }

    /// Opens our ingest. `None` if the layer is stored.
    async fn open(&self, download: &LayerDownload<'_>) -> Result<Option<Ingest>> {
        let name = ingest_name(self.layer.digest);
        if self.containerd.ingest_offset(&name).await > LARGE_INGEST {
            download.check_reach().await?;
        }
        for _ in 0..UNLOCK_POLLS {
            match self.containerd.ingest(&name, self.layer).await {
                Err(status) if status.code() == Code::Unavailable => tokio::time::sleep(UNLOCK_POLL).await,
                outcome => return Ok(outcome?),
            }
        }
        Ok(self.containerd.ingest(&name, self.layer).await?)
    }

    /// Returns the outcome of the proof, if there is a claim and the download began at the layer's start.
    async fn download(
        &self,
        turn: &mut Turn,
        location: &Location,
        claim: Option<&Claim>,
    ) -> Result<Option<Result<Verdict>>> {
        let download = self.downloads.of(location, self.is_background);
        let Some(mut ingest) = self.open(&download).await? else { return Ok(None) };
        let first = ingest.offset();
        let ((sender, mut chunks), (to_prover, proof)) =
            (mpsc::channel::<Bytes>(QUEUE), self.prover(claim.filter(|_| first == 0)));
        let mut counted = first;
        self.counts.done.fetch_add(first, Relaxed);
        let store = async {
            let file = self.containerd.ingest_file(&ingest_name(self.layer.digest)).await.map(Arc::new);
            while let Some(chunk) = turn.next(&mut chunks).await? {
                counted += chunk.len() as u64;
                self.counts.done.fetch_add(chunk.len() as u64, Relaxed);
                self.counts.downloaded.fetch_add(chunk.len() as u64, Relaxed);
                // A prover that has made up its mind needs no more.
                to_prover.send(chunk.clone()).await.ok();
                ingest.write(chunk).await?;
                OptionFuture::from(file.clone().map(write_behind)).await;
            }
            drop(to_prover);
            anyhow::Ok(())
        };
        let transfer = async {
            tokio::try_join!(download.run(first, sender).boxed(), store)?;
            Ok(())
        };
        let (transferred, proof): (Result<()>, _) = tokio::join!(transfer, proof);
        let committed = async {
            transferred?;
            ingest.commit().await.inspect_err(|_| download.distrust())?;
            Ok(self.containerd.label_source(self.layer.digest, &location.repository).await?)
        };
        let committed: Result<()> = committed.await;
        if committed.is_err() || proof.is_none() {
            self.counts.done.fetch_sub(counted, Relaxed);
        }
        committed.map(|()| proof)
    }

    async fn prove_stored(&self, claim: Option<&Claim>) -> Result<Option<Verdict>> {
        self.counts.done.fetch_add(self.layer.size, Relaxed);
        let (to_prover, proof) = self.prover(claim);
        let read = async move {
            if claim.is_some() {
                let mut chunks = self.containerd.read_content(self.layer.digest).await?;
                while let Some(chunk) = chunks.try_next().await?
                    && to_prover.send(chunk).await.is_ok()
                {}
            }
            anyhow::Ok(())
        };
        let (read, proof) = tokio::join!(read, proof);
        read.context("cannot read it from containerd")?;
        let verdict = proof.transpose()?;
        if let Some(Verdict::False(_)) = verdict {
            self.check_stored().await?;
        }
        Ok(verdict)
    }

    /// containerd checks a blob only when it stores it. Damage since then must not be blamed on the index.
    async fn check_stored(&self) -> Result<()> {
        let mut chunks = self.containerd.read_content(self.layer.digest).await?;
        let mut hasher = Sha256::new();
        while let Some(chunk) = chunks.try_next().await? {
            hasher.update(chunk);
        }
        ensure!(
            Digest(hasher.finalize().into()) == self.layer.digest,
            "containerd's copy of it is damaged; hint: remove that with `ctr content rm {}`",
            self.layer.digest
        );
        Ok(())
    }

    /// What an unpack leaves on a layer once it has seen the diff ID.
    pub async fn label_diff_id(&self) -> Result<()> {
        Ok(self.containerd.label(self.layer.digest, [(UNCOMPRESSED.into(), self.diff_id.into())].into()).await?)
    }

    fn prover(
        &self,
        claim: Option<&Claim>,
    ) -> (mpsc::Sender<Bytes>, OptionFuture<impl Future<Output = Result<Verdict>> + use<>>) {
        let ((sender, bytes), catalog) = (mpsc::channel(QUEUE), self.catalog.clone());
        (sender, claim.cloned().map(|claim| blocking(move || prove(&catalog, &claim, bytes))).into())
    }
}
