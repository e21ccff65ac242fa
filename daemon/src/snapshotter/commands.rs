//! The routes of the control API that concern containerd's images.

use std::sync::Arc;

use anyhow::Context;
use axum::extract::State;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};

use super::Snapshotter;
use super::images::dependents;
use crate::answer::{Answer, with_progress};
use crate::api::{CompleteRequest, Dependents};

pub fn control_routes(snapshotter: Arc<Snapshotter>) -> Router {
    Router::new().route("/v1/complete", post(complete)).route("/v1/dependents", get(dependents)).with_state(snapshotter)
}

async fn complete(State(this): State<Arc<Snapshotter>>, Json(request): Json<CompleteRequest>) -> Response {
    with_progress(move |progress| async move { this.completer.complete(request, progress).await })
}

async fn dependents(State(this): State<Arc<Snapshotter>>) -> Answer<Json<Dependents>> {
    Ok(Json(dependents::find(&this.containerd, &this.store).await.context("cannot ask containerd")?))
}
