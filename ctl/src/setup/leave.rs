//! Making sure that containerd loses nothing when it loses Lazuli.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, bail};
use lazuli_registry::text;
use lazulid::api::{CompleteRequest, Completed, Dependents};
use lazulid::containerd::Containerd;
use lazulid::containerd::proto::{DeleteLease, Namespaces};

use crate::context::Context;
use crate::lease;

/// On an image's config, what keeps its snapshots in Lazuli.
pub const SNAPSHOTS_LABEL: &str = "containerd.io/gc.ref.snapshot.lazuli";

/// What depends on Lazuli, in one namespace or in all.
pub async fn dependents(context: &Context, only: Option<&str>) -> Result<Dependents> {
    let mut found: Dependents = match context.daemon.get("/v1/dependents").await {
        Ok(found) => found,
        Err(_) if !has_snapshots(context).await => Dependents::default(),
        Err(error) => return Err(error.context("cannot tell which images need Lazuli")),
    };
    for list in [&mut found.images, &mut found.containers] {
        list.retain(|namespace, _| only.is_none_or(|only| only == namespace));
    }
    Ok(found)
}

async fn has_snapshots(context: &Context) -> bool {
    let status = context.daemon.get::<lazulid::api::Status>("/v1/status").await;
    has_snapshots_in(&status.map_or_else(|_| context.config.root.clone(), |status| status.root))
}

pub fn has_snapshots_in(root: &Path) -> bool {
    root.join("snapshots").read_dir().is_ok_and(|mut entries| entries.next().is_some())
}

pub fn describe(names: &BTreeMap<String, Vec<String>>) -> String {
    let lines = names.iter().flat_map(|(namespace, names)| {
        names.iter().map(move |name| format!("\n  {namespace}: {}", text::escape(name)))
    });
    lines.collect()
}

/// Completes the images that would be stranded, and fails if any is left.
pub async fn complete_images(context: &Context, only: Option<&str>) -> Result<()> {
    for (namespace, references) in dependents(context, only).await?.images {
        let (request, bar) = (
            CompleteRequest { namespace: Some(namespace), references, all: false, address: None },
            context.output.progress("completing", 0),
        );
        let done: Completed = context.daemon.post_with_progress("/v1/complete", &request, bar).await?;
        for image in done.images {
            let name = text::escape(&image.reference);
            match image.error {
                Some(error) => {
                    context.output.partial_failure(&anyhow::anyhow!(error).context(format!("cannot complete {name}")))
                }
                None => eprintln!("completed {name}"),
            }
        }
    }
    let left = dependents(context, only).await?.images;
    if !left.is_empty() {
        bail!(
            "these images lack layers, and would not start without Lazuli:{}; hint: run this again when their registries answer, or remove them",
            describe(&left)
        );
    }
    Ok(())
}

/// Has containerd collect its images' snapshots in Lazuli, which it could not do afterwards. It unpacks an image again
/// from its layers when that is next needed.
pub async fn release_snapshots(address: &Path) -> Result<()> {
    let containerd = Containerd::new(address);
    let Namespaces { namespaces } = containerd.call("namespaces.v1.Namespaces/List", ()).await?;
    for namespace in namespaces {
        let containerd = containerd.in_namespace(&namespace.name);
        for (digest, _) in
            containerd.all_content().await?.iter().filter(|(_, labels)| labels.contains_key(SNAPSHOTS_LABEL))
        {
            containerd.label(*digest, [(SNAPSHOTS_LABEL.into(), String::new())].into()).await?;
        }
        // Deleting a lease is the one way to wait for a collection.
        let (_, id) = lease::take(&containerd).await?;
        containerd.call::<()>("leases.v1.Leases/Delete", DeleteLease { id, sync: true }).await?;
    }
    Ok(())
}
