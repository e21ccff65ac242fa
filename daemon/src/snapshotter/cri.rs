//! A proxy of the CRI's image service. containerd gives a snapshotter no credentials, so a kubelet that sends its
//! pulls through here lets us see each pod's pull secret. Requests are passed on unchanged.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::Response;
use lazuli_registry::{Credential, Reference};
use prost::Message;
use tonic::Status;
use tower::ServiceExt;

use super::Snapshotter;
use crate::containerd::proto::PullImage;

const MAX_REQUEST: usize = 16 << 20;
/// A gRPC message starts with a compression flag and its length.
const FRAME_HEADER: usize = 5;

pub async fn forward(State(snapshotter): State<Arc<Snapshotter>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let Ok(body) = axum::body::to_bytes(body, MAX_REQUEST).await else {
        return Status::resource_exhausted("the request is too large").into_http();
    };
    if head.uri.path().ends_with("/PullImage")
        && let Some((reference, secret)) = body.get(FRAME_HEADER..).and_then(secret_of)
    {
        snapshotter.secrets.remember_or_warn(&reference.repository, secret);
    }
    let request = Request::from_parts(head, tonic::body::Body::new(Body::from(body)));
    match snapshotter.containerd.channel().oneshot(request).await {
        Ok(response) => response.map(Body::new),
        Err(error) => Status::unavailable(format!("lazulid cannot reach containerd: {error}")).into_http(),
    }
}

/// As in containerd, a secret that names a server is used for no other.
fn secret_of(message: &[u8]) -> Option<(Reference, Credential)> {
    let PullImage { image, auth } = PullImage::decode(message).ok()?;
    let (reference, auth) = (image?.name.parse::<Reference>().ok()?, auth?);
    let server = lazuli_registry::registry_of(&auth.server_address);
    let is_for_it = server.is_empty() || server == lazuli_registry::registry_of(reference.repository.host());
    let secret = Credential::from_fields(
        &auth.username,
        &auth.password,
        &auth.auth,
        &auth.identity_token,
        &auth.registry_token,
    )?;
    is_for_it.then_some((reference, secret))
}
