//! Files with no name, which go away however the process ends.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use anyhow::{Context, Result};

pub struct Temporary(pub File);

impl Temporary {
    pub fn new() -> Result<Self> {
        Ok(Self(tempfile::tempfile().context("cannot create a temporary file; hint: set TMPDIR")?))
    }

    /// Opening this gives a reader at the file's start.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.0.as_raw_fd()).into()
    }

    pub fn reopen(&self) -> Result<File> {
        File::open(self.path()).context("cannot read a temporary file; hint: is /proc mounted?")
    }
}
