//! The timers that a test would otherwise have to sit out, and the speed-ups that the benchmark does without.
//!
//! The variable `LAZULI_TIMERS` changes them. It holds TOML, such as `sync_delay = "10m"`. They are not settings of the
//! product: their names and meanings may change in any release.

use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Deserialize;

const VARIABLE: &str = "LAZULI_TIMERS";

/// A daemon refuses to start if the variable is malformed; see [`Timers::from_environment`].
pub static TIMERS: LazyLock<Timers> = LazyLock::new(|| Timers::from_environment().unwrap_or_default());

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Timers {
    /// How long a command waits for a daemon that may be restarting.
    #[serde(with = "humantime_serde")]
    pub command_wait: Duration,
    /// How long the journal of pending requests may stay full before some of them are failed.
    #[serde(with = "humantime_serde")]
    pub crowded: Duration,
    /// A thread for blocking work ends after it has had none for this long.
    #[serde(with = "humantime_serde")]
    pub idle_thread: Duration,
    /// How long a pull waits for an index. A Prepare holds up containerd's garbage collector, and through it every
    /// other Prepare.
    #[serde(with = "humantime_serde")]
    pub index_wait: Duration,
    /// How long a request that no reader waits for is tried again, if that is not the client's default.
    #[serde(with = "humantime_serde")]
    pub registry_patience: Option<Duration>,
    /// Written pages are synced after this long, so that one sync serves many and none slows a start.
    #[serde(with = "humantime_serde")]
    pub sync_delay: Duration,
    /// A traced start is over when it has read nothing new for this long.
    #[serde(with = "humantime_serde")]
    pub trace_quiet: Duration,
    /// A layer that has just been unpacked stays in the page cache for this long, and its files are hashed only then.
    #[serde(with = "humantime_serde")]
    pub unpacked_grace: Duration,
    /// An unpacked layer stays mounted for this long after its last use, so that the next container finds its pages.
    #[serde(with = "humantime_serde")]
    pub unpacked_linger: Duration,
    /// How long an unpacked layer stays in memory only, before it begins to be written to disk.
    #[serde(with = "humantime_serde")]
    pub write_behind_delay: Duration,
    without: Vec<SpeedUp>,
}

/// What can be turned off, to measure what it gains. `docs/benchmark.md` has the figures.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SpeedUp {
    SlowStart,
    Lanes,
    Preloader,
    OnePageReadahead,
    Bundle,
    StartFiles,
    SourceWriteBehind,
}

impl SpeedUp {
    pub fn is_on(self) -> bool {
        !TIMERS.without.contains(&self)
    }
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            command_wait: Duration::from_secs(5),
            crowded: Duration::from_secs(3),
            idle_thread: Duration::from_secs(10),
            index_wait: Duration::from_secs(30),
            registry_patience: None,
            sync_delay: Duration::from_secs(3),
            trace_quiet: Duration::from_secs(10),
            unpacked_grace: Duration::from_secs(10),
            unpacked_linger: Duration::from_secs(300),
            write_behind_delay: Duration::ZERO,
            without: Vec::new(),
        }
    }
}

impl Timers {
    pub fn from_environment() -> Result<Self> {
        toml::from_str(&std::env::var(VARIABLE).unwrap_or_default()).with_context(|| format!("cannot read {VARIABLE}"))
    }
}
