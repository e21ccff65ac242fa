//! Reading images from a registry: their platforms, and their layers as streams.

use std::collections::VecDeque;
use std::io::{self, Read};

use anyhow::{Context as _, Result, ensure};
use erofs_blob::{Hash, Layer};
use futures_util::stream;
use lazuli_registry::download::{Download, Purpose};
use lazuli_registry::manifest::{Descriptor, ImageIndex, Platform};
use lazuli_registry::{Digest, Document, Error, Image, Remote};
use serde::Serialize;
use tokio::sync::mpsc;
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::event::{Event, OnEvent};

/// Chunks that may wait for the reader.
const CHUNKS_AHEAD: usize = 16;
/// At an object store each connection is slow. Six of 400 Mbit/s deliver as fast as a layer is scanned.
const PARALLEL_PARTS: usize = 6;
const PART_BYTES: u64 = 4 << 20;
/// A smaller layer is not worth the requests.
const LEAST_DIVIDED: u64 = 8 * PART_BYTES;
/// How often a layer whose bytes are wrong is downloaded.
const ATTEMPTS: usize = 3;
const MAX_MANIFESTS: usize = 256;

/// One platform's image.
pub struct PlatformImage {
    pub platform: Option<Platform>,
    pub image: Image,
    pub config: bytes::Bytes,
    pub layers: Vec<Layer>,
}

impl PlatformImage {
    /// What it was built for. Its config says so however the image was named.
    pub fn built_for(&self) -> Option<Platform> {
        let config = self.image.parse_config(&self.config).ok();
        config.as_ref().and_then(|config| config.platform()).or(self.platform.as_ref()).cloned()
    }

    pub fn name(&self) -> String {
        let platform = self.platform.as_ref().map(|platform| lazuli_registry::text::escape(&format!(" ({platform})")));
        format!("{}{}", self.image.digest(), platform.unwrap_or_default())
    }
}

/// A part of an image that a command did without.
#[derive(Serialize)]
pub struct LeftOut {
    pub digest: Digest,
    pub platform: Option<String>,
    pub reason: String,
}

impl LeftOut {
    pub fn new(digest: Digest, platform: Option<&Platform>, reason: impl std::fmt::Display) -> Self {
        Self { digest, platform: platform.map(ToString::to_string), reason: format!("{reason:#}") }
    }
}

impl std::fmt::Display for LeftOut {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "left out {}", self.digest)?;
        self.platform.iter().try_for_each(|platform| write!(f, " ({platform})"))?;
        write!(f, ": {}", self.reason)
    }
}

/// What a name stands for.
pub struct Images {
    pub top: Document,
    pub sources: Vec<PlatformImage>,
    pub left_out: Vec<LeftOut>,
    pub lacks_a_platform: bool,
}

impl Images {
    /// The images for `platforms`, which must all be usable. With none given, all Linux images that are.
    pub async fn find(remote: &Remote, selector: &str, platforms: &[Platform], on_event: &OnEvent) -> Result<Self> {
        let this = Self::below(remote, remote.document(selector).await?, platforms).await?;
        this.left_out.iter().for_each(|part| on_event(Event::Warning(part.to_string())));
        ensure!(!this.sources.is_empty(), "{} has no Linux image", remote.repository());
        Ok(this)
    }

    /// Like [`Images::find`], for a manifest or image index that is at hand. It may find no image.
    pub async fn below(remote: &Remote, top: Document, platforms: &[Platform]) -> Result<Self, Error> {
        let mut this = Self { top: top.clone(), sources: Vec::new(), left_out: Vec::new(), lacks_a_platform: false };
        for platform in platforms {
            let image = remote.choose(Vec::new(), top.clone(), platform).await?;
            let entries = image.parents.last().map(Document::index).transpose()?.flatten().map(|index| index.manifests);
            let entry = entries.into_iter().flatten().find(|entry| entry.digest == image.digest());
            this.add(remote, entry.and_then(|entry| entry.platform), image).await?;
        }
        if platforms.is_empty() {
            match top.index()? {
                Some(index) => this.add_all(remote, index).await?,
                None => this.add(remote, None, Image::new(Vec::new(), top)?).await?,
            }
        }
        Ok(this)
    }

    async fn add_all(&mut self, remote: &Remote, index: ImageIndex) -> Result<(), Error> {
        let mut pending: VecDeque<_> = index.linux_images().cloned().collect();
        let mut seen = 0;
        while let Some(entry) = pending.pop_front() {
            seen += 1;
            if seen + pending.len() > MAX_MANIFESTS {
                return Err(Error::Invalid(format!("over the limit on manifests per image ({MAX_MANIFESTS})")));
            }
            let found = async {
                let document = remote.document(&entry.digest.to_string()).await?;
                if let Some(nested) = document.index()? {
                    pending.extend(nested.linux_images().cloned());
                    return Ok(None);
                }
                let image = Image::new(Vec::new(), document)?;
                if entry.platform.is_none() && image.manifest.is_artifact() {
                    return Ok(Some("it is an artifact, and not an image"));
                }
                self.add(remote, entry.platform.clone(), image).await.map(|()| None)
            };
            let reason = match found.await {
                // A mirror of an image often has the index, but only some of its platforms.
                Err(Error::NotFound(message)) => Some(message),
                outcome => outcome?.map(String::from),
            };
            self.lacks_a_platform |= reason.is_some() && entry.platform.is_some();
            self.left_out.extend(reason.map(|reason| LeftOut::new(entry.digest, entry.platform.as_ref(), reason)));
        }
        Ok(())
    }

    async fn add(&mut self, remote: &Remote, platform: Option<Platform>, image: Image) -> Result<(), Error> {
        if self.sources.iter().any(|known| known.image.digest() == image.digest()) {
            return Ok(());
        }
        let config = remote.config(&image).await?;
        let parsed = image.parse_config(&config).map_err(|error| match image.manifest.is_artifact() {
            true => Error::Invalid("it is an artifact, and not an image".into()),
            false => error,
        })?;
        let blobs = image.layers(parsed.diff_ids().len());
        for other in image.manifest.layers.iter().filter(|blob| !blobs.contains(blob)) {
            let reason = format!("a blob of the type \"{}\" is no layer", other.media_type);
            self.left_out.push(LeftOut::new(other.digest, platform.as_ref(), reason));
        }
        let describe = |(blob, diff_id): (&Descriptor, &Digest)| Layer {
            digest: Hash(blob.digest.0),
            size: blob.size,
            diff_id: Hash(diff_id.0),
        };
        let layers = blobs.into_iter().zip(parsed.diff_ids()).map(describe).collect();
        self.sources.push(PlatformImage { platform, image, config, layers });
        Ok(())
    }
}

/// A layer that its registry lacks, as it does a non-distributable one.
#[derive(Debug, thiserror::Error)]
#[error("{0}; a layer that is not in its registry cannot be loaded on demand")]
pub struct NotInRegistry(String);

/// Downloads a layer into `consume`, which runs on a thread of its own. If the bytes are corrupt, they are
/// downloaded again, from another mirror if there is one.
pub async fn read_layer<T: Send + 'static>(
    remote: &Remote,
    layer: Layer,
    on_event: &OnEvent,
    consume: impl Fn(Box<dyn Read + Send>) -> Result<T> + Clone + Send + 'static,
) -> Result<T> {
    let digest = Digest(layer.digest.0);
    let mut attempt = 1;
    loop {
        // Only one reader can tell which mirror sends wrong bytes.
        let connections = if attempt == 1 { parts_for(layer.size) } else { 0 };
        let mut blob = Download::new(remote, digest, layer.size, 0, Purpose::Waited);
        let mut first = match next_chunk(&mut blob, connections).await {
            Err(Error::NotFound(message)) => return Err(NotInRegistry(message).into()),
            // A refusal here is not one of a push, and must not be taken for one.
            first => first.map_err(io::Error::other)?,
        };
        let (sender, mut chunks) = mpsc::channel(CHUNKS_AHEAD);
        let stream = stream::poll_fn(move |context| chunks.poll_recv(context));
        let (reader, consume) = (SyncIoBridge::new(StreamReader::new(stream)), consume.clone());
        let consumer = tokio::task::spawn_blocking(move || consume(Box::new(reader)));

        let mut hasher = <sha2::Sha256 as sha2::Digest>::new();
        while let Some(chunk) =
            if first.is_some() { first.take().map(Ok) } else { next_chunk(&mut blob, connections).await.transpose() }
        {
            let chunk = chunk.map_err(io::Error::other);
            let failed = chunk.is_err();
            chunk.iter().for_each(|chunk| sha2::Digest::update(&mut hasher, chunk));
            on_event(Event::Advanced(chunk.as_ref().map_or(0, |chunk| chunk.len() as u64)));
            // Even if `consume` has given up, only the rest of the download tells whose fault that is.
            sender.send(chunk).await.ok();
            if failed {
                break;
            }
        }
        drop(sender);
        let outcome = consumer.await?;
        // A flipped bit can surface as any kind of error. Only a whole, matching download rules that out.
        let is_intact = blob.position() == layer.size && sha2::Digest::finalize(hasher)[..] == digest.0;
        let may_pass = |error: &anyhow::Error| {
            matches!(error.downcast_ref(), Some(erofs_blob::Error::Corrupt(_) | erofs_blob::Error::Layer(_)))
        };
        let outcome = match is_intact || outcome.as_ref().is_err_and(|error| !may_pass(error)) {
            true => outcome,
            false => Err(erofs_blob::Error::Corrupt("what the registry sends does not match the digest".into()).into()),
        };
        if is_intact || attempt == ATTEMPTS || !outcome.as_ref().is_err_and(may_pass) {
            return outcome.with_context(|| format!("layer {digest}"));
        }
        blob.servers().distrust(remote, digest);
        on_event(Event::Repeats(blob.position()));
        attempt += 1;
    }
}

/// How many parts of a layer of this size are worth requesting at once.
pub fn parts_for(size: u64) -> usize {
    if size >= LEAST_DIVIDED { PARALLEL_PARTS } else { 0 }
}

/// Keeps this many `parts` requested. With none, the layer comes in one plain request.
pub async fn next_chunk(download: &mut Download, parts: usize) -> Result<Option<bytes::Bytes>, Error> {
    while download.parts_under_way() < parts
        && let Some(start) = download.next_part_start()
    {
        download.request(start + PART_BYTES, ());
    }
    download.next().await
}
