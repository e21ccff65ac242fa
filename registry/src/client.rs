//! The client, and its way through a registry's mirrors: in order, again and again, until the retry timeout.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use reqwest::Response;

use crate::credentials::Keychain;
use crate::endpoint::{Endpoint, Subject};
use crate::hosts::{self, Capability};
use crate::http::Request;
use crate::session::Sessions;
use crate::{Backoff, Credential, Digest, Error, Providers, Repository, Result};

/// How soon a change to `hosts.toml` or a certificate takes effect.
const RELOAD_AFTER: Duration = Duration::from_secs(2);
/// A request that is still being retried after this long says so, but not more often than the interval.
const NOTICE_AFTER: Duration = Duration::from_secs(1);
const NOTICE_INTERVAL: Duration = Duration::from_secs(30);
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(2));
/// Time for a request that is under way to be redirected.
const LOCATE_WITHIN: Duration = Duration::from_secs(1);
const MAX_REGISTRIES: usize = 256;

/// How registries are reached.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Directories in the layout of containerd's `certs.d`.
    pub hosts_dirs: Vec<PathBuf>,
    /// Docker's `config.json`. With `None`, the logins of podman and those in the environment are not read either.
    pub docker_config: Option<PathBuf>,
    /// The kubelet's credential providers.
    pub providers: Option<Providers>,
    /// How long a credential helper may take.
    pub helper_timeout: Duration,
    /// How long a server may be silent before the request is made again.
    pub stall_timeout: Duration,
    /// The retry timeout: how long a failing request is tried again.
    pub patience: Duration,
}

impl Default for Settings {
    /// The places where containerd, nerdctl, Docker and podman keep these things.
    fn default() -> Self {
        let home = std::env::home_dir();
        let own = |program: &str| home.as_ref().map(|home| home.join(".config").join(program).join("certs.d"));
        let system = |program: &str| Some(PathBuf::from("/etc").join(program).join("certs.d"));
        let hosts_dirs = [
            own("containerd"),
            own("docker"),
            system("containerd"),
            system("docker"),
            own("containers"),
            system("containers"),
        ];
        let docker =
            std::env::var_os("DOCKER_CONFIG").map(PathBuf::from).or(home.as_ref().map(|home| home.join(".docker")));
        Self {
            hosts_dirs: hosts_dirs.into_iter().flatten().collect(),
            docker_config: docker.map(|directory| directory.join("config.json")),
            providers: None,
            helper_timeout: Duration::from_secs(20),
            stall_timeout: Duration::from_secs(10),
            patience: Duration::from_secs(10),
        }
    }
}

/// Connections, logins and redirects for any number of registries. Clones share them.
#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    settings: Settings,
    keychain: Keychain,
    sessions: Sessions,
    registries: Mutex<HashMap<String, Servers>>,
    received: AtomicU64,
    requests: AtomicU64,
    retries: AtomicU64,
    /// When it last said that it is retrying.
    noticed_at: Mutex<Option<Instant>>,
}

struct Servers {
    loaded_at: Instant,
    endpoints: Vec<Arc<Endpoint>>,
}

impl Client {
    /// A client that has made no connection yet.
    pub fn new(settings: Settings) -> Self {
        Self(Arc::new(Inner {
            keychain: Keychain::new(
                settings.docker_config.clone(),
                settings.providers.clone(),
                settings.helper_timeout,
            ),
            sessions: Sessions::default(),
            settings,
            registries: Mutex::default(),
            received: 0.into(),
            requests: 0.into(),
            retries: 0.into(),
            noticed_at: Mutex::default(),
        }))
    }

    /// Its settings.
    pub fn settings(&self) -> &Settings {
        &self.0.settings
    }

    /// A handle on one repository.
    pub fn remote(&self, repository: &Repository) -> Remote {
        Remote {
            client: self.clone(),
            repository: repository.clone(),
            retry_timeout: self.0.settings.patience,
            is_hurried: false,
            is_tentative: false,
        }
    }

    /// Adds a credential for one repository. It is tried before all others, and never sent to a mirror.
    pub fn remember(&self, repository: &Repository, credential: Credential) {
        self.0.keychain.remember(repository, credential);
    }

    /// Has `finder` asked at each login, after the files and before a login without credentials. Only the first call counts.
    #[doc(hidden)]
    pub fn find_logins_with(&self, finder: crate::LoginFinder) {
        self.0.keychain.finder.get_or_init(|| finder);
    }

    /// The credentials that were given to [`Client::remember`], oldest first.
    pub fn remembered(&self) -> Vec<(Repository, Credential)> {
        self.0.keychain.secrets()
    }

    /// Bytes of blobs received so far.
    pub fn received(&self) -> u64 {
        self.0.received.load(Relaxed)
    }

    /// Requests for manifests and blobs made so far, retries included.
    pub fn requests(&self) -> u64 {
        self.0.requests.load(Relaxed)
    }

    /// Requests that failed in a way that may pass.
    pub fn retries(&self) -> u64 {
        self.0.retries.load(Relaxed)
    }

    pub(crate) fn count_received(&self, bytes: usize) {
        self.0.received.fetch_add(bytes as u64, Relaxed);
    }

    pub(crate) fn note_failure(&self, endpoint: &Endpoint, error: &Error) {
        tracing::warn!(%error, "a registry request failed");
        self.0.retries.fetch_add(1, Relaxed);
        endpoint.demote();
    }

    /// For a person who waits. The daemon logs each failure instead, and so leaves this level out.
    fn notice_retry(&self, error: &Error) {
        let mut noticed_at = self.0.noticed_at.lock();
        if noticed_at.is_none_or(|time| time.elapsed() >= NOTICE_INTERVAL) {
            *noticed_at = Some(Instant::now());
            let error = error.to_string();
            let problem = error.split("; hint: ").next().unwrap_or_default();
            tracing::trace!(target: "lazuli_registry::retrying", "retrying after an error: {problem}");
        }
    }

    fn endpoints(&self, registry: &str) -> Result<Vec<Arc<Endpoint>>> {
        let mut registries = self.0.registries.lock();
        let known = registries.get(registry);
        if let Some(servers) = known.filter(|servers| servers.loaded_at.elapsed() < RELOAD_AFTER) {
            return Ok(servers.endpoints.clone());
        }
        let endpoints: Vec<_> = match (hosts::load(&self.0.settings.hosts_dirs, registry), known) {
            (Ok(hosts), _) => {
                let keep_or_make = |host| match known.and_then(|known| known.endpoints.iter().find(|e| e.host == host))
                {
                    Some(unchanged) => unchanged.clone(),
                    None => Arc::new(Endpoint::new(registry, host, self.0.settings.stall_timeout)),
                };
                hosts.into_iter().map(keep_or_make).collect()
            }
            // A half-edited file must not fail the reads of running containers.
            (Err(error), Some(known)) => {
                tracing::warn!(%error, "keeping the earlier hosts of {registry}");
                known.endpoints.clone()
            }
            (Err(error), None) => return Err(error),
        };
        if registries.len() >= MAX_REGISTRIES {
            registries.clear();
        }
        registries.insert(registry.into(), Servers { loaded_at: Instant::now(), endpoints: endpoints.clone() });
        Ok(endpoints)
    }
}

/// One repository, reached through its registry's mirrors.
#[derive(Clone)]
pub struct Remote {
    pub(crate) client: Client,
    pub(crate) repository: Repository,
    pub(crate) retry_timeout: Duration,
    is_hurried: bool,
    is_tentative: bool,
}

impl Remote {
    /// Which repository this is.
    pub fn repository(&self) -> &Repository {
        &self.repository
    }

    /// The same repository, with failing requests retried for this long.
    pub fn with_retry_timeout(&self, retry_timeout: Duration) -> Self {
        Self { retry_timeout, ..self.clone() }
    }

    /// The same repository, for a lookup that the caller can do without. If the registry has mirrors and is itself
    /// silent, what they lack is "not found" within a second.
    pub fn hurried(&self) -> Self {
        Self { is_hurried: true, ..self.clone() }
    }

    /// The same repository, for a route that the registry may lack and refuse in any way. A request is made once, with
    /// the login there is, and its failure is not held against the server or the login.
    pub(crate) fn tentative(&self) -> Self {
        Self { is_tentative: true, retry_timeout: Duration::ZERO, ..self.clone() }
    }

    /// Another name for [`Remote::with_retry_timeout`].
    pub fn with_patience(&self, patience: Duration) -> Self {
        self.with_retry_timeout(patience)
    }

    /// Another name for [`Remote::is_unhealthy`].
    pub fn is_struggling(&self) -> bool {
        self.is_unhealthy()
    }

    /// Whether the server that would be asked next has failed lately, so that work nobody waits for should pause.
    pub fn is_unhealthy(&self) -> bool {
        let endpoints = self.endpoints(Capability::Pull).unwrap_or_default();
        endpoints
            .first()
            .is_some_and(|first| first.recent_failure().is_some() || !first.throttled_for(Subject::Blob).is_zero())
    }

    /// What is left of the pause that the registry has asked for with `Retry-After`, if all its servers have.
    pub fn pause(&self) -> Duration {
        let endpoints = self.endpoints(Capability::Resolve).unwrap_or_default();
        endpoints.iter().map(|endpoint| endpoint.throttled_for(Subject::Other)).min().unwrap_or_default()
    }

    /// Opens connections in the background, so that the requests to come do not wait for handshakes.
    pub fn warm(&self, connections: usize) {
        let Some(endpoint) = self.endpoints(Capability::Pull).unwrap_or_default().into_iter().next() else { return };
        std::iter::repeat_n(endpoint, connections).for_each(Endpoint::greet);
    }

    /// If the registry sends downloads to another host, or soon turns out to, asks in the background for one byte of a
    /// blob. Later reads of it then wait neither for the redirect nor for a connection to that host.
    pub fn locate(&self, blob: Digest, size: u64) {
        let Some(endpoint) = self.endpoints(Capability::Pull).unwrap_or_default().into_iter().next() else { return };
        let mut reader = self.tentative().read(blob, size, 0..size.min(1));
        tokio::spawn(async move {
            let mut has_storage = endpoint.has_storage.subscribe();
            let redirects = tokio::time::timeout(LOCATE_WITHIN, has_storage.wait_for(|&has| has)).await.is_ok();
            if redirects && endpoint.redirect(blob).is_none() {
                reader.rest().await.ok();
            }
        });
    }

    /// The servers that can do something, those that failed lately last.
    fn endpoints(&self, capability: Capability) -> Result<Vec<Arc<Endpoint>>> {
        let mut endpoints = self.client.endpoints(self.repository.host())?;
        endpoints.retain(|endpoint| endpoint.can(capability));
        endpoints.sort_by_key(|endpoint| endpoint.recent_failure());
        Ok(endpoints)
    }

    /// Runs `operation` on one server after another until it succeeds. If all fail, the one that is configured
    /// last, usually the registry itself, decides between trying again and giving up.
    pub(crate) async fn attempt<T, F: Future<Output = Result<T>>>(
        &self,
        capability: Capability,
        subject: Subject,
        operation: impl Fn(Arc<Endpoint>) -> F,
    ) -> Result<T> {
        let started = Instant::now();
        let mut failures = 0;
        loop {
            let mut outcome = Error::Invalid(format!("hosts.toml lets no host of {} do that", self.repository.host()));
            let mut mirror_outage = None;
            let configured = self.client.endpoints(self.repository.host())?;
            let last = configured.iter().rfind(|endpoint| endpoint.can(capability));
            for endpoint in self.endpoints(capability)? {
                let is_last = last.is_some_and(|last| last.host == endpoint.host);
                let is_origin = |other: &Endpoint| last.is_some_and(|last| last.name() == other.name());
                let is_dispensable =
                    self.is_hurried && is_origin(&endpoint) && !configured.iter().all(|e| is_origin(e));
                let error = tokio::select! {
                    biased;
                    outcome = self.attempt_on(&endpoint, subject, &operation) => match outcome {
                        Ok(value) => return Ok(value),
                        Err(error) => error,
                    },
                    () = endpoint.presence.absence(|| endpoint.clone().greet()), if is_dispensable => {
                        Error::unavailable(format!("no mirror has it, and {} does not answer", endpoint.name()))
                    }
                };
                match error {
                    // A firewall may also refuse the connection, and a name may not resolve.
                    Error::Unavailable { message, .. } if is_dispensable && !endpoint.presence.is_known() => {
                        outcome = mirror_outage.clone().unwrap_or(Error::NotFound(message));
                    }
                    _ if is_last => outcome = error,
                    Error::Unavailable { .. } => mirror_outage = Some(error),
                    Error::Denied(_) | Error::Invalid(_) if !self.is_tentative => endpoint.log_refusal(&error),
                    _ => {}
                }
            }
            let Error::Unavailable { retry_after, .. } = outcome else { return Err(outcome) };
            let wait = retry_after.unwrap_or_default() + BACKOFF.with_jitter(failures);
            if started.elapsed() + wait > self.retry_timeout {
                return Err(outcome);
            }
            if started.elapsed() + wait >= NOTICE_AFTER {
                self.client.notice_retry(&outcome);
            }
            tokio::time::sleep(wait).await;
            failures += 1;
        }
    }

    async fn attempt_on<T, F: Future<Output = Result<T>>>(
        &self,
        endpoint: &Arc<Endpoint>,
        subject: Subject,
        operation: impl Fn(Arc<Endpoint>) -> F,
    ) -> Result<T> {
        let wait = endpoint.throttled_for(subject);
        if !wait.is_zero() {
            let message = format!("{} asks for a pause of {wait:.0?}", endpoint.name());
            return Err(Error::Unavailable { message, retry_after: Some(wait) });
        }
        self.client.0.requests.fetch_add(1, Relaxed);
        let outcome = operation(endpoint.clone()).await;
        if let Err(error @ Error::Unavailable { retry_after, .. }) = &outcome
            && !self.is_tentative
        {
            endpoint.throttle(subject, retry_after.unwrap_or_default());
            self.client.note_failure(endpoint, error);
        }
        outcome
    }

    /// One request to one server, logged in, with any status but success turned into an error.
    pub(crate) async fn call(&self, endpoint: &Endpoint, request: &Request, access: Access) -> Result<Response> {
        let session = self.client.0.sessions.get(endpoint, self.repository.name(), access == Access::Push);
        let subject = if access == Access::Blob { Subject::Blob } else { Subject::Other };
        if self.is_tentative {
            return endpoint.accept(endpoint.send(session.authorize(request).await).await?, subject, &[]).await;
        }
        session.send(&self.client.0.keychain, endpoint, request, subject).await
    }
}

/// What a request does.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    /// Reads a blob.
    Blob,
    /// Reads anything else.
    Read,
    /// Is part of a push.
    Push,
}

impl From<Capability> for Access {
    fn from(capability: Capability) -> Self {
        if capability == Capability::Push { Self::Push } else { Self::Read }
    }
}
