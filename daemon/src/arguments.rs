//! The daemon's command line.

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use lazuli_registry::Repository;

use crate::config::{Choice, ConfigFile, Level};

/// Serves OCI images to the kernel on demand, for `lazuli mount` and as a containerd snapshotter.
#[derive(Parser)]
#[command(
    name = "lazulid",
    version,
    max_term_width = 100,
    after_help = "Example:\n  lazulid --frontend fanotify --root /srv/lazuli"
)]
pub struct Arguments {
    /// The configuration file [default: /etc/lazuli/config.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The directory for the cache and all state [default: /var/lib/lazuli]
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    /// The control socket [default: /run/lazuli/lazuli.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// How the kernel asks for data [default: auto]
    #[arg(long)]
    frontend: Option<Choice>,
    /// The socket that containerd connects to [default: /run/lazuli/snapshotter.sock]
    #[arg(long, value_name = "PATH")]
    snapshotter_socket: Option<PathBuf>,
    /// containerd's own socket [default: /run/containerd/containerd.sock]
    #[arg(long, value_name = "PATH")]
    containerd_address: Option<PathBuf>,
    /// How much to log [default: info]
    #[arg(long, value_name = "LEVEL", env = "LAZULI_LOG")]
    log_level: Option<Level>,
    /// Look for indexes in this repository first; may be repeated
    #[arg(long, value_name = "REPOSITORY")]
    index_repository: Vec<Repository>,
    /// Keep the order of the kernel's requests, for `lazuli record`
    #[arg(long, hide = true)]
    pub(crate) internal_record: bool,
}

impl Arguments {
    /// The configuration file, with the flags on top.
    pub(crate) fn config(self) -> Result<ConfigFile> {
        let file = ConfigFile::load(self.config.as_deref())?;
        let mut config = file.config;
        config.root = self.root.unwrap_or(config.root);
        config.socket = std::path::absolute(self.socket.unwrap_or(config.socket))?;
        config.frontend = self.frontend.unwrap_or(config.frontend);
        config.snapshotter.socket =
            self.snapshotter_socket.or(config.snapshotter.socket).map(std::path::absolute).transpose()?;
        config.snapshotter.containerd_address = self.containerd_address.or(config.snapshotter.containerd_address);
        config.index_repositories.splice(..0, self.index_repository);
        if self.internal_record {
            config.metrics_address = None;
        }
        config.log.level = self.log_level.unwrap_or(config.log.level);
        Ok(ConfigFile { config, ..file })
    }
}
