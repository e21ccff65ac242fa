//! `lazuli`. The library beside this file has all of it.

/// The commit is looked up here, since a new commit then rebuilds only this file.
const COMMIT: &str =
    git_version::git_version!(args = ["--always", "--abbrev=7", "--exclude=*"], fallback = "unknown commit");

fn main() -> std::process::ExitCode {
    lazuli_cli::execute(format!("{} ({COMMIT})", env!("CARGO_PKG_VERSION")).leak())
}
