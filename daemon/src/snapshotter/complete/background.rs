//! Completing images unasked: all those of some namespaces, and any that needs no download for it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lazuli_registry::{Backoff, Digest};
use tokio::sync::oneshot;

use super::layer::{Counts, ingest_name};
use super::{Completer, Job};
use crate::config::Config;
use crate::node::{Completeness, Pulled, PulledImages};

const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(300));

/// A namespace, and a manifest in it.
type Key = (String, Digest);

/// What is to become of the work on one image.
#[derive(Debug, PartialEq)]
enum Work {
    Start,
    /// If it is under way, it is about to end by itself.
    Leave,
    Stop,
}

fn decide(completeness: Completeness, is_stored: bool, may_download: bool) -> Work {
    match completeness {
        Completeness::Incomplete if !is_stored && !may_download => Work::Stop,
        Completeness::Incomplete | Completeness::Uncached => Work::Start,
        Completeness::Refuted | Completeness::Complete => Work::Leave,
    }
}

fn key(image: &Pulled) -> Key {
    (image.namespace.clone(), image.manifest)
}

impl Completer {
    /// Acts whenever the list of containerd's images has been refreshed.
    pub async fn run_in_background(self: Arc<Self>, config: Arc<Config>, pulled: Arc<PulledImages>) {
        // Dropping an image's sender ends its task.
        let mut tasks = HashMap::<Key, oneshot::Sender<()>>::new();
        loop {
            self.tracker.refreshed.notified().await;
            let mut earlier = std::mem::take(&mut tasks);
            for image in pulled.all() {
                let under_way = earlier.remove(&key(&image)).filter(|task| !task.is_closed());
                let task = match decide(image.completeness, image.is_stored, config.completes(&image.namespace)) {
                    Work::Start => Some(under_way.unwrap_or_else(|| {
                        let (sender, stopped) = oneshot::channel();
                        tokio::spawn(self.clone().complete_unless_stopped(key(&image), pulled.clone(), stopped));
                        sender
                    })),
                    Work::Leave => under_way,
                    Work::Stop => None,
                };
                tasks.extend(task.map(|task| (key(&image), task)));
            }
        }
    }

    async fn complete_unless_stopped(
        self: Arc<Self>,
        key: Key,
        pulled: Arc<PulledImages>,
        stopped: oneshot::Receiver<()>,
    ) {
        // A pull is mostly followed by a start.
        self.downloads.traffic.expect_start();
        let (namespace, manifest) = &key;
        let mut layers = Vec::new();
        let until_complete = async {
            let mut failures = 0;
            while let Err(error) = self.attempt(&key, &pulled, &mut layers).await {
                tracing::warn!(%manifest, error = format!("{error:#}"), "cannot complete an image yet");
                tokio::time::sleep(BACKOFF.with_jitter(failures)).await;
                failures += 1;
            }
        };
        let was_stopped = tokio::select! {
            () = until_complete => false,
            _ = stopped => true,
        };
        if !was_stopped {
            return;
        }
        for layer in layers {
            // Another image may be writing it.
            if let Ok(_turn) = self.turns.of(layer).try_lock_owned() {
                // There may be none. One that stays expires within a day.
                self.containerd.in_namespace(namespace).abort_ingest(&ingest_name(layer)).await.ok();
            }
        }
    }

    async fn attempt(&self, wanted: &Key, pulled: &PulledImages, layers: &mut Vec<Digest>) -> Result<()> {
        let (namespace, manifest) = wanted;
        let containerd = self.containerd.in_namespace(namespace);
        let image = self.tracker.listed(namespace, *manifest).context("containerd lacks it")?;
        *layers = image.layers().into_iter().map(|layer| layer.digest).collect();
        let job = Job { containerd: &containerd, image: &image, counts: &Counts::default(), is_background: true };
        self.complete_image(&job).await?;
        self.holds.release([]).await;

        // If this counted as a success, the next refresh would start it again at once, and so on for ever.
        self.tracker.clone().refresh().await;
        let is_open = |image: &Pulled| decide(image.completeness, image.is_stored, true) == Work::Start;
        ensure!(
            !pulled.all().iter().any(|image| key(image) == *wanted && is_open(image)),
            "containerd does not list it as complete"
        );
        tracing::info!(image = image.name(), namespace, "an image has all its layers");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_download_needs_the_namespace_s_consent() {
        assert_eq!(decide(Completeness::Incomplete, false, true), Work::Start);
        assert_eq!(decide(Completeness::Incomplete, false, false), Work::Stop);
        assert_eq!(decide(Completeness::Incomplete, true, false), Work::Start);
        assert_eq!(decide(Completeness::Uncached, true, false), Work::Start);
        assert_eq!(decide(Completeness::Refuted, true, true), Work::Leave);
        assert_eq!(decide(Completeness::Complete, true, true), Work::Leave);
    }
}
