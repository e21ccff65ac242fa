//! This node in the cluster, reached with the kubelet's own login.
//!
//! Root on a node has that login anyway. The API server confines it to this node, its pods and their secrets, which no
//! service account can be confined to.

use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::client::{Api, is_status};
use super::kubelet::Kubelet;
use super::objects::{CONDITION, Condition, List, NODES, Node, Pod, UNINSTALL, now, reason};

const LIFT_POLLS: usize = 10;
const LIFT_POLL_INTERVAL: Duration = Duration::from_secs(1);

pub struct OwnNode {
    pub api: Api,
    pub name: String,
}

impl OwnNode {
    pub async fn find() -> Result<Self> {
        Self::of(&Kubelet::find().context("no kubelet is running")?).await
    }

    pub async fn of(kubelet: &Kubelet) -> Result<Self> {
        let kubeconfig = kubelet.kubeconfig().context("the kubelet was started without --kubeconfig")?;
        let api = Api::with_kubeconfig(kubeconfig, kubelet.environment.clone());
        let review = json!({ "apiVersion": "authentication.k8s.io/v1", "kind": "SelfSubjectReview" });
        let review = match api.create("/apis/authentication.k8s.io/v1/selfsubjectreviews", &review).await {
            // Kubernetes has it from 1.28 on.
            Err(error) if is_status(&error, 404) || is_status(&error, 403) => Value::Null,
            outcome => outcome?,
        };
        let user = review["status"]["userInfo"]["username"].as_str().unwrap_or_default();
        Ok(Self { api, name: user.strip_prefix("system:node:").map_or_else(|| kubelet.hostname(), String::from) })
    }

    pub async fn get(&self) -> Result<Node> {
        self.api.get(&format!("{NODES}/{}", self.name)).await
    }

    /// They come from the API server's cache, as the kubelet's do.
    pub async fn pods(&self) -> Result<Vec<Pod>> {
        let path = format!("/api/v1/pods?resourceVersion=0&fieldSelector=spec.nodeName={}", self.name);
        Ok(self.api.get::<List<Pod>>(&path).await?.items)
    }

    /// Once Lazuli is gone. The controller lifts the taint only from a node that has the condition, so that goes last.
    pub async fn remove_marks(&self) -> Result<()> {
        for _ in 0..LIFT_POLLS {
            if !self.get().await?.has_our_taint() {
                break;
            }
            self.set_condition(&Condition::new(reason::UNINSTALLING, "Lazuli is gone")).await?;
            tokio::time::sleep(LIFT_POLL_INTERVAL).await;
        }
        self.patch_condition(None).await?;
        self.remove_request_to_uninstall().await
    }

    pub async fn set_condition(&self, condition: &Condition) -> Result<()> {
        self.patch_condition(Some(condition)).await
    }

    /// `None` removes it.
    async fn patch_condition(&self, condition: Option<&Condition>) -> Result<()> {
        let entry = match condition {
            Some(Condition { status, reason, message, .. }) => json!({
                "type": CONDITION, "status": status, "reason": reason, "message": message,
                "lastTransitionTime": now(), "lastHeartbeatTime": now(),
            }),
            None => json!({ "type": CONDITION, "$patch": "delete" }),
        };
        self.api.patch(&format!("{NODES}/{}/status", self.name), &json!({ "status": { "conditions": [entry] } })).await
    }

    pub async fn remove_request_to_uninstall(&self) -> Result<()> {
        self.api
            .patch(&format!("{NODES}/{}", self.name), &json!({ "metadata": { "annotations": { UNINSTALL: null } } }))
            .await
    }
}
