//! The watcher's Prometheus metrics.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

#[derive(Clone, Default)]
pub struct ByResult(Family<[(&'static str, &'static str); 1], Counter>);

impl ByResult {
    pub fn count(&self, result: &'static str) {
        self.0.get_or_create(&[("result", result)]).inc();
    }

    pub fn get(&self, result: &'static str) -> u64 {
        self.0.get_or_create(&[("result", result)]).get()
    }
}

pub struct Metrics {
    registry: Registry,
    pub images: ByResult,
    pub polls: ByResult,
    pub notifications: ByResult,
    pub traces: ByResult,
    pub downloads: ByResult,
    pub pending: Gauge,
    pub failing: Gauge,
    pub requests: Counter,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("lazuli_watch");
        let mut by_result = |name, help, results: &[&'static str]| {
            let counters = ByResult::default();
            results.iter().for_each(|&result| drop(counters.0.get_or_create(&[("result", result)])));
            registry.register(name, help, counters.0.clone());
            counters
        };
        let images = by_result("images", "Images that were dealt with", &["indexed", "skipped", "failed"]);
        let polls = by_result("polls", "Looks at a repository or a catalogue", &["ok", "failed"]);
        let notifications = by_result("notifications", "Push notifications", &["accepted", "ignored", "refused"]);
        let traces = by_result("traces", "Starts that nodes offered", &["recorded", "known", "refused", "failed"]);
        let downloads =
            by_result("downloads", "Downloads that nodes told of", &["indexed", "known", "refused", "failed"]);
        let ([pending, failing], requests) = (<[Gauge; 2]>::default(), Counter::default());
        registry.register("pending_images", "Images that wait for an index", pending.clone());
        registry.register("failing_images", "Those of them that have failed before", failing.clone());
        registry.register("registry_requests", "Requests to registries", requests.clone());
        Self { registry, images, polls, notifications, traces, downloads, pending, failing, requests }
    }
}

impl Metrics {
    /// The OpenMetrics text.
    pub fn encode(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).ok();
        text
    }
}
