//! `lazuli pull`: stores an image's manifest and config in containerd, and offers each layer to the snapshotter
//! before downloading it. `ctr image pull` before 2.0 downloads first, and so is never lazy.

use std::convert::Infallible;
use std::io::ErrorKind;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};
use lazuli_registry::download::{Download, Purpose};
use lazuli_registry::manifest::{Descriptor, Platform};
use lazuli_registry::{Digest, Image, Reference, Remote};
use lazulid::ShortPath;
use lazulid::api::ImageInfo;
use lazulid::containerd::DEFAULT_NAMESPACE;
use lazulid::containerd::proto::{self, Labels};
use lazulid::containerd::{CONTENT_REF_PREFIX, Containerd, IMAGE_REF, MANIFEST_DIGEST, SNAPSHOT_REF, UNCOMPRESSED};
use prost_types::FieldMask;
use tonic::{Code, Status};

use crate::context::Context;
use crate::indexer::source::{next_chunk, parts_for};
use crate::interrupt::Interrupts;
use crate::output::count;
use crate::{arguments, daemon, lease};

/// A pull that takes longer than this looks whether the daemon is running.
const SLOW_PULL: Duration = Duration::from_secs(2);

struct Puller<'a> {
    context: &'a Context,
    containerd: Containerd,
    remote: Remote,
    reference: Reference,
    snapshotter: String,
}

enum Content<'a> {
    Bytes(bytes::Bytes),
    /// To be downloaded, as a blob of this image.
    Of(&'a Image),
}

/// What a pull has done.
struct Pulled {
    digest: Digest,
    downloaded_layers: usize,
    /// Whether containerd had an image of this name before.
    is_repeated: bool,
}

pub async fn run(context: &Context, arguments: arguments::Pull) -> Result<()> {
    let reference = arguments.reference.clone();
    let pulled = pull(context, arguments).await.with_context(|| format!("cannot pull {reference}"));
    let Pulled { digest, downloaded_layers, is_repeated } = pulled?;

    // A first pull that has downloaded nothing is lazy, and its start need not wait for a listing.
    let mut reason = None;
    if downloaded_layers > 0 || is_repeated {
        let listed = context.daemon.get::<Vec<ImageInfo>>("/v1/images").await.unwrap_or_default();
        reason = listed.into_iter().filter(|image| image.digest == digest).find_map(|image| image.reason);
    }
    let report = serde_json::json!({
        "reference": reference, "digest": digest, "downloaded_layers": downloaded_layers, "reason": reason,
    });
    context.output.print(&report, || match (downloaded_layers, reason.as_deref()) {
        (0, None) => format!("pulled {reference} without downloading a layer"),
        (0, Some(reason)) => format!("containerd has {reference} already, and it is not lazy: {reason}"),
        (_, reason) => format!(
            "pulled {reference}, downloading {}: {}",
            count(downloaded_layers, "layer"),
            reason.unwrap_or("`lazuli ls` says why")
        ),
    })
}

async fn pull(context: &Context, arguments: arguments::Pull) -> Result<Pulled> {
    let address = arguments.containerd.address.as_deref().unwrap_or(context.config.containerd_address());
    let containerd =
        Containerd::new(address).in_namespace(arguments.containerd.namespace.as_deref().unwrap_or(DEFAULT_NAMESPACE));
    let mut interrupts = Interrupts::catch()?;
    let taken = interrupts.unless_interrupted(async { Ok(lease::take(&containerd).await) }).await?;
    let (leased, lease) = taken.map_err(|status| explain_unusable(address, &status))?;

    let puller = Puller {
        context,
        containerd: leased,
        remote: context.registries.remote(&arguments.reference.repository),
        reference: arguments.reference,
        snapshotter: arguments.snapshotter,
    };
    let outcome = tokio::select! {
        outcome = interrupts.unless_interrupted(puller.pull()) => outcome,
        never = warn_if_daemon_is_down(context) => match never {},
    };
    let delete = async { Ok(containerd.call::<()>("leases.v1.Leases/Delete", proto::Named { name: lease }).await?) };
    // A second signal ends the wait for a containerd that hangs. A lease that stays expires by itself.
    interrupts.unless_interrupted(delete).await.ok();

    match outcome.map_err(anyhow::Error::downcast::<Status>) {
        Ok(pulled) => Ok(pulled),
        // "Unavailable" may be containerd's own failure to reach the snapshotter.
        Err(Ok(status)) => {
            let absence = if status.code() == Code::Unavailable { daemon_absence(context).await } else { None };
            Err(absence.unwrap_or_else(|| anyhow!("containerd: {}", status.message())))
        }
        Err(Err(error)) => Err(error),
    }
}

/// gRPC says only that it could not connect.
fn explain_unusable(address: &Path, status: &Status) -> anyhow::Error {
    let socket = address.strip_prefix("unix://").map_or(address.into(), |path| Path::new("/").join(path));
    let problem = match UnixStream::connect(ShortPath::to(&socket).as_ref()).map_err(|error| error.kind()) {
        Err(ErrorKind::PermissionDenied) => "permission denied; hint: run this as root".into(),
        Err(_) => "nothing answers there; hint: start containerd, or check --address".into(),
        Ok(_) => format!("{}; hint: check --address and --namespace", status.message()),
    };
    anyhow!(problem).context(format!("cannot use containerd at {}", address.display()))
}

async fn daemon_absence(context: &Context) -> Option<anyhow::Error> {
    context.daemon.get::<serde_json::Value>("/v1/status").await.err().filter(daemon::is_not_running)
}

/// While the keeper holds the snapshotter's socket, containerd's calls wait for the daemon to come back.
async fn warn_if_daemon_is_down(context: &Context) -> Infallible {
    tokio::time::sleep(SLOW_PULL).await;
    if let Some(error) = daemon_absence(context).await {
        context.output.warn(Some(&format!("the pull may have to wait, since {error}")));
    }
    std::future::pending().await
}

impl Puller<'_> {
    async fn pull(&self) -> Result<Pulled> {
        let image = self.remote.image(&self.reference.selector(), &Platform::host()).await?;
        let config_bytes = self.remote.config(&image).await?;
        let (config, manifest) = (image.parse_config(&config_bytes)?, &image.manifest);
        let keeps = |kind: &str, children: &[Descriptor]| -> Labels {
            children
                .iter()
                .enumerate()
                .map(|(n, child)| (format!("{CONTENT_REF_PREFIX}{kind}.{n}"), child.digest.into()))
                .collect()
        };
        for parent in &image.parents {
            let children = parent.index()?.map(|index| index.manifests).unwrap_or_default();
            self.store(&parent.descriptor, Content::Bytes(parent.bytes.clone()), keeps("m", &children)).await?;
        }
        let mut labels = keeps("l", &manifest.layers);
        labels.insert(format!("{CONTENT_REF_PREFIX}config"), manifest.config.digest.into());
        self.store(&image.document.descriptor, Content::Bytes(image.document.bytes.clone()), labels).await?;
        self.store(&manifest.config, Content::Bytes(config_bytes), Labels::new()).await?;

        let (mut parent, mut downloaded) = (String::new(), 0);
        let layers = image.layers(config.diff_ids().len());
        for other in manifest.layers.iter().filter(|blob| !layers.contains(blob)) {
            self.store(other, Content::Of(&image), Labels::new()).await?;
        }
        for ((layer, &diff_id), chain_id) in layers.into_iter().zip(config.diff_ids()).zip(config.chain_ids()) {
            downloaded += usize::from(self.unpack(&image, layer, diff_id, chain_id, &parent).await?);
            parent = chain_id.into();
        }
        self.containerd
            .label(
                manifest.config.digest,
                [(format!("containerd.io/gc.ref.snapshot.{}", self.snapshotter), parent)].into(),
            )
            .await?;

        let target = image.parents.first().unwrap_or(&image.document);
        let record = proto::Image {
            name: self.reference.to_string(),
            labels: Labels::new(),
            target: Some(descriptor(&target.descriptor)),
        };
        let request = proto::OneImage { image: Some(record), mask: Some(FieldMask { paths: vec!["target".into()] }) };
        let is_repeated = !is_new(self.containerd.call::<()>("images.v1.Images/Create", request.clone()).await)?;
        if is_repeated {
            self.containerd.call::<()>("images.v1.Images/Update", request).await?;
        }
        Ok(Pulled { digest: image.digest(), downloaded_layers: downloaded, is_repeated })
    }

    /// Tells whether the layer had to be downloaded.
    async fn unpack(
        &self,
        image: &Image,
        layer: &Descriptor,
        diff_id: Digest,
        chain_id: Digest,
        parent: &str,
    ) -> Result<bool> {
        let (snapshotter, key) = (self.snapshotter.clone(), format!("extract-{:x} {chain_id}", fastrand::u64(..)));
        let labels = Labels::from([
            (SNAPSHOT_REF.into(), chain_id.into()),
            (IMAGE_REF.into(), self.reference.to_string()),
            (MANIFEST_DIGEST.into(), image.digest().into()),
        ]);
        let prepare = proto::PrepareSnapshot {
            snapshotter: snapshotter.clone(),
            key: key.clone(),
            parent: parent.into(),
            labels: labels.clone(),
        };
        let proto::Mounts { mounts } = match self.containerd.call("snapshots.v1.Snapshots/Prepare", prepare).await {
            Err(status) if status.code() == Code::AlreadyExists => return Ok(false),
            Err(status) if status.message().contains("snapshotter not loaded") => {
                anyhow::bail!(
                    "containerd has no snapshotter called {snapshotter}; hint: run `lazuli setup containerd` and restart containerd, or check --snapshotter"
                )
            }
            outcome => outcome?,
        };
        // On failure, the end of the lease removes the snapshot.
        self.store(layer, Content::Of(image), Labels::new()).await?;
        let proto::Applied { applied } =
            self.containerd.call("diff.v1.Diff/Apply", proto::Apply { diff: Some(descriptor(layer)), mounts }).await?;
        ensure!(
            applied.unwrap_or_default().digest == diff_id.to_string(),
            "layer {} has the wrong diff ID",
            layer.digest
        );
        is_new(
            self.containerd
                .call(
                    "snapshots.v1.Snapshots/Commit",
                    proto::CommitSnapshot { snapshotter, name: chain_id.into(), key, labels },
                )
                .await,
        )?;
        self.containerd.label(layer.digest, [(UNCOMPRESSED.into(), diff_id.into())].into()).await?;
        Ok(true)
    }

    /// Writes a blob to the content store, which checks the digest.
    async fn store(&self, blob: &Descriptor, content: Content<'_>, labels: Labels) -> Result<()> {
        // By the end of this name the daemon finds a layer, to unpack it as it arrives.
        let name = format!("lazuli-{:x}-{}", fastrand::u64(..), blob.digest);
        if let Some(mut ingest) = self.containerd.ingest(&name, blob).await? {
            match content {
                _ if ingest.offset() == blob.size => {}
                Content::Bytes(bytes) => ingest.write(bytes).await?,
                Content::Of(image) => {
                    let bar = self.context.output.progress("downloading", blob.size);
                    let urls = image.urls().remove(&blob.digest).unwrap_or_default();
                    let parts = if urls.is_empty() { parts_for(blob.size) } else { 0 };
                    let mut in_parts = Download::new(&self.remote, blob.digest, blob.size, 0, Purpose::Waited);
                    let mut whole = self.remote.read(blob.digest, blob.size, 0..blob.size).or_from(&urls);
                    while let Some(bytes) =
                        if parts > 0 { next_chunk(&mut in_parts, parts).await? } else { whole.next().await? }
                    {
                        ingest.write(bytes).await?;
                        bar.set_position(ingest.offset());
                    }
                }
            }
            ingest.commit().await?;
        }
        self.containerd.label_source(blob.digest, &self.reference.repository).await?;
        Ok(self.containerd.label(blob.digest, labels).await?)
    }
}

/// "Already exists" is success too.
fn is_new(outcome: Result<(), Status>) -> Result<bool> {
    match outcome {
        Err(status) if status.code() == Code::AlreadyExists => Ok(false),
        outcome => Ok(outcome.map(|()| true)?),
    }
}

fn descriptor(blob: &Descriptor) -> proto::Descriptor {
    proto::Descriptor { media_type: blob.media_type.clone(), digest: blob.digest.into(), size: blob.size }
}
