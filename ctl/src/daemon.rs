//! A client of the daemon's control API.

use std::error::Error;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use indicatif::ProgressBar;
use lazulid::ShortPath;
use lazulid::api::Event;
use reqwest::{Method, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;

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
        let (mut response, mut pending) = (self.send(Method::POST, route, body).await?, Vec::new());
        while let Ok(Some(chunk)) = response.chunk().await {
            pending.extend(chunk);
            while let Some(end) = pending.iter().position(|&byte| byte == b'\n') {
                let mut line: serde_json::Value = serde_json::from_slice(pending.drain(..=end).as_slice())?;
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
        }
        bail!("the daemon stopped meanwhile; run the command again to fetch the rest")
    }

    async fn send(&self, method: Method, route: &str, body: &impl Serialize) -> Result<Response> {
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
            _ => bail!("the daemon answered {status} {text}; are lazuli and lazulid of the same release?"),
        }
    }

    fn unreachable(&self, error: &reqwest::Error) -> anyhow::Error {
        let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
        let socket = self.socket.display();
        match causes.find_map(|cause| cause.downcast_ref::<std::io::Error>()).map(std::io::Error::kind) {
            Some(ErrorKind::PermissionDenied) => anyhow!("no permission to use {socket}; run this as root"),
            _ if error.is_connect() => {
                anyhow!("no daemon answers at {socket}; start lazulid, or name its socket with --socket")
            }
            _ => anyhow!("the daemon at {socket} hung up; see its log, and try again"),
        }
    }
}
