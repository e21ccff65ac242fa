//! Prometheus metrics.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

/// Why bytes were fetched.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Index,
    Miss,
    Readahead,
    Pack,
    Prefetch,
    Background,
    Complete,
}

const CAUSES: [&str; 7] = ["index", "miss", "readahead", "pack", "prefetch", "background", "complete"];

pub struct Metrics {
    registry: Registry,
    fetched: [Counter; CAUSES.len()],
    pub kernel_requests: Counter,
    pub misses: Counter,
    pub miss_seconds: Histogram,
    pub failed_reads: Counter,
    pub spans: Counter,
    pub duplicate_spans: Counter,
    pub check_failures: Counter,
    pub reused_bytes: Counter,
    pub reuse_failures: Counter,
    pub registry_requests: Counter,
    pub retries: Counter,
    pub fallbacks: Counter,
    pub index_mismatches: Counter,
    pub culls: Counter,
    pub cache_bytes: Gauge,
    pub lost_mounts: Gauge,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("lazuli");
        let by_cause = Family::<[(&str, &str); 1], Counter>::default();
        registry.register("fetched_bytes", "Bytes fetched from registries, by cause", by_cause.clone());
        let miss_seconds = Histogram::new(exponential_buckets(0.001, 2.0, 17));
        registry.register("miss_seconds", "How long readers waited for missing pages", miss_seconds.clone());
        let [cache_bytes, lost_mounts] = <[Gauge; 2]>::default();
        registry.register("cache_bytes", "Disk space taken by cached blobs", cache_bytes.clone());
        registry.register(
            "lost_mounts",
            "Layers that were mounted when the kernel's descriptor was lost",
            lost_mounts.clone(),
        );
        let mut counter = |name, help| {
            let counter = Counter::default();
            registry.register(name, help, counter.clone());
            counter
        };
        Self {
            fetched: CAUSES.map(|cause| by_cause.get_or_create(&[("cause", cause)]).clone()),
            kernel_requests: counter("kernel_requests", "Messages read from the kernel"),
            misses: counter("misses", "Reads that had to wait for the network"),
            failed_reads: counter("failed_reads", "Reads that were answered with an error"),
            spans: counter("spans", "Spans fetched and checked"),
            duplicate_spans: counter("duplicate_spans", "Spans that were cached already when they arrived"),
            check_failures: counter("check_failures", "Fetches whose bytes did not decode or match their hash"),
            reused_bytes: counter("reused_bytes", "Bytes taken from other cached layers instead of being fetched"),
            reuse_failures: counter("reuse_failures", "Spans that other cached layers failed to supply after all"),
            registry_requests: counter("registry_requests", "Requests for manifests and blobs"),
            retries: counter("retries", "Registry requests that failed in a way that may pass"),
            fallbacks: counter("fallbacks", "Layers left to an ordinary pull"),
            index_mismatches: counter("index_mismatches", "Layers that were found not to match their indexes"),
            culls: counter("culls", "Blobs removed from the cache"),
            miss_seconds,
            cache_bytes,
            lost_mounts,
            registry,
        }
    }
}

impl Metrics {
    pub fn count_fetched(&self, cause: Cause, bytes: usize) {
        self.fetched[cause as usize].inc_by(bytes as u64);
    }

    /// The OpenMetrics text.
    pub fn encode(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).ok();
        text
    }
}
