//! `lazuli`. The library beside this file has all of it.

/// The commit is looked up here, since a new commit then rebuilds only this file. A build without `.git` can name it.
const COMMIT: &str = match option_env!("LAZULI_COMMIT") {
    Some(commit) if !commit.is_empty() => commit,
    _ => git_version::git_version!(args = ["--always", "--abbrev=7", "--exclude=*"], fallback = "unknown commit"),
};

fn main() -> std::process::ExitCode {
    lazuli_cli::execute(format!("{} ({COMMIT})", env!("CARGO_PKG_VERSION")).leak())
}
