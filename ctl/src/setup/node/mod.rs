//! `lazuli setup node`: Lazuli as a service of a Kubernetes node, and the CRI's snapshotter there.
//!
//! Each step leaves a node that can run its pods, so the command may be killed at any time and run again.
//!
//! `layout` finds out how this node runs containerd, and `rancher` covers k3s and RKE2. `service` installs the programs and
//! units. `adopt` brings over the images that could not otherwise be unpacked again.

mod adopt;
mod layout;
mod rancher;
mod service;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail, ensure};
use lazuli_registry::text;
use lazulid::Failure;
use lazulid::config::{Config, DEFAULT_CONTAINERD_ADDRESS, DEFAULT_FILE};
use lazulid::containerd::Containerd;
use toml_edit::value;
use tonic::Code;

use self::layout::{Layout, Stage};
use super::change::{Change, edit_toml};
use super::leave;
use super::systemd::systemctl;
use crate::arguments::SetupNode;
use crate::context::Context;

/// Exists from a change to containerd's configuration until containerd has read that.
const RESTART_DUE: &str = "/run/lazuli-restart-containerd";
/// The kubelet gives every container this variable.
const IN_A_POD: &str = "KUBERNETES_SERVICE_HOST";
const START_TIMEOUT: Duration = Duration::from_secs(120);
const START_POLL: Duration = Duration::from_millis(200);

pub async fn run(context: &Context, arguments: SetupNode) -> Result<()> {
    let layout = Layout::detect().context("Lazuli does not support this node, and has changed nothing")?;
    let changed = if arguments.undo {
        uninstall(context, &layout).await?
    } else {
        install(context, &layout, arguments.from).await?
    };
    let changes = Vec::from_iter(changed.iter().map(|path| serde_json::json!({ "path": path })));
    context.output.print(&serde_json::json!({ "changes": changes }), || match changed.is_empty() {
        true => "nothing to change".into(),
        false => changed.iter().map(|path| format!("changed {}\n", path.display())).collect(),
    })
}

async fn install(context: &Context, layout: &Layout, from: Option<PathBuf>) -> Result<Vec<PathBuf>> {
    let (text, lazuli) = check(context, layout).await.context("Lazuli cannot be installed, and has changed nothing")?;
    let from = from.map_or_else(|| std::env::current_exe().map(|own| own.with_file_name("")), Ok)?;
    std::fs::create_dir_all(lazuli.root.with_file_name(""))?;
    let mut changed = service::install(&from, text, &lazuli.root)?;
    let link = layout.snapshotter_directory();
    if link != lazuli.root && link.read_link().ok().as_ref() != Some(&lazuli.root) {
        std::fs::remove_file(&link).or_else(|_| std::fs::remove_dir(&link)).ok();
        std::os::unix::fs::symlink(&lazuli.root, &link).with_context(|| format!("cannot make {}", link.display()))?;
    }
    if layout.cri_snapshotter()? != "lazuli" && !adopt::find(&layout.address, "overlayfs").await?.is_empty() {
        changed.extend(advance(layout, &lazuli, Stage::Loaded).await?);
        adopt::copy_all(&layout.address).await?;
    }
    changed.extend(advance(layout, &lazuli, Stage::InUse).await?);
    // The kubelet may have pulled more meanwhile.
    adopt::copy_all(&layout.address).await?;
    changed.sort();
    changed.dedup();
    Ok(changed)
}

/// Finds every reason to refuse. Returns the daemon's configuration for this node, as text and parsed.
async fn check(context: &Context, layout: &Layout) -> Result<(String, Config)> {
    ensure!(
        context.config.trust.is_some(),
        "the configuration must set `trust`, since pods can listen on a node's loopback"
    );
    lazulid::KernelTooOld::check()?;
    ensure!(
        std::env::var_os(IN_A_POD).is_none() || layout.runs_pods().await?,
        "this pod does not run on the containerd of {}, so the kubelet uses another runtime",
        layout.unit
    );
    let source = context.config_file.as_deref().unwrap_or(Path::new(DEFAULT_FILE));
    let mut lazuli = context.config.clone();
    let text = edit_toml(&text::read(source)?.unwrap_or_default(), |file| {
        lazuli.root = choose_root(layout, file.contains_key("root").then_some(&context.config.root))?;
        if lazuli.root != context.config.root {
            file["root"] = value(lazuli.root.display().to_string());
        }
        if lazuli.snapshotter.containerd_address.is_none() && layout.address != Path::new(DEFAULT_CONTAINERD_ADDRESS) {
            file["snapshotter"]["containerd_address"] = value(layout.address.display().to_string());
        }
        if let Some(rancher) = &layout.rancher {
            file["registry"]["hosts_dirs"]
                .or_insert(value(toml_edit::Array::from_iter([rancher.hosts_dir().display().to_string()])));
        }
        Ok(())
    })?;
    layout.changes(&lazuli, Stage::InUse)?;
    let earlier = layout.cri_snapshotter()?;
    if earlier != "overlayfs"
        && let Some(image) = adopt::find(&layout.address, &earlier).await?.first()
    {
        bail!("{} has lost its layers, and can be brought over only from overlayfs, not from {earlier}", image.name);
    }
    Ok((text, lazuli))
}

/// The kubelet watches containerd's disk, and operators size that one for images and what containers write.
fn choose_root(layout: &Layout, stated: Option<&PathBuf>) -> Result<PathBuf> {
    let installed = Config::load(None).unwrap_or_default().root;
    if leave::has_snapshots_in(&installed) {
        ensure!(
            stated.is_none_or(|root| *root == installed),
            "`root` cannot change while containerd has snapshots in {}",
            installed.display()
        );
        return Ok(installed);
    }
    let disk = |path: &Path| path.ancestors().find_map(|path| path.metadata().ok()).map(|found| found.dev());
    let root = stated.cloned().unwrap_or(Config::default().root);
    if disk(&root) == disk(&layout.root) {
        return Ok(root);
    }
    ensure!(
        stated.is_none(),
        "`root` is on another disk than containerd's {}; hint: leave it out",
        layout.root.display()
    );
    Ok(layout.snapshotter_directory())
}

/// Changes containerd's configuration and restarts it, which its containers outlive. If that fails, it is put back.
async fn advance(layout: &Layout, lazuli: &Config, stage: Stage) -> Result<Vec<PathBuf>> {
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

async fn uninstall(context: &Context, layout: &Layout) -> Result<Vec<PathBuf>> {
    let lazuli = &context.config;
    leave::complete_images(context, None).await?;
    let is_configured = layout.config_text()?.contains("lazuli");
    let mut changed = advance(layout, lazuli, if is_configured { Stage::Loaded } else { Stage::Absent }).await?;
    // The kubelet may have pulled more meanwhile.
    leave::complete_images(context, None).await?;
    let containers = leave::dependents(context, None).await?.containers;
    ensure!(
        containers.is_empty(),
        "new pods no longer use Lazuli, but these containers do:{}; hint: delete their pods, and run this again",
        leave::describe(&containers)
    );
    leave::release_snapshots(&layout.address).await?;
    let is_empty = !leave::has_snapshots_in(&lazuli.root);
    changed.extend(advance(layout, lazuli, Stage::Absent).await?);
    changed.extend(service::uninstall()?);
    let table = std::fs::read_to_string("/proc/self/mounts")?;
    // A directory of the operator's choice may hold other things.
    let is_ours = [Config::default().root, layout.snapshotter_directory()].contains(&lazuli.root);
    if layout.snapshotter_directory().is_symlink() {
        std::fs::remove_file(layout.snapshotter_directory())?;
    }
    if is_ours && is_empty && !table.contains(&format!(" {}/", lazuli.root.display())) {
        lazulid::remove_tree(&lazuli.root).ok();
    }
    context.output.warn(lazuli.root.exists().then(|| format!("keeping {}", lazuli.root.display())).as_deref());
    changed.sort();
    changed.dedup();
    Ok(changed)
}
