//! The kubelet and its node. The agent starts before the kubelet does, and outlives its restarts.

use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::Mutex;

use crate::kubernetes::{Kubelet, OwnNode};

#[derive(Default)]
pub struct Identity {
    kubelet: Mutex<Option<Arc<Kubelet>>>,
    /// With the kubelet whose login it uses.
    node: Mutex<Option<(Arc<Kubelet>, Arc<OwnNode>)>>,
}

impl Identity {
    /// While the kubelet restarts, the last one stands for it.
    pub async fn kubelet(&self) -> Option<Arc<Kubelet>> {
        let mut known = self.kubelet.lock().await;
        if !known.as_ref().is_some_and(|kubelet| kubelet.is_running())
            && let Ok(Some(found)) = tokio::task::spawn_blocking(Kubelet::find).await
        {
            *known = Some(found.into());
        }
        known.clone()
    }

    pub async fn node(&self) -> Result<Arc<OwnNode>> {
        let kubelet = self.kubelet().await.context("no kubelet is running")?;
        let mut known = self.node.lock().await;
        if let Some((_, node)) = known.as_ref().filter(|(own, _)| Arc::ptr_eq(own, &kubelet)) {
            return Ok(node.clone());
        }
        let node = Arc::new(OwnNode::of(&kubelet).await?);
        *known = Some((kubelet, node.clone()));
        Ok(node)
    }
}
