//! What every command may need.

use std::path::PathBuf;

use lazuli_registry::Client;
use lazulid::config::Config;

use crate::daemon::Daemon;
use crate::indexer::Indexer;
use crate::output::Output;

pub struct Context {
    pub output: Output,
    pub config: Config,
    /// The key of that name.
    pub unpack_layers: bool,
    /// The file that `--config` names.
    pub config_file: Option<PathBuf>,
    pub registries: Client,
    pub daemon: Daemon,
}

impl Context {
    /// An indexer whose progress shows as a bar with this `action`, until the indexer is dropped.
    pub fn indexer(&self, action: &'static str) -> Indexer {
        Indexer {
            registries: self.registries.clone(),
            index_repositories: self.config.index_repositories.clone(),
            on_event: self.output.show_events(action),
        }
    }
}
