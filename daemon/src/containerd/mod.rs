//! A small client of containerd.
//!
//! [`Containerd`] makes gRPC calls in one namespace, by the name of the method. `proto` has the few messages that those need.
//! `content` reads and writes the content store, where a write under way is called an *ingest*.

mod content;
pub mod proto;

use std::path::Path;

use futures_util::{Stream, stream};
use hyper_util::rt::TokioIo;
use lazuli_registry::manifest::{Config, Platform};
use lazuli_registry::{Digest, Document, Image};
use prost::Message;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status, Streaming};

pub use self::content::Ingest;

/// The namespace of clients that name none.
pub const DEFAULT_NAMESPACE: &str = "default";
/// The header that names a request's namespace.
pub const NAMESPACE_HEADER: &str = "containerd-namespace";
/// On a Prepare during a pull: the chain ID that the snapshot is to become.
pub const SNAPSHOT_REF: &str = "containerd.io/snapshot.ref";
/// On a Prepare during a pull, from some clients: the image's name.
pub const IMAGE_REF: &str = "containerd.io/snapshot/cri.image-ref";
/// Beside [`IMAGE_REF`]: the digest of the manifest that is being unpacked.
pub const MANIFEST_DIGEST: &str = "containerd.io/snapshot/cri.manifest-digest";
/// On content, followed by a host without its port: the repositories that it came from.
pub const SOURCE_PREFIX: &str = "containerd.io/distribution.source.";
/// On content: the prefix of labels that keep other content alive.
pub const CONTENT_REF_PREFIX: &str = "containerd.io/gc.ref.content.";

/// On a layer in the content store: its diff ID.
pub const UNCOMPRESSED: &str = "containerd.io/uncompressed";

/// The name of Lazuli's differ among containerd's plugins.
#[doc(hidden)]
pub const DIFFER: &str = "lazuli-differ";

/// Indexes that list each other several times would take exponentially many reads to search.
const MAX_MANIFEST_READS: usize = 32;

/// A connection that is made when it is first needed, and again after containerd restarts.
#[derive(Clone)]
pub struct Containerd {
    channel: Channel,
    headers: Vec<(&'static str, String)>,
}

impl Containerd {
    /// A client of the containerd at this socket.
    pub fn new(address: &Path) -> Self {
        let address =
            address.strip_prefix("unix://").map_or_else(|_| address.to_owned(), |path| Path::new("/").join(path));
        let connect = tower::service_fn(move |_| {
            let address = address.clone();
            async move { tokio::net::UnixStream::connect(address).await.map(TokioIo::new) }
        });
        Self {
            channel: Endpoint::from_static("http://localhost").connect_with_connector_lazy(connect),
            headers: Vec::new(),
        }
    }

    /// The same connection, for requests in a namespace.
    pub fn in_namespace(&self, namespace: &str) -> Self {
        Self { channel: self.channel.clone(), headers: vec![(NAMESPACE_HEADER, namespace.into())] }
    }

    /// The same, with all that it creates held by a lease.
    pub fn under_lease(mut self, lease: &str) -> Self {
        self.headers.push(("containerd-lease", lease.into()));
        self
    }

    pub(crate) fn channel(&self) -> Channel {
        self.channel.clone()
    }

    /// Calls a method, named like `leases.v1.Leases/List` or, outside containerd's own services, by its whole path.
    pub async fn call<Out: Message + Default + 'static>(
        &self,
        method: &str,
        request: impl Message + 'static,
    ) -> Result<Out, Status> {
        self.stream(method, stream::iter([request]))
            .await?
            .message()
            .await?
            .ok_or_else(|| Status::internal("no answer"))
    }

    /// Calls a method that takes or gives many messages.
    pub async fn stream<In: Message + 'static, Out: Message + Default + 'static>(
        &self,
        method: &str,
        messages: impl Stream<Item = In> + Send + 'static,
    ) -> Result<Streaming<Out>, Status> {
        let mut request = Request::new(messages);
        for (name, value) in &self.headers {
            request
                .metadata_mut()
                .insert(*name, value.parse().map_err(|_| Status::invalid_argument(format!("invalid {name}")))?);
        }
        let path = if method.starts_with('/') { method.into() } else { format!("/containerd.services.{method}") };
        let path = path.try_into().map_err(|_| Status::internal("invalid method"))?;
        let mut grpc = tonic::client::Grpc::new(self.channel()).max_decoding_message_size(16 << 20);
        grpc.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
        Ok(grpc.streaming(request, path, tonic_prost::ProstCodec::default()).await?.into_inner())
    }

    /// Whether containerd has this snapshotter, and that has this snapshot.
    pub async fn has_snapshot(&self, snapshotter: &str, key: &str) -> Result<bool, Status> {
        let request = proto::SnapshotKey { snapshotter: snapshotter.into(), key: key.into() };
        match self.call::<()>("snapshots.v1.Snapshots/Stat", request).await {
            Err(status) if matches!(status.code(), Code::NotFound | Code::InvalidArgument) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Whether containerd's configuration has Lazuli's differ.
    #[doc(hidden)]
    pub async fn has_our_differ(&self) -> Result<bool, Status> {
        let request = proto::Subscribe { filters: vec![format!("type==io.containerd.differ.v1,id=={DIFFER}")] };
        let found: proto::Plugins = self.call("introspection.v1.Introspection/Plugins", request).await?;
        Ok(!found.plugins.is_empty())
    }

    /// The image with this manifest, or with this index for our platform, from the content store.
    pub async fn image(&self, digest: Digest) -> anyhow::Result<(Image, Config)> {
        let mut reads = MAX_MANIFEST_READS;
        self.find_image(digest, &mut reads).await
    }

    async fn find_image(&self, digest: Digest, reads: &mut usize) -> anyhow::Result<(Image, Config)> {
        *reads = reads.checked_sub(1).ok_or_else(|| anyhow::anyhow!("its image indexes list too many others"))?;
        let document = Document::new(self.content(digest).await?, "")?;
        let Some(index) = document.index()? else {
            let image = Image::new(Vec::new(), document)?;
            let config = image.parse_config(&self.content(image.manifest.config.digest).await?)?;
            return Ok((image, config));
        };
        // An entry with no platform may be an artifact, or one that containerd has passed over.
        for entry in index.ranked(&Platform::host()) {
            let found = Box::pin(self.find_image(entry.digest, reads)).await;
            if found.is_ok() || *reads == 0 || entry.platform.is_some() {
                return found;
            }
        }
        Err(index.lacks(&Platform::host()).into())
    }
}
