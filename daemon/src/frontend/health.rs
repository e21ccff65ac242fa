//! Whether a frontend still has its connection to the kernel.

use tokio::sync::watch;

/// Why the connection is gone, once it is. That is final: the daemon starts afresh, and reports the mounts as lost.
#[derive(Default)]
pub struct Health(watch::Sender<Option<&'static str>>);

impl Health {
    pub fn fail(&self, reason: &'static str) {
        self.0.send_replace(Some(reason));
    }

    pub fn check(&self) -> anyhow::Result<()> {
        self.0
            .borrow()
            .map_or(Ok(()), |reason| Err(anyhow::anyhow!("{reason}; hint: lazulid is restarting, so try again")))
    }

    pub async fn failed(&self) -> &'static str {
        let mut reason = self.0.subscribe();
        reason.wait_for(Option::is_some).await.ok().and_then(|reason| *reason).unwrap_or_default()
    }
}
