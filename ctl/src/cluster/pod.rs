//! What runs in a node's pod: it prints the daemon's log as its own, and offers the node's traces and downloads
//! to the watcher.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail, ensure};
use lazuli_registry::{Digest, Reference, text};
use lazulid::api::ImageReport;
use reqwest::{Method, StatusCode, Url};
use serde::Serialize;
use serde_json::Value;

use super::complaint::Complaint;
use crate::arguments::ClusterPod;
use crate::context::Context;
use crate::downloaded;
use crate::lines::Lines;
use crate::record::from_node;
use crate::watch::downloads::{self, Download};
use crate::watch::learn::{self, Offer};

const RECONNECT_PAUSE: Duration = Duration::from_secs(1);
/// The pause between two looks for traces, in seconds. It varies, so that the nodes of a rollout do not all come at once.
const OFFER_PAUSE: std::ops::Range<u64> = 10..20;
/// A start that the watcher could not record is offered again after this long.
const FAILURE_PAUSE: Duration = Duration::from_secs(600);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const RECORDING_TIMEOUT: Duration = Duration::from_secs(1800);

pub async fn run(context: &Context, arguments: ClusterPod) -> Result<()> {
    let offering = async {
        match arguments.watcher.zip(arguments.secret_file) {
            Some((watcher, secret_file)) => offer(context, watcher, &secret_file, arguments.offer_downloads).await,
            None => std::future::pending().await,
        }
    };
    tokio::select! {
        never = print_log(context) => match never {},
        outcome = offering => outcome,
    }
}

async fn print_log(context: &Context) -> Infallible {
    let mut cursor = None;
    let mut complaint = Complaint::default();
    loop {
        complaint.unless_ok(print_log_after(context, &mut cursor).await.context("cannot read the node's log"));
        tokio::time::sleep(RECONNECT_PAUSE).await;
    }
}

/// Goes on until the agent restarts. `cursor` is the journal's name for the last line that was printed.
async fn print_log_after(context: &Context, cursor: &mut Option<String>) -> Result<()> {
    let route = cursor.as_ref().map_or("/v1/log".into(), |cursor| format!("/v1/log/{cursor}"));
    let Ok(response) = context.daemon.send(Method::GET, &route, &()).await else {
        bail!("the service lazuli-agent does not answer");
    };
    let mut lines = Lines::new(response);
    while let Ok(Some(line)) = lines.next().await {
        let mut entry: Value = serde_json::from_slice(&line)?;
        *cursor = entry["__CURSOR"].as_str().map(String::from);
        // The journal gives a message that is not plain text as a list of bytes.
        let message = match entry["MESSAGE"].take() {
            Value::String(text) => text,
            bytes => {
                text::escape(&String::from_utf8_lossy(&serde_json::from_value::<Vec<u8>>(bytes).unwrap_or_default()))
            }
        };
        writeln!(std::io::stdout(), "{message}")?;
    }
    Ok(())
}

async fn offer(context: &Context, watcher: Url, secret_file: &Path, with_downloads: bool) -> Result<()> {
    lazuli_registry::install_crypto();
    let http =
        reqwest::Client::builder().no_proxy().connect_timeout(CONNECT_TIMEOUT).timeout(RECORDING_TIMEOUT).build()?;
    let mut offerer =
        Offerer { context, http, watcher, with_downloads, declined: HashMap::new(), told: HashMap::new() };
    let mut complaint = Complaint::default();
    loop {
        tokio::time::sleep(Duration::from_secs(fastrand::u64(OFFER_PAUSE))).await;
        if let Ok(secret) = std::fs::read_to_string(secret_file) {
            complaint.unless_ok(
                offerer.offer_all(secret.trim()).await.context("cannot offer this node's starts to the watcher"),
            );
        }
    }
}

struct Offerer<'a> {
    context: &'a Context,
    http: reqwest::Client,
    watcher: Url,
    with_downloads: bool,
    /// The images that the watcher has not taken, and when to offer them again, if ever.
    declined: HashMap<String, Option<Instant>>,
    /// The downloads that the watcher knows of, and when to tell it again, if ever.
    told: HashMap<String, Option<Instant>>,
}

impl Offerer<'_> {
    async fn offer_all(&mut self, secret: &str) -> Result<()> {
        let images: Vec<ImageReport> = self.context.daemon.get("/v1/images").await?;
        let downloads = if self.with_downloads { downloaded::among(&images) } else { Vec::new() };
        let worthwhile = from_node::worthwhile(&Vec::from_iter(images.into_iter().map(|image| image.listed)));
        for (remembered, present) in [(&mut self.declined, &worthwhile), (&mut self.told, &downloads)] {
            remembered.retain(|name, again| {
                again.is_none_or(|time| Instant::now() < time) && present.iter().any(|own| own.to_string() == *name)
            });
        }
        for reference in &worthwhile {
            if let Some(digest) = reference.digest
                && !self.declined.contains_key(&reference.to_string())
            {
                self.offer(reference, digest, secret).await?;
            }
        }
        for reference in downloads {
            if !self.told.contains_key(&reference.to_string()) {
                self.tell_of(reference, secret).await?;
            }
        }
        Ok(())
    }

    async fn tell_of(&mut self, reference: Reference, secret: &str) -> Result<()> {
        let name = reference.to_string();
        let (status, answer) = self.post(downloads::ROUTE, &Download { reference }, secret).await?;
        let again = match status {
            StatusCode::SERVICE_UNAVAILABLE => return Ok(()),
            StatusCode::OK => None,
            // A refusal is not for ever either, since the operator may name further repositories.
            _ => Some(Instant::now() + FAILURE_PAUSE),
        };
        if status != StatusCode::FORBIDDEN {
            println!("told the watcher that {name} was downloaded: {answer}");
        }
        self.told.insert(name, again);
        Ok(())
    }

    async fn post(&self, route: &str, body: &impl Serialize, secret: &str) -> Result<(StatusCode, String)> {
        let response = self.http.post(self.watcher.join(route)?).bearer_auth(secret).json(body).send().await?;
        let status = response.status();
        let answer = text::escape(response.text().await?.trim());
        ensure!(status != StatusCode::UNAUTHORIZED, answer);
        Ok((status, answer))
    }

    async fn offer(&mut self, reference: &Reference, digest: Digest, secret: &str) -> Result<()> {
        let daemon = &self.context.daemon;
        let trace = daemon.get(&format!("/v1/traces/{digest}")).await?;
        let offer = Offer { repository: reference.repository.clone(), digest, trace };
        let (status, answer) = self.post(learn::ROUTE, &offer, secret).await?;
        match status {
            StatusCode::OK => daemon.post::<()>(&format!("/v1/traces/{digest}/published"), &()).await?,
            StatusCode::SERVICE_UNAVAILABLE => return Ok(()),
            StatusCode::FORBIDDEN => drop(self.declined.insert(reference.to_string(), None)),
            _ => drop(self.declined.insert(reference.to_string(), Some(Instant::now() + FAILURE_PAUSE))),
        }
        println!("offered the start of {reference} to the watcher: {answer}");
        Ok(())
    }
}
