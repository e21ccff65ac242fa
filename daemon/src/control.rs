//! The routes of the control API.

use std::sync::Arc;

use axum::extract::{Path, Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use erofs_blob::pack::Run;
use lazuli_registry::Digest;

use crate::answer::{Answer, with_progress};
use crate::api::{
    CollectRequest, Collected, FullStatus, ImageReport, MountInfo, MountRequest, Notice, PrefetchRequest,
    UnmountRequest, UnpinRequest, Warned,
};
use crate::node::{Node, Reporter};
use crate::task::uncancelled;

/// `refresh` brings the node's list of containerd's images up to date.
pub fn routes<F>(
    node: Arc<Node>,
    reporter: Arc<Reporter>,
    refresh: impl Fn() -> F + Clone + Send + Sync + 'static,
) -> Router
where
    F: Future<Output = ()> + Send + 'static,
{
    let refreshed = middleware::from_fn(move |request: Request, next: Next| {
        let refresh = refresh();
        async move {
            refresh.await;
            next.run(request).await
        }
    });
    let reports = Router::new()
        .route("/v1/status", get(status))
        .route("/v1/images", get(images).layer(refreshed.clone()))
        .route("/internal/notices/{after}", get(notices));
    let mut routes = Router::new()
        .route("/v1/mount", post(mount))
        .route("/v1/umount", post(unmount))
        .route("/v1/prefetch", post(prefetch).layer(refreshed.clone()))
        .route("/v1/unpin", post(unpin).layer(refreshed.clone()))
        .route("/v1/traces/{image}", get(trace))
        .route("/v1/traces/{image}/published", post(note_published))
        .route("/v1/gc", post(collect).layer(refreshed));
    if node.is_recording() {
        routes = routes.route("/internal/recording", get(recording));
    }
    routes.with_state(node).merge(reports.with_state(reporter.clone())).merge(metrics_routes(reporter))
}

/// The only route that may be served over TCP.
pub fn metrics_routes(reporter: Arc<Reporter>) -> Router {
    let metrics = async |State(reporter): State<Arc<Reporter>>| -> Answer<_> {
        Ok(([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], reporter.metrics().await?))
    };
    Router::new().route("/metrics", get(metrics)).with_state(reporter)
}

async fn status(State(reporter): State<Arc<Reporter>>) -> Answer<Json<FullStatus>> {
    Ok(Json(reporter.status().await?))
}

async fn images(State(reporter): State<Arc<Reporter>>) -> Answer<Json<Vec<ImageReport>>> {
    Ok(Json(reporter.images().await?))
}

async fn notices(State(reporter): State<Arc<Reporter>>, Path(after): Path<u64>) -> Json<Vec<Notice>> {
    Json(reporter.notices(after))
}

async fn mount(State(node): State<Arc<Node>>, Json(request): Json<MountRequest>) -> Answer<Json<Warned<MountInfo>>> {
    Ok(Json(
        uncancelled(async move { node.mount(request.reference, &request.target, !request.no_background).await })
            .await?,
    ))
}

async fn unmount(State(node): State<Arc<Node>>, Json(request): Json<UnmountRequest>) -> Answer<Json<MountInfo>> {
    Ok(Json(uncancelled(async move { node.unmount(&request.target).await }).await?))
}

async fn prefetch(State(node): State<Arc<Node>>, Json(request): Json<PrefetchRequest>) -> Response {
    with_progress(async move |progress| node.prefetch(request, &progress).await)
}

async fn unpin(State(node): State<Arc<Node>>, Json(request): Json<UnpinRequest>) -> Answer<Json<UnpinRequest>> {
    node.unpin(&request.reference).await?;
    Ok(Json(request))
}

async fn collect(State(node): State<Arc<Node>>, Json(request): Json<CollectRequest>) -> Answer<Json<Collected>> {
    Ok(Json(uncancelled(async move { node.collect(request.all).await }).await?))
}

async fn trace(State(node): State<Arc<Node>>, Path(image): Path<Digest>) -> Answer<Json<Vec<Run>>> {
    Ok(Json(node.starts().runs(image).await?))
}

async fn note_published(State(node): State<Arc<Node>>, Path(image): Path<Digest>) -> Answer<Json<()>> {
    Ok(Json(uncancelled(async move { node.starts().note_published(image).await }).await?))
}

async fn recording(State(node): State<Arc<Node>>) -> Answer<Json<Vec<Run>>> {
    Ok(Json(node.recorded_runs()?))
}
