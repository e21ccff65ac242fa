//! Installing and upgrading.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use lazuli_registry::{Digest, text};
use lazulid::Failure;
use lazulid::api::Status;
use lazulid::config::{Choice, Config, DEFAULT_FILE, Kind};

use super::layout::{CRI_NAMESPACE, Layout, Stage};
use super::service::{self, Settings};
use super::state::State;
use super::switch::advance;
use super::upgrade::{Upgrade, Wanted};
use super::{adopt, config};
use crate::arguments::SetupNode;
use crate::context::Context;
use crate::host::proxy::Proxies;
use crate::kubernetes::objects::UNINSTALL;
use crate::kubernetes::{self, OwnNode};
use crate::setup::leave;

/// The DaemonSet gives the installer its pod's ID in this variable.
const POD_UID: &str = "POD_UID";
/// Has a key for the last upgrade that a pod tried in vain, and on the next line why.
const FAILED_UPGRADE: &str = "/run/lazuli-failed-upgrade";
const NAMED_PODS: usize = 10;

/// Returns the files that have changed.
pub async fn install(context: &Context, layout: &Layout, arguments: SetupNode) -> Result<Vec<PathBuf>> {
    if let Some(cut_off) = Upgrade::pending()
        && let Err(error) = service::undo(cut_off)
    {
        context.output.warn(Some(&format!("an earlier upgrade was cut off, and cannot be undone: {error:#}")));
    }
    let planned = plan(context, layout, arguments).await;
    let (files, lazuli) = planned.context("Lazuli cannot be installed, and has changed nothing")?;
    std::fs::create_dir_all(lazuli.root.with_file_name(""))?;
    upgrade_once(&files, &lazuli).await?;
    let mut changed = Vec::from_iter(files.into_iter().map(|file| file.path));

    let link = layout.snapshotter_directory();
    if link != lazuli.root && link.read_link().ok().as_ref() != Some(&lazuli.root) {
        // If something is still in the way, the next line says so.
        std::fs::remove_file(&link).or_else(|_| std::fs::remove_dir(&link)).ok();
        std::os::unix::fs::symlink(&lazuli.root, &link).with_context(|| format!("cannot make {}", link.display()))?;
    }
    let is_new = layout.cri_snapshotter()? != "lazuli";
    if is_new && !adopt::find(&layout.address, "overlayfs").await?.is_empty() {
        changed.extend(advance(layout, &lazuli, Stage::Loaded).await?);
        adopt::copy_all(&layout.address).await?;
    }
    changed.extend(advance(layout, &lazuli, Stage::InUse).await?);
    // The kubelet may have pulled more meanwhile.
    adopt::copy_all(&layout.address).await?;
    withdraw_request_to_uninstall(context).await;
    State::InUse.write()?;
    if is_new {
        warn_of_earlier_pods(context, layout).await?;
    }
    Ok(changed)
}

/// Finds every reason to refuse. Returns the daemon's files that are to change, and its configuration on this node.
async fn plan(context: &Context, layout: &Layout, arguments: SetupNode) -> Result<(Vec<Wanted>, Config)> {
    ensure!(
        context.config.trust.is_some(),
        "the configuration must set `trust`, since pods can listen on a node's loopback"
    );
    lazulid::KernelTooOld::check()?;
    ensure!(
        !kubernetes::is_in_a_pod() || layout.runs_pods().await?,
        "this pod does not run on the containerd of {}, so the kubelet uses another runtime",
        layout.unit
    );
    let certs = match &arguments.certs {
        Some(directory) if !directory.is_dir() => bail!("{} is no directory", directory.display()),
        Some(directory) => service::read_certs(directory)?,
        None => Vec::new(),
    };
    let source = context.config_file.as_deref().unwrap_or(Path::new(DEFAULT_FILE));
    let (config, lazuli) = config::for_node(&text::read(source)?.unwrap_or_default(), &context.config, layout, &certs)?;
    check_frontend(context, &lazuli).await?;
    layout.changes(&lazuli, Stage::InUse)?;
    let earlier = layout.cri_snapshotter()?;
    if earlier != "overlayfs"
        && let Some(image) = adopt::find(&layout.address, &earlier).await?.first()
    {
        bail!("{} has lost its layers, and can be brought over only from overlayfs, not from {earlier}", image.name);
    }

    let from = arguments.from.map_or_else(|| std::env::current_exe().map(|own| own.with_file_name("")), Ok)?;
    let proxies = Proxies::of_process(layout.pid).context("containerd has just ended")?.file();
    Ok((service::changes(&from, Settings { config, proxies, certs }, &lazuli.root)?, lazuli))
}

/// A daemon keeps its frontend while images are mounted. So one that cannot work would fail only at the next boot.
async fn check_frontend(context: &Context, lazuli: &Config) -> Result<()> {
    let wanted = match lazuli.frontend {
        Choice::Auto => return Ok(()),
        Choice::Fscache => Kind::Fscache,
        Choice::Fanotify => Kind::Fanotify,
        Choice::Fuse => Kind::Fuse,
    };
    if context.daemon.get::<Status>("/v1/status").await.is_ok_and(|status| status.frontend != wanted) {
        crate::doctor::check_frontend(wanted, &lazuli.root)
            .with_context(|| format!("cannot use the frontend {wanted}"))?;
    }
    Ok(())
}

/// The kubelet runs a failed installer again and again, and each attempt would stop the node's daemon for some seconds.
async fn upgrade_once(files: &[Wanted], lazuli: &Config) -> Result<()> {
    let pod = match std::env::var(POD_UID) {
        Ok(pod) if service::has_daemon() && !files.is_empty() => pod,
        _ => return service::install(files, lazuli).await,
    };
    let contents = files.iter().map(|file| Digest::of(file.contents.as_deref().unwrap_or_default()).hex());
    let key = format!("{}\n", Digest::of(format!("{pod}{}", String::from_iter(contents)).as_bytes()));
    if let Some(why) = std::fs::read_to_string(FAILED_UPGRADE).unwrap_or_default().strip_prefix(&key) {
        return Err(anyhow!("{why}").context("hint: delete this pod to try the same again"));
    }
    let outcome = service::install(files, lazuli).await;
    if let Err(error) = &outcome {
        // Without the note, the next attempt merely fails in the same way.
        std::fs::write(FAILED_UPGRADE, key + &Failure::of(error).for_client()).ok();
    }
    outcome
}

/// A node that was down during an earlier uninstall still has the request.
async fn withdraw_request_to_uninstall(context: &Context) {
    let withdraw = async {
        let node = OwnNode::find().await?;
        if node.get().await?.metadata.annotations.contains_key(UNINSTALL) {
            node.remove_request_to_uninstall().await?;
        }
        anyhow::Ok(())
    };
    if let Err(error) = withdraw.await
        && kubernetes::is_in_a_pod()
    {
        let problem = format!(
            "cannot act as this node's kubelet, so pull secrets, events and the taint will not work: {error:#}"
        );
        context.output.warn(Some(&problem));
    }
}

/// The CRI measures only the containers of its present snapshotter.
async fn warn_of_earlier_pods(context: &Context, layout: &Layout) -> Result<()> {
    let mut containers = leave::list_containers(&layout.address, CRI_NAMESPACE).await?;
    containers.retain(|container| container.snapshotter != "lazuli");
    let mut pods = Vec::from_iter(BTreeSet::from_iter(containers.iter().filter_map(leave::pod_of)));
    pods.retain(|pod| !leave::is_our_pod(pod));
    if !pods.is_empty() {
        let more = if pods.len() > NAMED_PODS { ", and others" } else { "" };
        context.output.warn(Some(&format!(
            "pods from before the installation report no disk use, so their ephemeral-storage limits do not hold: {}{more}; \
             hint: drain the node, or restart them",
            pods[..pods.len().min(NAMED_PODS)].join(", ")
        )));
    }
    Ok(())
}
