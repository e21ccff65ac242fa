//! Talking to systemd.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use lazuli_registry::text;

use super::processes::{self, Process};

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

/// `None` if the service is not running.
pub fn main_pid(unit: &str) -> Result<Option<u32>> {
    Ok(systemctl(&["show", "--value", "--property=MainPID", unit])?.parse().ok().filter(|&pid| pid != 0))
}

/// The process of this name that is a service's main one, or a child of that. A name alone proves nothing, since any
/// container can choose its own.
pub fn process_of(unit: &str, name: &str) -> Result<Option<Process>> {
    let candidates = processes::named(name);
    if candidates.is_empty() {
        return Ok(None);
    }
    let Some(main) = main_pid(unit)? else { return Ok(None) };
    Ok(candidates.into_iter().find(|process| [process.pid, process.parent].contains(&main)))
}

/// The last error with which one of our services has ended after `time`, as one line.
pub fn last_error(unit: &str, time: SystemTime) -> Option<String> {
    let since = format!("--since=@{}", time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs());
    // Without this, the last lines may be missing.
    Command::new("journalctl").arg("--sync").output().ok();
    let output = Command::new("journalctl").args(["--output=cat", "--lines=200", &since, "--unit", unit]).output();
    last_error_in(&String::from_utf8_lossy(&output.ok()?.stdout))
}

/// A program that was killed has said nothing, and systemd's own line stands in for it.
fn last_error_in(log: &str) -> Option<String> {
    let lines = Vec::from_iter(log.lines());
    let Some(first) = lines.iter().rposition(|line| line.starts_with("error: ")) else {
        return lines.iter().rfind(|line| line.contains("Main process exited")).map(|line| text::escape(line));
    };
    let mut error = lines[first]["error: ".len()..].to_owned();
    for line in lines[first + 1..].iter().take_while(|line| line.starts_with(' ') || line.starts_with("hint: ")) {
        match line.trim().strip_prefix("Caused by: ") {
            Some(cause) => error += &format!(": {cause}"),
            None if line.starts_with(' ') => error += &format!(" {}", line.trim()),
            None => error += &format!("; {line}"),
        }
    }
    Some(text::escape(&error))
}

/// Lazuli's drop-in for another unit.
pub fn drop_in(unit: &str) -> PathBuf {
    Path::new(UNITS).join(format!("{unit}.d/lazuli.conf"))
}

#[cfg(test)]
mod tests {
    use super::last_error_in;

    #[test]
    fn the_last_error_is_found_with_its_causes_and_hints() {
        let exited = "lazuli.service: Main process exited, code=killed, status=9/KILL";
        let log = format!("error: old\nerror: cannot start\n  Caused by: no room\nhint: make some\n{exited}\n");
        assert_eq!(last_error_in(&log).unwrap(), "cannot start: no room; hint: make some");
        assert_eq!(last_error_in(&format!("{exited}\nStopped")).unwrap(), exited);
        assert_eq!(last_error_in("Started"), None);
    }
}
