//! The real registry made to look like a hosted one: TLS, a token login, and blobs behind a redirect to a second host.

use std::sync::Arc;

use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::daemon::Daemon;
use crate::link::{Link, Shape};
use crate::process::shell;
use crate::proxy::{Fault, Proxy};
use crate::registry::Registry;
use crate::{RUNTIME, Scratch};

pub struct Hosted {
    /// What the registry's own host has been asked.
    pub front: Proxy,
    /// To that host, and to the storage. Each has the shape's rate.
    pub links: [Link; 2],
    servers: [tokio::task::JoinHandle<()>; 2],
    scratch: Scratch,
}

impl Hosted {
    pub fn new(registry: &Registry, shape: Shape) -> Self {
        let (front, scratch) = (Proxy::to(registry), Scratch::default());
        shell(&format!(
            "cd {}; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=hosted \
             -addext subjectAltName=IP:127.0.0.1 -keyout key -out certificate",
            scratch.text("")
        ));
        let [(own, first), (storage, second)] =
            [front.host.clone(), registry.host()].map(|host| serve_tls(&scratch, host));
        // The link charges for TCP's handshake alone, since that of TLS is real.
        let links = [own, storage].map(|host| Link::to(host, Shape { handshakes: 1, ..shape }));
        let [own, storage] = [0, 1].map(|link| links[link].host.clone());
        front.set(move |seen| match seen.header("authorization") {
            _ if seen.path.starts_with("/token") => {
                Fault::Reply(200, None, r#"{"token": "good", "expires_in": 300}"#.into())
            }
            "Bearer good" if seen.is_for_blob() => {
                Fault::Reply(307, Some(("location", format!("https://{storage}{}", seen.path))), String::new())
            }
            "Bearer good" => Fault::None,
            _ => Fault::Reply(
                401,
                Some(("www-authenticate", format!("Bearer realm=\"https://{own}/token\""))),
                String::new(),
            ),
        });
        Self { front, links, servers: [first, second], scratch }
    }

    pub fn host(&self) -> &str {
        &self.links[0].host
    }

    pub fn trust_in(&self, daemon: &Daemon) {
        daemon.write_hosts(
            self.host(),
            &format!("server = 'https://{}'\nca = {:?}", self.host(), self.scratch.text("certificate")),
        );
    }
}

impl Drop for Hosted {
    fn drop(&mut self) {
        self.servers.iter().for_each(tokio::task::JoinHandle::abort);
    }
}

/// Returns the host at which `upstream` speaks TLS.
fn serve_tls(scratch: &Scratch, upstream: String) -> (String, tokio::task::JoinHandle<()>) {
    lazuli_registry::install_crypto();
    let chain = vec![CertificateDer::from_pem_file(scratch.path("certificate")).unwrap()];
    let key = PrivateKeyDer::from_pem_file(scratch.path("key")).unwrap();
    let config = ServerConfig::builder_with_provider(CryptoProvider::get_default().unwrap().clone())
        .with_safe_default_protocol_versions();
    let acceptor =
        TlsAcceptor::from(Arc::new(config.unwrap().with_no_client_auth().with_single_cert(chain, key).unwrap()));
    let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let host = listener.local_addr().unwrap().to_string();
    let server = RUNTIME.spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let (acceptor, upstream) = (acceptor.clone(), upstream.clone());
            tokio::spawn(async move {
                let mut server = TcpStream::connect(upstream).await?;
                client.set_nodelay(true).and(server.set_nodelay(true))?;
                tokio::io::copy_bidirectional_with_sizes(
                    &mut acceptor.accept(client).await?,
                    &mut server,
                    1 << 14,
                    1 << 17,
                )
                .await
            });
        }
    });
    (host, server)
}
