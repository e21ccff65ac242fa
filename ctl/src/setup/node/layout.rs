//! How a node runs the containerd that its kubelet uses.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use lazuli_registry::text;
use lazulid::config::Config;
use lazulid::containerd::Containerd;
use lazulid::containerd::proto::Containers;

use super::rancher::Rancher;
use super::service;
use crate::host::systemd::{self, drop_in};
use crate::setup::change::Change;
use crate::setup::containerd::{DEFAULT_FILE, Installation, check};

pub const CRI_NAMESPACE: &str = "k8s.io";

/// The services that run a containerd, with the name of the distribution for those that generate its configuration.
/// A plain containerd beside one of those is Docker's, so it comes last.
const UNITS: [(&str, Option<&str>); 5] = [
    ("k3s.service", Some("k3s")),
    ("k3s-agent.service", Some("k3s")),
    ("rke2-server.service", Some("rke2")),
    ("rke2-agent.service", Some("rke2")),
    ("containerd.service", None),
];

/// How far containerd uses Lazuli.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Absent,
    /// It has the snapshotter, but the CRI uses its earlier one.
    Loaded,
    InUse,
}

pub struct Layout {
    pub unit: &'static str,
    /// containerd's process when the node was examined.
    pub pid: u32,
    pub containerd: Installation,
    pub address: PathBuf,
    pub root: PathBuf,
    /// Where it looks for mirrors and certificates.
    pub hosts_dirs: Vec<String>,
    rancher: Option<Rancher>,
}

impl Layout {
    pub fn detect(unpack_layers: bool) -> Result<Self> {
        for (unit, distribution) in UNITS {
            let Some(process) = systemd::process_of(unit, "containerd")? else { continue };
            let program = process.program.clone();
            if let Some(name) = distribution {
                let rancher = Rancher::of(name, &program)?;
                let containerd = Installation { program, config_file: rancher.generated_file(), unpack_layers };
                return Ok(Self {
                    unit,
                    pid: process.pid,
                    containerd,
                    address: rancher.address(),
                    root: rancher.root(),
                    hosts_dirs: vec![rancher.hosts_dir().display().to_string()],
                    rancher: Some(rancher),
                });
            }
            let config_file = process.flag(&["-c", "-config", "--config"]).unwrap_or(DEFAULT_FILE.into());
            let containerd = Installation { program, config_file, unpack_layers };
            let dump = containerd.dump(&text::read(&containerd.config_file)?.unwrap_or_default())?;
            let address = process.flag(&["-a", "--address"]).or(check::address(&dump).map(PathBuf::from));
            let address = address.context("cannot tell containerd's address")?;
            let root = process.flag(&["--root"]).or_else(|| Some(dump.get("root")?.as_str()?.into()));
            let root = root.context("cannot tell containerd's root")?;
            return Ok(Self {
                unit,
                pid: process.pid,
                containerd,
                address,
                root,
                hosts_dirs: check::hosts_dirs(&dump),
                rancher: None,
            });
        }
        bail!("no containerd runs under {}", UNITS.map(|(unit, _)| unit).join(", "))
    }

    pub async fn runs_pods(&self) -> Result<bool> {
        let containerd = Containerd::new(&self.address).in_namespace(CRI_NAMESPACE);
        let Containers { containers } = containerd.call("containers.v1.Containers/List", ()).await?;
        Ok(!containers.is_empty())
    }

    /// The CRI's snapshotter, by the file as it is now.
    pub fn cri_snapshotter(&self) -> Result<String> {
        let dump = self.containerd.dump(&self.config_text()?)?;
        Ok(check::cri_snapshotter(&dump).filter(|name| !name.is_empty()).unwrap_or("overlayfs").into())
    }

    pub fn config_text(&self) -> Result<String> {
        Ok(text::read(&self.containerd.config_file)?.unwrap_or_default())
    }

    /// The changes that bring containerd to `stage` at its next start.
    pub fn changes(&self, lazuli: &Config, stage: Stage) -> Result<Vec<Change>> {
        if let Some(rancher) = &self.rancher {
            return rancher.changes(&self.containerd, lazuli, stage != Stage::Absent, stage == Stage::InUse);
        }
        let mut changes = match stage {
            Stage::Absent => self.containerd.remove(lazuli)?,
            Stage::Loaded if self.cri_snapshotter()? == "lazuli" => self.containerd.remove_from_cri(lazuli)?,
            Stage::Loaded | Stage::InUse => self.containerd.add(lazuli, stage == Stage::InUse)?,
        };
        let mender = (stage != Stage::Absent).then(|| self.mender(stage)).transpose()?;
        changes.extend(Change::if_needed(drop_in(self.unit), mender)?);
        Ok(changes)
    }

    /// A pod could not do this: without the snapshotter, its own image may not start.
    fn mender(&self, stage: Stage) -> Result<String> {
        let (Installation { program, config_file, .. }, cri) =
            (&self.containerd, if stage == Stage::InUse { " --cri" } else { "" });
        Ok(format!(
            "# Some nodes write containerd's configuration anew at every boot. This puts Lazuli back in.\n[Service]\n\
             ExecStartPre=-{}/lazuli setup containerd{cri} --containerd \"{}\" --containerd-config \"{}\"\n",
            service::program_directory()?.display(),
            program.display(),
            config_file.display()
        ))
    }

    /// Where containerd before 1.7.16 tells the kubelet that the images are.
    pub fn snapshotter_directory(&self) -> PathBuf {
        Path::new(&self.root).join("io.containerd.snapshotter.v1.lazuli")
    }
}
