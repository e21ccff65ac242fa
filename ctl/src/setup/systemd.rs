//! Talking to systemd.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use lazuli_registry::text;

pub const UNITS: &str = "/etc/systemd/system";

pub fn is_running() -> bool {
    Path::new("/run/systemd/system").exists()
}

pub fn systemctl(arguments: &[&str]) -> Result<String> {
    let output = Command::new("systemctl")
        .args(arguments)
        .output()
        .context("cannot run systemctl; hint: the node needs systemd")?;
    let complaint = text::escape(String::from_utf8_lossy(&output.stderr).trim());
    ensure!(output.status.success(), "`systemctl {}` failed: {complaint}", arguments.join(" "));
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}

/// Lazuli's drop-in for another unit.
pub fn drop_in(unit: &str) -> PathBuf {
    Path::new(UNITS).join(format!("{unit}.d/lazuli.conf"))
}
