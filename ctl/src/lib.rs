//! The `lazuli` command. This library is only its body, and no other program may rely on it.
//!
//! `arguments` defines the commands, and `run` hands each to its module with a `Context`.
//!
//! | Modules | Commands |
//! |---|---|
//! | `index`, `verify`, `convert`, `watch`, `record` | those that work on a registry, all through `indexer` |
//! | `node` | those that the daemon carries out, through `daemon`, its client |
//! | `pull`, `setup`, `doctor` | those that talk to containerd, or examine the machine through `host` |
//! | `cluster` | those that run for good in a cluster, through `kubernetes`, its client |
#![doc(hidden)]

mod arguments;
mod cluster;
mod context;
mod convert;
mod daemon;
mod doctor;
mod downloaded;
mod help;
mod host;
mod index;
mod indexer;
mod interrupt;
mod kubernetes;
mod lease;
mod lines;
mod manual;
mod node;
mod output;
mod pull;
mod record;
mod setup;
mod temporary;
mod verify;
mod watch;
mod watched;

use std::process::ExitCode;

use anyhow::Result;
use clap::FromArgMatches;
use lazuli_registry::Client;
use lazulid::config::ConfigFile;

use self::arguments::{Arguments, Command, Setup};
use self::context::Context;
use self::daemon::Daemon;
use self::output::Output;

/// Carries out the command line. `version` is what `--version` prints.
#[tokio::main(flavor = "multi_thread", worker_threads = 2)]
pub async fn execute(version: &'static str) -> ExitCode {
    let arguments = Arguments::from_arg_matches(&help::command().version(version).get_matches())
        .unwrap_or_else(|error| error.exit());
    lazulid::show_events(arguments.verbose);
    let output = Output { json: arguments.json };
    match run(arguments, output).await {
        Ok(code) => code,
        Err(error) => {
            output.failure(&suggest_root(error));
            ExitCode::FAILURE
        }
    }
}

/// A user who is not root has most likely forgotten sudo.
fn suggest_root(error: anyhow::Error) -> anyhow::Error {
    // Errors from reading a text file carry only their words.
    let is_denied = format!("{error:#}").to_lowercase().contains("permission denied");
    if is_denied && !rustix::process::geteuid().is_root() && lazulid::Failure::of(&error).hints().is_empty() {
        return error.context("hint: run this as root");
    }
    error
}

fn read_config(arguments: &Arguments) -> Result<ConfigFile> {
    let file = arguments.config.as_deref();
    // The system's file may be root's alone, and indexing needs no root.
    if file.is_none() && std::fs::File::open(lazulid::config::DEFAULT_FILE).is_err() {
        return Ok(ConfigFile::default());
    }
    let used: &[&str] = match &arguments.command {
        Command::Index(index) if !index.from_node.is_empty() => &["registry", "index_repositories", "socket"],
        Command::Index(_) | Command::Watch(_) | Command::Verify(_) | Command::Convert(_) => {
            &["registry", "index_repositories"]
        }
        Command::Record(record) if record.from_node => &["registry", "index_repositories", "socket"],
        Command::Pull(_) => &["registry", "snapshotter", "socket"],
        // The agent must be able to tell the cluster that the daemon's file has a mistake.
        Command::Cluster(_) => return Ok(ConfigFile::load_for(file, &[]).unwrap_or_default()),
        // These start a daemon, or prepare the machine for one.
        Command::Record(_) | Command::Doctor { .. } | Command::Setup(_) => return ConfigFile::load(file),
        _ => &["socket"],
    };
    ConfigFile::load_for(file, used)
}

async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let ConfigFile { config, unpack_layers, warnings, .. } = read_config(&arguments)?;
    warnings.iter().for_each(|warning| output.warn(Some(warning)));
    let owned = Context {
        output,
        daemon: Daemon::new(arguments.socket.unwrap_or_else(|| config.socket.clone())),
        registries: Client::new(config.registry.settings()),
        config_file: arguments.config,
        config,
        unpack_layers,
    };
    let context = &owned;
    match arguments.command {
        Command::Index(arguments) => return index::run(context, arguments).await,
        Command::Watch(arguments) => {
            // Its workers may be in the middle of an image, and must not see the runtime go.
            let outcome = watch::run(owned, arguments).await.inspect_err(|error| output.failure_in_one_line(error));
            std::process::exit(outcome.is_err().into())
        }
        Command::Verify(arguments) => verify::run(context, arguments).await,
        Command::Convert(arguments) => convert::run(context, arguments).await,
        Command::Record(arguments) => return record::run(context, arguments).await,
        Command::Mount { reference, directory, no_background } => {
            node::mount(context, reference, &directory, no_background).await
        }
        Command::Umount { directory } => node::unmount(context, &directory).await,
        Command::Pull(arguments) => pull::run(context, arguments).await,
        Command::Complete(arguments) => return node::complete(context, arguments).await,
        Command::Prefetch { reference, pin, paths } => node::prefetch(context, reference, pin, paths).await,
        Command::Pin { reference } => node::prefetch(context, reference, true, Vec::new()).await,
        Command::Unpin { reference } => node::unpin(context, reference).await,
        Command::Ls => node::list(context).await,
        Command::Status => node::status(context).await,
        Command::Gc { all } => node::collect(context, all).await,
        Command::Doctor { root } => return doctor::run(context, root).await,
        Command::Setup(Setup::Containerd(arguments)) => setup::containerd(context, arguments).await,
        Command::Setup(Setup::Docker(arguments)) => setup::docker(context, arguments).await,
        Command::Setup(Setup::Node(arguments)) => setup::node::run(context, arguments).await,
        Command::Cluster(command) => cluster::run(owned, command).await,
        Command::Manual { directory } => manual::write(&directory),
    }?;
    Ok(ExitCode::SUCCESS)
}
