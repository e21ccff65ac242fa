//! How things are run on this machine: its `processes`, its services under `systemd`, and containerd's `proxy`.

pub mod containerd_version;
pub mod processes;
pub mod proxy;
pub mod systemd;
