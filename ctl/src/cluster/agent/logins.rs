//! Finding what the kubelet would log in to a repository with. containerd gives a snapshotter no credentials.
//!
//! Secrets are looked up at each login of the daemon, and never stored. So a reboot or a rotation loses nothing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::{join, join_all};
use indexmap::IndexMap;
use lazuli_registry::{Credential, Repository, logins_in_pull_secret};
use lazulid::Failure;
use lazulid::api::NodeLogins;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::identity::Identity;
use crate::context::Context;
use crate::kubernetes::objects::Pod;
use crate::kubernetes::{OwnNode, is_status};

const MAX_QUESTION: u64 = 1024;
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(20);
/// The logins to public images pass through here too. While the API server is down, not each of them should wait for it.
const FAILURE_PAUSE: Duration = Duration::from_secs(5);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// What one namespace can have read, and tried. Its wrong secrets must not crowd out the right one of another.
const SECRETS_PER_NAMESPACE: usize = 24;
const LOGINS_PER_NAMESPACE: usize = 4;

struct Finder {
    context: Arc<Context>,
    identity: Arc<Identity>,
    listing: Mutex<Option<Listing>>,
}

struct Listing {
    /// A question that came before this time is answered from this listing.
    good_until: Instant,
    pods: Result<(Arc<OwnNode>, Arc<[Pod]>), String>,
}

pub async fn serve(listener: UnixListener, context: Arc<Context>, identity: Arc<Identity>) {
    let finder = Arc::new(Finder { context, identity, listing: Mutex::default() });
    loop {
        match listener.accept().await {
            // The daemon logs an answer that is missing.
            Ok((stream, _)) => drop(tokio::spawn(finder.clone().answer(stream))),
            Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
        }
    }
}

impl Finder {
    async fn answer(self: Arc<Self>, mut stream: UnixStream) -> Result<()> {
        let mut line = String::new();
        timeout(LOOKUP_TIMEOUT, BufReader::new((&mut stream).take(MAX_QUESTION)).read_line(&mut line)).await??;
        let logins = self.find(&line.trim().parse()?).await;
        Ok(stream.write_all(&serde_json::to_vec(&logins)?).await?)
    }

    async fn find(&self, repository: &Repository) -> NodeLogins {
        let mut found = NodeLogins::default();
        // Until the kubelet runs, no pod does.
        let Some(kubelet) = self.identity.kubelet().await else { return found };
        let of_providers = async {
            let Some(providers) = kubelet.providers() else { return Vec::new() };
            providers.logins(repository, &kubelet.environment, LOOKUP_TIMEOUT).await
        };
        let (of_pods, of_providers) = join(timeout(LOOKUP_TIMEOUT, self.of_pods(repository)), of_providers).await;

        let mut problem = None;
        let mut passwords = |outcomes: Vec<Result<Vec<Credential>>>| {
            let mut note = |error| problem = Some(Failure::of(&error).problem());
            let logins = outcomes.into_iter().flat_map(|outcome| outcome.map_err(&mut note).unwrap_or_default());
            Vec::from_iter(logins.filter_map(|login| match login {
                Credential::Password(user, password) => Some((user, password)),
                _ => None,
            }))
        };
        let of_file = logins_in_pull_secret(&std::fs::read(kubelet.docker_config()).unwrap_or_default(), repository);
        let of_providers = of_providers.into_iter().map(|outcome| Ok(outcome?));
        found.of_node = passwords([Ok(of_file)].into_iter().chain(of_providers).collect());
        found.of_pods = passwords(of_pods.unwrap_or_else(|_| vec![Err(anyhow!("the API server is too slow"))]));
        NodeLogins { problem, ..found }
    }

    /// What each secret has.
    async fn of_pods(&self, repository: &Repository) -> Vec<Result<Vec<Credential>>> {
        let (node, pods) = match self.pods().await {
            Ok(listed) => listed,
            Err(error) => return vec![Err(anyhow!("cannot look for pull secrets: {error}"))],
        };
        let is_for_indexes = self.context.config.index_repositories.contains(repository);
        let of_namespace = async |(namespace, names): (&str, Vec<&str>)| {
            let mut outcomes =
                join_all(names.into_iter().map(|name| read_secret(&node, namespace, name, repository))).await;
            let mut kept = Vec::new();
            for logins in outcomes.iter_mut().flatten() {
                logins.retain(|login| !kept.contains(login));
                logins.truncate(LOGINS_PER_NAMESPACE - kept.len());
                kept.extend(logins.iter().cloned());
            }
            outcomes
        };
        join_all(secrets_for(&pods, repository, is_for_indexes).into_iter().map(of_namespace))
            .await
            .into_iter()
            .flatten()
            .collect()
    }

    async fn pods(&self) -> Result<(Arc<OwnNode>, Arc<[Pod]>), String> {
        let asked_at = Instant::now();
        let mut last = self.listing.lock().await;
        if let Some(listing) = last.as_ref().filter(|listing| asked_at < listing.good_until) {
            return listing.pods.clone();
        }
        let began = Instant::now();
        let list = async {
            let node = self.identity.node().await?;
            let pods = node.pods().await?;
            anyhow::Ok((node, pods.into()))
        };
        let pods = list.await.map_err(|error| Failure::of(&error).problem());
        let good_until = if pods.is_ok() { began } else { Instant::now() + FAILURE_PAUSE };
        last.insert(Listing { good_until, pods }).pods.clone()
    }
}

/// By namespace, the names of the secrets that may be used for a repository: those of the pods with an image in it. No pod
/// has an image in an index repository, so the secrets of Lazuli's own pod serve for that.
fn secrets_for<'a>(pods: &'a [Pod], repository: &Repository, is_for_indexes: bool) -> IndexMap<&'a str, Vec<&'a str>> {
    let is_ours = |pod: &Pod| pod.metadata.labels.get("app.kubernetes.io/name").is_some_and(|name| name == "lazuli");
    let has_image = |pod: &Pod| pod.images().any(|image| image.repository == *repository);
    // Kubernetes checks little of these names, and one becomes part of a URL.
    let is_valid = |name: &&str| {
        name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "-.".contains(c))
    };
    let mut pods = Vec::from_iter(pods.iter().filter(|pod| has_image(pod) || is_for_indexes && is_ours(pod)));
    // A pod that runs the image has more to lose than one that is pulling it, and its secret is likelier to be right.
    pods.sort_by_key(|pod| !pod.running_images().any(|image| image.repository == *repository));
    let mut secrets = IndexMap::<&str, Vec<&str>>::new();
    for pod in pods {
        let names = secrets.entry(&pod.metadata.namespace).or_default();
        for name in pod.pull_secrets().filter(is_valid) {
            if names.len() < SECRETS_PER_NAMESPACE && !names.contains(&name) {
                names.push(name);
            }
        }
    }
    secrets
}

async fn read_secret(node: &OwnNode, namespace: &str, name: &str, repository: &Repository) -> Result<Vec<Credential>> {
    let secret: Value = match node.api.get(&format!("/api/v1/namespaces/{namespace}/secrets/{name}")).await {
        // The kubelet goes on without a secret that is missing, too.
        Err(error) if is_status(&error, 404) => return Ok(Vec::new()),
        outcome => outcome.context("cannot read a pod's pull secret")?,
    };
    let key = match secret["type"].as_str() {
        Some("kubernetes.io/dockerconfigjson") => ".dockerconfigjson",
        Some("kubernetes.io/dockercfg") => ".dockercfg",
        _ => return Ok(Vec::new()),
    };
    let json = BASE64_STANDARD.decode(secret["data"][key].as_str().unwrap_or_default()).unwrap_or_default();
    Ok(logins_in_pull_secret(&json, repository))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_secret_serves_only_the_repositories_that_its_pod_names() {
        let pod = |name: &str, image: &str, secrets: &[&str]| {
            let metadata = json!({ "namespace": name, "labels": { "app.kubernetes.io/name": name } });
            let secrets = Vec::from_iter(secrets.iter().map(|name| json!({ "name": name })));
            let spec = json!({ "containers": [{ "image": image }], "imagePullSecrets": secrets });
            serde_json::from_value::<Pod>(json!({ "metadata": metadata, "spec": spec })).unwrap()
        };
        let pods = [
            pod("a", "r.example/app:1", &["s", "../../b/secrets/t", "..", ""]),
            pod("b", "r.example/other:1", &["t"]),
            pod("lazuli", "r.example/lazuli:1", &["u"]),
        ];
        let secrets =
            |name: &str, is_for_indexes| Vec::from_iter(secrets_for(&pods, &name.parse().unwrap(), is_for_indexes));
        assert_eq!(secrets("r.example/app", false), [("a", vec!["s"])]);
        assert_eq!(secrets("mirror.example/app", false), []);
        assert_eq!(secrets("r.example/indexes", false), []);
        assert_eq!(secrets("r.example/indexes", true), [("lazuli", vec!["u"])]);
    }
}
