//! Adding Lazuli to containerd's configuration, and taking it out.
//!
//! `edit` and `differ` change the file's text. `check` then asks the installed containerd what it makes of the result, since another file
//! that it imports may override ours.

pub mod check;
pub mod differ;
pub mod edit;

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use lazuli_registry::text;
use lazulid::config::Config;
use toml_edit::DocumentMut;

use self::edit::{NAME, Version};
use super::change::{Change, Edited, edit_toml, parse_toml};
use crate::host::containerd_version::FIRST_WITH_DIFFER;

pub const DEFAULT_FILE: &str = "/etc/containerd/config.toml";

/// An installed containerd.
pub struct Installation {
    pub program: PathBuf,
    pub config_file: PathBuf,
    /// Whether it is to have Lazuli unpack the layers that it downloads, if it can.
    pub unpack_layers: bool,
}

impl Installation {
    pub fn version(&self) -> Result<Version> {
        let output = self.command().arg("--version").output();
        let version = output.ok().and_then(|output| edit::parse_version(&String::from_utf8_lossy(&output.stdout)));
        version.context("cannot tell containerd's version; hint: install it, or name it with --containerd")
    }

    pub fn has_differ(&self, version: Version) -> bool {
        self.unpack_layers && version >= FIRST_WITH_DIFFER
    }

    /// The changes after which containerd can use Lazuli, and with `cri` has its CRI do so.
    pub fn add(&self, lazuli: &Config, cri: bool) -> Result<Vec<Change>> {
        let file = Edited::read(&self.config_file)?;
        let new = self
            .added(&file.current, lazuli, cri, self.unpack_layers)
            .and_then(|new| self.check(&new, lazuli, cri).map(|()| new));
        let new = new.with_context(|| format!("cannot add Lazuli to {}", file.path.display()))?;
        Ok(file.changes(new))
    }

    /// The changes after which containerd knows nothing of Lazuli.
    pub fn remove(&self, lazuli: &Config) -> Result<Vec<Change>> {
        let file = Edited::read(&self.config_file)?;
        let new = self
            .removed(&file, lazuli)
            .with_context(|| format!("cannot take Lazuli out of {}", file.path.display()))?;
        Ok(file.changes_back(new))
    }

    /// The changes after which the CRI no longer uses Lazuli, while the containers that are on it go on.
    pub fn remove_from_cri(&self, lazuli: &Config) -> Result<Vec<Change>> {
        let file = Edited::read(&self.config_file)?;
        let new = self.added(&self.removed(&file, lazuli)?, lazuli, false, self.unpack_layers)?;
        Ok(file.changes(new))
    }

    /// Fails unless containerd would use Lazuli with this text in its file.
    pub fn check(&self, text: &str, lazuli: &Config, cri: bool) -> Result<()> {
        check::is_added(&self.dump(text)?, &self.config_file, self.version()?, &lazuli.snapshotter_socket(), cri)
    }

    /// All of containerd's settings, as they would be with this text in its file.
    pub fn dump(&self, text: &str) -> Result<DocumentMut> {
        // Imports are relative to the file. Its directory may not exist yet, or be closed to a dry run.
        let beside = tempfile::NamedTempFile::new_in(std::path::absolute(&self.config_file)?.with_file_name(""));
        let file =
            beside.or_else(|_| tempfile::NamedTempFile::new()).map_err(|error| std::io::Error::from(error.kind()));
        let mut file = file.context("cannot write a trial copy of it")?;
        file.write_all(text.as_bytes())?;
        let output = self.command().arg("--config").arg(file.path()).args(["config", "dump"]).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "containerd refuses it: {}",
            text::escape(complaint.lines().last().unwrap_or_default())
        );
        parse_toml(&String::from_utf8_lossy(&output.stdout)).context("cannot read `containerd config dump`")
    }

    fn added(&self, text: &str, lazuli: &Config, cri: bool, with_differ: bool) -> Result<String> {
        let (version, socket) = (self.version()?, lazuli.snapshotter_socket());
        let new = edit_toml(text, |file| {
            let has_differ = with_differ && version >= FIRST_WITH_DIFFER;
            edit::add(file, version, &socket, &lazuli.root, cri)?;
            if has_differ { differ::add(file, &socket) } else { differ::remove(file) }
        })?;
        if cri && version >= [2, 1, 0] && check::pulls_locally(&self.dump(&new)?) {
            return edit_toml(&new, edit::label_local_pulls);
        }
        Ok(new)
    }

    fn removed(&self, file: &Edited, lazuli: &Config) -> Result<String> {
        if !file.current.contains(NAME) {
            // A file that containerd refuses brings nothing in.
            self.dump(&file.current).map_or(Ok(()), |dump| check::is_removed(&dump, &self.config_file))?;
            return Ok(file.current.clone());
        }
        // The backup comes back only if nobody has edited the file since.
        let explains_it = |saved: &String| {
            let gives_it = |cri, differ| self.added(saved, lazuli, cri, differ).is_ok_and(|text| text == file.current);
            [false, true].into_iter().any(|cri| gives_it(cri, true) || gives_it(cri, false))
        };
        let mut original = file.saved.as_ref().and_then(|text| text.parse().ok()).unwrap_or_default();
        let new = match file.saved.clone().filter(explains_it) {
            Some(saved) => saved,
            None => {
                edit_toml(&file.current, |file| differ::remove(file).and_then(|()| edit::remove(file, &mut original)))?
            }
        };
        // containerd may have been uninstalled first.
        if self.version().is_ok() {
            check::is_removed(&self.dump(&new)?, &self.config_file)?;
        }
        Ok(new)
    }

    /// k3s's program is containerd when it is called so.
    fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.arg0("containerd");
        command
    }
}

pub fn discards_layers(config_file: &Path) -> bool {
    let text = text::read(config_file).ok().flatten().unwrap_or_default();
    text.parse().is_ok_and(|mut file| edit::discards_layers(&mut file))
}
