//! A Unix socket in front of another, which makes the server behind it seem busy.

use std::path::Path;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

use crate::RUNTIME;

pub struct SlowSocket(tokio::task::JoinHandle<()>);

impl SlowSocket {
    /// Listens at `path`, and passes on each message of `server` after `delay`.
    pub fn new(path: &Path, server: &Path, delay: Duration) -> Self {
        let listener = RUNTIME.block_on(async { UnixListener::bind(path) }).unwrap();
        let server = server.to_owned();
        Self(RUNTIME.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                if let Ok(server) = UnixStream::connect(&server).await {
                    tokio::spawn(relay(client, server, delay));
                }
            }
        }))
    }
}

impl Drop for SlowSocket {
    fn drop(&mut self) {
        self.0.abort();
    }
}

async fn relay(mut client: UnixStream, mut server: UnixStream, delay: Duration) {
    let (mut from_client, mut to_client) = client.split();
    let (mut from_server, mut to_server) = server.split();
    let answers = async {
        let mut message = vec![0; 1 << 16];
        while let Ok(len @ 1..) = from_server.read(&mut message).await {
            tokio::time::sleep(delay).await;
            if to_client.write_all(&message[..len]).await.is_err() {
                break;
            }
        }
    };
    tokio::select! {
        _ = tokio::io::copy(&mut from_client, &mut to_server) => {}
        () = answers => {}
    }
}
