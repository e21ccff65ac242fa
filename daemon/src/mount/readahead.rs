//! The kernel's readahead of a layer's mount.
//!
//! It blocks the reader, and asks for pages that a pack does not hold. So a start is recorded with a small
//! readahead, and the same is in force while a recorded start is replayed. Beside a preloader even that
//! strays, since it depends on which pages are cached. So there it is one page.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::fs::{major, minor};

const SETTINGS: &str = "/sys/class/bdi";
const MINIMAL_KIB: &str = "4";
const SMALL_KIB: &str = "16";
const USUAL_KIB: &str = "128";

/// Runs `mount`, and returns the name of the new mount's setting. Nothing links a file-backed mount to its setting,
/// so it is the one that appeared meanwhile, unless another program mounted EROFS at the same moment.
pub fn identify(target: &Path, mount: impl FnOnce() -> Result<()>) -> Result<Option<String>> {
    let list = || -> HashSet<String> {
        let names = fs::read_dir(SETTINGS)
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|entry| entry.file_name().into_string().ok());
        names.filter(|name| name.starts_with("erofs-")).collect()
    };
    let before = list();
    mount()?;
    let device = target.metadata()?.dev();
    if major(device) != 0 {
        return Ok(Some(format!("{}:{}", major(device), minor(device))));
    }
    let mut new = list().into_iter().filter(|name| !before.contains(name));
    Ok(new.next().filter(|_| new.next().is_none()))
}

/// Keeps a mount's readahead small for as long as it lives.
pub struct SmallReadahead {
    mountpoint: PathBuf,
}

/// Keeps a small readahead at one page for as long as it lives.
pub struct Minimal<'a>(&'a SmallReadahead);

impl SmallReadahead {
    pub fn new(mountpoint: &Path, setting: &str) -> Self {
        // The note lets a successor undo this.
        if fs::write(note(mountpoint), setting).is_ok() {
            set(setting, SMALL_KIB);
        }
        Self { mountpoint: mountpoint.into() }
    }

    pub fn minimize(&self) -> Minimal<'_> {
        change(&self.mountpoint, MINIMAL_KIB);
        Minimal(self)
    }

    pub fn restore(mountpoint: &Path) {
        change(mountpoint, USUAL_KIB);
        fs::remove_file(note(mountpoint)).ok();
    }
}

impl Drop for Minimal<'_> {
    fn drop(&mut self) {
        change(&self.0.mountpoint, SMALL_KIB);
    }
}

impl Drop for SmallReadahead {
    fn drop(&mut self) {
        Self::restore(&self.mountpoint);
    }
}

fn note(mountpoint: &Path) -> PathBuf {
    mountpoint.with_extension("readahead")
}

/// It does nothing once the usual readahead has been restored.
fn change(mountpoint: &Path, kib: &str) {
    if let Ok(setting) = fs::read_to_string(note(mountpoint)) {
        set(&setting, kib);
    }
}

fn set(setting: &str, kib: &str) {
    fs::write(Path::new(SETTINGS).join(setting).join("read_ahead_kb"), kib).ok();
}
