//! Keeping Docker from starting while containerd cannot reach Lazuli.
//!
//! Docker forgets every container whose snapshot it cannot reach at its start, and a prune then deletes their volumes.
//! The sockets bridge a restart, but not a Lazuli that fails to start at a boot.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use lazuli_registry::text;
use lazulid::containerd::Containerd;
use lazulid::containerd::proto::{PrepareSnapshot, SnapshotKey};
use tonic::Code;

use crate::host::systemd;
use crate::setup::change::Change;
use crate::setup::containerd::edit::NAME;

const UNIT: &str = "docker.service";
const POLL: Duration = Duration::from_millis(200);

/// `Requires` would restart Docker with Lazuli. The command reads no configuration, which may be what is broken.
pub fn add(docker_config: &Path, address: &Path) -> Result<Option<Change>> {
    if !systemd::is_running() {
        return Ok(None);
    }
    let text = format!(
        "# Docker forgets its containers if it starts while containerd cannot reach Lazuli.\n\
         [Unit]\nWants=lazuli.service\n\n[Service]\n\
         ExecStartPre=-\"{}\" --config /dev/null setup docker --docker-config \"{}\" --wait \"{}\"\n",
        std::env::current_exe()?.display(),
        std::path::absolute(docker_config)?.display(),
        address.display()
    );
    Change::if_needed(systemd::drop_in(UNIT), Some(text))
}

pub fn remove() -> Result<Option<Change>> {
    if systemd::is_running() { Change::if_needed(systemd::drop_in(UNIT), None) } else { Ok(None) }
}

pub async fn wait(docker_config: &Path, address: &Path) {
    let containerd = Containerd::new(address).in_namespace(&super::namespace(docker_config));
    let (key, mut said) = (format!("lazuli-probe-{:x}", fastrand::u64(..)), String::new());
    while super::uses_lazuli(docker_config) {
        // containerd answers by itself any question about a snapshot that does not exist.
        let probe = PrepareSnapshot { snapshotter: NAME.into(), key: key.clone(), ..Default::default() };
        match containerd.call::<()>("snapshots.v1.Snapshots/View", probe).await {
            // The second means that containerd has no such snapshotter. Other errors, such as a full disk, are Lazuli's.
            Err(status) if matches!(status.code(), Code::Unavailable | Code::InvalidArgument) => {
                if std::mem::replace(&mut said, status.message().into()) != said {
                    eprintln!("Docker waits until containerd can reach Lazuli: {}", text::escape(&said));
                }
                tokio::time::sleep(POLL).await;
            }
            _ => break,
        }
    }
    containerd.call::<()>("snapshots.v1.Snapshots/Remove", SnapshotKey { snapshotter: NAME.into(), key }).await.ok();
}
