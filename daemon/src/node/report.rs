//! `lazuli status`, `lazuli ls`, the metrics and the notices.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use erofs_blob::Hash;
use lazuli_registry::{Client, Reference};

use super::{Node, Usage, listing};
use crate::api::{FullStatus, ImageReport, Notice, Status};
use crate::config::Kind;
use crate::metrics::Metrics;
use crate::notices::{Entry, Subject};
use crate::task::blocking;

pub struct Reporter {
    pub node: Arc<Node>,
    pub usage: Arc<Usage>,
    pub client: Client,
    pub metrics: Arc<Metrics>,
    pub snapshotter_socket: PathBuf,
    /// Why the frontends that would have been preferred are not in use.
    pub passed_over: BTreeMap<Kind, String>,
}

impl Reporter {
    pub async fn status(&self) -> Result<FullStatus> {
        let node = &self.node;
        let usage = self.usage.clone();
        node.frontend.health().check()?;
        let cache_bytes = blocking(move || usage.measure()).await?.values().sum();
        let mounts = node.mounts.lock().await.values().map(|mounted| mounted.info.clone()).collect();
        let status = Status {
            version: env!("CARGO_PKG_VERSION").into(),
            frontend: node.frontend.kind(),
            passed_over: self.passed_over.clone(),
            pid: std::process::id(),
            root: node.root.path().into(),
            snapshotter_socket: self.snapshotter_socket.clone(),
            fetched_bytes: self.client.received(),
            misses: self.metrics.misses.get(),
            failed_reads: self.metrics.failed_reads.get(),
            cache_bytes,
            mounts,
            lost: node.holds.layers.lost_images(),
        };
        Ok(FullStatus { status, reused_bytes: self.metrics.reused_bytes.get() })
    }

    pub async fn images(&self) -> Result<Vec<ImageReport>> {
        let node = self.node.clone();
        let usage = self.usage.clone();
        let mounts = node
            .mounts
            .lock()
            .await
            .values()
            .map(|mounted| (mounted.hold.image.clone(), mounted.info.clone()))
            .collect();
        blocking(move || Ok(listing::list(&usage, node.starts(), node.resolver.pulled.all(), mounts))).await
    }

    /// `after` is in microseconds since 1970.
    pub fn notices(&self, after: u64) -> Vec<Notice> {
        // An entry's time is finer than that which the client was told.
        let after = SystemTime::UNIX_EPOCH + Duration::from_micros(after) + Duration::from_nanos(999);
        let describe = |Entry { time, kind, subject, cause }| {
            let time = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros();
            let images = match subject {
                Subject::Image(name) => Vec::from_iter(name.parse().ok()),
                Subject::Blob(key) => self.names_of_images_with(key),
            };
            Notice { time: time.try_into().unwrap_or(u64::MAX), kind, images, cause }
        };
        self.metrics.notices.after(after).into_iter().map(describe).collect()
    }

    fn names_of_images_with(&self, blob: Hash) -> Vec<Reference> {
        let mut pulled = self.node.resolver.pulled.all();
        pulled.retain(|image| image.record.as_ref().is_some_and(|record| record.has(blob)));
        pulled.iter().flat_map(|image| &image.names).filter_map(|name| name.parse().ok()).collect()
    }

    pub async fn metrics(&self) -> Result<String> {
        let usage = self.usage.clone();
        let metrics = &self.metrics;
        self.node.frontend.health().check()?;
        blocking(move || usage.measure()).await?;
        metrics.registry_requests.inner().fetch_max(self.client.requests(), Relaxed);
        metrics.retries.inner().fetch_max(self.client.retries(), Relaxed);
        metrics.lost_mounts.set(self.node.holds.layers.lost_count().try_into()?);
        Ok(metrics.encode())
    }
}
