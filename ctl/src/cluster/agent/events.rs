//! Turning the daemon's notices into events on the pods whose images they concern.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context as _, Result, anyhow};
use lazuli_registry::Digest;
use lazulid::api::Notice;
use lazulid::{Failure, NoticeKind};
use serde_json::json;

use super::identity::Identity;
use crate::cluster::complaint::Complaint;
use crate::context::Context;
use crate::kubernetes::objects::{Pod, now};
use crate::kubernetes::{OwnNode, is_status};

const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// Each layer of an image has notices of its own. A pod gets one event of each kind in this time.
const REPEAT_AFTER: Duration = Duration::from_secs(50);
/// The API server keeps an event for this long.
const EVENT_LIFETIME: Duration = Duration::from_secs(3600);
const MAX_MESSAGE: usize = 1000;
/// Part of the daemon's reason for an image that the operator has not meant to be lazy.
const UNTRUSTED: &str = "is not trusted";

#[derive(Default)]
struct Raiser {
    /// The time of the last notice that is dealt with.
    after: u64,
    /// By their names: how often each event has been raised, and when last.
    raised: HashMap<String, (u32, Instant)>,
}

pub async fn raise(context: Arc<Context>, identity: Arc<Identity>) {
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let mut raiser = Raiser { after: now.as_micros().try_into().unwrap_or_default(), ..Raiser::default() };
    let mut complaint = Complaint::default();
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;
        // The supervisor tells of a daemon that does not answer.
        let notices: Vec<Notice> =
            context.daemon.get(&format!("/internal/notices/{}", raiser.after)).await.unwrap_or_default();
        if !notices.is_empty() {
            complaint.unless_ok(raiser.raise_all(&identity, &notices).await.context("cannot raise an event"));
        }
    }
}

impl Raiser {
    async fn raise_all(&mut self, identity: &Identity, notices: &[Notice]) -> Result<()> {
        let node = identity.node().await?;
        let pods = node.pods().await?;
        self.raised.retain(|_, (_, time)| time.elapsed() < EVENT_LIFETIME);
        // An event that one namespace refuses must not hold up the others', so none is tried twice.
        let mut outcome = Ok(());
        for notice in notices {
            self.after = notice.time;
            for pod in &pods {
                if let Some(image) = notice.images.iter().find(|image| pod.uses(image)) {
                    outcome = self.raise(&node, pod, notice, &image.to_string()).await.and(outcome);
                }
            }
        }
        outcome
    }

    async fn raise(&mut self, node: &OwnNode, pod: &Pod, notice: &Notice, image: &str) -> Result<()> {
        let pod = &pod.metadata;
        let key = Digest::of(format!("{} {:?} {image}", pod.uid, notice.kind).as_bytes());
        let name = format!("lazuli.{}", &key.hex()[..32]);
        let earlier = self.raised.get(&name).copied();
        if earlier.is_some_and(|(_, time)| time.elapsed() < REPEAT_AFTER) {
            return Ok(());
        }
        let count = earlier.map_or(1, |(count, _)| count.saturating_add(1));
        self.raised.insert(name.clone(), (count, Instant::now()));

        let message = describe(notice, image);
        let event = json!({
            "metadata": { "name": name },
            "involvedObject": { "apiVersion": "v1", "kind": "Pod", "namespace": pod.namespace, "name": pod.name, "uid": pod.uid },
            "type": if notice.cause.contains(UNTRUSTED) { "Normal" } else { "Warning" },
            "reason": notice.kind,
            "message": message,
            "source": { "component": "lazuli", "host": node.name },
            "firstTimestamp": now(),
            "lastTimestamp": now(),
            "count": count,
        });
        let events = format!("/api/v1/namespaces/{}/events", pod.namespace);
        match node.api.create(&events, &event).await {
            Err(error) if is_status(&error, 409) => {
                let change = json!({ "message": message, "lastTimestamp": now(), "count": count });
                node.api.patch(&format!("{events}/{name}"), &change).await
            }
            outcome => outcome.map(drop),
        }
    }
}

fn describe(notice: &Notice, image: &str) -> String {
    let what = match notice.kind {
        NoticeKind::FullDownload => format!("{image} is downloaded in full"),
        NoticeKind::ReadWaiting => format!("A read of {image} is waiting"),
        NoticeKind::ReadFailed => format!("A read of {image} has failed with an I/O error"),
        NoticeKind::CacheFull => format!("The rest of {image} is not fetched, so its reads go on needing the registry"),
    };
    let cause = Failure::of(&anyhow!("{}", notice.cause));
    // A read's remedies are commands for a shell on the node.
    let cause = if notice.kind == NoticeKind::FullDownload { cause.one_line() } else { cause.problem() };
    format!("{what}: {cause}").chars().take(MAX_MESSAGE).collect()
}
