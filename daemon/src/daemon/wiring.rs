//! Building the daemon's parts, from the bottom up. Each is handed those that it needs.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::Result;
use lazuli_registry::Client;

use crate::api::LOGINS_SOCKET;
use crate::catalog::Catalog;
use crate::config::{Config, ConfigFile};
use crate::fill::{Blobs, Hints, LayerDownloads, Links, Reads, SourceFinder, Trace, Traces, Traffic};
use crate::frontend::{Inherited, Selected, Selector};
use crate::metrics::Metrics;
use crate::node::{Collector, Holds, Layers, Node, Reporter, Resolver, Starts, Usage};
use crate::root::Root;
use crate::secrets::Secrets;
use crate::snapshotter::{Filling, Snapshotter, Unpacking};
use crate::space::Space;

const MAX_RECORDED_RUNS: usize = 8 << 20;

/// What exists before a frontend is chosen. It is used up by the start, and no part sees it.
pub struct Wiring {
    pub root: Root,
    pub config: Arc<Config>,
    unpack_layers: bool,
    pub secrets: Arc<Secrets>,
    catalog: Arc<Catalog>,
    client: Client,
    links: Arc<Links>,
    metrics: Arc<Metrics>,
    space: Arc<Space>,
    pub traffic: Arc<Traffic>,
    traces: Arc<Traces>,
    starts: Arc<Starts>,
    /// In a daemon that records a start.
    trace: Option<Arc<Trace>>,
}

/// What the servers answer with.
pub struct Services {
    pub node: Arc<Node>,
    pub reporter: Arc<Reporter>,
    pub snapshotter: Arc<Snapshotter>,
}

impl Wiring {
    pub fn new(root: Root, settings: ConfigFile, is_recording: bool, secrets: Option<OwnedFd>) -> Result<Self> {
        let config = Arc::new(settings.config);
        let client = Client::new(config.registry.settings());
        let secrets = Arc::new(Secrets::open(secrets, client.clone())?);
        let agent = config.socket.with_file_name(LOGINS_SOCKET);
        client.find_logins_with(crate::logins::finder(agent, Arc::downgrade(&secrets)));
        let traces = Arc::<Traces>::default();
        Ok(Self {
            catalog: Catalog::load(root.clone())?.into(),
            secrets,
            client,
            links: Arc::default(),
            metrics: Arc::default(),
            space: Space::new(root.clone(), config.cache.clone()).into(),
            traffic: Traffic::new(config.background.clone()).into(),
            trace: is_recording.then(|| traces.open(None, MAX_RECORDED_RUNS)),
            starts: Starts::new(root.clone(), traces.clone(), config.trace_starts && !is_recording).into(),
            unpack_layers: settings.unpack_layers,
            traces,
            root,
            config,
        })
    }

    pub async fn start_frontend(&self, inherited: Option<Inherited>) -> Result<Selected> {
        self.starts.resume()?;
        let finder = Arc::new(SourceFinder::new(self.catalog.clone(), self.client.clone(), self.links.clone()));
        let reads = Reads {
            deadline: self.config.read_deadline,
            max_readahead: self.config.max_readahead.0,
            traffic: self.traffic.clone(),
            metrics: self.metrics.clone(),
            traces: self.traces.clone(),
        };
        let hints = Hints {
            is_enabled: self.config.cache.reuse,
            catalog: self.catalog.clone(),
            client: self.client.clone(),
            traffic: self.traffic.clone(),
            metrics: self.metrics.clone(),
        };
        let selector = Selector {
            root: &self.root,
            config: &self.config,
            space: &self.space,
            open_blobs: &|cache| Blobs::new(cache, self.space.clone(), finder.clone(), reads.clone(), hints.clone()),
            requests: self.metrics.kernel_requests.clone(),
        };
        selector.select(inherited).await
    }

    /// Takes over what an earlier process left mounted. It needs no network.
    pub async fn start_services(self, Selected { frontend, resumed, passed_over }: Selected) -> Result<Services> {
        let Self { root, config, secrets, catalog, client, links, metrics, space, traffic, starts, trace, .. } = self;
        let unpacking = Unpacking { is_enabled: self.unpack_layers, needs_loop_devices: frontend.needs_loop_devices() };
        let reuse = frontend.blobs().reuse.clone();
        let resolver = Arc::new(Resolver::new(
            config.clone(),
            catalog.clone(),
            client.clone(),
            links.clone(),
            metrics.clone(),
            reuse,
        ));
        let layers = Layers::adopt(root.clone(), catalog.clone(), frontend.clone(), resumed).await?;
        starts.set_hides_hits(layers.hides_hits());
        let holds =
            Arc::new(Holds::new(layers, starts, catalog.clone(), resolver.clone(), traffic.clone(), trace.is_some()));
        let blobs = frontend.blobs().clone();
        let usage = Arc::new(Usage {
            catalog: catalog.clone(),
            blobs: blobs.clone(),
            space: space.clone(),
            metrics: metrics.clone(),
        });
        let collector = Collector::new(usage.clone(), holds.clone(), resolver.pulled.clone());
        let node =
            Node::start(root.clone(), catalog.clone(), frontend, resolver.clone(), holds.clone(), collector, trace)
                .await?;

        let downloads = LayerDownloads { client: client.clone(), links, traffic, metrics: metrics.clone() };
        let snapshotter_socket = config.snapshotter_socket();
        let filling = Filling { blobs, space, downloads, unpacking };
        let snapshotter = Snapshotter::start(root, config, catalog, secrets, resolver, holds, filling).await?;
        let reporter =
            Arc::new(Reporter { node: node.clone(), usage, client, metrics, snapshotter_socket, passed_over });
        node.start_background_work().await;
        Ok(Services { node, reporter, snapshotter })
    }
}
