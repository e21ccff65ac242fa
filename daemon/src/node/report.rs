//! `lazuli status`, `lazuli ls` and the metrics.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use lazuli_registry::Client;

use super::{Node, Usage, listing};
use crate::api::{FullStatus, ImageReport, Status};
use crate::config::Kind;
use crate::metrics::Metrics;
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
