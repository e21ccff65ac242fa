//! How this node's kubelet is set up, by its running process.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use lazuli_registry::Providers;
use serde_json::Value;

use crate::host::processes::{self, Process};
use crate::host::systemd;

const UNITS: [&str; 3] = ["kubelet.service", "rke2-server.service", "rke2-agent.service"];
/// k3s has the kubelet in its own process.
const K3S_UNITS: [&str; 2] = ["k3s.service", "k3s-agent.service"];
const USUAL_FILES: [&str; 3] =
    ["/var/lib/kubelet/config.yaml", "/etc/rancher/k3s/config.yaml", "/etc/rancher/rke2/config.yaml"];
const K3S_PROVIDERS: &str = "/var/lib/rancher/credentialprovider";
const DEFAULT_THRESHOLDS: [(&str, &str); 4] = [
    ("imagefs.available", "15%"),
    ("nodefs.available", "10%"),
    ("imagefs.inodesFree", "5%"),
    ("nodefs.inodesFree", "5%"),
];

pub struct Kubelet {
    process: Process,
    /// Its configuration file, with the drop-ins on top.
    settings: Value,
    pub environment: Vec<(String, String)>,
}

/// What the kubelet evicts pods for lack of.
#[derive(Clone, Copy)]
pub enum Resource {
    Bytes,
    Inodes,
}

impl Kubelet {
    /// `None` if no kubelet runs under a service that is known.
    pub fn find() -> Option<Self> {
        let of_unit = |unit, name| systemd::process_of(unit, name).ok().flatten();
        let process = UNITS.into_iter().find_map(|unit| of_unit(unit, "kubelet"));
        let process =
            process.or_else(|| K3S_UNITS.into_iter().find_map(|unit| as_in_k3s(of_unit(unit, "containerd")?)))?;
        let environment = processes::environment(process.pid)?;
        // systemd's own variables are not for the plugins.
        let environment = environment.into_iter().filter(|(name, _)| name != "NOTIFY_SOCKET").collect();
        Some(Self { settings: read_settings(&process), process, environment })
    }

    /// The file that would give the next kubelet `socket` as its image service. The present one may be stopped, or be in k3s.
    pub fn file_that_names(socket: &Path) -> Option<PathBuf> {
        let mut files = Vec::from_iter(USUAL_FILES.map(PathBuf::from));
        for distribution in ["k3s", "rke2"] {
            let drop_ins = Path::new("/etc/rancher").join(distribution).join("config.yaml.d").read_dir();
            files.extend(drop_ins.into_iter().flatten().flatten().map(|entry| entry.path()));
        }
        for unit in UNITS.into_iter().chain(K3S_UNITS) {
            let properties = "--property=FragmentPath,DropInPaths,EnvironmentFiles";
            let paths = systemd::systemctl(&["show", "--value", properties, unit]).unwrap_or_default();
            files.extend(paths.split_whitespace().filter(|word| word.starts_with('/')).map(PathBuf::from));
        }
        let socket = socket.to_string_lossy();
        let names_it = |line: &str| {
            let line = line.split('#').next().unwrap_or_default();
            line.contains(&*socket)
                && (line.contains("image-service-endpoint") || line.contains("imageServiceEndpoint"))
        };
        files.into_iter().find(|file| std::fs::read_to_string(file).is_ok_and(|text| text.lines().any(names_it)))
    }

    /// Stands for a kubelet that does not run yet.
    pub fn with_defaults() -> Self {
        let process = Process { pid: 0, parent: 0, program: PathBuf::new(), arguments: Vec::new() };
        Self { process, settings: Value::Null, environment: Vec::new() }
    }

    pub fn is_running(&self) -> bool {
        Path::new(&format!("/proc/{}", self.process.pid)).exists()
    }

    pub fn kubeconfig(&self) -> Option<PathBuf> {
        self.process.flag(&["--kubeconfig"])
    }

    /// The name of its node, unless a cloud provider chooses that.
    pub fn hostname(&self) -> String {
        let own = rustix::system::uname().nodename().to_string_lossy().into_owned();
        self.process.value(&["--hostname-override"]).filter(|name| !name.is_empty()).unwrap_or(&own).to_lowercase()
    }

    pub fn providers(&self) -> Option<Providers> {
        let config = self.process.flag(&["--image-credential-provider-config"])?;
        Some(Providers { config, bin_dir: self.process.flag(&["--image-credential-provider-bin-dir"])? })
    }

    /// The file of logins that it uses for all pods.
    pub fn docker_config(&self) -> PathBuf {
        self.process.flag(&["--root-dir"]).unwrap_or("/var/lib/kubelet".into()).join("config.json")
    }

    /// The socket that it pulls through, if that is not the runtime's.
    pub fn image_service(&self) -> Option<PathBuf> {
        let endpoint =
            self.process.value(&["--image-service-endpoint"]).or(self.settings["imageServiceEndpoint"].as_str())?;
        Some(endpoint.trim_start_matches("unix://").into())
    }

    /// The percentage of a disk that must be free, or it evicts pods. The disk has `total` of the resource.
    pub fn eviction_line(&self, resource: Resource, total: u64) -> u64 {
        let mut hard = self.thresholds("--eviction-hard", "evictionHard");
        if hard.is_empty() || self.settings["mergeDefaultEvictionSettings"] == true {
            for (signal, limit) in DEFAULT_THRESHOLDS {
                hard.entry(signal).or_insert(limit);
            }
        }
        let signals = match resource {
            Resource::Bytes => ["imagefs.available", "nodefs.available"],
            Resource::Inodes => ["imagefs.inodesFree", "nodefs.inodesFree"],
        };
        let all = hard.into_iter().chain(self.thresholds("--eviction-soft", "evictionSoft"));
        let limits =
            all.filter(|(signal, _)| signals.contains(signal)).filter_map(|(_, limit)| percentage(limit, total));
        // 100% turns a threshold off.
        limits.filter(|&percent| percent < 100).max().unwrap_or(0)
    }

    fn thresholds(&self, flag: &str, key: &str) -> BTreeMap<&str, &str> {
        if let Some(list) = self.process.value(&[flag]) {
            return list.split(',').filter_map(|entry| entry.trim().split_once('<')).collect();
        }
        let table = self.settings[key].as_object().into_iter().flatten();
        table.filter_map(|(signal, limit)| Some((signal.as_str(), limit.as_str()?))).collect()
    }
}

/// Rounded up.
#[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "a cast of a float saturates")]
fn percentage(limit: &str, total: u64) -> Option<u64> {
    match limit.strip_suffix('%') {
        Some(percent) => Some(percent.parse::<f64>().ok()?.ceil() as u64),
        None => Some(limit.parse::<bytesize::ByteSize>().ok()?.0.saturating_mul(100).div_ceil(total.max(1))),
    }
}

fn read_settings(kubelet: &Process) -> Value {
    let listing = kubelet.flag(&["--config-dir"]).and_then(|directory| directory.read_dir().ok());
    let mut drop_ins = Vec::from_iter(listing.into_iter().flatten().flatten().map(|entry| entry.path()));
    drop_ins.retain(|file| file.extension().is_some_and(|end| end == "conf"));
    drop_ins.sort();
    let mut settings = Value::Null;
    for text in kubelet.flag(&["--config"]).into_iter().chain(drop_ins).filter_map(|file| std::fs::read(file).ok()) {
        merge(&mut settings, serde_norway::from_slice(&text).unwrap_or_default());
    }
    settings
}

fn merge(base: &mut Value, change: Value) {
    match (base, change) {
        (Value::Object(base), Value::Object(change)) => {
            change.into_iter().for_each(|(key, value)| merge(base.entry(key).or_insert(Value::Null), value));
        }
        (_, Value::Null) => {}
        (base, change) => *base = change,
    }
}

/// The flags that k3s gives its kubelet by default. Its `containerd` lies below its data directory.
fn as_in_k3s(containerd: Process) -> Option<Process> {
    let mut candidates = containerd.program.ancestors().map(|directory| directory.join("agent"));
    let agent = candidates.find(|agent| agent.join("kubelet.kubeconfig").exists())?.display().to_string();
    let mut arguments =
        vec![format!("--kubeconfig={agent}/kubelet.kubeconfig"), format!("--config-dir={agent}/etc/kubelet.conf.d")];
    if Path::new(K3S_PROVIDERS).join("config.yaml").exists() {
        arguments.push(format!("--image-credential-provider-config={K3S_PROVIDERS}/config.yaml"));
        arguments.push(format!("--image-credential-provider-bin-dir={K3S_PROVIDERS}/bin"));
    }
    Some(Process { pid: containerd.parent, arguments, ..containerd })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With a configuration file and one drop-in.
    fn kubelet(flags: &[&str], files: [&str; 2]) -> Kubelet {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().display();
        std::fs::write(format!("{path}/kubelet.yaml"), files[0]).unwrap();
        std::fs::write(format!("{path}/1.conf"), files[1]).unwrap();
        let mut this = Kubelet::with_defaults();
        this.process.arguments =
            vec!["--config".into(), format!("{path}/kubelet.yaml"), format!("--config-dir={path}")];
        this.process.arguments.extend(flags.iter().map(ToString::to_string));
        Kubelet { settings: read_settings(&this.process), ..this }
    }

    #[test]
    fn the_eviction_line_is_the_highest_threshold_in_force() {
        let nodefs = "evictionHard: {nodefs.available: '7.5%', nodefs.inodesFree: '100%'}";
        for (flags, files, expected) in [
            (&[][..], ["", ""], [15, 5]),
            (&[], [nodefs, ""], [8, 0]),
            (&[], [nodefs, "mergeDefaultEvictionSettings: true"], [15, 5]),
            (&[], [nodefs, "evictionHard: {imagefs.available: 3Gi}"], [30, 0]),
            (&[], ["evictionSoft: {imagefs.available: 20%}", ""], [20, 5]),
            (
                &["--eviction-hard=x<1", "--eviction-hard", "memory.available<1Gi,nodefs.available<4%"],
                [nodefs, ""],
                [4, 0],
            ),
        ] {
            let kubelet = kubelet(flags, files);
            let lines = [Resource::Bytes, Resource::Inodes].map(|resource| kubelet.eviction_line(resource, 10 << 30));
            assert_eq!(lines, expected, "{flags:?} {files:?}");
        }
    }

    #[test]
    fn the_image_service_is_in_a_flag_or_in_a_file() {
        let file = "imageServiceEndpoint: unix:///a.sock";
        assert_eq!(kubelet(&[], ["", ""]).image_service(), None);
        assert_eq!(kubelet(&[], ["", file]).image_service(), Some("/a.sock".into()));
        assert_eq!(kubelet(&["--image-service-endpoint=/b.sock"], [file, ""]).image_service(), Some("/b.sock".into()));
    }
}
