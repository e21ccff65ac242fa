//! The state directory: what is where, and how its files are written.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The version of the directory's layout and records.
const STATE_VERSION: &str = "1";
/// A process that was killed a moment ago may still hold the lock.
const LOCK_TIMEOUT: Duration = Duration::from_secs(3);

/// The parts of the state directory. `docs/format.md` describes them.
#[derive(Clone, Copy)]
pub enum Dir {
    Images,
    Indexes,
    Metadata,
    Data,
    Fscache,
    Fuse,
    Layers,
    Empty,
    Mounts,
    Snapshots,
    Trash,
    Sources,
    Files,
    Traces,
}

const DIRS: [&str; 14] = [
    "images",
    "indexes",
    "metadata",
    "data",
    "fscache",
    "fuse",
    "layers",
    "empty",
    "mounts",
    "snapshots",
    "trash",
    "sources",
    "files",
    "traces",
];

#[derive(Clone)]
pub struct Root(PathBuf);

impl Root {
    /// Creates what is missing, and takes the lock that the returned file holds.
    pub fn open(path: &Path) -> Result<(Self, File)> {
        let create = |path: &Path| match fs::DirBuilder::new().recursive(true).mode(0o700).create(path) {
            // The FUSE mount of an earlier process cannot be examined until it is served again.
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => Ok(()),
        };
        create(path).with_context(|| format!("cannot create {}; hint: lazulid must run as root", path.display()))?;
        let root = Self(path.canonicalize()?);
        let is_plain = |text: &str| !text.contains(|c: char| c.is_control() || matches!(c, ',' | ':' | '\\' | '"'));
        ensure!(
            root.0.to_str().is_some_and(is_plain),
            "{path:?} cannot be part of a mount option; hint: choose another --root"
        );

        let lock = File::create(root.file("lock")).with_context(|| format!("cannot write to {}", path.display()))?;
        let started = Instant::now();
        while lock.try_lock().is_err() {
            ensure!(started.elapsed() < LOCK_TIMEOUT, "another lazulid is using {}", path.display());
            std::thread::sleep(Duration::from_millis(10));
        }
        match fs::read_to_string(root.file("version")) {
            Ok(version) if version.trim() == STATE_VERSION => {}
            Ok(version) => bail!("{} has state version {}, which needs a newer Lazuli", path.display(), version.trim()),
            Err(_) => write(&root.file("version"), STATE_VERSION.as_bytes(), Durability::PowerLoss)?,
        }
        let existing: Vec<_> = root.0.read_dir()?.flatten().map(|entry| entry.file_name()).collect();
        DIRS.iter().filter(|name| !existing.contains(&name.into())).try_for_each(|name| create(&root.file(name)))?;
        Ok((root, lock))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub fn dir(&self, dir: Dir) -> PathBuf {
        self.0.join(DIRS[dir as usize])
    }

    pub fn entry(&self, dir: Dir, name: impl std::fmt::Display) -> PathBuf {
        self.dir(dir).join(name.to_string())
    }

    /// The names in one directory.
    pub fn list(&self, dir: Dir) -> Result<Vec<String>> {
        let path = self.dir(dir);
        let entries = path.read_dir().with_context(|| format!("cannot list {}", path.display()))?;
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }
}

/// What a file must survive. Either way, a reader sees the old contents or the new.
#[derive(Clone, Copy, PartialEq)]
pub enum Durability {
    Crash,
    PowerLoss,
}

pub fn write(path: &Path, bytes: &[u8], durability: Durability) -> Result<()> {
    let replace = || -> io::Result<()> {
        let directory = path.parent().unwrap_or(Path::new("."));
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        file.write_all(bytes)?;
        if durability == Durability::PowerLoss {
            file.as_file().sync_data()?;
        }
        file.persist(path)?;
        if durability == Durability::PowerLoss { sync(directory) } else { Ok(()) }
    };
    replace().with_context(|| format!("cannot write {}", path.display()))
}

pub fn write_json(path: &Path, value: &impl Serialize, durability: Durability) -> Result<()> {
    write(path, &serde_json::to_vec(value)?, durability)
}

pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let read = || anyhow::Ok(serde_json::from_slice(&fs::read(path)?)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}

pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
