//! Recording the starts that nodes offer, so that only the watcher needs a login that may push.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use axum::body::Body;
use axum::http::StatusCode;
use erofs_blob::PAGE_SIZE;
use erofs_blob::pack::Run;
use lazuli_registry::{Digest, Reference, Repository};
use lazulid::Failure;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::runtime::Handle;

use super::state::Watcher;
use crate::output::size;
use crate::record::subject::{Recorded, Subject};

pub const ROUTE: &str = "/traces";
const MAX_BODY: usize = 64 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// Every node of a rollout offers much the same start. After one, the others are dropped for this long. A node that
/// later strays from the recording offers again.
const PAUSE: Duration = Duration::from_secs(600);

/// The body of a POST to [`ROUTE`].
#[derive(Serialize, Deserialize)]
pub struct Offer {
    pub repository: Repository,
    /// One platform's manifest.
    pub digest: Digest,
    pub trace: Vec<Run>,
}

/// When each image was last recorded. Its lock is held during a recording, since one takes all cores.
#[derive(Clone, Default)]
pub struct Learner(Arc<tokio::sync::Mutex<HashMap<(Repository, Digest), Instant>>>);

impl Learner {
    /// Returns the result for the metrics, and the answer. With status 200, the node need not offer this start again.
    pub async fn take(&self, watcher: Arc<Watcher>, body: Body) -> (&'static str, StatusCode, String) {
        let Ok(mut recorded) = self.0.clone().try_lock_owned() else {
            return ("refused", StatusCode::SERVICE_UNAVAILABLE, "another start is being recorded".into());
        };
        let body = tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, MAX_BODY)).await;
        let Some(offer) = body.ok().and_then(|body| serde_json::from_slice::<Offer>(&body.ok()?).ok()) else {
            return ("refused", StatusCode::BAD_REQUEST, "this is no trace, or one of over 64 MiB".into());
        };
        let Offer { repository, digest, trace } = offer;
        let mut watched = watcher.arguments.repositories.iter().chain(&watcher.arguments.from_nodes);
        if !watched.any(|watched| watched.has(&repository)) {
            return ("refused", StatusCode::FORBIDDEN, "that repository is not watched".into());
        }
        recorded.retain(|_, time| time.elapsed() < PAUSE);
        let reference = repository.at(digest);
        if recorded.contains_key(&(repository.clone(), digest)) {
            return ("known", StatusCode::OK, "another node's start has just been recorded".into());
        }

        // Making a pack blocks its thread. It goes on if the node hangs up.
        let work = tokio::task::spawn_blocking(move || {
            let outcome = Handle::current().block_on(record(&watcher, &reference, trace));
            match &outcome {
                Ok(_) => drop(recorded.insert((repository, digest), Instant::now())),
                Err(error) => watcher.log("unrecorded", &reference, &format!("{error:#}"), json!({})),
            }
            outcome
        });
        match work.await.unwrap_or_else(|panic| Err(panic.into())) {
            Ok(Recorded { new_pages: 0, .. }) => {
                ("known", StatusCode::OK, "its recording has all of that start".into())
            }
            Ok(_) => ("recorded", StatusCode::OK, "recorded".into()),
            Err(error) => ("failed", StatusCode::UNPROCESSABLE_ENTITY, Failure::of(&error).one_line()),
        }
    }
}

async fn record(watcher: &Watcher, reference: &Reference, trace: Vec<Run>) -> Result<Recorded> {
    let subject = Subject::find(&watcher.context, reference, watcher.arguments.to.as_ref(), &[]).await?;
    let recorded = subject.add(trace).await?;
    let Recorded { pack, pages, new_pages } = &recorded;
    if *new_pages > 0 {
        let message = format!("{} of pages in a pack of {}", size((pages * PAGE_SIZE) as u64), size(pack.size));
        let fields = json!({ "pack": pack.digest, "pack_bytes": pack.size, "pages": pages, "new_pages": new_pages });
        watcher.log("recorded", reference, &message, fields);
    }
    Ok(recorded)
}
