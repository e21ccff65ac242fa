//! The Lazuli daemon. The library is what the `lazuli` command shares with it: configuration, the control API's
//! messages, a client of containerd, and a few small helpers.
//!
//! To follow one miss, read `frontend/fscache/mod.rs`, `fill/blob/mod.rs`, `fill/plan/miss.rs`, `fill/fetch/mod.rs` and
//! `fill/cached.rs`, in this order.

mod answer;
pub mod api;
mod arguments;
mod budget;
mod catalog;
pub mod config;
pub mod containerd;
mod control;
mod daemon;
mod failure;
mod file_tree;
mod fill;
pub mod frontend;
mod keeper;
mod kernel;
mod logging;
mod logins;
mod metrics;
mod mount;
mod node;
mod notices;
mod retention;
mod root;
mod secrets;
mod short_path;
mod snapshotter;
mod space;
mod sys;
mod systemd;
mod task;
mod timers;
mod unique;
mod unpacker;

pub use arguments::Arguments;
pub use daemon::run;
#[doc(hidden)]
pub use failure::Failure;
#[doc(hidden)]
pub use file_tree::remove_tree;
pub use kernel::KernelTooOld;
#[doc(hidden)]
pub use logging::show_events;
pub use logging::show_warnings;
#[doc(hidden)]
pub use notices::NoticeKind;
pub use short_path::ShortPath;

/// If this process was started as one of the daemon's helpers, does that job and returns how it went.
pub fn run_as_child() -> Option<anyhow::Result<()>> {
    let main = match std::env::args_os().nth(1)?.to_str()? {
        keeper::process::ARGUMENT => keeper::process::main,
        mount::helper::ARGUMENT => mount::helper::main,
        mount::idmap::ARGUMENT => mount::idmap::main,
        mount::preload::ARGUMENT => mount::preload::main,
        mount::resident::ARGUMENT => mount::resident::main,
        mount::unmount::ARGUMENT => mount::unmount::main,
        unpacker::child::ARGUMENT => unpacker::child::main,
        frontend::probe::ARGUMENT => frontend::probe::main,
        _ => return None,
    };
    sys::close_inherited();
    Some(main())
}
