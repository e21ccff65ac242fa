//! `lazuli watch`: indexes images as they are pushed.
//!
//! Whether an image has an index is read from the registry's tags, and indexing is deterministic. So the watcher stores
//! nothing, may be killed at any time, and does not mind a second one.
//!
//! `poll` lists the repositories, and puts the images that lack an index into the `queue`. `tags` says which tags it asks
//! about. The workers in `work` take images from the queue. `server` receives a registry's `notification`s, which make the
//! poller look at once, and again as `follow_up` says. `learn` records the starts that nodes offer, and `downloads` indexes
//! the images that they had to download. `state` is what they all share.

pub mod downloads;
mod follow_up;
pub mod learn;
mod metrics;
mod notification;
mod poll;
mod queue;
mod server;
mod state;
mod tags;
mod work;

use std::sync::Arc;

use anyhow::{Context as _, Result, ensure};
use futures_util::future::try_join_all;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use self::poll::Poller;
use self::state::Watcher;
use crate::arguments;
use crate::context::Context;
use crate::interrupt::Interrupts;
use crate::output::count;

pub async fn run(context: Context, arguments: arguments::Watch) -> Result<()> {
    ensure!(!arguments.interval.is_zero(), "the interval must not be zero");
    let (watcher, mut interrupts) = (Arc::new(Watcher::new(context, arguments)), Interrupts::catch()?);
    if watcher.arguments.once {
        return interrupts.unless_interrupted(once(&watcher)).await;
    }
    if let Some(address) = watcher.arguments.listen {
        let (secret, listener) = (server::secret(&watcher)?, TcpListener::bind(address).await);
        let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
        let takes = if watcher.arguments.learn_secret_file.is_some() {
            "traces, health and metrics, and notifications if they have a secret"
        } else if secret.is_some() {
            "notifications, health and metrics"
        } else {
            "health and metrics; notifications need a secret"
        };
        watcher.log("listening", listener.local_addr()?, takes, serde_json::json!({}));
        tokio::spawn(axum::serve(listener, server::routes(watcher.clone(), secret)).into_future());
    }
    tokio::select! {
        never = Poller::new(&watcher).run() => match never {},
        outcome = work(&watcher) => outcome,
        () = interrupts.received() => Ok(()),
    }
}

async fn once(watcher: &Arc<Watcher>) -> Result<()> {
    let mut poller = Poller::new(watcher);
    poller.poll_all().await;
    work(watcher).await?;
    let (pending, _) = watcher.queue.lock().pending();
    ensure!(pending == 0, "{} could not be indexed", count(pending, "image"));
    ensure!(poller.failures == 0, "not all repositories could be listed");
    Ok(())
}

/// Indexing blocks its thread for seconds, so each worker has one. The process does not wait for them when it ends.
async fn work(watcher: &Arc<Watcher>) -> Result<()> {
    let mut workers = Vec::new();
    for _ in 0..watcher.arguments.jobs {
        let (watcher, runtime, (done, ended)) = (watcher.clone(), Handle::current(), oneshot::channel());
        std::thread::Builder::new().spawn(move || {
            runtime.block_on(work::work(&watcher));
            done.send(()).ok();
        })?;
        workers.push(ended);
    }
    try_join_all(workers).await.map(drop).context("a worker has failed")
}
