//! The command line.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum};
use lazuli_registry::manifest::Platform;
use lazuli_registry::{Reference, Repository};

use crate::watched::Watched;

const GLOBAL: &str = "Global options";

/// Starts containers before their images are downloaded.
#[derive(Parser)]
#[command(name = "lazuli", version, max_term_width = 100)]
#[command(after_help = "Example:\n  lazuli index registry.example/app:1\n  lazuli mount registry.example/app:1 /mnt")]
pub struct Arguments {
    /// The daemon's control socket [default: /run/lazuli/lazuli.sock]
    #[arg(long, global = true, value_name = "PATH", env = "LAZULI_SOCKET", help_heading = GLOBAL)]
    pub socket: Option<PathBuf>,
    /// The configuration file [default: /etc/lazuli/config.toml, if it exists]
    #[arg(long, global = true, value_name = "FILE", env = "LAZULI_CONFIG", help_heading = GLOBAL)]
    pub config: Option<PathBuf>,
    /// Print JSON, for scripts
    #[arg(long, global = true, help_heading = GLOBAL)]
    pub json: bool,
    /// Show each request that this command sends to a registry
    #[arg(long, short, global = true, help_heading = GLOBAL)]
    pub verbose: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Publish an image's index, which makes it lazy (no daemon or root needed)
    #[command(after_help = "Examples:\n  lazuli index debian:12 --to registry.example/indexes\n  \
        lazuli index --from-node 'docker.io/library/*' --to registry.example/indexes")]
    Index(Index),
    /// Index images as they are pushed (no daemon or root needed)
    #[command(after_help = "Example:\n  lazuli watch 'registry.example/team/*' --listen 0.0.0.0:9747")]
    Watch(Watch),
    /// Check an image's index against its layers (no daemon or root needed)
    #[command(after_help = "Example:\n  lazuli verify registry.example/app:1")]
    Verify(Verify),
    /// Copy an image with seekable zstd layers and a bound index (no daemon or root needed)
    #[command(after_help = "Example:\n  lazuli convert registry.example/app:1 registry.example/app:1-zstd")]
    Convert(Convert),
    /// Run an image once, and publish the pages that it touched as its pack
    #[command(
        after_help = "Examples:\n  lazuli record registry.example/web:1 --port 8080\n  lazuli record registry.example/web:1 --from-node"
    )]
    Record(Record),
    /// Mount an image's root, read-only
    #[command(after_help = "Example:\n  lazuli mount registry.example/app:1 /mnt")]
    Mount {
        /// The image
        #[arg(value_name = "REF")]
        reference: Reference,
        /// An existing directory
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// Fetch only what is read, instead of the rest of the image once the start has gone quiet
        #[arg(long)]
        no_background: bool,
    },
    /// Unmount an image
    #[command(after_help = "Example:\n  lazuli umount /mnt")]
    Umount {
        /// Where it is mounted
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// Pull an image into containerd, lazily if it can be
    #[command(
        after_help = "Example:\n  lazuli pull registry.example/app:1\n  ctr run --snapshotter lazuli --rm registry.example/app:1 app"
    )]
    Pull(Pull),
    /// Give lazy images their real layers, so that they can be saved and pushed
    #[command(after_help = "Example:\n  lazuli complete registry.example/app:1 --namespace moby")]
    Complete(Complete),
    /// Fill the cache with an image, some of its paths, or one layer
    #[command(after_help = "Example:\n  lazuli prefetch registry.example/app:1 --path /usr/bin --path /etc")]
    Prefetch {
        /// The image, or one layer as REPOSITORY@DIGEST
        #[arg(value_name = "REF")]
        reference: Reference,
        /// Keep the whole image until `lazuli unpin`, so that it runs with no registry
        #[arg(long, conflicts_with = "paths")]
        pin: bool,
        /// Only this file or directory; may be repeated
        #[arg(long = "path", value_name = "P")]
        paths: Vec<String>,
    },
    /// Download all of an image and keep it, so that it runs with no registry
    #[command(after_help = "Example:\n  lazuli pin registry.example/app:1")]
    Pin {
        /// The image
        #[arg(value_name = "REF")]
        reference: Reference,
    },
    /// Let a pinned image be culled again
    #[command(after_help = "Example:\n  lazuli unpin registry.example/app:1")]
    Unpin {
        /// The image
        #[arg(value_name = "REF")]
        reference: Reference,
    },
    /// List the node's images: whether each is lazy, what is cached, and what keeps it
    #[command(after_help = "Example:\n  lazuli --json ls")]
    Ls,
    /// Show the daemon's frontend, counters and mounts
    #[command(after_help = "Example:\n  lazuli --json status")]
    Status,
    /// Empty the cache of images that are not mounted, pinned or in containerd
    #[command(after_help = "Example:\n  lazuli gc --all")]
    Gc {
        /// Also of pulled images that have no container and are not complete; they stay usable
        #[arg(long)]
        all: bool,
    },
    /// Check what this machine can do, and say how to mend what it cannot
    #[command(after_help = "Example:\n  lazuli doctor --root /srv/lazuli")]
    Doctor {
        /// The state directory to check [default: the daemon's]
        #[arg(long, value_name = "DIR")]
        root: Option<PathBuf>,
    },
    /// Configure another program to use Lazuli
    #[command(subcommand, after_help = "Example:\n  lazuli setup containerd --dry-run")]
    Setup(Setup),
    /// The programs that the Helm chart and the node installer run
    #[command(subcommand, hide = true, after_help = "Example:\n  lazuli cluster controller")]
    Cluster(Cluster),
    /// Write the man pages and shell completions, for packagers
    #[command(hide = true, after_help = "Example:\n  lazuli manual /usr/local/share")]
    Manual {
        /// The `share` directory to write into
        directory: PathBuf,
    },
}

#[derive(Subcommand)]
pub enum Setup {
    /// Add the snapshotter to containerd's configuration
    #[command(after_help = "Example:\n  lazuli setup containerd --trust 'registry.example/team/*'")]
    Containerd(SetupContainerd),
    /// Make Lazuli Docker's storage driver, and add it to containerd
    #[command(after_help = "Example:\n  lazuli setup docker --trust 'registry.example/team/*'")]
    Docker(SetupDocker),
    /// Install Lazuli on a Kubernetes node and restart its containerd, as the DaemonSet does
    #[command(after_help = "Example:\n  lazuli setup node --undo")]
    Node(SetupNode),
}

#[derive(Subcommand)]
pub enum Cluster {
    /// On a node: find pods' pull secrets, raise events, and report the daemon's health
    #[command(after_help = "Example:\n  lazuli cluster agent")]
    Agent,
    /// In a node's pod: print the daemon's log, and offer its traces to the watcher
    #[command(after_help = "Example:\n  lazuli cluster pod --watcher http://lazuli-watch:9747 --secret-file /secret")]
    Pod(ClusterPod),
    /// Taint the nodes whose Lazuli cannot serve, and lift that taint from the others
    #[command(after_help = "Example:\n  lazuli cluster controller")]
    Controller,
    /// Have every node uninstall Lazuli, and wait until its new pods do without
    #[command(after_help = "Example:\n  lazuli cluster uninstall")]
    Uninstall,
}

#[derive(Args)]
pub struct ClusterPod {
    /// The address of a watcher that learns starts
    #[arg(long, value_name = "URL", requires = "secret_file")]
    pub watcher: Option<reqwest::Url>,
    /// The file with that watcher's secret for traces; nothing is offered while it is missing
    #[arg(long, value_name = "FILE", requires = "watcher")]
    pub secret_file: Option<PathBuf>,
    /// Also tell that watcher of the images that the node had to download
    #[arg(long, requires = "watcher")]
    pub offer_downloads: bool,
}

#[derive(Args)]
pub struct Platforms {
    /// Only this platform, such as linux/arm64; may be repeated [default: every Linux platform]
    #[arg(long = "platform", value_name = "PLATFORM", value_delimiter = ',')]
    pub only: Vec<Platform>,
}

#[derive(Args)]
pub struct Index {
    /// The image
    #[arg(value_name = "REF", required_unless_present = "from_node")]
    pub reference: Option<Reference>,
    /// Instead of one image, those that this node had to download from these repositories, such as docker.io/library/*; not with --platform, --force or --inherit
    #[arg(long, value_name = "PATTERN", num_args = 1.., requires = "to", conflicts_with_all = ["reference", "only", "inherit", "force"])]
    pub from_node: Vec<Watched>,
    /// Publish to this index repository, instead of beside the image
    #[arg(long, value_name = "REPOSITORY")]
    pub to: Option<Repository>,
    #[command(flatten)]
    pub platforms: Platforms,
    /// Read every layer, even one that is indexed already
    #[arg(long)]
    pub force: bool,
    /// Take over the recording of this image [default: that of the repository's closest recorded image]
    #[arg(long, value_name = "REF")]
    pub inherit: Option<Reference>,
    /// Take over no recording
    #[arg(long, conflicts_with = "inherit")]
    pub no_inherit: bool,
}

#[derive(Args)]
pub struct Watch {
    /// A repository, or a pattern such as HOST/team/* where the registry has a catalogue
    #[arg(value_name = "REPOSITORY", required = true)]
    pub repositories: Vec<Watched>,
    /// The time between two polls
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    pub interval: Duration,
    /// Serve push notifications, /healthz and /metrics on this address
    #[arg(long, value_name = "ADDRESS")]
    pub listen: Option<std::net::SocketAddr>,
    /// The file with the secret that notifications must carry [default: the variable LAZULI_WATCH_SECRET]
    #[arg(long, value_name = "FILE", requires = "listen")]
    pub secret_file: Option<PathBuf>,
    /// Record the starts that nodes offer with the secret in this file
    #[arg(long, value_name = "FILE", requires = "listen")]
    pub learn_secret_file: Option<PathBuf>,
    /// Also index the images that nodes had to download from these repositories; may be repeated
    #[arg(long, value_name = "PATTERN", requires_all = ["learn_secret_file", "to"])]
    pub from_nodes: Vec<Watched>,
    /// Publish to this index repository, instead of beside the images
    #[arg(long, value_name = "REPOSITORY")]
    pub to: Option<Repository>,
    /// Index what is there now, and exit
    #[arg(long, conflicts_with = "listen")]
    pub once: bool,
    /// Only tags that match this pattern, such as v*; may be repeated
    #[arg(long = "tag", value_name = "PATTERN")]
    pub tags: Vec<String>,
    /// Only images whose layers have at least this size, such as 20MB
    #[arg(long, value_name = "SIZE", default_value = "0")]
    pub min_size: bytesize::ByteSize,
    #[command(flatten)]
    pub platforms: Platforms,
    /// Give new builds no recording of an earlier one
    #[arg(long)]
    pub no_inherit: bool,
    /// How many images to index at a time
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=32))]
    pub jobs: u8,
}

#[derive(Args)]
pub struct Verify {
    /// The image
    #[arg(value_name = "REF")]
    pub reference: Reference,
    /// The index repository that holds its index
    #[arg(long, value_name = "REPOSITORY", alias = "to")]
    pub from: Option<Repository>,
    #[command(flatten)]
    pub platforms: Platforms,
}

#[derive(Args)]
pub struct Convert {
    /// The image
    #[arg(value_name = "SRC")]
    pub source: Reference,
    /// The name of the copy
    #[arg(value_name = "DST")]
    pub destination: Reference,
    #[command(flatten)]
    pub platforms: Platforms,
    /// zstd's compression level
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(i32).range(1..=19))]
    pub level: i32,
}

#[derive(Args)]
pub struct Record {
    /// The image, which must have an index
    #[arg(value_name = "REF", required_unless_present = "all")]
    pub reference: Option<Reference>,
    /// The index repository that holds its index
    #[arg(long, value_name = "REPOSITORY")]
    pub to: Option<Repository>,
    /// Run nothing, and publish what the image's first start on this node has read
    #[arg(long, conflicts_with_all = ["port", "timeout", "env", "volumes", "network", "replace", "command"])]
    pub from_node: bool,
    /// With --from-node: every container's start here that would make its image faster
    #[arg(long, requires = "from_node", conflicts_with = "reference")]
    pub all: bool,
    /// Stop once this TCP port answers
    #[arg(long)]
    pub port: Option<u16>,
    /// Stop after this long, such as 30s
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = duration)]
    pub timeout: Duration,
    /// Set an environment variable, or with only its name pass on yours; may be repeated
    #[arg(long, short, value_name = "NAME[=VALUE]")]
    pub env: Vec<String>,
    /// Mount a file or directory of this machine, or with only TARGET a volume that is discarded; a missing SOURCE is created; may be repeated
    #[arg(long = "volume", short = 'v', value_name = "[SOURCE:]TARGET[:ro]")]
    pub volumes: Vec<Volume>,
    /// The container's network
    #[arg(long, value_enum, default_value = "none")]
    pub network: Network,
    /// Discard earlier recordings, instead of merging with them
    #[arg(long)]
    pub replace: bool,
    /// What to run [default: the image's entry point]
    #[arg(last = true)]
    pub command: Vec<String>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Network {
    /// Only a loopback of its own
    None,
    /// This machine's
    Host,
}

#[derive(Clone)]
pub struct Volume {
    pub source: Option<PathBuf>,
    pub target: PathBuf,
    pub read_only: bool,
}

impl std::str::FromStr for Volume {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (source, target, options) = match text.split(':').collect::<Vec<_>>()[..] {
            [target] => (None, target, "rw"),
            [source, target] => (Some(source), target, "rw"),
            [source, target, options] => (Some(source), target, options),
            _ => return Err("it has too many colons".into()),
        };
        if !target.starts_with('/') || Path::new(target).parent().is_none() {
            return Err("TARGET must be an absolute path below /".into());
        }
        if source.is_some_and(|source| !source.starts_with(['/', '.'])) {
            return Err("SOURCE must begin with / or ./, since there are no named volumes".into());
        }
        // The labels of SELinux need no change, since the container has none.
        if let Some(other) = options.split(',').find(|option| !["ro", "rw", "z", "Z"].contains(option)) {
            return Err(format!("the option \"{other}\" is not known; use ro or rw"));
        }
        let source = source.map(std::path::absolute).transpose().map_err(|error| error.to_string())?;
        Ok(Self { source, target: target.into(), read_only: options.split(',').any(|option| option == "ro") })
    }
}

#[derive(Args)]
pub struct Containerd {
    /// containerd's socket [default: /run/containerd/containerd.sock]
    #[arg(long, short, value_name = "PATH", env = "CONTAINERD_ADDRESS")]
    pub address: Option<PathBuf>,
    /// containerd's namespace; Kubernetes uses k8s.io, and Docker moby [default: default; for `complete`, the only one with
    /// images in Lazuli]
    #[arg(long, short, env = "CONTAINERD_NAMESPACE")]
    pub namespace: Option<String>,
}

#[derive(Args)]
pub struct Complete {
    /// The images, which containerd must have
    #[arg(value_name = "REF", required_unless_present = "all", conflicts_with = "all")]
    pub references: Vec<Reference>,
    /// Every image of the namespace that runs on Lazuli
    #[arg(long)]
    pub all: bool,
    #[command(flatten)]
    pub containerd: Containerd,
}

#[derive(Args)]
pub struct Pull {
    /// The image
    #[arg(value_name = "REF")]
    pub reference: Reference,
    #[command(flatten)]
    pub containerd: Containerd,
    /// The name that containerd's configuration gives Lazuli
    #[arg(long, default_value = "lazuli", value_name = "NAME")]
    pub snapshotter: String,
}

#[derive(Args)]
pub struct SetupOptions {
    /// Trust indexes from these repositories, such as registry.example/team/*; may be repeated
    #[arg(long, value_name = "PATTERN")]
    pub trust: Vec<String>,
    /// Print the files as they would be, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Complete the images that need Lazuli, and take it out of the configuration again
    #[arg(long, conflicts_with = "trust")]
    pub undo: bool,
    /// With --undo: complete nothing, and go on although images or containers need Lazuli
    #[arg(long, requires = "undo")]
    pub force: bool,
    /// containerd's configuration
    #[arg(long, value_name = "FILE", default_value = "/etc/containerd/config.toml")]
    pub containerd_config: PathBuf,
    /// The containerd program, which decides what is written and checks it
    #[arg(long, value_name = "PATH", default_value = "containerd")]
    pub containerd: PathBuf,
}

#[derive(Args)]
pub struct SetupContainerd {
    #[command(flatten)]
    pub options: SetupOptions,
    /// Also for Kubernetes: make Lazuli the CRI's snapshotter, and add the runtime handler `lazuli`
    #[arg(long, conflicts_with = "undo")]
    pub cri: bool,
}

#[derive(Args)]
pub struct SetupDocker {
    #[command(flatten)]
    pub options: SetupOptions,
    /// Docker's configuration
    #[arg(long, value_name = "FILE", default_value = "/etc/docker/daemon.json")]
    pub docker_config: PathBuf,
    /// The dockerd program, which checks what is written
    #[arg(long, value_name = "PATH", default_value = "dockerd")]
    pub dockerd: PathBuf,
    /// Change nothing, and wait until the containerd at this socket can reach Lazuli, as Docker's unit does
    #[arg(long, value_name = "SOCKET", conflicts_with_all = ["undo", "dry_run", "trust"])]
    pub wait: Option<PathBuf>,
}

#[derive(Args)]
pub struct SetupNode {
    /// The directory that holds lazuli and lazulid [default: this program's]
    #[arg(long, value_name = "DIR", conflicts_with = "undo")]
    pub from: Option<PathBuf>,
    /// Give the daemon the mirrors and certificates in this directory, which is laid out as certs.d
    #[arg(long, value_name = "DIR", conflicts_with = "undo")]
    pub certs: Option<PathBuf>,
    /// Complete the images that need Lazuli, and remove it from the node
    #[arg(long)]
    pub undo: bool,
    /// With --undo: remove the pods' images that cannot be completed
    #[arg(long, requires = "undo")]
    pub force: bool,
}

/// Plain seconds, or a time with its unit.
fn duration(text: &str) -> Result<Duration, String> {
    text.parse()
        .map(Duration::from_secs)
        .or_else(|_| humantime_serde::re::humantime::parse_duration(text).map_err(|e| e.to_string()))
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_help_has_an_example_that_parses() {
        let mut pending = vec![Arguments::command()];
        while let Some(command) = pending.pop() {
            let help =
                command.get_after_help().unwrap_or_else(|| panic!("{} has no example", command.get_name())).to_string();
            let example = help.lines().nth(1).unwrap().replace('\'', "");
            assert!(crate::help::command().try_get_matches_from(example.split_whitespace()).is_ok(), "{example}");
            pending.extend(command.get_subcommands().cloned());
        }
    }
}
