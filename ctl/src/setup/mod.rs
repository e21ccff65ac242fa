//! `lazuli setup`.
//!
//! `containerd` and `docker` each work out a list of changes to files (`change`), and nothing is written until all are known.
//! That is also what `--dry-run` prints. `node` installs the programs and restarts services as well. Before an undo, `leave`
//! makes sure that no image or container still needs Lazuli.

mod change;
mod containerd;
mod docker;
pub mod leave;
pub mod node;

use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use lazuli_registry::text;

use self::change::{Change, edit_toml};
use self::containerd::Installation;
use crate::arguments::{SetupContainerd, SetupDocker, SetupOptions};
use crate::context::Context;
use crate::host::proxy::{self, Proxies};
use crate::host::systemd;

const DISCARDED_LAYERS: &str = "containerd discards unpacked layers, so the images that it has now, the sandbox's among \
    them, will not start on another snapshotter. Before you restart it, run `lazuli complete -n k8s.io` for each image \
    that `ctr -n k8s.io images check` calls incomplete.";
const OUT_OF_SIGHT: &str = "Docker will not show the images and containers of its present storage driver. They stay on \
    disk, and come back with --undo. Until then `docker volume prune` takes their volumes for unused.";
const OUT_OF_SIGHT_AGAIN: &str = "unless Docker kept its images in containerd before, it will not show those that it has \
    pulled or built since; `docker save` carries them over.";
const STILL_ASKED: &str =
    "until containerd is restarted, it needs lazulid to unpack or commit a layer on any snapshotter";
const FORCE: &str = "cannot take Lazuli out without harming images; hint: --force does it all the same";

pub async fn containerd(context: &Context, arguments: SetupContainerd) -> Result<()> {
    let SetupContainerd { options, cri } = arguments;
    let installation = installation(context, &options);
    if !options.undo {
        let mut changes = installation.add(&context.config, cri)?;
        if cri && !changes.is_empty() && containerd::discards_layers(&options.containerd_config) {
            context.output.warn(Some(DISCARDED_LAYERS));
        }
        changes.extend(trust(context, &options.trust)?);
        changes.extend(proxies(context, &options)?);
        return finish(context, &options, &changes, "lazuli containerd");
    }
    let mender = text::read(&systemd::drop_in("containerd.service"))?.unwrap_or_default();
    ensure!(
        !mender.contains(&format!("{:?}", options.containerd_config)),
        "the node installer has set this containerd up, and would do so again; hint: run `lazuli setup node --undo`"
    );
    let mut changes = installation.remove(&context.config)?;
    let had_differ =
        text::read(&options.containerd_config)?.is_some_and(|text| text.contains(containerd::differ::DIFFER));
    // Docker cannot go on without the snapshotter.
    let docker_config = Path::new(docker::DEFAULT_FILE);
    let has_docker =
        options.containerd_config == Path::new(containerd::DEFAULT_FILE) && docker::uses_lazuli(docker_config);
    // Even with nothing to change here, some other file may have brought Lazuli in.
    if !options.force {
        prepare_to_leave(context, &options, None).await?;
    }
    changes.extend(proxies(context, &options)?);
    if has_docker {
        changes.splice(..0, docker::remove(docker_config)?.into_iter().chain(docker::guard::remove()?));
        context.output.warn(Some(OUT_OF_SIGHT_AGAIN));
    }
    context.output.warn(had_differ.then_some(STILL_ASKED));
    finish(context, &options, &changes, if has_docker { "containerd docker" } else { "containerd" })?;
    if !changes.is_empty() && !options.force && !options.dry_run {
        // This only frees the disk, and containerd may not be running.
        leave::release_snapshots(context.config.containerd_address()).await.ok();
    }
    Ok(())
}

pub async fn docker(context: &Context, arguments: SetupDocker) -> Result<()> {
    let SetupDocker { options, docker_config, dockerd, wait } = arguments;
    if let Some(address) = wait {
        docker::guard::wait(&docker_config, &address).await;
        return Ok(());
    }
    let namespace = docker::namespace(&docker_config);
    if options.undo {
        let mut changes = docker::remove(&docker_config)?;
        if !changes.is_empty() && !options.force {
            prepare_to_leave(context, &options, Some(&namespace)).await?;
        }
        context.output.warn((!changes.is_empty()).then_some(OUT_OF_SIGHT_AGAIN));
        changes.extend(docker::guard::remove()?);
        return finish(context, &options, &changes, "docker");
    }
    let mut changes = docker::add(&docker_config, &dockerd)?;
    context.output.warn((!changes.is_empty()).then_some(OUT_OF_SIGHT));
    if !context.config.completes(&namespace) || !context.config.background.enabled {
        let warning = format!(
            "`docker save` and `docker push` will not work on a lazy image until you run `lazuli complete`, unless \
             `background.enabled` is on and `snapshotter.complete_namespaces` lists {namespace}"
        );
        context.output.warn(Some(&warning));
    }
    changes.splice(..0, installation(context, &options).add(&context.config, false)?);
    changes.extend(docker::guard::add(&docker_config, context.config.containerd_address())?);
    changes.extend(trust(context, &options.trust)?);
    changes.extend(proxies(context, &options)?);
    finish(context, &options, &changes, "lazuli containerd docker")
}

/// Gives the service `lazuli` the proxy of the running containerd, if both are the machine's usual ones.
fn proxies(context: &Context, options: &SetupOptions) -> Result<Option<Change>> {
    let are_usual = context.config_file.is_none() && options.containerd_config == Path::new(containerd::DEFAULT_FILE);
    // A user who tries --dry-run can read neither containerd's variables nor the file.
    if !are_usual || !rustix::process::geteuid().is_root() {
        return Ok(None);
    }
    match Proxies::of_containerd(context.config.containerd_address()) {
        _ if options.undo => Change::if_needed(proxy::FILE.into(), None),
        Some(proxies) => Change::if_needed(proxy::FILE.into(), proxies.file()),
        None => Ok(None),
    }
}

fn installation(context: &Context, options: &SetupOptions) -> Installation {
    Installation {
        program: options.containerd.clone(),
        config_file: options.containerd_config.clone(),
        unpack_layers: context.unpack_layers,
    }
}

async fn prepare_to_leave(context: &Context, options: &SetupOptions, namespace: Option<&str>) -> Result<()> {
    if namespace.is_none() {
        leave::check_kubelet(&context.config)?;
    }
    let found = leave::dependents(context, namespace).await.context(FORCE)?;
    ensure!(
        found.containers.is_empty(),
        "these containers have their files in Lazuli, and could not start again:{}; hint: remove them, or use --force",
        leave::describe_containers(context.config.containerd_address(), &found.containers).await
    );
    if !options.dry_run {
        return leave::complete_images(context, namespace).await.context(FORCE);
    }
    if !found.images.is_empty() {
        eprintln!("these images would be completed first:{}", leave::describe(&found.images));
    }
    Ok(())
}

fn finish(context: &Context, options: &SetupOptions, changes: &[Change], services: &str) -> Result<()> {
    if !options.dry_run {
        changes.iter().try_for_each(Change::apply)?;
        if changes.iter().any(|change| change.path.starts_with(systemd::UNITS)) {
            systemd::systemctl(&["daemon-reload"])?;
        }
    }
    let changes = Vec::from_iter(changes.iter().map(without_passwords));
    context.output.print(&serde_json::json!({ "changes": changes, "dry_run": options.dry_run }), || {
        let shown = changes.iter().filter(|change| !change.is_backup());
        match (changes.is_empty(), options.dry_run) {
            (true, _) => "nothing to change".into(),
            (_, true) => shown
                .map(|change| format!("# {}\n{}\n", change.path.display(), change.text.as_deref().unwrap_or_default()))
                .collect(),
            _ => {
                let lines: String = shown.map(|change| format!("changed {}\n", change.path.display())).collect();
                format!("{lines}now run: systemctl restart {services}")
            }
        }
    })
}

fn without_passwords(Change { path, text }: &Change) -> Change {
    let hidden = |_: &String| "# containerd's proxy settings. They may hold a password, and are not shown.\n".into();
    let text = if path == Path::new(proxy::FILE) { text.as_ref().map(hidden) } else { text.clone() };
    Change { path: path.clone(), text }
}

fn trust(context: &Context, patterns: &[String]) -> Result<Option<Change>> {
    patterns.iter().try_for_each(|pattern| lazulid::config::check_trust_pattern(pattern))?;
    let mut list = context.config.trust.clone().unwrap_or_default();
    if patterns.iter().all(|pattern| list.contains(pattern)) {
        return Ok(None);
    }
    for pattern in patterns {
        list.extend((!list.contains(pattern)).then(|| pattern.clone()));
    }
    let path = context.config_file.clone().unwrap_or_else(|| lazulid::config::DEFAULT_FILE.into());
    let text = edit_toml(&text::read(&path)?.unwrap_or_default(), |file| {
        file["trust"] = toml_edit::value(toml_edit::Array::from_iter(list));
        Ok(())
    })?;
    Ok(Some(Change::write(path, text)))
}
