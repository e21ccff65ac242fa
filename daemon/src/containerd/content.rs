//! containerd's content store, which holds manifests, configs and the layers that were downloaded.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::path::PathBuf;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use lazuli_registry::manifest::{Descriptor, MAX_CONFIG_SIZE};
use lazuli_registry::{Digest, Repository};
use prost_types::FieldMask;
use tokio::sync::mpsc;
use tonic::{Code, Status, Streaming};

use super::proto::{self, Labels};
use super::{Containerd, SOURCE_PREFIX};

/// Well below gRPC's limit on a message.
const MESSAGE_SIZE: usize = 1 << 20;

impl Containerd {
    /// What the content store knows of a blob.
    pub async fn content_info(&self, digest: &str) -> Result<proto::ContentInfo, Status> {
        let answer: proto::OneContent =
            self.call("content.v1.Content/Info", proto::Named { name: digest.into() }).await?;
        Ok(answer.info.unwrap_or_default())
    }

    /// The labels of every blob in the namespace.
    pub async fn all_content(&self) -> Result<HashMap<Digest, Labels>, Status> {
        let (mut batches, mut all) =
            (self.stream("content.v1.Content/List", stream::iter([()])).await?, HashMap::new());
        while let Some(proto::Contents { info }) = batches.try_next().await? {
            all.extend(info.into_iter().filter_map(|blob| Some((blob.digest.parse::<Digest>().ok()?, blob.labels))));
        }
        Ok(all)
    }

    /// The bytes of a blob, in order.
    pub async fn read_content(
        &self,
        digest: Digest,
    ) -> Result<impl Stream<Item = Result<Bytes, Status>> + use<>, Status> {
        let chunks =
            self.stream("content.v1.Content/Read", stream::iter([proto::Named { name: digest.into() }])).await?;
        Ok(chunks.map_ok(|proto::ContentChunk { data }| data.into()))
    }

    /// A manifest or config from the content store.
    pub async fn content(&self, digest: Digest) -> anyhow::Result<Bytes> {
        let (mut chunks, mut bytes) = (self.read_content(digest).await?, Vec::new());
        while let Some(chunk) = chunks.try_next().await? {
            bytes.extend(chunk);
            anyhow::ensure!(bytes.len() as u64 <= MAX_CONFIG_SIZE, "{digest} is too large for a manifest or config");
        }
        Ok(bytes.into())
    }

    /// Sets these labels of a blob, and keeps its others.
    pub async fn label(&self, digest: Digest, labels: Labels) -> Result<(), Status> {
        if labels.is_empty() {
            return Ok(());
        }
        let mask = Some(FieldMask { paths: labels.keys().map(|key| format!("labels.{key}")).collect() });
        let info = Some(proto::ContentInfo { digest: digest.into(), size: 0, labels });
        self.call("content.v1.Content/Update", proto::OneContent { info, mask }).await
    }

    /// Notes that a blob came from this repository, beside any others.
    pub async fn label_source(&self, digest: Digest, repository: &Repository) -> Result<(), Status> {
        let key = format!("{SOURCE_PREFIX}{}", repository.bare_host());
        let known = self.content_info(&digest.to_string()).await?.labels.remove(&key).unwrap_or_default();
        let names: BTreeSet<_> = known.split_terminator(',').chain([repository.name()]).collect();
        self.label(digest, [(key, Vec::from_iter(names).join(","))].into()).await
    }

    /// Begins to write a blob, or goes on with what was written under the same name. `None` if the blob is there.
    pub async fn ingest(&self, name: &str, blob: &Descriptor) -> Result<Option<Ingest>, Status> {
        let (requests, mut queued) = mpsc::channel(1);
        let ask = proto::WriteContent {
            reference: name.into(),
            total: blob.size,
            expected: blob.digest.into(),
            ..Default::default()
        };
        requests.send(ask).await.ok();
        let open = async {
            let queued = stream::poll_fn(move |context| queued.poll_recv(context));
            let mut ingest =
                Ingest { requests, answers: self.stream("content.v1.Content/Write", queued).await?, offset: 0 };
            ingest.await_answer().await.map(|()| ingest)
        };
        match open.await {
            Err(status) if status.code() == Code::AlreadyExists => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// How many bytes were written under this name. Zero if containerd knows of none.
    pub(crate) async fn ingest_offset(&self, name: &str) -> u64 {
        let answer = self.call("content.v1.Content/Status", proto::Named { name: name.into() }).await;
        answer.map_or(0, |proto::IngestStatus { status }| status.unwrap_or_default().offset)
    }

    /// The file that an open ingest grows in, if this containerd's layout is the usual one and within our sight.
    pub async fn ingest_file(&self, name: &str) -> Option<File> {
        let ingests = self.content_root().await?.join("ingest");
        let is_ours = |path: &PathBuf| std::fs::read_to_string(path.join("ref")).is_ok_and(|own| own.ends_with(name));
        File::open(ingests.read_dir().ok()?.flatten().map(|entry| entry.path()).find(is_ours)?.join("data")).ok()
    }

    /// The content store's directory, if containerd tells it.
    pub(crate) async fn content_root(&self) -> Option<PathBuf> {
        let request = proto::Subscribe { filters: vec!["type==io.containerd.content.v1".into()] };
        let found: proto::Plugins = self.call("introspection.v1.Introspection/Plugins", request).await.ok()?;
        found.plugins.iter().find_map(|plugin| plugin.exports.get("root")).map(PathBuf::from)
    }

    /// Discards what was written under this name.
    pub async fn abort_ingest(&self, name: &str) -> Result<(), Status> {
        self.call("content.v1.Content/Abort", proto::Named { name: name.into() }).await
    }
}

/// A blob that is being written. If this is dropped, containerd keeps the bytes for the lease's time, or else a day.
pub struct Ingest {
    requests: mpsc::Sender<proto::WriteContent>,
    answers: Streaming<proto::Written>,
    offset: u64,
}

impl Ingest {
    /// How many bytes containerd has. That is all of them if another namespace has the blob.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Appends bytes.
    pub async fn write(&mut self, mut bytes: Bytes) -> Result<(), Status> {
        while !bytes.is_empty() {
            self.send(proto::WRITE, bytes.split_to(bytes.len().min(MESSAGE_SIZE))).await?;
        }
        Ok(())
    }

    /// Fails with "failed precondition" if the bytes do not match the digest.
    pub async fn commit(mut self) -> Result<(), Status> {
        match self.send(proto::COMMIT, Bytes::new()).await {
            Err(status) if status.code() == Code::AlreadyExists => Ok(()),
            outcome => outcome,
        }
    }

    /// Ends the call in good order. containerd logs an error for one that is merely dropped.
    pub(crate) async fn close(self) {
        let Self { requests, mut answers, .. } = self;
        drop(requests);
        while let Ok(Some(_)) = answers.message().await {}
    }

    async fn send(&mut self, action: i32, data: Bytes) -> Result<(), Status> {
        // If containerd has ended the call, its answer says why.
        self.requests.send(proto::WriteContent { action, offset: self.offset, data, ..Default::default() }).await.ok();
        self.await_answer().await
    }

    async fn await_answer(&mut self) -> Result<(), Status> {
        self.offset = self.answers.message().await?.ok_or_else(|| Status::internal("no answer"))?.offset;
        Ok(())
    }
}
