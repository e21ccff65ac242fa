//! Where credentials come from. Files and helpers are consulted anew at every login, so rotation needs no restart.

mod docker;
mod helper;
mod kubelet;

use std::collections::HashMap;

use base64::Engine;
use parking_lot::Mutex;

pub use self::kubelet::Providers;
use crate::{Repository, Result, Settings};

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

/// One place to look for a credential.
pub(crate) enum Source {
    Secret(Credential),
    Docker,
    Kubelet,
    Anonymous,
}

impl Source {
    /// The outer `None` means that this source has nothing for `host`; the inner, to go without.
    pub async fn read(&self, settings: &Settings, host: &str, name: &str) -> Result<Option<Option<Credential>>> {
        let found = match (self, &settings.docker_config, &settings.providers) {
            (Self::Anonymous, ..) => return Ok(Some(None)),
            (Self::Secret(secret), ..) => Some(secret.clone()),
            (Self::Docker, Some(file), _) => docker::read(file, host, settings.helper_timeout).await?,
            (Self::Kubelet, _, Some(providers)) => providers.read(host, name, settings.helper_timeout).await?,
            _ => None,
        };
        Ok(found.map(Some))
    }
}

/// Credentials handed over with a pull, newest first. They are kept in memory only.
#[derive(Default)]
pub(crate) struct Secrets(Mutex<HashMap<(String, String), Vec<Credential>>>);

impl Secrets {
    pub fn remember(&self, repository: &Repository, secret: Credential) {
        let mut all = self.0.lock();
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

    /// What to try, in order, for the repository `name` on the server `host`.
    pub fn sources(&self, host: &str, name: &str) -> Vec<Source> {
        let secrets = self.0.lock().get(&(host.into(), name.into())).cloned().unwrap_or_default();
        secrets.into_iter().map(Source::Secret).chain([Source::Docker, Source::Kubelet, Source::Anonymous]).collect()
    }
}
