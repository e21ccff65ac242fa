//! Fixtures for the end-to-end tests and the benchmark: real registries, daemons and containerds, each private to
//! one test and stopped when it ends.
#![allow(clippy::unwrap_used, missing_docs, reason = "a fixture that fails should fail its test")]

pub mod archive;
pub mod cluster;
pub mod containerd;
pub mod cri;
pub mod daemon;
pub mod docker;
pub mod hosted;
pub mod layer;
pub mod link;
pub mod listing;
pub mod process;
pub mod proxy;
pub mod registry;
pub mod slow_socket;

use std::path::PathBuf;
use std::sync::LazyLock;

pub static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());

/// A setting that `tests/run` provides.
pub fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run this through tests/run"))
}

/// One of the programs under test, which cargo builds next to the tests.
pub fn program(name: &str) -> PathBuf {
    let own = std::env::current_exe().unwrap();
    own.ancestors()
        .skip(1)
        .map(|directory| directory.join(name))
        .find(|path| path.is_file())
        .expect("build the workspace first")
}

/// A file of the checkout.
pub fn checkout(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// A temporary directory that first detaches whatever is mounted below it.
pub struct Scratch(tempfile::TempDir);

impl Default for Scratch {
    fn default() -> Self {
        Self(tempfile::Builder::new().prefix("lz").tempdir().unwrap())
    }
}

impl Scratch {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn text(&self, name: &str) -> String {
        self.path(name).display().to_string()
    }

    pub fn directory(&self, name: &str) -> PathBuf {
        std::fs::create_dir_all(self.path(name)).unwrap();
        self.path(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }

    pub fn script(&self, name: &str, text: &str) -> PathBuf {
        process::shell(&format!(
            "cp '{}' '{1}' && chmod +x '{1}'",
            self.write(&format!("{name}.txt"), format!("#!/bin/sh\n{text}\n")).display(),
            self.text(name)
        ));
        self.path(name)
    }

    pub fn mounts(&self) -> Vec<String> {
        let table = std::fs::read_to_string("/proc/self/mounts").unwrap();
        table
            .lines()
            .filter_map(|line| line.split(' ').nth(1))
            .filter(|target| target.starts_with(&self.text("")))
            .map(String::from)
            .collect()
    }

    pub fn unmount_all(&self) {
        for target in self.mounts().into_iter().rev() {
            rustix::mount::unmount(target, rustix::mount::UnmountFlags::DETACH).ok();
        }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.unmount_all();
        // A test that has failed may have left directories that are nested too deeply for `TempDir`.
        self.0.disable_cleanup(true);
        lazulid::remove_tree(self.0.path()).ok();
    }
}
