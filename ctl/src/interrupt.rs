//! Ending a command that has something to clean up.

use anyhow::{Result, bail};
use futures_util::future::select_all;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// While this exists, and for the rest of the process, the signals that ask a command to end no longer kill it.
pub struct Interrupts(Vec<Signal>);

impl Interrupts {
    /// A hangup that is ignored, as under `nohup`, stays so.
    pub fn catch() -> Result<Self> {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let ignored =
            status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
        let is_wanted = |kind: &SignalKind| ignored.unwrap_or(0) >> (kind.as_raw_value() - 1) & 1 == 0;
        let hangup = Some(SignalKind::hangup()).filter(is_wanted);
        let kinds = [SignalKind::interrupt(), SignalKind::terminate()].into_iter().chain(hangup);
        Ok(Self(kinds.map(signal).collect::<Result<_, _>>()?))
    }

    /// Returns once a signal comes, or if one has come already.
    pub async fn received(&mut self) {
        select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }

    /// Drops `work` and fails if a signal comes first, or has come already.
    pub async fn unless_interrupted<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            () = self.received() => bail!("interrupted"),
            outcome = work => outcome,
        }
    }
}
