//! Where credentials come from. Files and helpers are consulted anew at every login, so rotation needs no restart.
//!
//! A keychain lists the places that may have a login for a registry, in the order in which they are tried. `docker` reads
//! Docker's and podman's files, and `kubelet` asks the kubelet's providers. Both run programs through `helper`.

mod docker;
mod helper;
mod kubelet;

use std::collections::{HashMap, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use base64::Engine;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

pub use self::kubelet::{Providers, logins_in_pull_secret};
use crate::{Error, Repository, Result};

/// Pods of different namespaces may each bring their own secret for one repository.
const SECRETS_PER_REPOSITORY: usize = 4;
const MAX_REPOSITORIES: usize = 4096;

/// A secret. It has no `Debug` or `Display`, so it cannot end up in a message.
#[derive(Clone, PartialEq, Eq)]
pub enum Credential {
    /// A user name and a password.
    Password(String, String),
    /// An OAuth refresh token, which the token server exchanges.
    IdentityToken(String),
    /// A bearer token for the registry itself.
    RegistryToken(String),
}

impl Credential {
    /// Chooses among the fields that Docker's `config.json` and the CRI have in common; `auth` is `user:password`
    /// in base64. `None` if they hold nothing usable.
    pub fn from_fields(
        user: &str,
        password: &str,
        auth: &str,
        identity_token: &str,
        registry_token: &str,
    ) -> Option<Self> {
        if !registry_token.is_empty() {
            return Some(Self::RegistryToken(registry_token.into()));
        }
        if !identity_token.is_empty() {
            return Some(Self::IdentityToken(identity_token.into()));
        }
        if auth.is_empty() {
            return (!user.is_empty() || !password.is_empty()).then(|| Self::Password(user.into(), password.into()));
        }
        let auth: String = auth.chars().filter(|&c| c != '=' && !c.is_whitespace()).collect();
        let decoded = String::from_utf8(base64::prelude::BASE64_STANDARD_NO_PAD.decode(auth).ok()?).ok()?;
        let (user, password) = decoded.split_once(':')?;
        Some(Self::Password(user.into(), password.trim_end_matches(['\0', '\r', '\n']).into()))
    }
}

/// Looks for the logins to a repository, in a place that only the program knows of.
pub type LoginFinder = Arc<dyn Fn(Repository) -> BoxFuture<'static, Result<Vec<FoundLogin>>> + Send + Sync>;
/// What to do once a registry has answered a request that was made with some login.
pub type OnAccepted = Box<dyn FnOnce() + Send + Sync>;

/// A login that may well be wrong, since anyone may have supplied it.
pub struct FoundLogin {
    /// `None` stands for logging in anonymously.
    pub credential: Option<Credential>,
    /// It is not called for a login that the registry refuses.
    pub on_accepted: Option<OnAccepted>,
}

impl From<Option<Credential>> for FoundLogin {
    fn from(credential: Option<Credential>) -> Self {
        Self { credential, on_accepted: None }
    }
}

/// One place to look for a credential.
pub(crate) enum CredentialSource {
    Secret(Credential),
    /// A `docker-credential-*` program, by the end of its name.
    Helper(String),
    Plugin(kubelet::Plugin),
    Finder(LoginFinder),
    /// What the finder or anonymous access has last worked with.
    Accepted(Option<Credential>),
    Anonymous,
    /// A file or an entry that cannot be read.
    Broken(Error),
}

/// All the places that a client takes credentials from.
pub(crate) struct Keychain {
    docker_config: Option<PathBuf>,
    providers: Option<Providers>,
    pub finder: OnceLock<LoginFinder>,
    helper_timeout: Duration,
    /// Pull secrets by host and repository, newest first. They are kept in memory only.
    secrets: Mutex<HashMap<(String, String), Vec<Credential>>>,
    /// Asking the finder may be slow, and a token is renewed every few minutes. So what worked last is tried before it.
    accepted: Arc<Mutex<Accepted>>,
}

type Accepted = HashMap<(String, String), Option<Credential>>;

impl Keychain {
    pub fn new(docker_config: Option<PathBuf>, providers: Option<Providers>, helper_timeout: Duration) -> Self {
        Self {
            docker_config,
            providers,
            finder: OnceLock::new(),
            helper_timeout,
            secrets: Mutex::default(),
            accepted: Arc::default(),
        }
    }

    pub fn docker_config(&self) -> Option<&Path> {
        self.docker_config.as_deref()
    }

    pub fn remember(&self, repository: &Repository, secret: Credential) {
        let mut all = self.secrets.lock();
        if all.len() >= MAX_REPOSITORIES
            && let Some(victim) = all.keys().next().cloned()
        {
            all.remove(&victim);
        }
        let secrets = all.entry((repository.host().into(), repository.name().into())).or_default();
        secrets.retain(|known| *known != secret);
        secrets.insert(0, secret);
        secrets.truncate(SECRETS_PER_REPOSITORY);
    }

    /// Oldest first, so that remembering them again keeps their order.
    pub fn secrets(&self) -> Vec<(Repository, Credential)> {
        let all = self.secrets.lock();
        let repositories = all.iter().filter_map(|((host, name), secrets)| {
            Some((format!("{host}/{name}").parse::<Repository>().ok()?, secrets))
        });
        repositories
            .flat_map(|(repository, secrets)| {
                secrets.iter().rev().map(move |secret| (repository.clone(), secret.clone()))
            })
            .collect()
    }

    /// What to try, in order, for the repository `name` on the server `host`.
    pub fn sources(&self, host: &str, name: &str) -> VecDeque<CredentialSource> {
        let secrets = self.secrets.lock().get(&(host.into(), name.into())).cloned().unwrap_or_default();
        let mut sources: VecDeque<_> = secrets.into_iter().map(CredentialSource::Secret).collect();
        let logins = self.docker_config.as_ref().map(|file| docker::logins(file, host, name));
        let (fitting, last_resort) = logins.map(|logins| (logins.fitting, logins.for_other_paths)).unwrap_or_default();
        sources.extend(fitting);
        match self.providers.as_ref().map(|providers| providers.plugins(host, name)) {
            Some(Ok(plugins)) => sources.extend(plugins.into_iter().map(CredentialSource::Plugin)),
            Some(Err(error)) => sources.push_back(CredentialSource::Broken(error)),
            None => {}
        }
        if let Some(finder) = self.finder.get() {
            sources
                .extend(self.accepted.lock().get(&(host.into(), name.into())).cloned().map(CredentialSource::Accepted));
            sources.push_back(CredentialSource::Finder(finder.clone()));
        }
        sources.push_back(CredentialSource::Anonymous);
        sources.extend(last_resort);
        sources
    }

    /// What a source has for `host`, best first.
    pub async fn read(&self, source: CredentialSource, host: &str, name: &str) -> Result<Vec<FoundLogin>> {
        let found = match source {
            CredentialSource::Anonymous => return Ok(vec![self.noting(host, name, None.into())]),
            CredentialSource::Accepted(credential) => return Ok(vec![credential.into()]),
            CredentialSource::Broken(error) => return Err(error),
            CredentialSource::Secret(secret) => vec![secret],
            CredentialSource::Helper(helper) => Vec::from_iter(docker::ask(&helper, host, self.helper_timeout).await?),
            CredentialSource::Plugin(plugin) => plugin.ask(host, name, &[], self.helper_timeout).await?,
            // The catalogue is no repository, and neither is a name at some mirrors.
            CredentialSource::Finder(find) => match format!("{host}/{name}").parse() {
                Ok(repository) => {
                    return Ok(Vec::from_iter(
                        find(repository).await?.into_iter().map(|login| self.noting(host, name, login)),
                    ));
                }
                Err(_) => Vec::new(),
            },
        };
        Ok(found.into_iter().map(|credential| Some(credential).into()).collect())
    }

    /// The same login, which also goes into `accepted` once it has worked.
    fn noting(&self, host: &str, name: &str, login: FoundLogin) -> FoundLogin {
        let FoundLogin { credential, on_accepted } = login;
        let all = self.accepted.clone();
        let entry = ((host.to_owned(), name.to_owned()), credential.clone());
        let note = move || {
            on_accepted.into_iter().for_each(|call| call());
            let mut all = all.lock();
            if all.len() >= MAX_REPOSITORIES {
                all.clear();
            }
            all.extend([entry]);
        };
        FoundLogin { credential, on_accepted: Some(Box::new(note)) }
    }
}
