//! Switching the node's containerd to Lazuli, and back.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use lazulid::Failure;
use lazulid::config::Config;
use lazulid::containerd::Containerd;
use tonic::Code;

use super::layout::{Layout, Stage};
use crate::host::systemd::systemctl;
use crate::setup::change::Change;

/// Exists from a change to containerd's configuration until containerd has read that.
const RESTART_DUE: &str = "/run/lazuli-restart-containerd";
const START_TIMEOUT: Duration = Duration::from_secs(120);
const START_POLL: Duration = Duration::from_millis(200);

/// Changes containerd's configuration and restarts it, which its containers outlive. If that fails, it is put back.
pub async fn advance(layout: &Layout, lazuli: &Config, stage: Stage) -> Result<Vec<PathBuf>> {
    let changes = layout.changes(lazuli, stage)?;
    if changes.is_empty() && !Path::new(RESTART_DUE).exists() {
        return Ok(Vec::new());
    }
    let reverse = changes.iter().rev().map(Change::reverse).collect::<Result<Vec<_>>>()?;
    let outcome = apply(layout, &changes).await.and_then(|()| match stage {
        Stage::Absent => Ok(()),
        _ => layout.containerd.check(&layout.config_text()?, lazuli, stage == Stage::InUse),
    });
    if let Err(error) = outcome {
        apply(layout, &reverse).await.with_context(|| {
            format!("{}, and putting the configuration back failed too", Failure::of(&error).problem())
        })?;
        return Err(error.context(format!("{} did not take the change, which has been undone", layout.unit)));
    }
    Ok(changes.into_iter().filter(|change| !change.is_backup()).map(|change| change.path).collect())
}

async fn apply(layout: &Layout, changes: &[Change]) -> Result<()> {
    std::fs::write(RESTART_DUE, "")?;
    changes.iter().filter(|change| change.text.is_some() || change.path.exists()).try_for_each(Change::apply)?;
    systemctl(&["daemon-reload"])?;
    systemctl(&["restart", layout.unit])?;
    let started = Instant::now();
    // containerd goes on without a CRI that fails to load.
    while let Err(status) = Containerd::new(&layout.address).call::<()>("/runtime.v1.ImageService/ListImages", ()).await
    {
        let may_come = status.code() != Code::Unimplemented && started.elapsed() < START_TIMEOUT;
        ensure!(may_come, "containerd's CRI does not answer: {}", status.message());
        tokio::time::sleep(START_POLL).await;
    }
    Ok(std::fs::remove_file(RESTART_DUE)?)
}
