//! The end-to-end tests. `tests/run` chooses the modules, the frontend and the kernel.
#![allow(clippy::unwrap_used, reason = "helpers of tests fail their tests")]

/// Declares tests that a plain `cargo test` must leave alone.
macro_rules! e2e {
    ($($(#[$attribute:meta])* fn $name:ident() $body:block)*) => {$(
        $(#[$attribute])*
        #[test]
        #[ignore = "needs root, docker-registry and containerd: run tests/run"]
        fn $name() $body
    )*};
}

mod certificates;
mod cluster;
mod completing;
mod conformance;
mod containment;
mod content_store;
mod credentials;
mod culling;
mod debian;
mod docker;
mod docker_restarts;
mod fixtures;
mod footprint;
mod fscache;
mod fuse;
mod guessing;
mod harness;
mod holes;
mod host;
mod images;
mod indexes;
mod interrupts;
mod isolation;
mod layers;
mod learning;
mod messages;
mod mirrors;
mod namespaces;
mod nodes;
mod power;
mod programs;
mod promotion;
mod publishing;
mod random;
mod recording;
mod referrers;
mod refusals;
mod registries;
mod released;
mod removal;
mod reuse;
mod setup;
mod shutdown;
mod snapshotter;
mod sockets;
mod sources;
mod streams;
mod survival;
mod takeover;
mod unindexed;
mod upgrades;
mod watching;

use lazuli_tests::layer::Files;
use lazuli_tests::proxy::Proxy;
use lazuli_tests::registry::Registry;

/// The default. Most tests turn readahead off, so that they know which files are cold.
const READAHEAD: &str = "max_readahead = '16MiB'";

/// An indexed image of checkable files, behind a proxy that does nothing yet.
struct Served {
    files: Files,
    reference: String,
    proxy: Proxy,
    registry: Registry,
}

impl Served {
    fn new(count: u64, size: usize) -> Self {
        let (registry, files) = (Registry::start(), Files::new(1, count, size));
        registry.publish("app", &[files.tar().gzip()]);
        let proxy = Proxy::to(&registry);
        Self { files, reference: proxy.name("app"), proxy, registry }
    }
}

impl Default for Served {
    /// A dozen segments.
    fn default() -> Self {
        Self::new(16, 400_001)
    }
}
