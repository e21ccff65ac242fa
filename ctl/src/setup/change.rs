//! Changes to files. They are all worked out before the first is made.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use lazuli_registry::text;
use serde::Serialize;
use toml_edit::DocumentMut;

const BACKUP_SUFFIX: &str = ".before-lazuli";

/// A file's new text; `None` removes it.
#[derive(Serialize)]
pub struct Change {
    pub path: PathBuf,
    pub text: Option<String>,
}

impl Change {
    pub fn write(path: PathBuf, text: String) -> Self {
        Self { path, text: Some(text) }
    }

    /// `None` if the file is so already.
    pub fn if_needed(path: PathBuf, text: Option<String>) -> Result<Option<Self>> {
        Ok((text::read(&path)? != text).then_some(Self { path, text }))
    }

    pub fn is_backup(&self) -> bool {
        self.path.to_string_lossy().ends_with(BACKUP_SUFFIX)
    }

    /// The change that would bring the file back to what it is now.
    pub fn reverse(&self) -> Result<Self> {
        Ok(Self { path: self.path.clone(), text: text::read(&self.path)? })
    }

    pub fn apply(&self) -> Result<()> {
        let done = match &self.text {
            Some(text) => replace(&self.path, text.as_bytes(), self.mode()),
            None => std::fs::remove_file(&self.path).map_err(Into::into),
        };
        done.with_context(|| format!("cannot write {}", self.path.display()))
    }

    /// A new file is root's alone, as containerd's may hold registry passwords. Lazuli's own are for all to read.
    fn mode(&self) -> u32 {
        let is_shared =
            self.path == Path::new(lazulid::config::DEFAULT_FILE) || self.path.starts_with(crate::host::systemd::UNITS);
        self.path.metadata().map_or(if is_shared { 0o644 } else { 0o600 }, |old| old.permissions().mode())
    }
}

/// Replaces a file as a whole, or not at all.
pub fn replace(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    let directory = std::path::absolute(path)?.with_file_name(".");
    std::fs::create_dir_all(directory.components().as_path())?;
    // The error would name the temporary file, which means nothing to the user.
    let mut file = tempfile::NamedTempFile::new_in(directory).map_err(|error| std::io::Error::from(error.kind()))?;
    file.as_file().set_permissions(PermissionsExt::from_mode(mode))?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    Ok(file.persist(path).map(drop).map_err(|failure| failure.error)?)
}

/// Another program's configuration, and the copy from before Lazuli first changed it.
pub struct Edited {
    pub path: PathBuf,
    pub current: String,
    pub saved: Option<String>,
}

impl Edited {
    pub fn read(path: &Path) -> Result<Self> {
        let path = path.canonicalize().unwrap_or(path.into());
        Ok(Self { current: text::read(&path)?.unwrap_or_default(), saved: text::read(&backup(&path))?, path })
    }

    pub fn changes(self, new: String) -> Vec<Change> {
        if new == self.current {
            return Vec::new();
        }
        let copy = self.saved.is_none().then(|| Change::write(backup(&self.path), self.current));
        copy.into_iter().chain([Change::write(self.path, new)]).collect()
    }

    /// A backup that stayed would be taken for that of the next set-up.
    pub fn changes_back(self, new: String) -> Vec<Change> {
        if new == self.current {
            return Vec::new();
        }
        let copy = self.saved.map(|_| Change { path: backup(&self.path), text: None });
        [Change { path: self.path, text: Some(new).filter(|text| !text.is_empty()) }].into_iter().chain(copy).collect()
    }
}

fn backup(path: &Path) -> PathBuf {
    format!("{}{BACKUP_SUFFIX}", path.display()).into()
}

pub fn parse_toml(text: &str) -> Result<DocumentMut> {
    text.parse().map_err(|error: toml_edit::TomlError| {
        let line = error.span().and_then(|span| text.get(..span.start)).map_or(1, |before| before.split('\n').count());
        anyhow::anyhow!("line {line}: {}", error.message())
    })
}

pub fn edit_toml(text: &str, change: impl FnOnce(&mut DocumentMut) -> Result<()>) -> Result<String> {
    let mut file = parse_toml(text)?;
    change(&mut file).map(|()| file.to_string())
}
