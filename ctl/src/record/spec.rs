//! The runtime's configuration for a recording. It follows `docker run`, so that what starts there starts here.

use std::fs::File;
use std::path::Path;

use anyhow::{Result, ensure};
use lazuli_registry::manifest::Config;
use serde_json::{Value, json};

use super::mounts;
use super::user::User;
use crate::arguments::{Network, Record};
use crate::indexer::predict::DEFAULT_PATH;

const CAPABILITIES: &str = "CHOWN DAC_OVERRIDE FSETID FOWNER MKNOD NET_RAW SETGID SETUID SETFCAP SETPCAP NET_BIND_SERVICE SYS_CHROOT KILL AUDIT_WRITE";
const MASKED_PATHS: &str = "/proc/acpi /proc/asound /proc/interrupts /proc/kcore /proc/keys /proc/latency_stats /proc/sched_debug /proc/scsi /proc/timer_list /proc/timer_stats /sys/devices/virtual/powercap /sys/firmware";

/// The image must be mounted at `rootfs` in `bundle`.
pub fn prepare(bundle: &Path, config: &Config, arguments: &Record) -> Result<Value> {
    let (process, root) = (config.process.clone(), File::open(bundle.join("rootfs"))?);
    let own = [process.entrypoint, process.cmd].into_iter().flatten().flatten();
    let command: Vec<_> = if arguments.command.is_empty() { own.collect() } else { arguments.command.clone() };
    ensure!(!command.is_empty(), "the image has no entry point; hint: give a command after --");
    let user = User::resolve(&root, process.user.as_deref().unwrap_or_default())?;
    let capabilities: Vec<_> = CAPABILITIES.split(' ').map(|name| format!("CAP_{name}")).collect();

    let (mut namespaces, mut sysctls) = (vec!["pid", "ipc", "uts", "mount"], json!({}));
    if Path::new("/sys/fs/cgroup/cgroup.controllers").exists() {
        namespaces.push("cgroup");
    }
    let hostname = match arguments.network {
        Network::Host => rustix::system::uname().nodename().to_string_lossy().into(),
        Network::None => {
            namespaces.push("network");
            sysctls =
                json!({ "net.ipv4.ip_unprivileged_port_start": "0", "net.ipv4.ping_group_range": "0 2147483647" });
            format!("{:012x}", fastrand::u64(..1 << 48))
        }
    };
    let defaults = [format!("PATH={DEFAULT_PATH}"), format!("HOSTNAME={hostname}"), format!("HOME={}", user.home)];
    let settings =
        defaults.into_iter().chain(process.env.into_iter().flatten()).chain(arguments.env.iter().map(pass_on));
    Ok(json!({
        "ociVersion": "1.0.2",
        "hostname": hostname,
        "root": { "path": "rootfs" },
        "mounts": mounts::prepare(bundle, &root, config.volumes(), &hostname, arguments)?,
        "process": {
            "args": command,
            "env": environment(settings),
            "cwd": Path::new("/").join(process.working_dir.unwrap_or_default()),
            "user": { "uid": user.uid, "gid": user.gid, "additionalGids": user.groups },
            "capabilities": { "bounding": capabilities, "permitted": capabilities, "effective": capabilities },
        },
        "linux": {
            "namespaces": Vec::from_iter(namespaces.into_iter().map(|kind| json!({ "type": kind }))),
            "sysctl": sysctls,
            // runc then allows null, zero, full, random, urandom and the terminals.
            "resources": { "devices": [{ "allow": false, "access": "rwm" }] },
            "maskedPaths": Vec::from_iter(MASKED_PATHS.split(' ')),
            "readonlyPaths": ["/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"],
        },
    }))
}

/// A name alone takes the caller's value, which keeps a secret out of the command line.
fn pass_on(setting: &String) -> String {
    let inherited = (!setting.contains('=')).then(|| std::env::var(setting).ok()).flatten();
    inherited.map_or_else(|| setting.clone(), |value| format!("{setting}={value}"))
}

/// A later setting replaces an earlier one, and a name alone removes it.
fn environment(settings: impl Iterator<Item = String>) -> Vec<String> {
    let mut environment = Vec::<String>::new();
    for setting in settings {
        environment.retain(|earlier| earlier.split('=').next() != setting.split('=').next());
        environment.extend(setting.contains('=').then_some(setting));
    }
    environment
}
