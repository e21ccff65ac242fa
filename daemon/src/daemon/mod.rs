//! The daemon's life: what it takes over, in which order it starts, and how it stops.
//!
//! A start takes the kernel's descriptors and the sockets over from the keeper or from systemd, if an earlier process left
//! any. `wiring` then builds the parts from the bottom up, and the two servers begin to accept on the `socket`s. A stop syncs
//! the cache, and leaves the descriptors to the keeper if anything still needs them. `shutdown` is the stop at a reboot.

mod shutdown;
mod socket;
mod wiring;

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use nix::sys::signal::{SigSet, Signal};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use self::socket::Socket;
use self::wiring::{Services, Wiring};
use crate::frontend::Inherited;
use crate::keeper::{self, Descriptors, Keeper, Predecessor, StopMode};
use crate::kernel::KernelTooOld;
use crate::root::Root;
use crate::timers::{TIMERS, Timers};
use crate::{control, secrets, snapshotter, systemd};

/// The request loops only move bytes and wake tasks. Decoding and writing happen on the blocking threads.
const WORKER_THREADS: usize = 2;
const BLOCKING_THREADS: usize = 64;
/// With fewer, a daemon would take waiting reads over only to fail them.
const LEAST_DESCRIPTORS: u64 = 100;
const USUAL_DESCRIPTORS: i32 = 1024;
/// How long a stop waits for the calls under way. A prefetch can take much longer, and is cut off.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);
/// A stop waits up to this many times as long while a layer is being unpacked.
const UNPACKING_DRAINS: usize = 10;

/// Runs the daemon until a signal stops it.
pub fn run(arguments: crate::Arguments) -> Result<()> {
    let (recording, settings) = (arguments.internal_record, arguments.config()?);
    crate::logging::start(&settings.config.log);
    // A task that panicked would leave its reader waiting for ever. A successor answers everything that is pending.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    ensure!(rustix::process::geteuid().is_root(), "lazulid must run as root");
    KernelTooOld::check()?;
    Timers::from_environment()?;
    // A daemon that the keeper has started inherits its blocked signals.
    SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]).thread_unblock()?;
    crate::sys::limit_arenas();
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
    let allowed = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    ensure!(
        allowed >= LEAST_DESCRIPTORS,
        "lazulid may open only {allowed} files, and needs at least {LEAST_DESCRIPTORS}; hint: raise that limit"
    );
    // Once a process has threads, each doubling of its descriptor table stalls them for some 15 ms.
    rustix::io::fcntl_dupfd_cloexec(std::io::stderr(), USUAL_DESCRIPTORS - 1).ok();

    let (root, lock) = Root::open(&settings.config.root)?;
    let (mut held, predecessor) = keeper::inherit(&root)?;
    let inherited = Inherited::new(&mut held)?;
    let wiring = Wiring::new(root, settings, recording, held.remove(secrets::NAME))?;

    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.worker_threads(WORKER_THREADS).max_blocking_threads(BLOCKING_THREADS).thread_keep_alive(TIMERS.idle_thread);
    let runtime = runtime.enable_all().build()?;
    let outcome = runtime.block_on(serve(wiring, inherited, held, predecessor));
    // Dropping the runtime would wait for blocking work. The lock must last for as long as any thread can answer.
    std::mem::forget((runtime, lock));
    crate::logging::sum_up();
    outcome
}

async fn serve(
    wiring: Wiring,
    inherited: Option<Inherited>,
    mut held: Descriptors,
    predecessor: Predecessor,
) -> Result<()> {
    let (config, secrets, traffic) = (wiring.config.clone(), wiring.secrets.clone(), wiring.traffic.clone());
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let control = Socket::open(&config.socket, keeper::CONTROL, &mut held)?;
    let snapshots = Socket::open(&config.snapshotter_socket(), keeper::SNAPSHOTTER, &mut held)?;
    let sockets =
        [(keeper::CONTROL.into(), control.descriptor()?), (keeper::SNAPSHOTTER.into(), snapshots.descriptor()?)];
    let (control_routes, snapshot_routes) = (watch::Sender::new(None), watch::Sender::new(None));
    let accept =
        || anyhow::Ok([control.serve(control_routes.subscribe())?, snapshots.serve(snapshot_routes.subscribe())?]);
    // A call that this daemon accepts fails if its start does. So calls stay with the earlier keeper for as long as it lives.
    let early_servers = if predecessor.exists() { None } else { Some(accept()?) };
    let selected = wiring.start_frontend(inherited).await?;
    let servers = early_servers.map_or_else(accept, Ok)?;
    let (frontend, resumed) = (selected.frontend.clone(), selected.resumed);
    let (root, sockets) = (wiring.root.clone(), Descriptors::from(sockets).into());
    let mut keeper = Keeper::start(root, frontend.clone(), secrets.clone(), sockets, std::env::current_exe()?).await?;
    predecessor.take_over();
    // It may have failed while no daemon ran. Its mounts are left as they are, for the next daemon to report.
    if let Err(error) = frontend.health().check() {
        return keeper.stop(StopMode::Restart).await.and(Err(error));
    }
    let Services { node, reporter, snapshotter } = match wiring.start_services(selected).await {
        Ok(services) => services,
        // Nobody watches a start by the keeper, and containers wait. So the keeper is left to try again.
        Err(error) if resumed && keeper::process::has_started_this_daemon() => {
            tokio::time::sleep(keeper::RETRY_PAUSE).await;
            return Err(error);
        }
        // Whoever started this daemon sees the error, and decides on the next start.
        Err(error) => {
            let mode = if resumed || frontend.is_needed() { StopMode::Hold } else { StopMode::HoldSecrets };
            let has_nothing = mode == StopMode::HoldSecrets && secrets.repositories().is_empty();
            return keeper.stop(if has_nothing { StopMode::Exit } else { mode }).await.and(Err(error));
        }
    };

    if let Some(address) = config.metrics_address {
        socket::serve_over_tcp(address, control::metrics_routes(reporter.clone())).await;
    }
    let tracker = snapshotter.tracker.clone();
    let routes = control::routes(node.clone(), reporter.clone(), move || tracker.clone().refresh());
    control_routes.send_replace(Some(routes.merge(snapshotter::control_routes(snapshotter.clone()))));
    snapshot_routes.send_replace(Some(snapshotter::routes(snapshotter.clone())));
    tracing::info!(frontend = %frontend.kind(), resumed, socket = %config.socket.display(), "ready");
    sd_notify::notify(&[NotifyState::Ready]).ok();
    tokio::spawn(feed_watchdog());
    tokio::spawn(crate::logging::sum_up_regularly());
    tokio::spawn(shutdown::watch(traffic.clone()));

    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            reason = frontend.health().failed(), if !traffic.is_shutting_down() => {
                // systemd unmounts what is idle, FUSE included, and nothing new will be mounted.
                if systemd::is_shutting_down().await {
                    traffic.note_shutdown();
                    continue;
                }
                tracing::error!("{reason}; starting afresh");
                node.flush().await;
                keeper.stop(StopMode::Restart).await?;
                bail!(reason);
            }
            () = keeper.died() => {
                tracing::warn!("the keeper has died; starting another");
                if let Err(error) = keeper.replace().await {
                    tracing::error!(error = format!("{error:#}"), "there is no keeper");
                    tokio::time::sleep(keeper::RETRY_PAUSE).await;
                }
            }
        }
    }
    shutdown::outlast_readers(&traffic).await;
    sd_notify::notify(&[NotifyState::Stopping]).ok();
    drop((control_routes, snapshot_routes));
    keeper.note_draining();
    let mut drained = futures_util::future::join_all(servers);
    for _ in 0..UNPACKING_DRAINS {
        let was_unpacking = snapshotter.is_unpacking();
        if tokio::time::timeout(DRAIN_TIMEOUT, &mut drained).await.is_ok() || !was_unpacking {
            break;
        }
    }
    snapshotter.stop().await;
    if node.stop().await {
        tracing::warn!("images are still mounted; reads of what is not cached will wait until lazulid runs again");
        return keeper.stop(StopMode::Hold).await;
    }
    frontend.dismantle();
    let needs_secrets = !secrets.repositories().is_empty() && node.has_images_with_secrets();
    if needs_secrets || snapshotter.has_snapshots() {
        return keeper.stop(StopMode::HoldSecrets).await;
    }
    [control, snapshots].iter().for_each(Socket::remove);
    keeper.stop(StopMode::Exit).await
}

/// Tells systemd that both the request loops and the blocking threads still take work.
async fn feed_watchdog() {
    let Some(limit) = sd_notify::watchdog_enabled() else { return };
    loop {
        tokio::task::spawn_blocking(|| sd_notify::notify(&[NotifyState::Watchdog])).await.ok();
        tokio::time::sleep(limit / 3).await;
    }
}
