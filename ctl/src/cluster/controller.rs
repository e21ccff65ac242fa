//! Keeps each node's taint in step with the condition that its agent reports.
//!
//! The controller stores nothing, and every change is conditional on the node's version, so several may run at once.

use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::complaint::Complaint;
use crate::kubernetes::objects::{CONDITION, NODES, Node, TAINT, is_our_taint};
use crate::kubernetes::{Api, is_status};

const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// After a node could not be changed, the watch begins anew this much later, and so comes to that node again.
const REVISIT_AFTER: Duration = Duration::from_secs(10);

pub async fn run() -> Result<()> {
    let api = Api::as_service_account();
    let mut complaint = Complaint::default();
    println!("watching the nodes' condition {CONDITION}");
    loop {
        complaint.unless_ok(follow(&api).await);
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

/// A node that cannot be changed must not keep the others waiting.
async fn follow(api: &Api) -> Result<()> {
    let mut nodes = api.watch(NODES, "").await.context("cannot watch the nodes")?;
    let failure = loop {
        let Some(node) = nodes.next().await? else { return Ok(()) };
        if let Err(error) = reconcile(api, &node).await {
            break error;
        }
    };
    let others = async {
        while let Ok(Some(node)) = nodes.next().await {
            // The next watch meets these nodes again too.
            reconcile(api, &node).await.ok();
        }
    };
    tokio::time::timeout(REVISIT_AFTER, others).await.ok();
    Err(failure)
}

async fn reconcile(api: &Api, node: &Node) -> Result<()> {
    let Some(taints) = wanted_taints(node) else { return Ok(()) };
    let name = &node.metadata.name;
    let change =
        json!({ "metadata": { "resourceVersion": node.metadata.resource_version }, "spec": { "taints": taints } });
    match api.patch(&format!("{NODES}/{name}"), &change).await {
        Ok(()) if taints.len() > node.spec.taints.len() => println!("tainted {name}, since its Lazuli cannot serve"),
        Ok(()) => println!("lifted the taint from {name}"),
        // The node has changed or gone, which the watch is about to tell.
        Err(error) if is_status(&error, 409) || is_status(&error, 404) => {}
        Err(error) => return Err(error.context(format!("cannot change the taints of {name}"))),
    }
    Ok(())
}

/// `None` if they are right. A node without the condition is left alone: it may be waiting for its installation.
fn wanted_taints(node: &Node) -> Option<Vec<Value>> {
    let mut taints = node.spec.taints.clone();
    match (node.condition(CONDITION)?.status.as_str(), node.has_our_taint()) {
        ("False", false) => taints.push(json!({ "key": TAINT, "effect": "NoSchedule" })),
        ("True", true) => taints.retain(|taint| !is_our_taint(taint)),
        _ => return None,
    }
    Some(taints)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kubernetes::objects::STARTUP_TAINT;

    #[test]
    fn only_our_taint_changes_and_only_on_the_agents_word() {
        let other = json!({ "key": "gpu", "value": "a", "effect": "NoExecute", "timeAdded": "2020-01-01T00:00:00Z" });
        let ours = json!({ "key": TAINT, "effect": "NoSchedule" });
        let both = vec![other.clone(), ours];
        for (condition, status, taints, expected) in [
            ("Ready", "True", &both[..], None),
            (CONDITION, "Unknown", &both, None),
            (CONDITION, "Unknown", &both[..1], None),
            (CONDITION, "True", &[json!({ "key": STARTUP_TAINT })], Some(Vec::new())),
            (CONDITION, "True", &both, Some(vec![other.clone()])),
            (CONDITION, "True", &both[..1], None),
            (CONDITION, "False", &both[..1], Some(both.clone())),
            (CONDITION, "False", &both, None),
        ] {
            let node = json!({ "spec": { "taints": taints }, "status": { "conditions": [{ "type": condition, "status": status }] } });
            assert_eq!(wanted_taints(&serde_json::from_value(node.clone()).unwrap()), expected, "{node}");
        }
    }
}
