//! Replacing the daemon's files so that the old ones can be put back.
//!
//! A node whose daemon cannot start runs no new pod, not even one that would mend it. So an upgrade is *pending* from its
//! first change until the new daemon is seen to serve. If the installer does not live that long, the agent undoes it.

use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::state;
use crate::setup::change::replace;

const BACKUP_SUFFIX: &str = ".before-upgrade";

/// What a file is to hold. `None` removes it.
pub struct Wanted {
    pub path: PathBuf,
    pub contents: Option<Vec<u8>>,
    pub mode: u32,
}

impl Wanted {
    pub fn is_a_change(&self) -> bool {
        std::fs::read(&self.path).ok() != self.contents
    }
}

#[derive(Serialize, Deserialize)]
pub struct Upgrade {
    /// Whether the node had the service `lazuli` before.
    pub had_daemon: bool,
    /// These have a backup beside them.
    replaced: Vec<PathBuf>,
    added: Vec<PathBuf>,
    #[serde(skip)]
    record: PathBuf,
}

fn record() -> PathBuf {
    Path::new(state::DIRECTORY).join("upgrade.json")
}

impl Upgrade {
    pub fn pending() -> Option<Self> {
        Self::recorded_in(record())
    }

    fn recorded_in(record: PathBuf) -> Option<Self> {
        Some(Self { record: record.clone(), ..serde_json::from_slice(&std::fs::read(record).ok()?).ok()? })
    }

    /// Saves the files that are about to change, and changes none yet.
    pub fn begin(files: &[Wanted], had_daemon: bool) -> Result<Self> {
        Self::begin_in(record(), files, had_daemon)
    }

    fn begin_in(record: PathBuf, files: &[Wanted], had_daemon: bool) -> Result<Self> {
        let (replaced, added): (Vec<_>, _) = files.iter().map(|file| file.path.clone()).partition(|path| path.exists());
        for path in &replaced {
            remove(&backup(path))?;
            std::fs::hard_link(path, backup(path)).with_context(|| format!("cannot save {}", path.display()))?;
            sync_directory_of(path)?;
        }
        let this = Self { had_daemon, replaced, added, record };
        write(&Wanted { path: this.record.clone(), contents: Some(serde_json::to_vec(&this)?), mode: 0o600 })?;
        Ok(this)
    }

    pub fn apply(&self, files: &[Wanted]) -> Result<()> {
        files.iter().try_for_each(write)
    }

    pub fn adds(&self, path: &Path) -> bool {
        self.added.iter().any(|own| own == path)
    }

    /// Puts the old files back. The call can be repeated until [`Upgrade::end`].
    pub fn put_back(&self) -> Result<()> {
        for path in self.replaced.iter().filter(|path| backup(path).symlink_metadata().is_ok()) {
            std::fs::rename(backup(path), path).with_context(|| format!("cannot put {} back", path.display()))?;
            sync_directory_of(path)?;
        }
        self.added.iter().try_for_each(|path| remove(path))
    }

    /// Leaves the files as they are now.
    pub fn end(self) -> Result<()> {
        remove(&self.record)?;
        sync_directory_of(&self.record)?;
        self.replaced.iter().try_for_each(|path| remove(&backup(path)))
    }
}

fn backup(path: &Path) -> PathBuf {
    format!("{}{BACKUP_SUFFIX}", path.display()).into()
}

fn write(Wanted { path, contents, mode }: &Wanted) -> Result<()> {
    match contents {
        Some(bytes) => replace(path, bytes, *mode).with_context(|| format!("cannot write {}", path.display()))?,
        None => remove(path)?,
    }
    sync_directory_of(path)
}

fn remove(path: &Path) -> Result<()> {
    match std::fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            Err(error).context(format!("cannot remove {}", path.display()))
        }
        _ => Ok(()),
    }
}

fn sync_directory_of(path: &Path) -> Result<()> {
    Ok(File::open(path.with_file_name(""))?.sync_all()?)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn an_upgrade_that_is_cut_off_after_any_file_can_be_undone_by_another_process() {
        for written in 0..=3 {
            let directory = tempfile::tempdir().unwrap();
            let path = |name: &str| directory.path().join(name);
            let listing = || {
                let paths = directory.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
                BTreeMap::from_iter(paths.map(|path| (path.clone(), std::fs::read(path).unwrap())))
            };
            ["replaced", "removed"].iter().for_each(|name| std::fs::write(path(name), "old").unwrap());
            let before = listing();
            let files = [("replaced", Some(b"new".into())), ("removed", None), ("added", Some(b"new".into()))];
            let files = files.map(|(name, contents)| Wanted { path: path(name), contents, mode: 0o600 });
            Upgrade::begin_in(path("record"), &files, true).unwrap().apply(&files[..written]).unwrap();
            assert_eq!(files.iter().filter(|file| !file.is_a_change()).count(), written);

            Upgrade::recorded_in(path("record")).unwrap().put_back().unwrap();
            let again = Upgrade::recorded_in(path("record")).unwrap();
            again.put_back().unwrap();
            again.end().unwrap();
            assert_eq!(listing(), before);
        }
    }
}
