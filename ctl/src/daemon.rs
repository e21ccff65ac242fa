//! A client of the daemon's control API.

use std::error::Error;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use indicatif::ProgressBar;
use lazulid::ShortPath;
use lazulid::api::Event;
use reqwest::{Method, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::lines::Lines;
use crate::output::Output;

/// How the daemon's absence is reported, by this client and by the keeper.
const NOT_RUNNING: &str = "lazulid is not running";
/// A command that waits looks this often, and this many times, whether the daemon is retrying.
const RETRY_LOOK_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_LOOKS: usize = 15;

/// Whether an error of [`Daemon`] says that no daemon is running.
pub fn is_not_running(error: &anyhow::Error) -> bool {
    error.to_string().starts_with(NOT_RUNNING)
}

pub struct Daemon {
    socket: PathBuf,
}

impl Daemon {
    pub fn new(socket: PathBuf) -> Self {
        Self { socket }
    }

    pub async fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        Ok(self.send(Method::GET, route, &()).await?.json().await?)
    }

    pub async fn post<T: DeserializeOwned>(&self, route: &str, body: &impl Serialize) -> Result<T> {
        Ok(self.send(Method::POST, route, body).await?.json().await?)
    }

    /// For a route that answers with lines of progress, and then its outcome.
    pub async fn post_with_progress<T: DeserializeOwned>(
        &self,
        route: &str,
        body: &impl Serialize,
        bar: ProgressBar,
    ) -> Result<T> {
        let mut lines = Lines::new(self.send(Method::POST, route, body).await?);
        while let Ok(Some(line)) = lines.next().await {
            let mut line: serde_json::Value = serde_json::from_slice(&line)?;
            if let Some(done) = line.get_mut("done") {
                return Ok(serde_json::from_value(done.take())?);
            }
            match serde_json::from_value(line)? {
                Event::Progress(progress) | Event::Done(progress) => {
                    bar.set_length(progress.total_bytes);
                    bar.set_position(progress.cached_bytes);
                }
                Event::Error(message) => bail!(message),
            }
        }
        bail!("the daemon stopped meanwhile; hint: run the command again to fetch the rest")
    }

    /// Awaits one of this daemon's answers, and says so once if it is meanwhile retrying a registry.
    pub async fn telling_of_retries<T>(&self, output: Output, answer: impl Future<Output = T>) -> T {
        let tell = async {
            let mut earlier = None;
            for _ in 0..RETRY_LOOKS {
                tokio::time::sleep(RETRY_LOOK_INTERVAL).await;
                let retries = self.retries().await;
                if earlier.is_some() && retries > earlier {
                    output.warn(Some("a registry is failing, and lazulid is retrying; hint: its log has the cause"));
                    break;
                }
                earlier = retries;
            }
            std::future::pending().await
        };
        tokio::select! {
            answer = answer => answer,
            never = tell => never,
        }
    }

    async fn retries(&self) -> Option<u64> {
        let metrics = self.send(Method::GET, "/metrics", &()).await.ok()?.text().await.ok()?;
        metrics.lines().find_map(|line| line.strip_prefix("lazuli_retries_total ")?.parse().ok())
    }

    pub async fn send(&self, method: Method, route: &str, body: &impl Serialize) -> Result<Response> {
        lazuli_registry::install_crypto();
        let socket = ShortPath::to(&self.socket);
        let client = reqwest::Client::builder().unix_socket(socket.as_ref()).tls_certs_only([]).build()?;
        let request = client.request(method.clone(), format!("http://lazulid{route}"));
        let request = if method == Method::GET { request } else { request.json(body) };
        let response = request.send().await.map_err(|error| self.unreachable(&error))?;
        if response.status().is_success() {
            return Ok(response);
        }
        let status = response.status();
        let text = response.text().await.context("the daemon's answer was cut off")?;
        match serde_json::from_str(&text) {
            Ok(Event::Error(message)) => bail!(message),
            _ => bail!("the daemon answered {status} {text}; hint: are lazuli and lazulid of the same release?"),
        }
    }

    fn unreachable(&self, error: &reqwest::Error) -> anyhow::Error {
        let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
        let socket = self.socket.display();
        match causes.find_map(|cause| cause.downcast_ref::<std::io::Error>()).map(std::io::Error::kind) {
            Some(ErrorKind::PermissionDenied) => anyhow!("no permission to use {socket}; hint: run this as root"),
            _ if error.is_connect() => {
                anyhow!(
                    "{NOT_RUNNING}: nothing answers at {socket}; hint: start it with `systemctl start lazuli`, or name its socket with --socket"
                )
            }
            _ => anyhow!("the daemon at {socket} hung up; hint: see its log, and try again"),
        }
    }
}
