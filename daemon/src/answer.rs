//! How the control API's routes answer: with an error, or with lines of progress.

use std::convert::Infallible;

use axum::Json;
use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::json;
use tokio::sync::mpsc;

use crate::api::{Event, Progress};
use crate::failure::Failure;

pub type Answer<T> = Result<T, Refusal>;

pub struct Refusal(anyhow::Error);

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (StatusCode::UNPROCESSABLE_ENTITY, Json(Event::Error(Failure::of(&self.0).for_client()))).into_response()
    }
}

/// Runs `work`, and sends a line for each report and for its outcome. Its channel closes when the client hangs up.
pub fn with_progress<T, F>(work: impl FnOnce(mpsc::Sender<Progress>) -> F) -> Response
where
    T: Serialize + Send + 'static,
    F: Future<Output = anyhow::Result<T>> + Send + 'static,
{
    let (progress, reports) = mpsc::channel(1);
    let work = tokio::spawn(work(progress));
    let events = futures_util::stream::unfold(Some((reports, work)), async |state| {
        let (mut reports, work) = state?;
        let (line, state) = match reports.recv().await {
            Some(progress) => (json!(Event::Progress(progress)), Some((reports, work))),
            None => match work.await.ok()? {
                Ok(done) => (json!({ "done": done }), None),
                Err(error) => (json!(Event::Error(Failure::of(&error).for_client())), None),
            },
        };
        Some((Ok::<_, Infallible>(format!("{line}\n")), state))
    });
    ([(CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(events)).into_response()
}
