//! The fields of pods and nodes that Lazuli reads, and its marks on a node.

use std::collections::BTreeMap;
use std::time::SystemTime;

use lazuli_registry::Reference;
use serde::Deserialize;
use serde_json::Value;

pub const NODES: &str = "/api/v1/nodes";
/// The condition in which a node's agent says how Lazuli is.
pub const CONDITION: &str = "LazuliReady";
/// Keeps new pods off a node: from its start until Lazuli is installed, and while Lazuli cannot serve.
pub const TAINT: &str = "lazuli.io/not-ready";
/// Another name for it at a node's start. The Cluster Autoscaler knows by the prefix that it will be lifted.
pub const STARTUP_TAINT: &str = "startup-taint.cluster-autoscaler.kubernetes.io/lazuli";
/// Asks a node's agent to uninstall Lazuli. The agent removes the annotation once it has acted.
pub const UNINSTALL: &str = "lazuli.io/uninstall";

const MAX_MESSAGE: usize = 1000;

/// The reasons of [`CONDITION`]. Its status is `True`, unless one says otherwise.
pub mod reason {
    /// `Unknown`: no installation has come to its end.
    pub const INSTALLING: &str = "Installing";
    pub const SERVING: &str = "Serving";
    /// `False`.
    pub const CANNOT_SERVE: &str = "CannotServe";
    /// New pods do not use Lazuli, and it goes with the last one that does.
    pub const UNINSTALLING: &str = "Uninstalling";
    pub const UNINSTALL_FAILED: &str = "UninstallFailed";
}

#[derive(Deserialize)]
pub struct List<T> {
    pub items: Vec<T>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Metadata {
    pub name: String,
    pub namespace: String,
    pub uid: String,
    pub resource_version: String,
    pub labels: BTreeMap<String, String>,
    pub annotations: BTreeMap<String, String>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Node {
    pub metadata: Metadata,
    pub spec: NodeSpec,
    status: NodeStatus,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct NodeSpec {
    /// Others' taints are written back as they were read.
    pub taints: Vec<Value>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct NodeStatus {
    conditions: Vec<Condition>,
}

#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct Condition {
    pub r#type: String,
    pub status: String,
    pub reason: String,
    pub message: String,
}

pub fn is_our_taint(taint: &Value) -> bool {
    taint["key"] == TAINT || taint["key"] == STARTUP_TAINT
}

impl Condition {
    pub fn new(why: &str, message: &str) -> Self {
        let status = match why {
            reason::INSTALLING => "Unknown",
            reason::CANNOT_SERVE => "False",
            _ => "True",
        };
        let message = message.chars().take(MAX_MESSAGE).collect();
        Self { r#type: CONDITION.into(), status: status.into(), reason: why.into(), message }
    }
}

impl Node {
    pub fn has_our_taint(&self) -> bool {
        self.spec.taints.iter().any(is_our_taint)
    }

    pub fn condition(&self, name: &str) -> Option<&Condition> {
        self.status.conditions.iter().find(|condition| condition.r#type == name)
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Pod {
    pub metadata: Metadata,
    spec: PodSpec,
    status: PodStatus,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct PodSpec {
    containers: Vec<Container>,
    init_containers: Vec<Container>,
    ephemeral_containers: Vec<Container>,
    volumes: Vec<Volume>,
    /// Kubernetes has put those of its service account here, if it named none.
    image_pull_secrets: Vec<Metadata>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct PodStatus {
    container_statuses: Vec<Container>,
    init_container_statuses: Vec<Container>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Container {
    image: String,
    #[serde(rename = "imageID")]
    image_id: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Volume {
    image: ImageVolume,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ImageVolume {
    reference: String,
}

impl Pod {
    /// The images that it asks for.
    pub fn images(&self) -> impl Iterator<Item = Reference> {
        let spec = &self.spec;
        let containers = spec.containers.iter().chain(&spec.init_containers).chain(&spec.ephemeral_containers);
        let volumes = spec.volumes.iter().map(|volume| &volume.image.reference);
        containers.map(|container| &container.image).chain(volumes).filter_map(|name| name.parse().ok())
    }

    /// The images that its containers were made from, by their digests.
    pub fn running_images(&self) -> impl Iterator<Item = Reference> {
        let statuses = self.status.container_statuses.iter().chain(&self.status.init_container_statuses);
        statuses.filter_map(|container| container.image_id.parse().ok())
    }

    /// Whether it asks for this image, or runs it under a tag that has moved since.
    pub fn uses(&self, image: &Reference) -> bool {
        self.images()
            .chain(self.running_images())
            .any(|own| own.repository == image.repository && own.selector() == image.selector())
    }

    pub fn pull_secrets(&self) -> impl Iterator<Item = &str> {
        self.spec.image_pull_secrets.iter().map(|secret| secret.name.as_str())
    }
}

/// The present time, as the API has it.
pub fn now() -> String {
    humantime_serde::re::humantime::format_rfc3339_seconds(SystemTime::now()).to_string()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_pod_uses_an_image_by_its_tag_or_its_digest() {
        let [pinned, running, other] = ["a", "b", "c"].map(|digit| format!("sha256:{}", digit.repeat(64)));
        let pod: Pod = serde_json::from_value(json!({
            "spec": {
                "containers": [{ "image": "nginx" }],
                "initContainers": [{ "image": format!("r.example/init:1@{pinned}") }],
                "volumes": [{ "emptyDir": {} }, { "image": { "reference": "r.example/data:2" } }],
            },
            "status": { "containerStatuses": [{ "imageID": format!("docker.io/library/nginx@{running}") }] },
        }))
        .unwrap();
        for (name, expected) in [
            ("docker.io/library/nginx:latest", true),
            ("nginx:1", false),
            (&format!("nginx@{running}"), true),
            (&format!("nginx@{other}"), false),
            (&format!("r.example/init@{pinned}"), true),
            ("r.example/init:1", false),
            ("r.example/data:2", true),
            ("other.example/data:2", false),
        ] {
            assert_eq!(pod.uses(&name.parse().unwrap()), expected, "{name}");
        }
    }
}
