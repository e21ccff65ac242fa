//! Making sure that containerd loses nothing when it loses Lazuli.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use lazuli_registry::text;
use lazulid::api::{CompleteRequest, Completed, Dependents};
use lazulid::config::Config;
use lazulid::containerd::Containerd;
use lazulid::containerd::proto::{Container, ContainerList, DeleteLease, Namespaces};

use crate::context::Context;
use crate::kubernetes::Kubelet;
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

/// Like [`describe`], with the name of its pod in place of each container that has one.
pub async fn describe_containers(address: &Path, containers: &BTreeMap<String, Vec<String>>) -> String {
    let mut named = BTreeMap::new();
    for (namespace, ids) in containers {
        let listed = list_containers(address, namespace).await.unwrap_or_default();
        let name = |id: &String| {
            let pod = listed.iter().find(|container| container.id == *id).and_then(pod_of);
            pod.map_or_else(|| id.clone(), |pod| format!("pod {pod}"))
        };
        named.insert(namespace.clone(), Vec::from_iter(BTreeSet::from_iter(ids.iter().map(name))));
    }
    describe(&named)
}

pub async fn list_containers(address: &Path, namespace: &str) -> Result<Vec<Container>> {
    let containerd = Containerd::new(address).in_namespace(namespace);
    Ok(containerd.call::<ContainerList>("containers.v1.Containers/List", ()).await?.containers)
}

/// `NAMESPACE/NAME`.
pub fn pod_of(container: &Container) -> Option<String> {
    let label = |name| container.labels.get(name);
    Some(format!("{}/{}", label("io.kubernetes.pod.namespace")?, label("io.kubernetes.pod.name")?))
}

/// Whether `NAMESPACE/NAME` looks like a pod of the chart's, of which an operator need not be told.
pub fn is_our_pod(name: &str) -> bool {
    name.contains("/lazuli-")
}

/// Fails if the kubelet sends its pulls through Lazuli.
pub fn check_kubelet(lazuli: &Config) -> Result<()> {
    let endpoint = Kubelet::find().and_then(|kubelet| kubelet.image_service());
    // `/var/run` is another name for `/run`.
    let resolve = |path: PathBuf| path.canonicalize().unwrap_or(path);
    let file = Kubelet::file_that_names(&lazuli.snapshotter_socket());
    let place = file.as_ref().map(|file| format!(" in {}", file.display())).unwrap_or_default();
    ensure!(
        file.is_none() && endpoint.map(resolve) != Some(resolve(lazuli.snapshotter_socket())),
        "the kubelet has Lazuli's socket as its image service{place}, and could start no pod without it; hint: take out \
         --image-service-endpoint or imageServiceEndpoint, and restart the kubelet"
    );
    Ok(())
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
