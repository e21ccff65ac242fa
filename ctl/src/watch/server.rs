//! The watcher's HTTP routes: notifications, traces, downloads, health and metrics.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE};
use axum::http::{StatusCode, request};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use base64::prelude::{BASE64_STANDARD, Engine};
use lazuli_registry::{Digest, text};

use super::downloads::{self, Downloads};
use super::learn::{self, Learner};
use super::notification::{self, Push};
use super::state::Watcher;

const SECRET_VARIABLE: &str = "LAZULI_WATCH_SECRET";
const NO_NODE: &str = "the secret is wrong, or the watcher has none";
const MAX_BODY: usize = 1 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// Beyond this, notifications wait for the next regular poll.
const MAX_NOTIFIED_TAGS: usize = 10_000;
/// A poller that has finished nothing for this long past its interval is stuck.
const STUCK_AFTER: Duration = Duration::from_secs(600);

type Answer = (StatusCode, String);

/// The hash of the shared secret, since comparing hashes tells nothing by its time.
pub fn secret(watcher: &Watcher) -> Result<Option<Digest>> {
    let secret = match &watcher.arguments.secret_file {
        Some(path) => Some(text::read(path)?.with_context(|| format!("there is no file {}", path.display()))?),
        None => std::env::var(SECRET_VARIABLE).ok(),
    };
    let Some(secret) = secret.as_deref().map(str::trim) else { return Ok(None) };
    ensure!(!secret.is_empty() && !secret.contains(char::is_control), "the secret must be one line, and not empty");
    Ok(Some(Digest::of(secret.as_bytes())))
}

pub fn routes(watcher: Arc<Watcher>, secret: Option<Digest>) -> Router {
    let notify = async move |State(watcher): State<Arc<Watcher>>, request: Request| {
        let (result, answer) = notify(&watcher, secret, request).await.unwrap_or_else(|refusal| ("refused", refusal));
        watcher.metrics.notifications.count(result);
        answer
    };
    let learner = Learner::default();
    let learn = async move |State(watcher): State<Arc<Watcher>>, request: Request| {
        let (head, body) = request.into_parts();
        let (result, status, message) = match is_from_a_node(&watcher, &head) {
            true => learner.take(watcher.clone(), body).await,
            false => ("refused", StatusCode::UNAUTHORIZED, NO_NODE.into()),
        };
        watcher.metrics.traces.count(result);
        (status, message + "\n")
    };
    let downloads = Downloads::default();
    let index = async move |State(watcher): State<Arc<Watcher>>, request: Request| {
        let (head, body) = request.into_parts();
        let (result, status, message) = match is_from_a_node(&watcher, &head) {
            true => downloads.take(watcher.clone(), body).await,
            false => ("refused", StatusCode::UNAUTHORIZED, NO_NODE.into()),
        };
        watcher.metrics.downloads.count(result);
        (status, message + "\n")
    };
    Router::new()
        .route("/", post(notify))
        .route(learn::ROUTE, post(learn))
        .route(downloads::ROUTE, post(index))
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .with_state(watcher)
}

/// The file is read each time, so that a new secret needs no restart.
fn is_from_a_node(watcher: &Watcher, head: &request::Parts) -> bool {
    let secret =
        watcher.arguments.learn_secret_file.as_ref().and_then(|file| text::read(file).ok()?).unwrap_or_default();
    let secret = secret.trim().as_bytes();
    !secret.is_empty() && offered_secrets(head).iter().any(|offered| Digest::of(offered) == Digest::of(secret))
}

async fn health(State(watcher): State<Arc<Watcher>>) -> (StatusCode, &'static str) {
    match watcher.polled_at.lock().elapsed() < watcher.arguments.interval.saturating_add(STUCK_AFTER) {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "polling is stuck\n"),
    }
}

/// A wrong login or certificate shows here. A later outage does not, since notifications and traces should still arrive.
async fn readiness(State(watcher): State<Arc<Watcher>>) -> (StatusCode, &'static str) {
    match watcher.metrics.polls.get("ok") {
        0 => (StatusCode::SERVICE_UNAVAILABLE, "nothing could be listed yet\n"),
        _ => (StatusCode::OK, "ok\n"),
    }
}

async fn metrics(State(watcher): State<Arc<Watcher>>) -> impl IntoResponse {
    let (metrics, (pending, failing)) = (&watcher.metrics, watcher.queue.lock().pending());
    metrics.pending.set(pending.try_into().unwrap_or_default());
    metrics.failing.set(failing.try_into().unwrap_or_default());
    metrics.requests.inner().fetch_max(watcher.context.registries.requests(), Relaxed);
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], metrics.encode())
}

async fn notify(watcher: &Watcher, secret: Option<Digest>, request: Request) -> Result<(&'static str, Answer), Answer> {
    let (refuse, (head, body)) =
        (|status, reason: &str| (status, format!("refused: {reason}\n")), request.into_parts());
    let secret = secret
        .ok_or_else(|| refuse(StatusCode::FORBIDDEN, "the watcher has no secret, so it takes no notifications"))?;
    if !offered_secrets(&head).iter().any(|offered| Digest::of(offered) == secret) {
        return Err(refuse(StatusCode::UNAUTHORIZED, "the secret is wrong"));
    }
    let body = tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, MAX_BODY)).await;
    let body = body.map_err(|_| refuse(StatusCode::REQUEST_TIMEOUT, "the body did not arrive"))?;
    let body = body.map_err(|_| refuse(StatusCode::PAYLOAD_TOO_LARGE, "the body is over 1 MiB"))?;
    let parsed = notification::parse(&body, head.headers.get("ce-type").and_then(|kind| kind.to_str().ok()));
    let parsed =
        parsed.ok_or_else(|| refuse(StatusCode::BAD_REQUEST, "this is no notification of a known registry"))?;

    let (mut notified, mut is_accepted, mut is_foreign) = (watcher.notified.lock(), false, false);
    let mut room = MAX_NOTIFIED_TAGS.saturating_sub(notified.values().map(|tags| tags.len()).sum());
    for Push { name, tag } in parsed.pushes {
        let repositories =
            Vec::from_iter(watcher.arguments.repositories.iter().filter_map(|watched| watched.named(&name)));
        is_foreign |= repositories.is_empty();
        for repository in repositories.into_iter().filter(|_| watcher.wants_tag(&tag)).take(room) {
            room -= usize::from(notified.entry(repository).or_default().insert(tag.clone()));
            is_accepted = true;
        }
    }
    if is_accepted {
        watcher.was_notified.notify_one();
        Ok(("accepted", (StatusCode::ACCEPTED, "accepted\n".into())))
    } else if is_foreign {
        Err(refuse(
            if parsed.is_repeated { StatusCode::OK } else { StatusCode::FORBIDDEN },
            "that repository is not watched",
        ))
    } else {
        Ok(("ignored", (StatusCode::OK, "ignored\n".into())))
    }
}

/// Senders differ in where they can put it: in the header by itself, as a bearer token or a password, or in the URL.
fn offered_secrets(head: &request::Parts) -> Vec<Vec<u8>> {
    let header = head.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let (scheme, value) = header.split_once(' ').unwrap_or_default();
    let password = |login: Vec<u8>| Some(login.splitn(2, |&byte| byte == b':').nth(1)?.to_vec());
    let in_header = match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(value.into()),
        "basic" => BASE64_STANDARD.decode(value).ok().and_then(password),
        _ => None,
    };
    let mut query = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
    let in_url = query.find(|(key, _)| key == "secret").map(|(_, value)| value.as_bytes().into());
    [Some(header.into()), in_header, in_url].into_iter().flatten().collect()
}
