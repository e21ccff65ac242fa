//! Finding the images that have no index: at each interval, and when a notification comes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use lazuli_registry::artifact::IndexTags;
use lazuli_registry::{Error, Remote, Repository, Result};
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::follow_up::{FollowUps, Notified};
use super::state::Watcher;
use super::tags::Tags;

const PARALLEL_REPOSITORIES: usize = 4;
const PARALLEL_TAGS: usize = 8;
/// A look ends when this many tags in a row have failed.
const MAX_FAILURES: usize = 8;
/// The notifications of this long after a look are answered by one more.
const NOTIFICATION_PAUSE: Duration = Duration::from_secs(1);

pub struct Poller<'a> {
    watcher: &'a Watcher,
    repositories: BTreeMap<Repository, Tags>,
    follow_ups: FollowUps,
    /// How many looks have failed.
    pub failures: usize,
}

impl<'a> Poller<'a> {
    pub fn new(watcher: &'a Watcher) -> Self {
        Self { watcher, repositories: BTreeMap::new(), follow_ups: FollowUps::default(), failures: 0 }
    }

    pub async fn run(mut self) -> std::convert::Infallible {
        loop {
            self.poll_all().await;
            let polled_at = Instant::now();
            let interval = self.watcher.arguments.interval;
            while let Some(until_poll) = interval.checked_sub(polled_at.elapsed()) {
                let until_follow_up = self.follow_ups.next().map(|due| due.saturating_duration_since(Instant::now()));
                let wait = until_poll.min(until_follow_up.unwrap_or(Duration::MAX));
                if timeout(wait, self.watcher.was_notified.notified()).await.is_err() && wait == until_poll {
                    break;
                }
                let notified = self.take_notified();
                self.poll(notified, false).await;
                sleep(NOTIFICATION_PAUSE.min(interval)).await;
            }
        }
    }

    fn take_notified(&mut self) -> Notified {
        let new = std::mem::take(&mut *self.watcher.notified.lock());
        self.follow_ups.take(new, Instant::now())
    }

    pub async fn poll_all(&mut self) {
        let mut all = self.take_notified();
        let (mut listed, mut catalogues) = (Vec::from_iter(self.repositories.keys().cloned()), BTreeMap::new());
        for watched in &self.watcher.arguments.repositories {
            let host = watched.repository.host();
            if watched.pattern.is_some() && !catalogues.contains_key(host) {
                let catalogue = self.remote(&watched.repository).catalogue().await;
                let explained = catalogue
                    .map_err(|error| Error::Invalid(format!("a pattern needs the registry's catalogue: {error}")));
                catalogues.insert(host, self.note(host, explained).unwrap_or_default());
            }
            match watched.pattern {
                Some(_) => listed.extend(catalogues[host].iter().filter_map(|own| watched.named(own.name()))),
                None => listed.push(watched.repository.clone()),
            }
        }
        for repository in listed {
            all.entry(repository).or_default();
        }
        self.poll(all, true).await;
    }

    /// Looks at repositories, each with the tags that notifications have named.
    async fn poll(&mut self, repositories: Notified, is_regular: bool) {
        let (watcher, now) = (self.watcher, Instant::now());
        let shared = match watcher.arguments.to.as_ref().filter(|_| !repositories.is_empty()) {
            Some(to) => match self.note(to, tags_of(&self.remote(to)).await) {
                Some(tags) => Some(IndexTags::new(&tags.unwrap_or_default())),
                None => return,
            },
            None => None,
        };
        let take = |(repository, notified)| {
            let tags = self.repositories.remove(&repository).unwrap_or_default();
            (self.remote(&repository), tags, notified)
        };
        let looks =
            Vec::from_iter(repositories.into_iter().map(take)).into_iter().map(async |(remote, mut tags, notified)| {
                let outcome = look(watcher, &remote, &mut tags, (&notified, is_regular), shared.as_ref(), now).await;
                (remote.repository().clone(), tags, outcome)
            });
        let mut looks = stream::iter(looks).buffer_unordered(PARALLEL_REPOSITORIES);
        while let Some((repository, tags, outcome)) = looks.next().await {
            let is_named =
                watcher.arguments.repositories.iter().any(|own| own.pattern.is_none() && own.repository == repository);
            // One that is named may be a typing mistake. Others come and go.
            let outcome = outcome.and_then(|exists| match exists || !is_named {
                true => Ok(exists),
                false => Err(Error::NotFound("the registry has no such repository".into())),
            });
            if self.note(&repository, outcome) != Some(false) {
                self.repositories.insert(repository, tags);
            }
        }
    }

    /// The next poll is the retry.
    fn remote(&self, repository: &Repository) -> Remote {
        let remote = self.watcher.context.registries.remote(repository);
        if self.watcher.arguments.once { remote } else { remote.with_retry_timeout(Duration::from_secs(1)) }
    }

    fn note<T>(&mut self, subject: impl std::fmt::Display, outcome: Result<T>) -> Option<T> {
        *self.watcher.polled_at.lock() = Instant::now();
        self.watcher.metrics.polls.count(if outcome.is_ok() { "ok" } else { "failed" });
        self.failures += usize::from(outcome.is_err());
        outcome.inspect_err(|error| self.watcher.log("unlisted", subject, &error.to_string(), json!({}))).ok()
    }
}

/// `None` if there is no such repository.
async fn tags_of(remote: &Remote) -> Result<Option<Vec<String>>> {
    match remote.all_tags().await {
        Err(Error::NotFound(_)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Queues a repository's images that lack an index, and tells whether it exists.
async fn look(
    watcher: &Watcher,
    remote: &Remote,
    tags: &mut Tags,
    (notified, is_regular): (&BTreeSet<String>, bool),
    shared: Option<&IndexTags>,
    now: Instant,
) -> Result<bool> {
    let all = tags_of(remote).await?;
    // A registry's list of tags may lag behind its notifications.
    let listed = all.iter().flatten().chain(notified).filter(|tag| watcher.wants_tag(tag)).cloned().collect();
    let asked =
        tags.choose(&listed, notified, is_regular).into_iter().map(async |tag| (remote.resolve(&tag).await, tag));
    let (mut answers, mut failure, mut failures) = (stream::iter(asked).buffer_unordered(PARALLEL_TAGS), None, 0);
    while let Some((answer, tag)) = answers.next().await {
        *watcher.polled_at.lock() = Instant::now();
        match &answer {
            Ok(digest) => tags.set(tag, *digest),
            Err(_) => tags.note_failure(tag),
        }
        failures = if answer.is_ok() { 0 } else { failures + 1 };
        failure = answer.err().or(failure);
        // A bad tag must not hide the others, but a failing registry is spared the rest.
        if failures == MAX_FAILURES {
            break;
        }
    }
    let own = IndexTags::new(all.as_deref().unwrap_or_default());
    let mut unindexed = tags.images();
    unindexed.retain(|&digest, _| !shared.unwrap_or(&own).has(digest, &watcher.arguments.platforms.only));
    watcher.queue.lock().update(remote.repository(), unindexed, now);
    watcher.queued.notify_waiters();
    failure.map_or(Ok(all.is_some()), Err)
}
