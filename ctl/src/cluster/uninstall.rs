//! Asks the agent of every node to uninstall Lazuli, and waits for their answers.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::complaint::Complaint;
use crate::kubernetes::Api;
use crate::kubernetes::objects::{CONDITION, List, NODES, Node, UNINSTALL, reason};
use crate::output::count;

const POLL_INTERVAL: Duration = Duration::from_secs(2);
const REMINDER_INTERVAL: Duration = Duration::from_secs(30);
const CONTROL_PLANE: &str = "node-role.kubernetes.io/control-plane";

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Asked,
    Done,
    Failed,
}

pub async fn run() -> Result<()> {
    let api = Api::as_service_account();
    let mut progress = BTreeMap::new();
    let mut complaint = Complaint::default();
    let mut reminded_at = Instant::now();
    let nodes = loop {
        // Under k3s, the API server restarts with containerd. So no failure ends this.
        if let Some(Some(nodes)) = complaint.unless_ok(step(&api, &mut progress).await) {
            break nodes;
        }
        if reminded_at.elapsed() >= REMINDER_INTERVAL {
            reminded_at = Instant::now();
            let asked = progress.iter().filter(|(_, own)| **own == Progress::Asked).map(|(name, _)| name.as_str());
            println!("waiting for {}", Vec::from_iter(asked).join(", "));
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    };
    for node in &nodes {
        let name = &node.metadata.name;
        if !progress.contains_key(name) {
            println!("{name}: it reports no Lazuli, and was left alone");
        }
        if node.has_our_taint() {
            println!("{name}: it has Lazuli's taint; if that stays, remove it with `kubectl taint`");
        }
    }
    let failures = progress.values().filter(|&&own| own == Progress::Failed).count();
    ensure!(
        failures == 0,
        "{} cannot uninstall Lazuli; hint: mend the cause, and uninstall again",
        count(failures, "node")
    );
    Ok(())
}

/// Returns the nodes once all have answered.
async fn step(api: &Api, progress: &mut BTreeMap<String, Progress>) -> Result<Option<Vec<Node>>> {
    let nodes = api.get::<List<Node>>(NODES).await.context("cannot list the nodes")?.items;
    let mut is_waiting = false;
    for node in &nodes {
        let name = &node.metadata.name;
        if progress.get(name) != Some(&Progress::Asked) {
            continue;
        }
        match answer(node) {
            Answer::NotYet => is_waiting = true,
            Answer::Withdrawn => drop(progress.remove(name)),
            Answer::Done(message) => {
                println!("{name}: {message}");
                progress.insert(name.clone(), Progress::Done);
            }
            Answer::Failed(message) => {
                println!("{name}: FAILED: {message}");
                progress.insert(name.clone(), Progress::Failed);
            }
        }
    }

    // The control plane's nodes come last, and one at a time.
    let unasked =
        nodes.iter().filter(|node| node.condition(CONDITION).is_some() && !progress.contains_key(&node.metadata.name));
    let (servers, mut next): (Vec<_>, Vec<_>) =
        unasked.partition(|node| node.metadata.labels.contains_key(CONTROL_PLANE));
    if !is_waiting && next.is_empty() {
        let Some(server) = servers.first() else { return Ok(Some(nodes)) };
        next.push(server);
    }
    for node in next {
        let name = &node.metadata.name;
        // An operator may have asked already, with `force`.
        let value = node.metadata.annotations.get(UNINSTALL).map_or("true", String::as_str);
        let change = json!({ "metadata": { "annotations": { UNINSTALL: value } } });
        api.patch(&format!("{NODES}/{name}"), &change).await.with_context(|| format!("cannot annotate {name}"))?;
        progress.insert(name.clone(), Progress::Asked);
    }
    Ok(None)
}

#[derive(Debug, PartialEq)]
enum Answer<'a> {
    NotYet,
    /// An installer has ended meanwhile, and has taken the request for an old one.
    Withdrawn,
    Done(&'a str),
    Failed(&'a str),
}

fn answer(node: &Node) -> Answer<'_> {
    let Some(condition) = node.condition(CONDITION) else { return Answer::Done("Lazuli is gone") };
    if node.metadata.annotations.contains_key(UNINSTALL) {
        let is_up = node.condition("Ready").is_some_and(|ready| ready.status != "Unknown");
        return if is_up { Answer::NotYet } else { Answer::Done("it is down, and uninstalls Lazuli when it is back") };
    }
    match condition.reason.as_str() {
        reason::UNINSTALLING => Answer::Done(&condition.message),
        reason::SERVING | reason::INSTALLING => Answer::Withdrawn,
        _ => Answer::Failed(&condition.message),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_has_answered_once_the_annotation_is_gone() {
        for (is_asked, ready, why, expected) in [
            (true, "True", reason::UNINSTALL_FAILED, Answer::NotYet),
            (true, "False", reason::SERVING, Answer::NotYet),
            (true, "Unknown", reason::SERVING, Answer::Done("it is down, and uninstalls Lazuli when it is back")),
            (false, "True", reason::SERVING, Answer::Withdrawn),
            (false, "True", reason::UNINSTALLING, Answer::Done("")),
            (false, "True", reason::UNINSTALL_FAILED, Answer::Failed("")),
            (false, "True", reason::CANNOT_SERVE, Answer::Failed("")),
        ] {
            let annotations = if is_asked { json!({ UNINSTALL: "true" }) } else { json!({}) };
            let conditions = json!([{ "type": "Ready", "status": ready }, { "type": CONDITION, "reason": why }]);
            let node = json!({ "metadata": { "annotations": annotations }, "status": { "conditions": conditions } });
            assert_eq!(answer(&serde_json::from_value(node.clone()).unwrap()), expected, "{node}");
        }
    }
}
