//! One server of a registry: its connections, its redirects, and how it has been behaving.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use reqwest::header::LOCATION;
use reqwest::{Method, Response, Url};
use tokio::sync::watch;

use crate::hosts::{Capability, Host};
use crate::http::{Request, read_body, retry_after, transport_error};
use crate::presence::Presence;
use crate::refusal::Refusal;
use crate::{Digest, Error, Repository, Result, is_loopback, registry_of, tls};

const MAX_REDIRECTS: usize = 10;
/// How long a server that failed is asked only after the others.
const DEMOTION: Duration = Duration::from_secs(20);
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(60);
/// Redirects kept for one server. Forgetting them costs only a round trip.
const MAX_REMEMBERED: usize = 4096;
const IDLE_CONNECTIONS: usize = 32;
/// An upload that is slower than this many bytes a second counts as stalled.
const SLOWEST_UPLOAD: u64 = 50_000;

/// What a request is about. Registries rate-limit manifests far more strictly, and running containers need only blobs.
#[derive(Clone, Copy)]
pub enum Subject {
    Blob,
    Other,
}

/// What sets one pool of connections apart from another.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Pool {
    tls: bool,
    loopback: bool,
    identity: bool,
}

pub struct Endpoint {
    /// Unique in the process. A server whose configuration changes gets a new one, and so new logins.
    pub id: u64,
    pub host: Host,
    pub presence: Presence,
    /// Whether it has ever sent a download to another host.
    pub has_storage: watch::Sender<bool>,
    name: String,
    stall_timeout: Duration,
    base: Mutex<Url>,
    scheme_settled: AtomicBool,
    pools: Mutex<HashMap<Pool, reqwest::Client>>,
    redirects: Mutex<HashMap<Digest, Url>>,
    failed_at: Mutex<Option<Instant>>,
    refusal_logged_at: Mutex<Option<Instant>>,
    /// For each [`Subject`].
    throttled_until: Mutex<[Option<Instant>; 2]>,
}

impl Endpoint {
    pub fn new(registry: &str, host: Host, stall_timeout: Duration) -> Self {
        let name = match host.base.authority() {
            // A URL drops the default port, but a login is filed under the name as it was written.
            name if registry.strip_suffix(":443") == Some(name) => registry,
            name => registry_of(name),
        };
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            name: name.into(),
            stall_timeout,
            base: host.base.clone().into(),
            scheme_settled: (!host.either_scheme).into(),
            host,
            presence: Presence::default(),
            has_storage: watch::Sender::new(false),
            pools: Mutex::default(),
            redirects: Mutex::default(),
            failed_at: Mutex::default(),
            refusal_logged_at: Mutex::default(),
            throttled_until: Mutex::default(),
        }
    }

    /// The host and port, as credentials are filed under it.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn stall_timeout(&self) -> Duration {
        self.stall_timeout
    }

    pub fn can(&self, capability: Capability) -> bool {
        self.host.capabilities.contains(&capability)
    }

    pub fn uses_tls(&self) -> bool {
        self.base.lock().scheme() == "https"
    }

    pub fn owns(&self, url: &Url) -> bool {
        self.base.lock().origin() == url.origin()
    }

    /// The URL of `path` below the API's root.
    pub fn root(&self, path: &str) -> Url {
        let mut url = self.base.lock().clone();
        url.set_path(&format!("{}/{path}", url.path().trim_end_matches('/')));
        url
    }

    /// The URL of `path` in a repository. A mirror is told which registry it stands in for.
    pub fn url(&self, repository: &Repository, path: &str) -> Url {
        let mut url = self.root(&if path.is_empty() {
            repository.name().into()
        } else {
            format!("{}/{path}", repository.name())
        });
        if self.name != repository.host() {
            url.query_pairs_mut().append_pair("ns", repository.host());
        }
        url
    }

    /// Where this server last sent us for a blob.
    pub fn redirect(&self, blob: Digest) -> Option<Url> {
        self.redirects.lock().get(&blob).cloned()
    }

    pub fn set_redirect(&self, blob: Digest, url: Option<Url>) {
        let mut redirects = self.redirects.lock();
        if redirects.len() >= MAX_REMEMBERED {
            redirects.clear();
        }
        match url {
            Some(url) => redirects.insert(blob, url),
            None => redirects.remove(&blob),
        };
    }

    pub fn demote(&self) {
        *self.failed_at.lock() = Some(Instant::now());
    }

    /// Says that this mirror is passed over. Every read would say so again, so this waits before it repeats itself.
    pub fn log_refusal(&self, error: &Error) {
        let mut logged_at = self.refusal_logged_at.lock();
        if logged_at.is_none_or(|at| at.elapsed() > REFUSAL_LOG_INTERVAL) {
            *logged_at = Some(Instant::now());
            tracing::warn!(%error, "the mirror {} refuses a request, so the next server is asked", self.name);
        }
    }

    /// When it last failed, if that still counts.
    pub fn recent_failure(&self) -> Option<Instant> {
        self.failed_at.lock().filter(|at| at.elapsed() < DEMOTION)
    }

    /// What is left of the pause that it asked for with `Retry-After`.
    pub fn throttled_for(&self, subject: Subject) -> Duration {
        self.throttled_until.lock()[subject as usize]
            .map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()))
    }

    /// Notes that it asked for a pause. A rate limit on anything but blobs does not delay blob reads.
    pub fn throttle(&self, subject: Subject, pause: Duration) {
        let (until, [blobs, others]) = (Some(Instant::now() + pause), &mut *self.throttled_until.lock());
        *others = until.max(*others);
        if let Subject::Blob = subject {
            *blobs = until.max(*blobs);
        }
    }

    /// Passes a successful response, and turns any other into an error with the registry's own explanation.
    pub async fn accept(&self, response: Response, subject: Subject, secrets: &[String]) -> Result<Response> {
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let (own, host, retry_after) =
            (self.owns(response.url()), response.url().authority().to_owned(), retry_after(&response));
        // A storage server's explanation may repeat the signed URL.
        let message = match Refusal::read(response, secrets, self.stall_timeout).await {
            refusal if own => format!("{host} {refusal}"),
            _ => format!("{host} answered {status}"),
        };
        Err(match (status.as_u16(), subject) {
            (408 | 416 | 429 | 500.., _) => Error::Unavailable { message, retry_after },
            (404, Subject::Other) => Error::NotFound(message),
            // A signed URL that has expired is refused in any of several ways. The registry will give a new one.
            _ if !own => Error::unavailable(message),
            (404, _) => Error::NotFound(message),
            // A pull-through cache answers a push so.
            (405, _) => Error::Denied(message),
            _ => Error::Invalid(message),
        })
    }

    /// Sends a request. Where either scheme may be tried, the first one also finds out which the server speaks.
    pub async fn send(&self, mut request: Request) -> Result<Response> {
        request.secrets.extend(self.host.headers.clone());
        let base = self.base.lock().clone();
        if self.host.either_scheme && request.url.authority() == base.authority() {
            request.url.set_scheme(base.scheme()).ok();
        }
        let mut outcome = self.follow(&request, &base).await;
        tracing::debug!("{}", self.describe(&request, &outcome));
        if self.scheme_settled.load(Relaxed) || request.url.origin() != base.origin() {
            return outcome;
        }
        // A TLS server answers plain HTTP with 400, or hangs up.
        if outcome.as_ref().map_or_else(|error| matches!(error, Error::Unavailable { .. }), |r| r.status() == 400) {
            let (mut other, scheme) = (base.clone(), if base.scheme() == "http" { "https" } else { "http" });
            other.set_scheme(scheme).and(request.url.set_scheme(scheme)).ok();
            match self.follow(&request, &other).await {
                Err(Error::Unavailable { .. }) => return outcome,
                Ok(second) if second.status() == 400 => return outcome,
                second => outcome = second,
            }
            if outcome.is_ok() {
                *self.base.lock() = other;
            }
        }
        self.scheme_settled.fetch_or(outcome.is_ok(), Relaxed);
        outcome
    }

    /// A request and its outcome, for the log.
    fn describe(&self, request: &Request, outcome: &Result<Response>) -> String {
        let url = &request.url;
        let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
        // The path and the query of another host's URL may be its signature.
        let path = if self.owns(url) { url.path() } else { "" };
        let answer = outcome.as_ref().map_or_else(ToString::to_string, |response| response.status().to_string());
        format!("{} {}{port}{path}: {answer}", request.method, url.host_str().unwrap_or_default())
    }

    /// Asks for the API's root in the background, which leaves a connection open.
    pub fn greet(self: Arc<Self>) {
        tokio::spawn(async move {
            let response = self.send(Request::new(Method::GET, self.root(""))).await?;
            read_body(response, 1 << 16, "a greeting", self.stall_timeout).await
        });
    }

    /// Sends a request and follows its redirects. Its secrets go only to the origin of `home`.
    pub async fn follow(&self, request: &Request, home: &Url) -> Result<Response> {
        let mut url = request.url.clone();
        for _ in 0..MAX_REDIRECTS {
            let (host, at_home) = (url.authority().to_owned(), url.origin() == home.origin());
            let pool = Pool { tls: url.scheme() == "https", loopback: is_loopback(&host), identity: at_home };
            let mut builder =
                self.pool(pool)?.request(request.method.clone(), url.clone()).headers(request.headers.clone());
            if at_home {
                builder = builder.headers(request.secrets.clone());
            }
            let mut timeout = self.stall_timeout;
            if let Some(body) = &request.body {
                timeout = 6 * timeout + Duration::from_secs(body.size() / SLOWEST_UPLOAD);
                builder = builder.body(body.open()?);
            }
            let response = tokio::time::timeout(timeout, builder.send())
                .await
                .map_err(|_| Error::unavailable(format!("{host} did not answer within {timeout:?}")))?
                .map_err(|error| transport_error(&host, error))?;
            if self.owns(&url) {
                self.presence.answered();
            }

            let location = response.headers().get(LOCATION).filter(|_| response.status().is_redirection());
            let Some(next) = location.and_then(|location| url.join(location.to_str().ok()?).ok()) else {
                return Ok(response);
            };
            if pool.tls && next.scheme() != "https" && !is_loopback(next.authority()) {
                return Err(Error::Invalid(format!("{host} redirects from TLS to plain HTTP")));
            }
            if request.method == Method::POST && request.body.is_some() && next.origin() != home.origin() {
                return Err(Error::Invalid(format!("{host} redirects a login to another host")));
            }
            if self.owns(&url) && !self.owns(&next) && url.path().contains("/blobs/") {
                self.has_storage.send_replace(true);
            }
            read_body(response, 1 << 16, "a redirect", self.stall_timeout).await.ok();
            url = next;
        }
        Err(Error::Invalid(format!("{} redirects more than {MAX_REDIRECTS} times", self.name)))
    }

    fn pool(&self, mut pool: Pool) -> Result<reqwest::Client> {
        pool.identity &= !self.host.identities.is_empty();
        let mut pools = self.pools.lock();
        if let Some(client) = pools.get(&pool) {
            return Ok(client.clone());
        }
        let client = self.connect(pool).map_err(|error| error.about(format!("cannot set up TLS for {}", self.name)))?;
        Ok(pools.entry(pool).or_insert(client).clone())
    }

    /// HTTP/1.1 only: on a shared HTTP/2 connection, a reader's few pages would queue behind a bulk download.
    fn connect(&self, pool: Pool) -> Result<reqwest::Client> {
        tls::install_crypto();
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("lazuli/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .pool_max_idle_per_host(IDLE_CONNECTIONS)
            .http1_only();
        if pool.loopback {
            builder = builder.no_proxy();
        }
        if let Some(timeout) = self.host.dial_timeout {
            // Go's limit is on the first round trip alone. This one covers the two of TLS as well.
            builder = builder.connect_timeout(timeout.saturating_mul(if pool.tls { 3 } else { 1 }));
        }
        if pool.tls {
            builder = builder.tls_backend_preconfigured(tls::config(&self.host, pool.identity)?);
        } else if !pool.loopback {
            // A proxy may speak TLS. reqwest's own settings would refuse a machine that has no certificates.
            builder = builder.tls_backend_preconfigured(tls::config(&self.host, false)?);
        } else {
            // Loading the system's authorities takes longer than a round trip.
            builder = builder.tls_certs_only([]);
        }
        builder.build().map_err(|error| Error::Invalid(transport_error(&self.name, error).to_string()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_registry_that_is_named_with_the_default_port_keeps_it() {
        let host = crate::hosts::load(&[], "r.example:443").unwrap().remove(0);
        let endpoint = Endpoint::new("r.example:443", host, Duration::ZERO);
        assert_eq!(endpoint.name(), "r.example:443");
        assert_eq!(endpoint.url(&"r.example:443/app".parse().unwrap(), "x").as_str(), "https://r.example/v2/app/x");
    }
}
