//! Uninstalling.

use std::path::PathBuf;

use anyhow::Result;
use lazulid::config::Config;
use lazulid::containerd::Containerd;
use lazulid::containerd::proto::{Named, PullImage};

use super::layout::{CRI_NAMESPACE, Layout, Stage};
use super::service;
use super::switch::advance;
use crate::context::Context;
use crate::setup::leave;

pub enum Uninstalled {
    /// These files have changed. Only the agent is left.
    Wholly(Vec<PathBuf>),
    /// New pods no longer use Lazuli, but the containers in this list do. It has a line for each.
    ExceptFor(String),
}

/// With `force`, the pods' images that cannot be completed are removed, and the kubelet pulls them again.
pub async fn uninstall(context: &Context, force: bool) -> Result<Uninstalled> {
    let layout = &Layout::detect(context.unpack_layers)?;
    let lazuli = &context.config;
    leave::check_kubelet(lazuli)?;
    complete_images(context, layout, force).await?;
    let is_configured = layout.config_text()?.contains("lazuli");
    let mut changed = advance(layout, lazuli, if is_configured { Stage::Loaded } else { Stage::Absent }).await?;
    // The kubelet may have pulled more meanwhile.
    complete_images(context, layout, force).await?;
    let containers = leave::dependents(context, None).await?.containers;
    if !containers.is_empty() {
        return Ok(Uninstalled::ExceptFor(leave::describe_containers(&layout.address, &containers).await));
    }

    leave::release_snapshots(&layout.address).await?;
    let is_empty = !leave::has_snapshots_in(&lazuli.root);
    changed.extend(advance(layout, lazuli, Stage::Absent).await?);
    service::stop_daemon()?;
    let table = std::fs::read_to_string("/proc/self/mounts")?;
    // A directory of the operator's choice may hold other things.
    let is_ours = [Config::default().root, layout.snapshotter_directory()].contains(&lazuli.root);
    if layout.snapshotter_directory().is_symlink() {
        std::fs::remove_file(layout.snapshotter_directory())?;
    }
    if is_ours && is_empty && !table.contains(&format!(" {}/", lazuli.root.display())) {
        // The next line tells if this fails.
        lazulid::remove_tree(&lazuli.root).ok();
    }
    context.output.warn(lazuli.root.exists().then(|| format!("keeping {}", lazuli.root.display())).as_deref());
    changed.extend(service::remove_daemon()?);
    Ok(Uninstalled::Wholly(changed))
}

async fn complete_images(context: &Context, layout: &Layout, force: bool) -> Result<()> {
    let outcome = leave::complete_images(context, None).await;
    if outcome.is_ok() || !force {
        return outcome;
    }
    let cri = Containerd::new(&layout.address);
    for name in leave::dependents(context, Some(CRI_NAMESPACE)).await?.images.into_values().flatten() {
        context.output.warn(Some(&format!("removing {name}")));
        // A request to remove an image begins as one to pull it does.
        let request = PullImage { image: Some(Named { name }), auth: None };
        cri.call::<()>("/runtime.v1.ImageService/RemoveImage", request).await?;
    }
    leave::complete_images(context, None).await
}
