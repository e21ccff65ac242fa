//! Watching over the installation whenever no installer is at work.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context as _, Result};
use lazuli_registry::Backoff;
use lazulid::Failure;
use tokio::sync::watch;
use tokio::time::sleep;

use super::identity::Identity;
use crate::cluster::complaint::Complaint;
use crate::context::Context;
use crate::host::systemd;
use crate::kubernetes::objects::{CONDITION, Condition, NODES, Node, UNINSTALL, reason};
use crate::setup::leave;
use crate::setup::node::service::{self, DAEMON};
use crate::setup::node::state::{State, Turn};
use crate::setup::node::uninstall::{Uninstalled, uninstall};
use crate::setup::node::upgrade::Upgrade;

const INTERVAL: Duration = Duration::from_secs(1);
/// A daemon that restarts answers again well within this time.
const GRACE: Duration = Duration::from_secs(15);
/// How often a node that is leaving looks whether its last container on Lazuli has gone.
const LEAVING_BACKOFF: Backoff = Backoff::new(Duration::from_secs(2), Duration::from_secs(30));
const WATCH_BACKOFF: Backoff = Backoff::new(Duration::from_millis(500), Duration::from_secs(5));

struct Supervisor<'a> {
    context: &'a Context,
    identity: Arc<Identity>,
    /// The node, as the API server last showed it.
    node: watch::Receiver<Option<Node>>,
    down_since: Option<(Instant, SystemTime)>,
    /// Why the daemon cannot serve. It is looked up once, so that the condition stays as it is.
    outage: Option<String>,
    /// What came of the last attempt to uninstall.
    uninstalling: Option<Condition>,
    attempts: u32,
    next_attempt: Instant,
}

#[derive(PartialEq)]
enum Next {
    GoOn,
    /// This program is no longer the installed one.
    Exit,
}

pub async fn run(context: &Context, identity: Arc<Identity>) -> Result<()> {
    let (shown, node) = watch::channel(None);
    tokio::spawn(follow_node(identity.clone(), shown));
    let mut supervisor = Supervisor {
        context,
        identity,
        node,
        down_since: None,
        outage: None,
        uninstalling: None,
        attempts: 0,
        next_attempt: Instant::now(),
    };
    let mut complaint = Complaint::default();
    while complaint.unless_ok(supervisor.step().await) != Some(Next::Exit) {
        sleep(INTERVAL).await;
    }
    Ok(())
}

async fn follow_node(identity: Arc<Identity>, shown: watch::Sender<Option<Node>>) {
    let mut complaint = Complaint::default();
    let mut failures = 0;
    loop {
        let follow = async {
            let own = identity.node().await?;
            let mut changes = own.api.watch(NODES, &format!("metadata.name={}", own.name)).await?;
            while let Some(node) = changes.next().await? {
                shown.send_replace(Some(node));
            }
            anyhow::Ok(())
        };
        let outcome = follow.await.context("cannot watch this node in the cluster");
        failures = if outcome.is_ok() { 0 } else { failures + 1 };
        // At a boot, the kubelet comes a moment later.
        if failures != 1 {
            complaint.unless_ok(outcome);
        }
        sleep(WATCH_BACKOFF.with_jitter(failures)).await;
    }
}

impl Supervisor<'_> {
    async fn step(&mut self) -> Result<Next> {
        let Some(_turn) = Turn::if_free() else {
            self.down_since = None;
            self.uninstalling = None;
            // An uninstall finds the nodes by their condition.
            if State::read() == State::Installing {
                self.report().await?;
            }
            return Ok(Next::GoOn);
        };
        if let Some(upgrade) = Upgrade::pending() {
            eprintln!("warning: an upgrade was cut off, and is being undone");
            return service::undo(upgrade).map(|()| Next::Exit);
        }
        self.check_daemon().await;
        let state = State::read();
        if let Some(is_forced) = self.request_to_uninstall().await? {
            return self.answer_request(is_forced).await;
        }
        if state == State::Leaving && Instant::now() >= self.next_attempt && self.go_on_leaving().await == Next::Exit {
            return Ok(Next::Exit);
        }
        self.report().await.map(|()| Next::GoOn)
    }

    async fn check_daemon(&mut self) {
        let asked_at = (Instant::now(), SystemTime::now());
        let Err(error) = service::check_serves(&self.context.config).await else {
            self.down_since = None;
            self.outage = None;
            return;
        };
        let (since, time) = *self.down_since.get_or_insert(asked_at);
        if since.elapsed() >= GRACE && self.outage.is_none() {
            let is_stopped = systemd::systemctl(&["show", "--value", "--property=ActiveState", DAEMON])
                .is_ok_and(|state| state == "inactive");
            let cause = match is_stopped {
                true => "the service lazuli was stopped on the node, until `systemctl start lazuli` or a reboot".into(),
                false => systemd::last_error(DAEMON, time).unwrap_or_else(|| error.to_string()),
            };
            let cause = Failure::of(&anyhow::anyhow!(cause)).problem();
            eprintln!("warning: Lazuli cannot serve, so this node is to take no new pods: {cause}");
            self.outage = Some(cause);
        }
    }

    /// Whether the request is to go ahead by force, if there is one. The watch may lag behind its removal.
    async fn request_to_uninstall(&self) -> Result<Option<bool>> {
        let request = |node: &Node| node.metadata.annotations.get(UNINSTALL).map(|value| value == "force");
        if self.node.borrow().as_ref().and_then(request).is_none() {
            return Ok(None);
        }
        Ok(request(&self.identity.node().await?.get().await?))
    }

    /// The condition is set before the annotation goes, so that whoever waits for that finds the answer.
    async fn answer_request(&mut self, is_forced: bool) -> Result<Next> {
        self.attempts = 0;
        if self.try_to_leave(is_forced).await == Next::Exit {
            return Ok(Next::Exit);
        }
        let node = self.identity.node().await?;
        node.set_condition(&self.condition()).await?;
        node.remove_request_to_uninstall().await.map(|()| Next::GoOn)
    }

    async fn go_on_leaving(&mut self) -> Next {
        self.next_attempt = Instant::now() + LEAVING_BACKOFF.with_jitter(self.attempts);
        self.attempts = self.attempts.saturating_add(1);
        match leave::dependents(self.context, None).await {
            Ok(found) if found.containers.is_empty() => return self.try_to_leave(false).await,
            Ok(found) => {
                let address = self.context.config.containerd_address();
                self.note_waiting_for(&leave::describe_containers(address, &found.containers).await);
            }
            Err(error) => self.note_failure(&error),
        }
        Next::GoOn
    }

    async fn try_to_leave(&mut self, is_forced: bool) -> Next {
        self.leave(is_forced).await.unwrap_or_else(|error| {
            self.note_failure(&error);
            Next::GoOn
        })
    }

    /// The agent removes itself only when the node has no marks left, since nobody else would answer them.
    async fn leave(&mut self, is_forced: bool) -> Result<Next> {
        let outcome = uninstall(self.context, is_forced).await?;
        State::Leaving.write()?;
        if let Uninstalled::ExceptFor(containers) = outcome {
            self.note_waiting_for(&containers);
            return Ok(Next::GoOn);
        }
        self.identity.node().await?.remove_marks().await?;
        service::remove_agent().map(|_| Next::Exit)
    }

    fn note_waiting_for(&mut self, containers: &str) {
        let mut names =
            Vec::from_iter(containers.lines().skip(1).map(|line| line.trim().trim_start_matches("k8s.io: ")));
        names.retain(|name| !leave::is_our_pod(name));
        let names = if names.is_empty() { "its own pods".into() } else { names.join(", ") };
        let message = format!("new pods do not use Lazuli, which goes when these have gone: {names}");
        self.uninstalling = Some(Condition::new(reason::UNINSTALLING, &message));
    }

    fn note_failure(&mut self, error: &anyhow::Error) {
        let failed = Condition::new(reason::UNINSTALL_FAILED, &Failure::of(error).one_line().replace("\n ", ""));
        if self.uninstalling.as_ref() != Some(&failed) {
            eprintln!("warning: cannot uninstall Lazuli: {}", failed.message);
        }
        self.uninstalling = Some(failed);
    }

    fn condition(&self) -> Condition {
        match (&self.outage, &self.uninstalling) {
            (_, None) if State::read() == State::Installing => {
                Condition::new(reason::INSTALLING, "the log of the container `install` says how far it has come")
            }
            (Some(cause), _) => Condition::new(reason::CANNOT_SERVE, cause),
            (None, Some(uninstalling)) => uninstalling.clone(),
            (None, None) => Condition::new(reason::SERVING, "lazulid answers"),
        }
    }

    async fn report(&self) -> Result<()> {
        // A daemon that is down may be about to come back, or may have been down since before this agent started.
        let is_in_doubt = self.down_since.is_some() && self.outage.is_none();
        let wanted = self.condition();
        let is_due = self.node.borrow().as_ref().is_some_and(|node| node.condition(CONDITION) != Some(&wanted));
        if is_due && !is_in_doubt {
            self.identity.node().await?.set_condition(&wanted).await.context("cannot report to the cluster")?;
        }
        Ok(())
    }
}
