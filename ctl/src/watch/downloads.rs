//! Indexing the images that nodes had to download, within the repositories that the operator has named.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::http::StatusCode;
use lazuli_registry::Reference;
use lazulid::Failure;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::runtime::Handle;

use super::state::Watcher;
use crate::downloaded;
use crate::indexer::Inherit;

pub const ROUTE: &str = "/downloads";
const MAX_BODY: usize = 4 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// Every node of a rollout names the same image. One that has failed is not tried again for this long.
const FAILURE_PAUSE: Duration = Duration::from_secs(600);

/// The body of a POST to [`ROUTE`].
#[derive(Serialize, Deserialize)]
pub struct Download {
    /// With the digest of one platform's manifest.
    pub reference: Reference,
}

/// When and why each image has failed. Its lock is held while an image is indexed, so that nodes cannot crowd out the
/// watched repositories.
#[derive(Clone, Default)]
pub struct Downloads(Arc<tokio::sync::Mutex<HashMap<String, (Instant, String)>>>);

impl Downloads {
    /// Returns the result for the metrics, and the answer. With status 200, the image has an index.
    pub async fn take(&self, watcher: Arc<Watcher>, body: Body) -> (&'static str, StatusCode, String) {
        let body = tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, MAX_BODY)).await;
        let download = body.ok().and_then(|body| serde_json::from_slice::<Download>(&body.ok()?).ok());
        let Some((digest, reference)) = download.and_then(|own| Some((own.reference.digest?, own.reference))) else {
            return ("refused", StatusCode::BAD_REQUEST, "this is no image with a digest".into());
        };
        let is_named = watcher.arguments.from_nodes.iter().any(|pattern| pattern.has(&reference.repository));
        let Some(to) = watcher.arguments.to.clone().filter(|_| is_named) else {
            return ("refused", StatusCode::FORBIDDEN, "--from-nodes does not name that repository".into());
        };
        let Ok(mut failures) = self.0.clone().try_lock_owned() else {
            return ("refused", StatusCode::SERVICE_UNAVAILABLE, "another image is being indexed".into());
        };
        failures.retain(|_, (time, _)| time.elapsed() < FAILURE_PAUSE);
        let name = reference.repository.at(digest).to_string();
        if let Some((_, reason)) = failures.get(&name) {
            return ("failed", StatusCode::UNPROCESSABLE_ENTITY, reason.clone());
        }

        // Indexing blocks its thread. It goes on if the node hangs up.
        let work = tokio::task::spawn_blocking(move || {
            let inherit = if watcher.arguments.no_inherit { Inherit::Nothing } else { Inherit::Closest };
            match Handle::current().block_on(downloaded::index(&watcher.context, &reference, &to, inherit)) {
                Ok(None) => ("known", StatusCode::OK, "it has an index already".into()),
                Ok(Some(report)) => {
                    watcher.log("indexed", &reference, "a node had to download it", json!(report));
                    ("indexed", StatusCode::OK, "indexed".into())
                }
                Err(error) => {
                    watcher.log("failed", &reference, &format!("{error:#}"), json!({}));
                    let reason = Failure::of(&error).one_line();
                    failures.insert(name, (Instant::now(), reason.clone()));
                    ("failed", StatusCode::UNPROCESSABLE_ENTITY, reason)
                }
            }
        });
        work.await.unwrap_or_else(|panic| ("failed", StatusCode::INTERNAL_SERVER_ERROR, panic.to_string()))
    }
}
