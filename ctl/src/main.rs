//! `lazuli`: indexes images, and tells the daemon what to mount and fetch.

mod arguments;
mod context;
mod convert;
mod daemon;
mod doctor;
mod index;
mod indexer;
mod interrupt;
mod lease;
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
use clap::Parser;
use lazuli_registry::Client;
use lazulid::config::Config;

use self::arguments::{Arguments, Command, Setup};
use self::context::Context;
use self::daemon::Daemon;
use self::output::Output;

#[tokio::main(flavor = "multi_thread", worker_threads = 2)]
async fn main() -> ExitCode {
    let arguments = Arguments::parse();
    lazulid::show_warnings();
    let output = Output { json: arguments.json };
    match run(arguments, output).await {
        Ok(code) => code,
        Err(error) => {
            output.failure(&error);
            ExitCode::FAILURE
        }
    }
}

async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    // The system's file may be root's alone, and indexing needs no root.
    let is_hidden = std::fs::File::open(lazulid::config::DEFAULT_FILE).is_err() && arguments.config.is_none();
    let config = if is_hidden { Config::default() } else { Config::load(arguments.config.as_deref())? };
    let owned = Context {
        output,
        daemon: Daemon::new(arguments.socket.unwrap_or_else(|| config.socket.clone())),
        registries: Client::new(config.registry.settings()),
        config_file: arguments.config,
        config,
    };
    let context = &owned;
    match arguments.command {
        Command::Index(arguments) => index::run(context, arguments).await,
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
        Command::Manual { directory } => manual::write(&directory),
    }?;
    Ok(ExitCode::SUCCESS)
}
