//! containerd's services `Snapshots` and `Diff`.

use std::sync::Arc;

use anyhow::Result;
use axum::Router;
use axum::extract::{Request, State};
use axum::routing::{MethodRouter, post};
use futures_util::stream;
use lazuli_registry::Digest;
use prost::Message;
use tonic::Status;

use super::filter::Filter;
use super::images::listed::NAME_LABEL;
use super::{Snapshotter, cri};
use crate::containerd::NAMESPACE_HEADER;
use crate::containerd::proto::{
    Applied, CommitSnapshot, EncodedApply, Kind, ListSnapshots, Mounts, OneSnapshot, PrepareSnapshot, SnapshotKey,
    Snapshots, UpdateSnapshot, Usage,
};
use crate::task::{blocking, uncancelled};

/// Snapshots in one message of a listing, as containerd itself sends them.
const BATCH: usize = 100;

type Service = Arc<Snapshotter>;
/// The garbage collector's calls have no namespace.
type Namespace = Option<String>;

pub fn routes(snapshotter: Service) -> Router {
    let methods = [
        ("Prepare", method(|service, namespace, request| prepare(service, namespace, request, Kind::Active))),
        ("View", method(|service, namespace, request| prepare(service, namespace, request, Kind::View))),
        ("Mounts", method(mounts)),
        ("Commit", method(commit)),
        ("Remove", method(remove)),
        ("Stat", method(stat)),
        ("Update", method(update)),
        ("List", method(list)),
        ("Usage", method(usage)),
        ("Cleanup", method(cleanup)),
    ];
    let routes = methods.into_iter().fold(Router::new(), |routes, (name, method)| {
        routes.route(&format!("/containerd.services.snapshots.v1.Snapshots/{name}"), method)
    });
    routes
        .route("/containerd.services.diff.v1.Diff/Apply", method(apply))
        .route("/containerd.services.diff.v1.Diff/Diff", method(compare))
        .route("/runtime.v1.ImageService/{method}", post(cri::forward))
        .route("/runtime.v1alpha2.ImageService/{method}", post(cri::forward))
        .with_state(snapshotter)
}

/// On the wire, one answer is a stream of one. A call runs to its end even if containerd hangs up.
fn method<In, Out, Answers, Work>(handler: fn(Service, Namespace, In) -> Work) -> MethodRouter<Service>
where
    In: Message + Default + 'static,
    Out: Message + 'static,
    Answers: IntoIterator<Item = Out, IntoIter: Send> + Send + 'static,
    Work: Future<Output = Result<Answers>> + Send + 'static,
{
    post(move |State(service): State<Service>, request: Request| async move {
        let call = tower::service_fn(move |request: tonic::Request<In>| {
            let namespace =
                request.metadata().get(NAMESPACE_HEADER).and_then(|value| value.to_str().ok()).map(String::from);
            let work = uncancelled(handler(service.clone(), namespace, request.into_inner()));
            async move {
                let answers = work
                    .await
                    .map_err(|error| error.downcast().unwrap_or_else(|error| Status::internal(format!("{error:#}"))))?;
                Ok(tonic::Response::new(stream::iter(answers.into_iter().map(Ok as fn(Out) -> Result<Out, Status>))))
            }
        });
        tonic::server::Grpc::new(tonic_prost::ProstCodec::<Out, In>::default()).server_streaming(call, request).await
    })
}

async fn prepare(service: Service, namespace: Namespace, request: PrepareSnapshot, kind: Kind) -> Result<[Mounts; 1]> {
    let namespace = namespace.unwrap_or_else(|| request.key.split('/').next().unwrap_or_default().into());
    Ok([Mounts { mounts: service.prepare(namespace, request, kind).await? }])
}

async fn mounts(service: Service, _: Namespace, request: SnapshotKey) -> Result<[Mounts; 1]> {
    Ok([Mounts { mounts: service.mounts(&*service.store.get(&request.key)?).await? }])
}

async fn commit(service: Service, _: Namespace, request: CommitSnapshot) -> Result<[(); 1]> {
    Ok([service.commit(request).await?])
}

async fn remove(service: Service, _: Namespace, request: SnapshotKey) -> Result<[(); 1]> {
    Ok([service.remove(request.key).await?])
}

async fn stat(service: Service, _: Namespace, request: SnapshotKey) -> Result<[OneSnapshot; 1]> {
    let snapshot = service.store.get(&request.key)?;
    let mut info = snapshot.info();
    if snapshot.kind == Kind::Committed && snapshot.client_name().parse::<Digest>().is_ok() {
        info.labels.insert(NAME_LABEL.into(), snapshot.name.clone());
    }
    Ok([OneSnapshot { info: Some(info) }])
}

async fn update(service: Service, _: Namespace, request: UpdateSnapshot) -> Result<[OneSnapshot; 1]> {
    let (info, mut paths) = (request.info.unwrap_or_default(), request.mask.unwrap_or_default().paths);
    paths.extend(paths.is_empty().then(|| "labels".into()));
    let updated = blocking(move || {
        service.store.update(&info.name, |snapshot| {
            for path in &paths {
                match path
                    .strip_prefix("labels.")
                    .map(|key| (key, info.labels.get(key).filter(|value| !value.is_empty())))
                {
                    Some((key, Some(value))) => drop(snapshot.labels.insert(key.into(), value.clone())),
                    Some((key, None)) => drop(snapshot.labels.remove(key)),
                    None if path == "labels" => snapshot.labels.clone_from(&info.labels),
                    None => return Err(Status::invalid_argument(format!("the field {path} cannot be updated"))),
                }
            }
            Ok(())
        })
    });
    Ok([OneSnapshot { info: Some(updated.await?.info()) }])
}

/// containerd takes the first listed snapshot with the right chain ID, so other namespaces' are not shown. Some
/// builds name no namespace; `listed.rs` copes with what they then take.
async fn list(service: Service, namespace: Namespace, request: ListSnapshots) -> Result<Vec<Snapshots>> {
    let parse =
        |text: &String| Filter::parse(text).ok_or_else(|| Status::invalid_argument(format!("invalid filter {text:?}")));
    let filters = request.filters.iter().map(parse).collect::<Result<Vec<_>, _>>()?;
    let mut snapshots = service.store.all();
    snapshots.retain(|snapshot| namespace.as_ref().is_none_or(|namespace| *namespace == snapshot.namespace));
    snapshots.retain(|snapshot| filters.is_empty() || filters.iter().any(|filter| filter.accepts(snapshot)));
    Ok(snapshots
        .chunks(BATCH)
        .map(|batch| Snapshots { info: batch.iter().map(|snapshot| snapshot.info()).collect() })
        .collect())
}

async fn usage(service: Service, _: Namespace, request: SnapshotKey) -> Result<[Usage; 1]> {
    let _turn = service.measuring.acquire().await?;
    let store = service.store.clone();
    blocking(move || Ok([store.usage(&*store.get(&request.key)?)])).await
}

async fn apply(service: Service, _: Namespace, request: EncodedApply) -> Result<[Applied; 1]> {
    Ok([Applied { applied: Some(service.differ.apply(request).await?) }])
}

/// At "unimplemented", containerd asks its next differ.
async fn compare(_: Service, _: Namespace, (): ()) -> Result<[(); 1]> {
    Err(Status::unimplemented("Lazuli makes no diffs").into())
}

async fn cleanup(service: Service, _: Namespace, (): ()) -> Result<[(); 1]> {
    service.trash.notify_one();
    Ok([()])
}
