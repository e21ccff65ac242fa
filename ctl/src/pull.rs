//! `lazuli pull`: stores an image's manifest and config in containerd, and offers each layer to the snapshotter
//! before downloading it. `ctr image pull` before 2.0 downloads first, and so is never lazy.

use anyhow::{Context as _, Result, anyhow, ensure};
use lazuli_registry::manifest::{Descriptor, Platform};
use lazuli_registry::{Digest, Image, Reference, Remote};
use lazulid::api::ImageInfo;
use lazulid::containerd::DEFAULT_NAMESPACE;
use lazulid::containerd::proto::{self, Labels};
use lazulid::containerd::{CONTENT_REF_PREFIX, Containerd, IMAGE_REF, MANIFEST_DIGEST, SNAPSHOT_REF, UNCOMPRESSED};
use prost_types::FieldMask;
use tonic::{Code, Status};

use crate::context::Context;
use crate::interrupt::Interrupts;
use crate::output::count;
use crate::{arguments, lease};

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

pub async fn run(context: &Context, arguments: arguments::Pull) -> Result<()> {
    let address = arguments.containerd.address.as_deref().unwrap_or(context.config.containerd_address());
    let containerd =
        Containerd::new(address).in_namespace(arguments.containerd.namespace.as_deref().unwrap_or(DEFAULT_NAMESPACE));
    let mut interrupts = Interrupts::catch()?;
    let taken = interrupts.unless_interrupted(async { Ok(lease::take(&containerd).await) }).await?;
    let (leased, lease) = taken.map_err(|status| {
        anyhow!("cannot use containerd at {}: {}; check --address", address.display(), status.message())
    })?;

    let puller = Puller {
        context,
        containerd: leased,
        remote: context.registries.remote(&arguments.reference.repository),
        reference: arguments.reference,
        snapshotter: arguments.snapshotter,
    };
    let outcome = interrupts.unless_interrupted(puller.pull()).await;
    let delete = async { Ok(containerd.call::<()>("leases.v1.Leases/Delete", proto::Named { name: lease }).await?) };
    // A second signal ends the wait for a containerd that hangs.
    interrupts.unless_interrupted(delete).await.ok();
    let plain = |error: anyhow::Error| {
        error.downcast().map_or_else(|error| error, |status: Status| anyhow!("containerd: {}", status.message()))
    };
    let (digest, downloaded) = outcome.map_err(plain).with_context(|| format!("cannot pull {}", puller.reference))?;

    let listed = if downloaded > 0 {
        context.daemon.get::<Vec<ImageInfo>>("/v1/images").await.unwrap_or_default()
    } else {
        Vec::new()
    };
    let reason = listed.into_iter().filter(|image| image.digest == digest).find_map(|image| image.reason);
    let report = serde_json::json!({ "reference": puller.reference, "digest": digest, "downloaded_layers": downloaded, "reason": reason });
    context.output.print(&report, || match downloaded {
        0 => format!("pulled {} without downloading a layer", puller.reference),
        _ => format!(
            "pulled {}, downloading {}: {}",
            puller.reference,
            count(downloaded, "layer"),
            reason.as_deref().unwrap_or("`lazuli ls` says why")
        ),
    })
}

impl Puller<'_> {
    /// Returns the manifest's digest, and how many layers had to be downloaded.
    async fn pull(&self) -> Result<(Digest, usize)> {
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
        if !is_new(self.containerd.call::<()>("images.v1.Images/Create", request.clone()).await)? {
            self.containerd.call::<()>("images.v1.Images/Update", request).await?;
        }
        Ok((image.digest(), downloaded))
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
                    "containerd has no snapshotter called {snapshotter}; run `lazuli setup containerd`, and restart containerd"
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
        if let Some(mut ingest) = self.containerd.ingest(&format!("lazuli-{:x}", fastrand::u64(..)), blob).await? {
            match content {
                _ if ingest.offset() == blob.size => {}
                Content::Bytes(bytes) => ingest.write(bytes).await?,
                Content::Of(image) => {
                    let bar = self.context.output.progress("downloading", blob.size);
                    let urls = image.urls().remove(&blob.digest).unwrap_or_default();
                    let mut download = self.remote.read(blob.digest, blob.size, 0..blob.size).or_from(&urls);
                    while let Some(bytes) = download.next().await? {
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
