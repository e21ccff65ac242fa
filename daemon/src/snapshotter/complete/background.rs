//! Completing images unasked: all those of some namespaces, and any whose cache has been lost since.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use lazuli_registry::Digest;
use tokio::sync::oneshot;

use super::layer::{Counts, ingest_name};
use super::{Completer, Job};
use crate::config::Config;
use crate::node::{Completeness, Pulled, PulledImages};

const BACKOFF: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(300);

impl Completer {
    /// Acts whenever the list of containerd's images has been refreshed.
    pub async fn run_in_background(self: Arc<Self>, config: Arc<Config>, pulled: Arc<PulledImages>) {
        // Dropping an image's sender ends its task.
        let mut tasks = HashMap::<(String, Digest), oneshot::Sender<()>>::new();
        loop {
            self.tracker.refreshed.notified().await;
            let images = pulled.all();
            let key = |image: &Pulled| (image.namespace.clone(), image.manifest);
            tasks.retain(|own, task| !task.is_closed() && images.iter().any(|image| key(image) == *own));
            let is_wanted = |image: &&Pulled| match image.completeness {
                Completeness::Incomplete => config.completes(&image.namespace),
                other => other == Completeness::Uncached,
            };
            for (namespace, manifest) in images.iter().filter(is_wanted).map(key) {
                tasks.entry((namespace.clone(), manifest)).or_insert_with(|| {
                    let (sender, removed) = oneshot::channel();
                    tokio::spawn(self.clone().complete_unless_removed(namespace, manifest, removed));
                    sender
                });
            }
        }
    }

    async fn complete_unless_removed(
        self: Arc<Self>,
        namespace: String,
        manifest: Digest,
        mut removed: oneshot::Receiver<()>,
    ) {
        // A pull is mostly followed by a start.
        self.downloads.traffic.expect_start();
        let (containerd, mut layers) = (self.containerd.in_namespace(&namespace), Vec::new());
        let until_complete = async {
            let mut backoff = BACKOFF.start;
            while let Err(error) = self.attempt(&namespace, manifest, &mut layers).await {
                tracing::warn!(%manifest, error = format!("{error:#}"), "cannot complete an image yet");
                self.holds.release([]).await;
                tokio::time::sleep(backoff.mul_f64(0.5 + fastrand::f64())).await;
                backoff = (backoff * 2).min(BACKOFF.end);
            }
        };
        tokio::select! {
            () = until_complete => {}
            _ = &mut removed => {
                for layer in layers {
                    // Another image may be writing it.
                    if let Ok(_turn) = self.turn(&namespace, layer).try_lock_owned() {
                        containerd.abort_ingest(&ingest_name(layer)).await.ok();
                    }
                }
            }
        }
        self.holds.release([]).await;
        self.tracker.clone().refresh().await;
    }

    async fn attempt(&self, namespace: &str, manifest: Digest, layers: &mut Vec<Digest>) -> Result<()> {
        let containerd = self.containerd.in_namespace(namespace);
        let image = self.tracker.listed(namespace, manifest).context("containerd lacks it")?;
        *layers = image.image().manifest.layers.iter().map(|layer| layer.digest).collect();
        let job =
            Job { containerd: &containerd, namespace, image: &image, counts: &Counts::default(), is_background: true };
        self.complete_image(&job).await?;
        tracing::info!(image = image.name(), namespace, "an image has all its layers");
        Ok(())
    }
}
