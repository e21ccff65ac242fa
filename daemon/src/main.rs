//! `lazulid`: serves OCI images to the kernel on demand.

use std::process::ExitCode;

use clap::Parser;
use lazulid::{Failure, KernelTooOld};

fn main() -> ExitCode {
    match lazulid::run_as_child().unwrap_or_else(|| lazulid::run(lazulid::Arguments::parse())) {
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
