//! k3s and RKE2. They run containerd themselves, and write its configuration from a template at every start.
//!
//! A template can add tables to theirs but change none, so the CRI's snapshotter is chosen in their own settings.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use lazuli_registry::text;
use lazulid::config::Config;

use crate::setup::change::{Change, edit_toml, parse_toml};
use crate::setup::containerd::differ::{self, DIFF_SERVICE, DIFFER};
use crate::setup::containerd::{Installation, check, edit};

/// Stands for all that they would write without a template.
const BASE: &str = "{{ template \"base\" . }}\n";
const BEGIN: &str = "\n# Lazuli's installer writes the lines from here on.\n";
const END: &str = "# Lazuli's lines end here.\n";

pub struct Rancher {
    name: &'static str,
    agent: PathBuf,
}

impl Rancher {
    /// Their containerd is unpacked below their data directory.
    pub fn of(name: &'static str, containerd: &Path) -> Result<Self> {
        let mut candidates = containerd.ancestors().map(|directory| Self { name, agent: directory.join("agent") });
        candidates
            .find(|own| own.generated_file().exists())
            .with_context(|| format!("cannot find {name}'s data directory"))
    }

    pub fn generated_file(&self) -> PathBuf {
        self.agent.join("etc/containerd/config.toml")
    }

    /// What they make of their `registries.yaml`.
    pub fn hosts_dir(&self) -> PathBuf {
        self.agent.join("etc/containerd/certs.d")
    }

    pub fn root(&self) -> PathBuf {
        self.agent.join("containerd")
    }

    /// RKE2's is under this name too.
    pub fn address(&self) -> PathBuf {
        "/run/k3s/containerd/containerd.sock".into()
    }

    pub fn changes(
        &self,
        containerd: &Installation,
        lazuli: &Config,
        is_loaded: bool,
        cri: bool,
    ) -> Result<Vec<Change>> {
        let generated = without_ours(&text::read(&self.generated_file())?.unwrap_or_default());
        let parsed =
            parse_toml(&generated).with_context(|| format!("cannot read {}", self.generated_file().display()))?;
        let is_version_3 = parsed.get("version").and_then(|version| version.as_integer()) >= Some(3);
        let path =
            self.generated_file().with_file_name(if is_version_3 { "config-v3.toml.tmpl" } else { "config.toml.tmpl" });
        let theirs = text::read(&path)?.map_or(BASE.into(), |text| without_ours(&text));
        let mut template = theirs.clone();
        if is_loaded {
            let (version, socket) = (containerd.version()?, lazuli.snapshotter_socket());
            let mut whole = parsed.clone();
            edit::add(&mut whole, version, &socket, &lazuli.root, cri)?;
            let mut differ_tables = Vec::new();
            if cri && containerd.has_differ(version) && check::lookup(&parsed, &["plugins", DIFF_SERVICE]).is_none() {
                differ::add(&mut whole, &socket)?;
                differ_tables = vec![(&["proxy_plugins"][..], DIFFER), (&["plugins"], DIFF_SERVICE)];
            }
            let ours = [BEGIN, &edit::own_tables(whole, &differ_tables)?, END].concat();
            let check = || {
                ensure!(
                    theirs.contains("template \"base\"") || theirs.contains(".Snapshotter"),
                    "it does not let {} choose the snapshotter; hint: make it begin with {}",
                    self.name,
                    BASE.trim()
                );
                let expected =
                    edit_toml(&(generated + &ours), |file| edit::add(file, version, &socket, &lazuli.root, true))?;
                containerd.check(&expected, lazuli, true)
            };
            check().with_context(|| format!("cannot add Lazuli to {}", path.display()))?;
            template += &ours;
        }
        let settings = format!("/etc/rancher/{}/config.yaml.d/90-lazuli.yaml", self.name).into();
        let files = [
            (path, Some(template).filter(|text| text != BASE)),
            (settings, cri.then(|| "snapshotter: lazuli\n".into())),
        ];
        files.into_iter().filter_map(|(path, text)| Change::if_needed(path, text).transpose()).collect()
    }
}

fn without_ours(text: &str) -> String {
    let parts = text.split_once(BEGIN).and_then(|(before, rest)| Some([before, rest.split_once(END)?.1]));
    parts.map_or_else(|| text.into(), |parts| parts.concat())
}
