//! Requests to the API server, in JSON.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail};
use lazuli_registry::text;
use reqwest::header::CONTENT_TYPE;
use reqwest::{Certificate, Identity, Method, NoProxy, Proxy, Response};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::kubeconfig::Access;
use crate::lines::Lines;

/// Certificates and tokens are rotated, so they are read again after this long.
const SESSION_TIME: Duration = Duration::from_secs(300);
const EXPIRY_MARGIN: Duration = Duration::from_secs(30);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(8);
/// A watch ends after this long. The next one begins with all objects again, which makes up for anything missed.
const WATCH_TIME: Duration = Duration::from_secs(300);

#[derive(Debug, thiserror::Error)]
#[error("the API server answered {status}: {message}")]
struct Refusal {
    status: u16,
    message: String,
}

/// Whether the API server has refused a request with this status.
pub fn is_status(error: &anyhow::Error, status: u16) -> bool {
    error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.status == status)
}

pub struct Api {
    /// A kubeconfig, and the variables for its plugin. Without one, the pod's service account is used.
    kubeconfig: Option<(PathBuf, Vec<(String, String)>)>,
    session: tokio::sync::Mutex<Option<Arc<Session>>>,
}

struct Session {
    http: reqwest::Client,
    access: Access,
    ends: Instant,
}

impl Api {
    pub fn as_service_account() -> Self {
        Self { kubeconfig: None, session: Default::default() }
    }

    pub fn with_kubeconfig(file: PathBuf, environment: Vec<(String, String)>) -> Self {
        Self { kubeconfig: Some((file, environment)), session: Default::default() }
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        let bytes = self.send(Method::GET, path, None, REQUEST_TIMEOUT).await?.bytes().await?;
        // The parser's own message could quote a secret.
        serde_json::from_slice(&bytes).ok().with_context(|| format!("cannot understand the answer to {path}"))
    }

    pub async fn create(&self, path: &str, object: &Value) -> Result<Value> {
        Ok(self.send(Method::POST, path, Some(("application/json", object)), REQUEST_TIMEOUT).await?.json().await?)
    }

    /// A strategic merge: `null` removes a key, a node's conditions are merged by their type, and its taints are replaced.
    pub async fn patch(&self, path: &str, change: &Value) -> Result<()> {
        let body = Some(("application/strategic-merge-patch+json", change));
        self.send(Method::PATCH, path, body, REQUEST_TIMEOUT).await.map(drop)
    }

    /// The objects at `path` that match `fields`, and then each again whenever it changes.
    pub async fn watch(&self, path: &str, fields: &str) -> Result<Watch> {
        let seconds = WATCH_TIME.as_secs();
        let path = format!("{path}?watch=true&resourceVersion=0&timeoutSeconds={seconds}&fieldSelector={fields}");
        let response = self.send(Method::GET, &path, None, WATCH_TIME + REQUEST_TIMEOUT).await?;
        Ok(Watch(Lines::new(response)))
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        body: Option<(&str, &Value)>,
        timeout: Duration,
    ) -> Result<Response> {
        let session = self.session().await?;
        let server = &session.access.server;
        let mut request = session.http.request(method, format!("{server}{path}")).timeout(timeout);
        if let Some(token) = &session.access.token {
            request = request.bearer_auth(token);
        }
        if let Some((content_type, json)) = body {
            request = request.header(CONTENT_TYPE, content_type).body(json.to_string());
        }
        let response = request.send().await.map_err(reqwest::Error::without_url);
        if response.as_ref().map_or(true, |response| response.status() == 401) {
            self.session.lock().await.take();
        }
        let response = response.with_context(|| format!("cannot reach the API server at {server}"))?;
        if response.status().is_success() {
            return Ok(response);
        }
        let status = response.status().as_u16();
        let answer: Value = response.json().await.unwrap_or_default();
        Err(Refusal { status, message: text::escape(answer["message"].as_str().unwrap_or_default()) }.into())
    }

    async fn session(&self) -> Result<Arc<Session>> {
        let mut current = self.session.lock().await;
        if let Some(session) = current.as_ref().filter(|session| Instant::now() < session.ends) {
            return Ok(session.clone());
        }
        let access = match &self.kubeconfig {
            Some((file, environment)) => Access::of_kubeconfig(file, environment).await?,
            None => Access::of_service_account()?,
        };
        let left =
            access.expires.map(|time| time.duration_since(SystemTime::now() + EXPIRY_MARGIN).unwrap_or_default());
        let ends = Instant::now() + left.map_or(SESSION_TIME, |left| left.min(SESSION_TIME));
        Ok(current.insert(Arc::new(Session { http: http_client(&access)?, access, ends })).clone())
    }
}

fn http_client(access: &Access) -> Result<reqwest::Client> {
    lazuli_registry::install_crypto();
    let mut builder = reqwest::Client::builder().no_proxy().connect_timeout(CONNECT_TIMEOUT);
    builder =
        builder.redirect(reqwest::redirect::Policy::none()).tls_danger_accept_invalid_certs(access.skips_verification);
    if let Some(proxy) = &access.proxy {
        // Go sends nothing for loopback through a proxy. k3s has its API server there.
        let exceptions = format!("localhost,127.0.0.0/8,::1,{}", access.no_proxy.as_deref().unwrap_or_default());
        let proxy = Proxy::all(proxy).ok().context("cannot understand the proxy's address")?;
        builder = builder.proxy(proxy.no_proxy(NoProxy::from_string(&exceptions)));
    }
    if let Some(pem) = &access.authorities {
        builder = builder.tls_certs_only(Certificate::from_pem_bundle(pem)?);
    }
    if let Some(pem) = &access.identity {
        builder = builder.identity(Identity::from_pem(pem).context("cannot use the client certificate")?);
    }
    Ok(builder.build()?)
}

pub struct Watch(Lines);

impl Watch {
    /// The next object that was added or changed. `None` when the watch has ended.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        while let Some(line) = self.0.next().await.map_err(reqwest::Error::without_url)? {
            let mut event: Value = serde_json::from_slice(&line)?;
            match event["type"].as_str() {
                Some("ADDED" | "MODIFIED") => return Ok(Some(serde_json::from_value(event["object"].take())?)),
                Some("ERROR") => bail!("the watch has failed: {}", event["object"]["message"]),
                _ => {}
            }
        }
        Ok(None)
    }
}
