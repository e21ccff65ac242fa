//! Asking a Kubernetes node's agent for the logins that the kubelet would use. Other machines have no such agent.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use lazuli_registry::{Credential, Error, FoundLogin, LoginFinder, Repository};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::time::{Instant, sleep, timeout};

use crate::api::NodeLogins;
use crate::secrets::Secrets;
use crate::short_path::ShortPath;

/// An agent that is restarting has left its socket, and listens again within this time.
const RESTART_TIME: Duration = Duration::from_secs(2);
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
/// The agent gives up on the API server and on a credential provider before this.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(25);
const MAX_ANSWER: u64 = 4 << 20;

/// A pod's secret that works is kept in `secrets`, since an image is still fetched when its pod is gone.
pub fn finder(socket: PathBuf, secrets: Weak<Secrets>) -> LoginFinder {
    Arc::new(move |repository| {
        let socket = socket.clone();
        let secrets = secrets.clone();
        Box::pin(async move {
            let answer =
                timeout(ANSWER_TIMEOUT, ask(&socket, &repository)).await.unwrap_or_else(|late| Err(late.into()));
            let NodeLogins { of_pods, of_node, problem } =
                answer.map_err(|error| Error::Denied(format!("the service lazuli-agent does not answer: {error}")))?;
            let as_credential = |(user, password)| Credential::Password(user, password);
            let of_pod = |secret: Credential| {
                let (secrets, repository, kept) = (secrets.clone(), repository.clone(), secret.clone());
                let keep = move || {
                    secrets
                        .upgrade()
                        .into_iter()
                        .for_each(|secrets| secrets.remember_or_warn(&repository, kept.clone()))
                };
                FoundLogin { credential: Some(secret), on_accepted: Some(Box::new(keep)) }
            };
            // The node's own come first, so that no pod's wrong secrets can be in their way.
            let mut logins =
                Vec::from_iter(of_node.into_iter().map(|login| FoundLogin::from(Some(as_credential(login)))));
            logins.extend(of_pods.into_iter().map(as_credential).map(of_pod));
            match problem {
                Some(problem) if logins.is_empty() => Err(Error::Denied(problem)),
                _ => Ok(logins),
            }
        })
    })
}

async fn ask(socket: &Path, repository: &Repository) -> anyhow::Result<NodeLogins> {
    let deadline = Instant::now() + RESTART_TIME;
    let mut stream = loop {
        match UnixStream::connect(ShortPath::to(socket)).await {
            Ok(stream) => break stream,
            Err(_) if !socket.exists() => return Ok(NodeLogins::default()),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused && Instant::now() < deadline => {
                sleep(RECONNECT_PAUSE).await;
            }
            Err(error) => return Err(error.into()),
        }
    };
    stream.write_all(format!("{repository}\n").as_bytes()).await?;
    let mut answer = Vec::new();
    stream.take(MAX_ANSWER).read_to_end(&mut answer).await?;
    // The parser's own message could quote a password.
    serde_json::from_slice(&answer).map_err(|_| anyhow::anyhow!("its answer was cut off"))
}
