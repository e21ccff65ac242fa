//! Asks the agent of every node to uninstall Lazuli, and waits for their answers.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::complaint::Complaint;
use crate::kubernetes::objects::{CONDITION, List, NODES, Node, UNINSTALL, reason};
use crate::kubernetes::{Api, is_status};
use crate::output::count;

const POLL_INTERVAL: Duration = Duration::from_secs(2);

pub async fn run() -> Result<()> {
    let api = Api::as_service_account();
    let mut waiting = BTreeSet::new();
    for node in list(&api).await?.into_iter().filter(|node| node.condition(CONDITION).is_some()) {
        let name = node.metadata.name;
        // An operator may have asked already, with `force`.
        let value = node.metadata.annotations.get(UNINSTALL).map_or("true", String::as_str);
        match api
            .patch(&format!("{NODES}/{name}"), &json!({ "metadata": { "annotations": { UNINSTALL: value } } }))
            .await
        {
            Err(error) if is_status(&error, 404) => continue,
            outcome => outcome.with_context(|| format!("cannot annotate {name}"))?,
        }
        waiting.insert(name);
    }

    let mut failures = 0;
    let mut complaint = Complaint::default();
    while !waiting.is_empty() {
        tokio::time::sleep(POLL_INTERVAL).await;
        let Some(nodes) = complaint.unless_ok(list(&api).await) else { continue };
        let asked = std::mem::take(&mut waiting);
        for node in nodes.iter().filter(|node| asked.contains(&node.metadata.name)) {
            let name = &node.metadata.name;
            match answer(node) {
                None => drop(waiting.insert(name.clone())),
                Some(Ok(message)) => println!("{name}: {message}"),
                Some(Err(message)) => {
                    println!("{name}: FAILED: {message}");
                    failures += 1;
                }
            }
        }
    }
    ensure!(
        failures == 0,
        "{} cannot uninstall Lazuli; hint: mend the cause, and uninstall again",
        count(failures, "node")
    );
    Ok(())
}

async fn list(api: &Api) -> Result<Vec<Node>> {
    Ok(api.get::<List<Node>>(NODES).await.context("cannot list the nodes")?.items)
}

/// `None` while the node is at work.
fn answer(node: &Node) -> Option<Result<&str, &str>> {
    let is_up = node.condition("Ready").is_some_and(|ready| ready.status != "Unknown");
    match node.condition(CONDITION) {
        None => Some(Ok("Lazuli is gone")),
        Some(_) if node.metadata.annotations.contains_key(UNINSTALL) => {
            (!is_up).then_some(Ok("it is down, and uninstalls Lazuli when it is back"))
        }
        Some(condition) if condition.reason == reason::UNINSTALLING => Some(Ok(&condition.message)),
        Some(condition) if condition.reason == reason::SERVING => Some(Err("Lazuli was installed again meanwhile")),
        Some(condition) => Some(Err(&condition.message)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_has_answered_once_the_annotation_is_gone() {
        for (is_asked, ready, why, expected) in [
            (true, "True", reason::UNINSTALL_FAILED, None),
            (true, "False", reason::SERVING, None),
            (true, "Unknown", reason::SERVING, Some(true)),
            (false, "True", reason::UNINSTALLING, Some(true)),
            (false, "True", reason::UNINSTALL_FAILED, Some(false)),
            (false, "True", reason::CANNOT_SERVE, Some(false)),
        ] {
            let annotations = if is_asked { json!({ UNINSTALL: "true" }) } else { json!({}) };
            let conditions = json!([{ "type": "Ready", "status": ready }, { "type": CONDITION, "reason": why }]);
            let node = json!({ "metadata": { "annotations": annotations }, "status": { "conditions": conditions } });
            assert_eq!(
                answer(&serde_json::from_value(node.clone()).unwrap()).map(|answer| answer.is_ok()),
                expected,
                "{node}"
            );
        }
    }
}
