//! Prometheus metrics. Whoever counts a failure also tells of it, so the notices are kept with them.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::notices::Notices;

/// Why bytes were fetched.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Index,
    Miss,
    /// What follows the pages of a sequential reader.
    Readahead,
    /// The likely neighbours of a miss, and the C runtime.
    Guess,
    /// The files that the index lists for the entry point.
    StartFiles,
    Pack,
    Prefetch,
    Background,
    Complete,
}

/// The labels of `fetched_bytes`, in the order of [`Cause`]. It was released with one label for three causes.
const CAUSES: [&str; 9] =
    ["index", "miss", "readahead", "readahead", "readahead", "pack", "prefetch", "background", "complete"];
/// The labels of `readahead_bytes`, which tells those three apart.
const READAHEAD_KINDS: [(Cause, &str); 3] =
    [(Cause::Readahead, "sequential"), (Cause::Guess, "guess"), (Cause::StartFiles, "start_files")];

pub struct Metrics {
    registry: Registry,
    fetched: [Counter; CAUSES.len()],
    read_ahead: [(Cause, Counter); READAHEAD_KINDS.len()],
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
    pub unpacked_layers: Counter,
    pub refused_layers: Counter,
    pub index_mismatches: Counter,
    pub culls: Counter,
    pub cache_bytes: Gauge,
    pub lost_mounts: Gauge,
    pub background_no_room: Counter,
    pub notices: Notices,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("lazuli");
        let by_cause = Family::<[(&str, &str); 1], Counter>::default();
        registry.register("fetched_bytes", "Bytes fetched from registries, by cause", by_cause.clone());
        let by_kind = Family::<[(&str, &str); 1], Counter>::default();
        registry.register("readahead_bytes", "The fetched bytes of the cause readahead, by kind", by_kind.clone());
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
            read_ahead: READAHEAD_KINDS.map(|(cause, kind)| (cause, by_kind.get_or_create(&[("kind", kind)]).clone())),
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
            unpacked_layers: counter("unpacked_layers", "Downloaded layers that the daemon has unpacked itself"),
            refused_layers: counter(
                "refused_layers",
                "Downloaded layers that the daemon has left to containerd to unpack",
            ),
            index_mismatches: counter("index_mismatches", "Layers that were found not to match their indexes"),
            culls: counter("culls", "Blobs removed from the cache"),
            background_no_room: counter("background_no_room", "Times that background fetching found the cache full"),
            notices: Notices::default(),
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
        if let Some((_, counter)) = self.read_ahead.iter().find(|(own, _)| *own == cause) {
            counter.inc_by(bytes as u64);
        }
    }

    /// The OpenMetrics text.
    pub fn encode(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        prometheus_client::encoding::text::encode(&mut text, &self.registry).ok();
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_readahead_has_a_count_beside_the_released_sum() {
        let metrics = Metrics::default();
        for (cause, bytes) in [(Cause::Readahead, 1), (Cause::Guess, 20), (Cause::StartFiles, 300), (Cause::Pack, 4000)]
        {
            metrics.count_fetched(cause, bytes);
        }
        let text = metrics.encode();
        for line in [
            r#"lazuli_fetched_bytes_total{cause="readahead"} 321"#,
            r#"lazuli_fetched_bytes_total{cause="pack"} 4000"#,
            r#"lazuli_readahead_bytes_total{kind="sequential"} 1"#,
            r#"lazuli_readahead_bytes_total{kind="guess"} 20"#,
            r#"lazuli_readahead_bytes_total{kind="start_files"} 300"#,
        ] {
            assert!(text.lines().any(|own| own == line), "{line} is not in {text}");
        }
    }
}
