//! `lazulid`: serves OCI images to the kernel on demand.

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};
use lazulid::{Arguments, Failure, KernelTooOld};

/// The commit is looked up here, since a new commit then rebuilds only this file. A build without `.git` can name it.
const COMMIT: &str = match option_env!("LAZULI_COMMIT") {
    Some(commit) if !commit.is_empty() => commit,
    _ => git_version::git_version!(args = ["--always", "--abbrev=7", "--exclude=*"], fallback = "unknown commit"),
};

fn main() -> ExitCode {
    match lazulid::run_as_child().unwrap_or_else(|| lazulid::run(arguments())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<KernelTooOld>() => {
            eprintln!("{}", Failure::of(&error.context(format!("hint: {}", KernelTooOld::REMEDY))));
            KernelTooOld::EXIT_CODE.into()
        }
        Err(error) => {
            eprintln!("{}", Failure::of(&error));
            ExitCode::FAILURE
        }
    }
}

fn arguments() -> Arguments {
    let version: &str = format!("{} ({COMMIT})", env!("CARGO_PKG_VERSION")).leak();
    Arguments::from_arg_matches(&Arguments::command().version(version).get_matches())
        .unwrap_or_else(|error| error.exit())
}
