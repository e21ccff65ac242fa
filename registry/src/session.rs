//! The login to one repository on one server, shared by all requests and renewed by one of them at a time.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use reqwest::Response;
use reqwest::header::AUTHORIZATION;

use crate::auth::{Challenge, Login, log_in};
use crate::credentials::{CredentialSource, FoundLogin, Keychain, OnAccepted};
use crate::endpoint::{Endpoint, Subject};
use crate::http::{Request, secret_words};
use crate::refusal::Refusal;
use crate::{Credential, Error, Result};

/// A request gives up after being refused this often with logins that others have made.
const MAX_OVERTAKEN: usize = 10;
/// A node's pods may bring many logins, and the right one may be the last.
const MAX_REFUSALS: usize = 100;
/// Forgetting a login costs only a round trip.
const MAX_SESSIONS: usize = 4096;

/// A client's sessions.
#[derive(Default)]
pub struct Sessions(Mutex<HashMap<Key, Arc<Session>>>);

/// An endpoint's id, a repository's name, and whether the login is for pushing.
type Key = (u64, String, bool);

impl Sessions {
    pub fn get(&self, endpoint: &Endpoint, name: &str, push: bool) -> Arc<Session> {
        let mut sessions = self.0.lock();
        if sessions.len() >= MAX_SESSIONS {
            sessions.clear();
        }
        sessions.entry((endpoint.id, name.into(), push)).or_insert_with(|| Arc::new(Session::new(name, push))).clone()
    }
}

pub struct Session {
    name: String,
    scope: String,
    state: tokio::sync::Mutex<State>,
}

#[derive(Default)]
struct State {
    challenge: Option<Challenge>,
    login: Login,
    /// Counts logins, so that of many requests refused at once only the first logs in again.
    generation: u64,
    /// Why the latest login failed, for the requests that waited for it.
    failure: Option<Error>,
    /// Is due once a request has succeeded with the present login.
    on_accepted: Option<OnAccepted>,
}

impl State {
    fn authorize(&self, request: &Request) -> Request {
        let mut request = request.clone();
        request.secrets.extend(self.login.header.clone().map(|login| (AUTHORIZATION, login)));
        request
    }
}

impl Session {
    fn new(name: &str, push: bool) -> Self {
        let scope = match name {
            crate::reference::CATALOGUE => "registry:catalog:*".into(),
            _ => format!("repository:{name}:pull{}", if push { ",push" } else { "" }),
        };
        Self { name: name.into(), scope, state: Default::default() }
    }

    /// Adds the present login, if there is one.
    pub async fn authorize(&self, request: &Request) -> Request {
        self.state.lock().await.authorize(request)
    }

    /// Sends `request`, logging in as often as there is another credential to try. Any status but success is an error.
    pub async fn send(
        &self,
        keychain: &Keychain,
        endpoint: &Endpoint,
        request: &Request,
        subject: Subject,
    ) -> Result<Response> {
        let mut attempt = Attempt {
            keychain,
            endpoint,
            sources: None,
            credentials: VecDeque::new(),
            tried: Vec::new(),
            refusal: None,
            login_error: None,
            on_accepted: None,
        };
        let mut overtaken = 0;
        for _ in 0..MAX_REFUSALS {
            let mut state = self.state.lock().await;
            if state.login.renew_at.is_some_and(|at| at <= Instant::now()) {
                self.renew(&mut state, &mut attempt).await?;
            }
            let (request, generation) = (state.authorize(request), state.generation);
            let is_unproven = state.on_accepted.is_some();
            drop(state);

            let secrets = [secret_words(&request.secrets), secret_words(&endpoint.host.headers)].concat();
            let response = endpoint.send(request).await?;
            if is_unproven && response.status().is_success() {
                let on_accepted = {
                    let mut state = self.state.lock().await;
                    let is_current = state.generation == generation;
                    state.on_accepted.take_if(|_| is_current)
                };
                on_accepted.into_iter().for_each(|call| call());
            }
            // A challenge from where a redirect led is not answered: that would hand credentials to another host.
            if !matches!(response.status().as_u16(), 401 | 403) || !endpoint.owns(response.url()) {
                return endpoint.accept(response, subject, &secrets).await;
            }
            let challenge = Challenge::parse(response.headers());
            attempt.note(Refusal::read(response, &secrets, endpoint.stall_timeout()).await);
            let mut state = self.state.lock().await;
            if state.generation == generation {
                state.challenge = challenge.or(state.challenge.take());
                self.renew(&mut state, &mut attempt).await?;
            } else if let Some(failure) = &state.failure {
                return Err(failure.clone());
            } else if overtaken == MAX_OVERTAKEN {
                break;
            } else {
                overtaken += 1;
            }
        }
        Err(attempt.denial())
    }

    async fn renew(&self, state: &mut State, attempt: &mut Attempt<'_>) -> Result<()> {
        let outcome = match &state.challenge {
            Some(challenge) => attempt.log_in(challenge, &self.name, &self.scope).await,
            None => Err(attempt.denial()),
        };
        state.generation += 1;
        state.on_accepted = attempt.on_accepted.take().filter(|_| outcome.is_ok());
        state.failure = outcome.as_ref().err().cloned();
        state.login = outcome.as_ref().cloned().unwrap_or_default();
        outcome.map(drop)
    }
}

/// One request's way through the sources of credentials.
struct Attempt<'a> {
    keychain: &'a Keychain,
    endpoint: &'a Endpoint,
    /// Those not read yet. They are listed at the first login, which most requests never come to.
    sources: Option<VecDeque<CredentialSource>>,
    /// What is left of the source that was read last.
    credentials: VecDeque<FoundLogin>,
    /// Several files may hold the same stale password, and a registry may lock an account that repeats it.
    tried: Vec<Option<Credential>>,
    /// The registry's answer that says most about why access is denied.
    refusal: Option<Refusal>,
    /// Why a credential could not be read, or was not taken by the token server.
    login_error: Option<Error>,
    /// That of the credential which was tried last.
    on_accepted: Option<OnAccepted>,
}

impl Attempt<'_> {
    /// A 403 is about a login that the registry knows, so it says more than the 401s before and after it.
    fn note(&mut self, refusal: Refusal) {
        if self.refusal.as_ref().is_none_or(|known| known.status == 401) {
            self.refusal = Some(refusal);
        }
    }

    async fn log_in(&mut self, challenge: &Challenge, name: &str, scope: &str) -> Result<Login> {
        while let Some(credential) = self.next_credential(name).await {
            let is_anonymous = credential.is_none();
            match log_in(self.endpoint, challenge, scope, credential).await {
                Ok(Ok(login)) => return Ok(login),
                Ok(Err(refusal)) if refusal.status == 403 && !refusal.wants_login() => self.note(refusal),
                // That there is no anonymous access is no news.
                Ok(Err(_)) | Err(Error::Denied(_)) if is_anonymous => {}
                Ok(Err(refusal)) => {
                    self.login_error.get_or_insert(Error::Denied(format!("its token server {refusal}")));
                }
                Err(denied @ Error::Denied(_)) => drop(self.login_error.get_or_insert(denied)),
                Err(error) => return Err(error),
            }
        }
        Err(self.denial())
    }

    async fn next_credential(&mut self, name: &str) -> Option<Option<Credential>> {
        let host = self.endpoint.name();
        loop {
            while let Some(FoundLogin { credential, on_accepted }) = self.credentials.pop_front() {
                if !self.tried.contains(&credential) {
                    self.on_accepted = on_accepted;
                    self.tried.push(credential.clone());
                    return Some(credential);
                }
            }
            let source = self.sources.get_or_insert_with(|| self.keychain.sources(host, name)).pop_front()?;
            match self.keychain.read(source, host, name).await {
                Ok(found) => self.credentials = found.into(),
                Err(error) => {
                    tracing::warn!(%host, %error, "cannot read a credential");
                    self.login_error = Some(error);
                }
            }
        }
    }

    fn denial(&self) -> Error {
        let host = self.endpoint.name();
        let reason = match (&self.refusal, &self.login_error) {
            (Some(refusal), _) if refusal.is_by_rule() => return Error::Invalid(format!("{host} {refusal}")),
            (Some(refusal), _) if !refusal.wants_login() => return Error::Denied(format!("{host} {refusal}")),
            (_, Some(error)) => error.to_string(),
            (Some(refusal), None) => format!("it {refusal}"),
            (None, None) => "its token server takes no credential that is known here".into(),
        };
        let file = self.keychain.docker_config();
        let place = file.map(|file| format!(" (credentials are read from {} and podman's files)", file.display()));
        let place = place.unwrap_or_default();
        Error::Denied(format!(
            "{host} denies access: {reason}; hint: check the name, or log in with `docker login {host}`{place}"
        ))
    }
}
