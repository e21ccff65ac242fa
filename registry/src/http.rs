//! Requests that can be sent more than once, and response bodies with limits on their size and on silence.

use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue, RETRY_AFTER};
use reqwest::{Method, Response, Url};

use crate::{Error, Result, text};

const MAX_RETRY_AFTER: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    /// Headers that do not follow a redirect to another origin.
    pub secrets: HeaderMap,
    pub body: Option<Upload>,
}

impl Request {
    pub fn new(method: Method, url: Url) -> Self {
        Self { method, url, headers: HeaderMap::new(), secrets: HeaderMap::new(), body: None }
    }

    pub fn header(mut self, name: HeaderName, value: &str) -> Self {
        self.headers.extend(HeaderValue::try_from(value).ok().map(|value| (name, value)));
        self
    }

    pub fn body(self, content_type: &str, body: Upload) -> Self {
        let request = self.header(CONTENT_TYPE, content_type).header(CONTENT_LENGTH, &body.size().to_string());
        Self { body: Some(body), ..request }
    }
}

/// What an answer must not be quoted with: each secret header's last word.
pub fn secret_words(headers: &HeaderMap) -> Vec<String> {
    headers.values().filter_map(|value| Some(value.to_str().ok()?.rsplit(' ').next()?.into())).collect()
}

/// Content that can be sent more than once.
#[derive(Clone)]
pub enum Upload {
    /// In memory.
    Bytes(Bytes),
    /// In a file of this size.
    File(PathBuf, u64),
}

impl From<Vec<u8>> for Upload {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Bytes(bytes.into())
    }
}

impl Upload {
    pub(crate) fn size(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::File(_, size) => *size,
        }
    }

    pub(crate) fn open(&self) -> Result<reqwest::Body> {
        Ok(match self {
            Self::Bytes(bytes) => bytes.clone().into(),
            Self::File(path, _) => {
                let file = std::fs::File::open(path)
                    .map_err(|error| Error::Invalid(format!("{}: {error}", path.display())))?;
                reqwest::Body::wrap_stream(tokio_util::io::ReaderStream::with_capacity(
                    tokio::fs::File::from(file),
                    256 << 10,
                ))
            }
        })
    }
}

/// The next part of a body, or `None` at its end.
pub async fn read_chunk(response: &mut Response, stall_timeout: Duration) -> Result<Option<Bytes>> {
    let chunk = tokio::time::timeout(stall_timeout, response.chunk()).await;
    let host = response.url().authority();
    let chunk = chunk.map_err(|_| Error::unavailable(format!("{host} sent nothing for {stall_timeout:?}")))?;
    chunk.map_err(|error| transport_error(host, error))
}

/// A whole body of at most `limit` bytes.
pub async fn read_body(mut response: Response, limit: u64, what: &str, stall_timeout: Duration) -> Result<Bytes> {
    let mut body = Vec::new();
    while let Some(chunk) = read_chunk(&mut response, stall_timeout).await? {
        if (body.len() + chunk.len()) as u64 > limit {
            return Err(Error::Invalid(format!("over the limit on the size of {what} ({limit} bytes)")));
        }
        body.extend(chunk);
    }
    Ok(body.into())
}

/// Describes a transport failure by its innermost cause. The outer ones only repeat the URL.
pub fn transport_error(host: &str, error: reqwest::Error) -> Error {
    let error = error.without_url();
    let mut cause: &dyn std::error::Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    let cause = text::escape(&cause.to_string());
    if cause.contains("invalid peer certificate") {
        let remedy = if cause.contains("UnknownIssuer") {
            "; hint: if it uses a private CA, name that as `ca` in hosts.toml"
        } else if cause.contains("CaUsedAsEndEntity") {
            "; hint: its certificate is marked as a CA, so name that very certificate as `ca` in hosts.toml"
        } else {
            ""
        };
        return Error::Invalid(format!("{host}: {cause}{remedy}"));
    }
    // This is what rustls makes of the first letter of "HTTP/1.1 400".
    if cause.contains("InvalidContentType") {
        return Error::unavailable(format!(
            "{host} does not speak TLS; hint: to use plain HTTP, write `server = \"http://{host}\"` into its hosts.toml, \
             which by default is /etc/containerd/certs.d/{host}/hosts.toml"
        ));
    }
    let remedy =
        if error.is_connect() { "; hint: check the registry's name and port, and that it is running" } else { "" };
    Error::unavailable(format!("{host}: {cause}{remedy}"))
}

/// The pause that a 429 or 5xx answer asks for.
pub fn retry_after(response: &Response) -> Option<Duration> {
    let value = response.headers().get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until = || httpdate::parse_http_date(value).ok()?.duration_since(std::time::SystemTime::now()).ok();
    let wait = value.parse().map(Duration::from_secs).ok().or_else(until)?;
    Some(wait.min(MAX_RETRY_AFTER))
}
