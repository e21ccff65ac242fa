//! Reading a range of a blob, across cut connections, expired redirects and servers that ignore `Range`.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use reqwest::header::{ACCEPT_ENCODING, CONTENT_RANGE, RANGE};
use reqwest::{Method, Response, Url};

use crate::client::Access;
use crate::endpoint::{Endpoint, Subject};
use crate::hosts::Capability;
use crate::http::{Request, read_chunk};
use crate::{Backoff, Digest, Error, Remote, Result};

/// For asking again after bodies that brought nothing new. The first is asked for again at once.
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_millis(200));

impl Remote {
    /// Prepares to read `range` of the blob with this digest and size.
    pub fn read(&self, digest: Digest, size: u64, range: Range<u64>) -> BlobReader {
        BlobReader {
            remote: self.clone(),
            digest,
            size,
            range,
            urls: Vec::new(),
            body: None,
            servers: Servers::default(),
        }
    }
}

/// The bytes of one range, in order. They are not checked: only the caller knows what a part of a blob should be.
pub struct BlobReader {
    remote: Remote,
    digest: Digest,
    size: u64,
    /// What is still to be returned.
    range: Range<u64>,
    urls: Vec<Url>,
    body: Option<Body>,
    servers: Servers,
}

/// What a server sends when it is asked for a range.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Answer {
    /// What was asked for.
    Range,
    /// The whole blob, since it ignores ranges.
    WholeBlob,
}

/// The servers that have sent some of a blob's bytes.
#[derive(Clone, Default)]
pub struct Servers(Vec<Arc<Endpoint>>);

impl Servers {
    fn note(&mut self, endpoint: &Arc<Endpoint>) {
        if !self.0.iter().any(|known| Arc::ptr_eq(known, endpoint)) {
            self.0.push(endpoint.clone());
        }
    }

    pub(crate) fn add(&mut self, others: &Self) {
        others.0.iter().for_each(|endpoint| self.note(endpoint));
    }

    /// Reports that the bytes were wrong, so that the next reader tries another mirror, or a fresh redirect.
    pub fn distrust(&self, remote: &Remote, blob: Digest) {
        for endpoint in &self.0 {
            let error = Error::unavailable(format!("{} sent wrong bytes of {blob}", endpoint.name()));
            remote.client.note_failure(endpoint, &error);
            endpoint.set_redirect(blob, None);
        }
    }
}

struct Body {
    endpoint: Arc<Endpoint>,
    response: Response,
    /// The position in the blob of its next byte.
    offset: u64,
    is_whole_blob: bool,
}

impl BlobReader {
    /// Has it turn to these URLs if the registry does not send the blob. They get no credentials.
    pub fn or_from(self, urls: &[String]) -> Self {
        let urls = urls.iter().filter_map(|url| Url::parse(url).ok());
        Self { urls: urls.filter(|url| matches!(url.scheme(), "http" | "https")).collect(), ..self }
    }

    /// Makes the request, and tells what the server is sending.
    pub async fn answer(&mut self) -> Result<Answer> {
        let is_ignored = self.body().await?.is_whole_blob && self.range != (0..self.size);
        Ok(if is_ignored { Answer::WholeBlob } else { Answer::Range })
    }

    /// Like [`BlobReader::answer`], with `true` for [`Answer::WholeBlob`].
    pub async fn open(&mut self) -> Result<bool> {
        Ok(self.answer().await? == Answer::WholeBlob)
    }

    /// Returns the whole blob from now on, instead of the range.
    pub fn widen(&mut self) {
        self.range = 0..self.size;
        self.body.take_if(|body| body.offset > 0);
    }

    /// The position in the blob of the next byte.
    pub fn position(&self) -> u64 {
        self.range.start
    }

    /// The next bytes, or `None` at the end of the range.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        let mut failing_since = None;
        let mut pauses = 0;
        while !self.range.is_empty() {
            let wanted = self.range.clone();
            let body = self.body().await?;
            let endpoint = body.endpoint.clone();
            let error = match read_chunk(&mut body.response, endpoint.stall_timeout()).await {
                Ok(Some(chunk)) => {
                    let start = body.offset;
                    body.offset += chunk.len() as u64;
                    self.remote.client.count_received(chunk.len());
                    let within =
                        |at: u64| usize::try_from(at.saturating_sub(start)).map_or(chunk.len(), |n| n.min(chunk.len()));
                    let part = chunk.slice(within(wanted.start)..within(wanted.end));
                    if part.is_empty() {
                        continue;
                    }
                    self.range.start += part.len() as u64;
                    return Ok(Some(part));
                }
                Ok(None) => Error::unavailable(format!("{} sent less than was asked for", endpoint.name())),
                Err(error) => error,
            };
            self.body = None;
            self.remote.client.note_failure(&endpoint, &error);
            match failing_since {
                None => failing_since = Some(Instant::now()),
                Some(since) if since.elapsed() >= self.remote.retry_timeout => return Err(error.about(self.name())),
                Some(_) => {
                    tokio::time::sleep(BACKOFF.with_jitter(pauses)).await;
                    pauses += 1;
                }
            }
        }
        Ok(None)
    }

    /// All the bytes that are left.
    pub async fn rest(&mut self) -> Result<Bytes> {
        let mut bytes = Vec::new();
        while let Some(chunk) = self.next().await? {
            bytes.extend(chunk);
        }
        Ok(bytes.into())
    }

    /// Reports that the bytes were wrong, so that the next reader tries another mirror, or a fresh redirect.
    pub fn distrust(&self) {
        self.servers.distrust(&self.remote, self.digest);
    }

    pub(crate) fn servers(&self) -> &Servers {
        &self.servers
    }

    fn name(&self) -> String {
        format!("{}@{}", self.remote.repository, self.digest)
    }

    async fn body(&mut self) -> Result<&mut Body> {
        let body = match self.body.take() {
            Some(body) => body,
            None => {
                let Self { ref remote, digest, size, ref urls, .. } = *self;
                let wanted = Wanted { remote, digest, size, range: self.range.clone(), urls };
                let body =
                    self.remote.attempt(Capability::Pull, Subject::Blob, |endpoint| wanted.request(endpoint)).await;
                let body = body.map_err(|error| error.about(self.name()))?;
                self.servers.note(&body.endpoint);
                body
            }
        };
        Ok(self.body.insert(body))
    }
}

struct Wanted<'a> {
    remote: &'a Remote,
    digest: Digest,
    size: u64,
    range: Range<u64>,
    urls: &'a [Url],
}

impl Wanted<'_> {
    /// Always one range, since many servers refuse several, and never HEAD, which signed URLs refuse.
    async fn request(&self, endpoint: Arc<Endpoint>) -> Result<Body> {
        let get = |url| match Request::new(Method::GET, url).header(ACCEPT_ENCODING, "identity") {
            request if self.range == (0..self.size) => request,
            request => {
                request.header(RANGE, &format!("bytes={}-{}", self.range.start, self.range.end.saturating_sub(1)))
            }
        };
        let mut response = None;
        if let Some(url) = endpoint.redirect(self.digest) {
            response = endpoint.send(get(url)).await.ok().filter(|response| response.status().is_success());
        }
        let response = match response {
            Some(response) => response,
            None => {
                endpoint.set_redirect(self.digest, None);
                let url = endpoint.url(&self.remote.repository, &format!("blobs/{}", self.digest));
                let mut response = self.remote.call(&endpoint, &get(url.clone()), Access::Blob).await;
                if response.is_err() {
                    for url in self.urls {
                        response = async {
                            endpoint.accept(endpoint.send(get(url.clone())).await?, Subject::Other, &[]).await
                        }
                        .await;
                        if response.is_ok() {
                            break;
                        }
                    }
                }
                let response = response?;
                let moved = response.url().path() != url.path() || !endpoint.owns(response.url());
                endpoint.set_redirect(self.digest, moved.then(|| response.url().clone()));
                response
            }
        };
        let stated = response.headers().get(CONTENT_RANGE).and_then(|value| value.to_str().ok());
        let (offset, is_whole_blob) =
            self.locate(response.status() == 206, stated, response.content_length()).ok_or_else(|| {
                Error::unavailable(format!("{} answered with another range than was asked for", endpoint.name()))
            })?;
        Ok(Body { endpoint, response, offset, is_whole_blob })
    }

    /// Where a body starts and whether it is the whole blob, from headers that may be missing or disagree.
    fn locate(&self, partial: bool, content_range: Option<&str>, length: Option<u64>) -> Option<(u64, bool)> {
        let stated = content_range.and_then(|value| {
            value.trim_start_matches(['b', 'y', 't', 'e', 's', ' ', '=']).split('-').next()?.parse().ok()
        });
        let located = match (length, stated) {
            (Some(length), _) if length == self.size => (0, true),
            (_, Some(start)) => (start, false),
            (Some(length), None) if length == self.range.end - self.range.start => (self.range.start, false),
            (None, None) if partial => (self.range.start, false),
            (None, None) => (0, true),
            (Some(_), None) => return None,
        };
        (located.0 <= self.range.start).then_some(located)
    }
}
