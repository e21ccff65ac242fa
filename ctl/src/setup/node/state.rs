//! What the installer and the node's agent know of each other: whose turn it is, and how far Lazuli is in use.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result};

use crate::setup::change::replace;

/// The installer's own files.
pub const DIRECTORY: &str = "/etc/lazuli/node";
const STATE_FILE: &str = "/etc/lazuli/node/state";
const LOCK_FILE: &str = "/run/lazuli-setup.lock";

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    /// No installation has come to its end.
    Installing,
    InUse,
    /// New pods do not use Lazuli, and the agent removes it once no container does.
    Leaving,
}

impl State {
    pub fn read() -> Self {
        let text = std::fs::read_to_string(STATE_FILE).unwrap_or_default();
        [Self::InUse, Self::Leaving].into_iter().find(|state| state.name() == text).unwrap_or(Self::Installing)
    }

    pub fn write(self) -> Result<()> {
        replace(Path::new(STATE_FILE), self.name().as_bytes(), 0o644)
            .with_context(|| format!("cannot write {STATE_FILE}"))
    }

    fn name(self) -> &'static str {
        match self {
            Self::Installing => "installing\n",
            Self::InUse => "in use\n",
            Self::Leaving => "leaving\n",
        }
    }
}

/// The right to change the installation. It ends with its process, however that ends.
pub struct Turn {
    _file: File,
}

impl Turn {
    pub fn wait() -> Result<Self> {
        let file = open_lock()?;
        file.lock()?;
        Ok(Self { _file: file })
    }

    pub fn if_free() -> Option<Self> {
        let file = open_lock().ok()?;
        file.try_lock().is_ok().then_some(Self { _file: file })
    }
}

/// Whoever can open the file can lock it, so it is root's alone.
fn open_lock() -> Result<File> {
    use std::os::unix::fs::OpenOptionsExt;
    File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(LOCK_FILE)
        .with_context(|| format!("cannot open {LOCK_FILE}"))
}
