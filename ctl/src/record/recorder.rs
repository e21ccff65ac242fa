//! The daemon that serves one recording, with an empty cache in a temporary directory.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail};
use erofs_blob::pack::Run;
use lazuli_registry::{Reference, Repository};
use lazulid::api::{MountInfo, MountRequest, Status};
use rustix::mount::{UnmountFlags, unmount};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::context::Context;
use crate::daemon::Daemon;

const START_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Recorder {
    directory: TempDir,
    api: Daemon,
    process: Child,
}

impl Recorder {
    /// fscache cannot record, since it does not show reads of pages that came with a neighbour.
    pub async fn start(context: &Context, index_repository: &Repository) -> Result<Self> {
        match Self::start_with(context, index_repository, "fuse").await {
            Ok(recorder) => Ok(recorder),
            Err(error) => Self::start_with(context, index_repository, "fanotify").await.or(Err(error)),
        }
    }

    async fn start_with(context: &Context, index_repository: &Repository, frontend: &str) -> Result<Self> {
        // /tmp is often memory, which no frontend can cache on.
        let parent = std::env::var_os("TMPDIR").map_or_else(|| PathBuf::from("/var/tmp"), PathBuf::from);
        let directory = tempfile::Builder::new()
            .prefix("lazuli-record.")
            .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700))
            .tempdir_in(parent)?;
        let (socket, log) = (directory.path().join("control.sock"), directory.path().join("log"));
        let beside_us = std::env::current_exe()?.with_file_name("lazulid");
        let mut command = Command::new(if beside_us.exists() { beside_us } else { "lazulid".into() });
        command.args([
            "--internal-record",
            "--log-level",
            "warn",
            "--frontend",
            frontend,
            "--index-repository",
            &index_repository.to_string(),
        ]);
        command.arg("--root").arg(directory.path().join("root")).arg("--socket").arg(&socket);
        command.arg("--snapshotter-socket").arg(directory.path().join("snapshotter.sock"));
        command.args(context.config_file.iter().flat_map(|file| [Path::new("--config"), file]));
        // In a group of its own, Ctrl-C does not stop it before the container.
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let process = command
            .env_remove("NOTIFY_SOCKET")
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(std::fs::File::create(&log)?)
            .spawn();
        let mut this = Self { directory, api: Daemon::new(socket), process: process.context("cannot start lazulid")? };

        let started = Instant::now();
        while this.api.get::<Status>("/v1/status").await.is_err() {
            if this.process.try_wait()?.is_some() || started.elapsed() > START_TIMEOUT {
                bail!(
                    "cannot start a daemon for the recording: {}",
                    std::fs::read_to_string(log)?.trim().replace("\nhint: ", "; hint: ")
                );
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(this)
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// Returns the directories of the image's layers, top first.
    pub async fn mount(&self, reference: Reference) -> Result<Vec<PathBuf>> {
        let target = self.directory().join("image");
        std::fs::create_dir(&target)?;
        Ok(self
            .api
            .post::<MountInfo>("/v1/mount", &MountRequest { reference, target, no_background: true })
            .await?
            .layers)
    }

    /// What has been read from the image, in order.
    pub async fn trace(&self) -> Result<Vec<Run>> {
        self.api.get("/internal/recording").await
    }
}

impl Drop for Recorder {
    /// A daemon that stops lets go of what has been unmounted.
    fn drop(&mut self) {
        unmount(self.directory().join("image"), UnmountFlags::DETACH).ok();
        if let Ok(None) = self.process.try_wait() {
            kill_process(Pid::from_child(&self.process), Signal::TERM).ok();
        }
        self.process.wait().ok();
        // The container has written in there, perhaps deeper than `TempDir` can delete.
        self.directory.disable_cleanup(true);
        if let Err(error) = lazulid::remove_tree(self.directory.path()) {
            eprintln!("warning: cannot delete {}: {error}", self.directory().display());
        }
    }
}
