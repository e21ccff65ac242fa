//! Examining and indexing the images in the queue.

use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use humantime_serde::re::humantime::{format_duration, parse_rfc3339};
use lazuli_registry::{Error, Image, Reference};
use serde_json::json;

use super::queue::{Job, Outcome};
use super::state::Watcher;
use crate::indexer::source::Images;
use crate::indexer::{Inherit, Options};
use crate::output::{count, size};

/// How often an idle worker looks whether a pause is over.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

/// Works for ever; or, in a single run, until nothing is due.
pub async fn work(watcher: &Watcher) {
    loop {
        let queued = watcher.queued.notified();
        let is_open = |repository: &_| watcher.context.registries.remote(repository).pause().is_zero();
        let job = watcher.queue.lock().next(Instant::now(), is_open);
        let may_push = matches!(job, Some(Job::Index(..)));
        let (outcome, reference) = match job {
            Some(Job::Examine(reference)) => (examine(watcher, &reference).await, reference),
            Some(Job::Index(reference, images)) => (index(watcher, &reference, images).await, reference),
            None if watcher.arguments.once => return,
            None => {
                tokio::time::timeout(REVIEW_INTERVAL, queued).await.ok();
                continue;
            }
        };
        let finish = |outcome| watcher.queue.lock().finish(&reference, outcome, Instant::now());
        match outcome {
            Ok(outcome) => drop(finish(outcome)),
            Err(error) => {
                let pause = finish(Outcome::Failed {
                    is_refused: may_push && matches!(error.downcast_ref(), Some(Error::Denied(_))),
                });
                let next = if watcher.arguments.once {
                    String::new()
                } else {
                    format!("; trying again in {}", format_duration(pause))
                };
                report(watcher, "failed", &reference, &format!("{error:#}{next}"), json!({}));
            }
        }
        watcher.queued.notify_waiters();
    }
}

fn report(watcher: &Watcher, result: &'static str, reference: &Reference, message: &str, fields: serde_json::Value) {
    watcher.metrics.images.count(result);
    watcher.log(result, reference, message, fields);
}

async fn examine(watcher: &Watcher, reference: &Reference) -> Result<Outcome<Images>> {
    let skip = |reason: &str| {
        report(watcher, "skipped", reference, reason, json!({}));
        Ok(Outcome::Skipped)
    };
    let (remote, platforms) =
        (watcher.context.registries.remote(&reference.repository), &watcher.arguments.platforms.only);
    let top = remote.document(&reference.selector()).await?;
    let wanted = match top.index()? {
        Some(index) => Vec::from_iter(platforms.iter().filter(|platform| index.choose(platform).is_ok()).cloned()),
        None if Image::new(Vec::new(), top.clone())?.manifest.is_artifact() => {
            return skip("it is an artifact, and not an image");
        }
        None => platforms.clone(),
    };
    if wanted.is_empty() && !platforms.is_empty() {
        return skip("it has none of the platforms");
    }
    let images = Images::below(&remote, top, &wanted).await?;
    match images.sources.iter().map(|source| source.image.download_size()).max() {
        None => skip("it has no Linux image"),
        Some(bytes) if bytes < watcher.arguments.min_size.0 => skip(&format!("it has only {}", size(bytes))),
        Some(_) => Ok(Outcome::Examined(created(&images), images)),
    }
}

fn created(images: &Images) -> Option<SystemTime> {
    let source = images.sources.first()?;
    // The seconds, without a fraction or a zone. That is exact enough to put builds in order.
    parse_rfc3339(&format!("{}Z", source.image.parse_config(&source.config).ok()?.created()?.get(..19)?)).ok()
}

async fn index(watcher: &Watcher, reference: &Reference, images: Images) -> Result<Outcome<Images>> {
    let started = Instant::now();
    let top = images.top.descriptor.digest;
    let to = &watcher.arguments.to;
    let options = Options {
        reference: reference.clone(),
        to: to.clone(),
        // The images are chosen already. A platform that cannot be indexed is left out.
        has_named_platforms: false,
        force: false,
        inherit: if watcher.arguments.no_inherit { Inherit::Nothing } else { Inherit::Closest },
    };
    let done = watcher.context.indexer("indexing").index(&options, images).await?;

    let digests = Vec::from_iter(done.images.iter().map(|image| image.digest));
    if let Some(first) = done.images.first().filter(|first| first.digest != top) {
        let target = watcher.context.registries.remote(to.as_ref().unwrap_or(&reference.repository));
        target.note_platforms(top, &watcher.arguments.platforms.only, &digests, first.index_digest).await?;
    }
    let recording =
        if done.images.iter().any(|image| image.inherited.is_some()) { ", with an inherited recording" } else { "" };
    let message =
        format!("{} in {:.1} s{recording}", count(digests.len(), "platform"), started.elapsed().as_secs_f64());
    report(watcher, "indexed", reference, &message, json!(done));
    Ok(Outcome::Indexed)
}
