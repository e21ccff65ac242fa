//! An HTTP proxy in front of the real registry, which misbehaves as a test tells it to.

use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method};
use axum::response::Response;
use futures_util::{StreamExt, stream};
use lazuli_registry::Digest;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::RUNTIME;
use crate::registry::Registry;

#[derive(Clone, Debug)]
pub struct Seen {
    pub method: Method,
    /// With the query.
    pub path: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Seen {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn is_for_blob(&self) -> bool {
        self.path.contains("/blobs/")
    }

    pub fn puts_manifest(&self) -> bool {
        self.method == "PUT" && self.path.contains("/manifests/")
    }

    pub fn is_ranged(&self) -> bool {
        self.headers.contains_key("range")
    }
}

#[derive(Clone)]
pub enum Fault {
    None,
    /// Answers by itself: a status, a header and a body.
    Reply(u16, Option<(&'static str, String)>, String),
    FlipBit,
    /// Hangs up half-way through the body.
    Cut,
    /// Goes silent half-way through the body.
    Stall,
    Delay(Duration),
    /// Answers after the next [`Proxy::release`].
    Hold,
    IgnoreRange,
    IgnoreRangeAfter(Duration),
    /// The right body under this status and `Content-Range`, with or without a length.
    Headers {
        status: u16,
        content_range: Option<&'static str>,
        length: bool,
    },
}

impl Fault {
    pub fn status(status: u16) -> Self {
        Self::Reply(status, None, String::new())
    }
}

type Rule = Box<dyn FnMut(&Seen) -> Fault + Send>;

struct Shared {
    upstream: String,
    client: reqwest::Client,
    rule: Mutex<Rule>,
    seen: Mutex<Vec<Seen>>,
    released: Notify,
    /// The path and the length of each body that it has passed on.
    sent: Mutex<Vec<(String, usize)>>,
}

pub struct Proxy {
    pub host: String,
    shared: Arc<Shared>,
    server: tokio::task::JoinHandle<std::io::Result<()>>,
}

impl Proxy {
    pub fn to(registry: &Registry) -> Self {
        lazuli_registry::install_crypto();
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        let shared = Arc::new(Shared {
            upstream: registry.host(),
            client,
            rule: Mutex::new(Box::new(|_| Fault::None)),
            seen: Mutex::default(),
            released: Notify::new(),
            sent: Mutex::default(),
        });
        let listener = RUNTIME.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let (host, routes) = (
            listener.local_addr().unwrap().to_string(),
            axum::Router::new().fallback(serve).with_state(shared.clone()),
        );
        let listener = axum::serve::ListenerExt::tap_io(listener, |stream| stream.set_nodelay(true).unwrap());
        Self { host, shared, server: RUNTIME.spawn(axum::serve(listener, routes).into_future()) }
    }

    pub fn name(&self, name: &str) -> String {
        format!("{}/{name}:latest", self.host)
    }

    pub fn set(&self, rule: impl FnMut(&Seen) -> Fault + Send + 'static) {
        *self.shared.rule.lock() = Box::new(rule);
    }

    /// Applies `fault` to the next `count` ranged requests.
    pub fn spoil(&self, mut count: usize, fault: Fault) {
        self.set(move |seen| match count.checked_sub(1).filter(|_| seen.is_ranged()) {
            Some(left) => (count = left, fault.clone()).1,
            None => Fault::None,
        });
    }

    /// Applies `fault` to every request for a blob, ranged or not.
    pub fn spoil_all(&self, fault: Fault) {
        self.set(move |seen| if seen.is_for_blob() { fault.clone() } else { Fault::None });
    }

    /// Stops misbehaving, and answers the requests that it holds.
    pub fn release(&self) {
        self.set(|_| Fault::None);
        self.shared.released.notify_waiters();
    }

    /// How many ranges were asked for since the last [`Proxy::take`].
    pub fn ranged_requests(&self) -> usize {
        self.shared.seen.lock().iter().filter(|seen| seen.is_ranged()).count()
    }

    /// How many bytes of this blob it has ever passed on.
    pub fn sent_of(&self, blob: &[u8]) -> usize {
        let digest = Digest::of(blob).to_string();
        self.shared.sent.lock().iter().filter(|(path, _)| path.contains(&digest)).map(|(_, len)| len).sum()
    }

    /// The requests since the last call.
    pub fn take(&self) -> Vec<Seen> {
        std::mem::take(&mut self.shared.seen.lock())
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.server.abort();
    }
}

/// A port that drops every attempt to connect: the queue of its listener is full.
pub struct Firewall {
    pub host: String,
    _sockets: (TcpListener, TcpStream),
}

impl Default for Firewall {
    fn default() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        rustix::net::listen(&listener, 0).unwrap();
        let host = listener.local_addr().unwrap().to_string();
        Self { _sockets: (listener, TcpStream::connect(&host).unwrap()), host }
    }
}

async fn serve(State(shared): State<Arc<Shared>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let body = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
    let mut seen =
        Seen { method: head.method, path: head.uri.path_and_query().unwrap().to_string(), headers: head.headers, body };
    let released = shared.released.notified();
    let fault = shared.rule.lock()(&seen);
    shared.seen.lock().push(seen.clone());
    match &fault {
        Fault::Reply(status, header, body) => {
            let response =
                header.iter().fold(Response::builder(), |response, (name, value)| response.header(*name, value));
            return response.status(*status).body(body.clone().into()).unwrap();
        }
        Fault::Delay(time) => tokio::time::sleep(*time).await,
        Fault::Hold => released.await,
        Fault::IgnoreRange => drop(seen.headers.remove("range")),
        Fault::IgnoreRangeAfter(time) => {
            seen.headers.remove("range");
            tokio::time::sleep(*time).await;
        }
        _ => {}
    }
    let url = format!("http://{}{}", shared.upstream, seen.path.trim_start_matches("/prefix"));
    let Ok(answer) = shared.client.request(seen.method, url).headers(seen.headers).body(seen.body).send().await else {
        return Response::builder().status(502).body(Body::empty()).unwrap();
    };
    let (mut status, mut headers) = (answer.status(), answer.headers().clone());
    headers.remove("transfer-encoding");
    let mut bytes = answer.bytes().await.unwrap_or_default().to_vec();
    shared.sent.lock().push((seen.path, bytes.len()));
    let half = bytes.len() / 2;
    let then = |bytes: Vec<u8>, rest: stream::BoxStream<'static, std::io::Result<Vec<u8>>>| {
        Body::from_stream(stream::iter([Ok(bytes)]).chain(rest))
    };
    let body = match fault {
        Fault::FlipBit => {
            // One bit in each page, since a lone one might lie in bytes that nothing uses.
            bytes.iter_mut().skip(half.min(200)).step_by(4096).for_each(|byte| *byte ^= 4);
            bytes.into()
        }
        Fault::Cut => {
            let hang_up = stream::once(tokio::time::sleep(Duration::from_millis(20)))
                .map(|()| Err(std::io::ErrorKind::BrokenPipe.into()));
            then(bytes[..half].into(), hang_up.boxed())
        }
        Fault::Stall => then(bytes[..half].into(), stream::pending().boxed()),
        Fault::Headers { status: own, content_range, length } => {
            status = own.try_into().unwrap();
            headers.remove("content-range");
            headers.extend(content_range.map(|value| (axum::http::header::CONTENT_RANGE, value.parse().unwrap())));
            if length {
                bytes.into()
            } else {
                (headers.remove("content-length"), then(bytes, stream::empty().boxed())).1
            }
        }
        _ => bytes.into(),
    };
    axum::response::IntoResponse::into_response((status, headers, body))
}
