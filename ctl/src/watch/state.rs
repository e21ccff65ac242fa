//! What the watcher's poller, workers and server share.

use std::time::{Duration, Instant};

use lazuli_registry::artifact::is_auxiliary;
use lazuli_registry::text;
use lazulid::Failure;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::follow_up::Notified;
use super::metrics::Metrics;
use super::queue::Queue;
use crate::arguments;
use crate::context::Context;
use crate::indexer::source::Images;

/// However rare the polls, an image that has failed once is tried again after this long.
const FIRST_BACKOFF: Duration = Duration::from_secs(30);

pub struct Watcher {
    pub context: Context,
    pub arguments: arguments::Watch,
    pub metrics: Metrics,
    pub queue: Mutex<Queue<Images>>,
    pub queued: Notify,
    /// The tags that notifications have named since the last look at their repositories.
    pub notified: Mutex<Notified>,
    pub was_notified: Notify,
    /// When the poller last finished a look at something, well or not.
    pub polled_at: Mutex<Instant>,
}

impl Watcher {
    pub fn new(context: Context, arguments: arguments::Watch) -> Self {
        // A single run tries nothing twice.
        let backoff = if arguments.once { Duration::MAX } else { arguments.interval.min(FIRST_BACKOFF) };
        Self {
            context,
            arguments,
            metrics: Metrics::default(),
            queue: Queue::new(backoff).into(),
            queued: Notify::new(),
            notified: Mutex::default(),
            was_notified: Notify::new(),
            polled_at: Instant::now().into(),
        }
    }

    pub fn wants_tag(&self, tag: &str) -> bool {
        let patterns = &self.arguments.tags;
        !is_auxiliary(tag) && (patterns.is_empty() || patterns.iter().any(|pattern| text::glob(pattern, tag)))
    }

    /// One line of the log: as text, or as a JSON object with these further `fields`.
    pub fn log(&self, event: &str, subject: impl std::fmt::Display, message: &str, mut fields: serde_json::Value) {
        let time = humantime_serde::re::humantime::format_rfc3339_seconds(std::time::SystemTime::now()).to_string();
        let message = &Failure::of(&anyhow::anyhow!("{message}")).one_line();
        let line = if self.context.output.json {
            for (key, value) in
                [("time", &*time), ("event", event), ("reference", &subject.to_string()), ("message", message)]
            {
                fields[key] = value.into();
            }
            fields.to_string()
        } else {
            format!("{time} {event} {subject}: {}", message.replace(char::is_control, " "))
        };
        std::io::Write::write_all(&mut std::io::stdout(), (line + "\n").as_bytes()).ok();
    }
}
