//! Downloading a whole blob in order, over several connections.
//!
//! The caller divides the blob into *parts*, and decides when to request each: a start wants many at once, while
//! background work gives way between them. Each part is one ranged request, which runs in a task of its own. A
//! [`Download`] returns their bytes in order, and deals with their failures:
//!
//! - If the server ignores a range, or a part fails before any range has worked, one plain request brings the rest.
//!   Some registries answer every range with an error.
//! - Any other part that fails is requested again from where it stopped. If that fails too, bulk work gives up, since it
//!   can be resumed. Otherwise the plain request is the last resort.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::range::{Answer, Servers};
use crate::{BlobReader, Digest, Error, Remote, Result};

/// How long a part that someone waits for is retried, before the plain request takes over.
const REPEAT_TIME: Duration = Duration::from_secs(1);

/// Is told how one part's request goes, in that part's task. It is dropped when the request is over.
pub trait Observer: Send + 'static {
    /// The headers have arrived.
    fn answered(&mut self) {}
    /// This many further bytes have arrived.
    fn received(&mut self, _bytes: u64) {}
    /// All of the part has arrived.
    fn completed(&mut self) {}
}

impl Observer for () {}

/// What a download is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Someone waits for it. Bytes are passed on as they arrive, and a part's first attempt is not retried.
    Waited,
    /// Each part is passed on in one piece, and is retried as any request is.
    Bulk,
}

/// One blob's bytes from some offset on. They are not checked.
pub struct Download {
    remote: Remote,
    digest: Digest,
    size: u64,
    purpose: Purpose,
    /// The offset of the next byte to return.
    position: u64,
    parts: VecDeque<Part>,
    has_working_ranges: bool,
    /// The plain request. Once there is one, no part is requested any more.
    plain: Option<BlobReader>,
    servers: Arc<Mutex<Servers>>,
}

struct Part {
    end: u64,
    is_ranged: bool,
    is_repeated: bool,
    messages: mpsc::UnboundedReceiver<Result<Bytes, Failure>>,
    _task: AbortOnDropHandle<()>,
}

enum Failure {
    RangeIgnored,
    Failed(Error),
}

impl Download {
    /// Requests nothing yet. If no part is requested, [`Download::next`] makes one plain request.
    pub fn new(remote: &Remote, digest: Digest, size: u64, offset: u64, purpose: Purpose) -> Self {
        Self {
            remote: remote.clone(),
            digest,
            size,
            purpose,
            position: offset,
            parts: VecDeque::new(),
            has_working_ranges: false,
            plain: None,
            servers: Arc::default(),
        }
    }

    /// The offset of the next byte that [`Download::next`] returns.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// The parts that are requested and not yet returned to their end.
    pub fn parts_under_way(&self) -> usize {
        self.parts.len()
    }

    /// Whether one plain request brings the rest.
    pub fn is_plain(&self) -> bool {
        self.plain.is_some()
    }

    /// How many bytes the plain request has received. It starts at the blob's first byte, whatever was there before.
    pub fn plain_bytes(&self) -> u64 {
        self.plain.as_ref().map_or(0, BlobReader::position)
    }

    /// Where the next part would begin. `None` if there will be no further part.
    pub fn next_part_start(&self) -> Option<u64> {
        let start = self.parts.back().map_or(self.position, |last| last.end);
        (start < self.size && !self.is_plain()).then_some(start)
    }

    /// Requests the next part, which reaches up to `end`.
    pub fn request(&mut self, end: u64, observer: impl Observer) {
        if let Some(start) = self.next_part_start().filter(|&start| start < end) {
            let part = self.spawn(start, end.min(self.size), false, observer);
            self.parts.push_back(part);
        }
    }

    /// Ends the last part at `end`, so that further parts can bring what follows.
    pub fn shorten_last_part(&mut self, end: u64) {
        if let Some(last) = self.parts.back_mut().filter(|_| self.position < end) {
            last.end = last.end.min(end);
        }
    }

    /// The next bytes, or `None` at the blob's end. No byte is lost if the caller stops waiting.
    ///
    /// Bulk work gets no bytes for each chunk that the plain request skips, so that it can pace those too.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        while let Some(part) = self.parts.front_mut() {
            let ended = || Failure::Failed(Error::unavailable("a download ended early"));
            match part.messages.recv().await.unwrap_or_else(|| Err(ended())) {
                Ok(mut chunk) => {
                    chunk.truncate(usize::try_from(part.end - self.position).unwrap_or(usize::MAX));
                    self.position += chunk.len() as u64;
                    self.has_working_ranges |= part.is_ranged;
                    if self.position == part.end {
                        self.parts.pop_front();
                    }
                    return Ok(Some(chunk));
                }
                Err(Failure::Failed(error)) if self.has_working_ranges && self.purpose == Purpose::Bulk => {
                    return Err(error);
                }
                Err(Failure::Failed(_)) if self.has_working_ranges && !part.is_repeated => {
                    let end = part.end;
                    self.parts[0] = self.spawn(self.position, end, true, ());
                }
                Err(_) => self.parts.clear(),
            }
        }
        self.next_of_plain_request().await
    }

    /// The servers that have sent the bytes so far.
    pub fn servers(&self) -> Servers {
        let mut servers = self.servers.lock().clone();
        if let Some(plain) = &self.plain {
            servers.add(plain.servers());
        }
        servers
    }

    async fn next_of_plain_request(&mut self) -> Result<Option<Bytes>> {
        if self.position == self.size {
            return Ok(None);
        }
        let plain = self.plain.get_or_insert_with(|| self.remote.read(self.digest, self.size, 0..self.size));
        while let Some(chunk) = plain.next().await? {
            let new = plain.position().saturating_sub(self.position);
            let new = usize::try_from(new).unwrap_or(usize::MAX).min(chunk.len());
            if new > 0 || self.purpose == Purpose::Bulk {
                self.position += new as u64;
                return Ok(Some(chunk.slice(chunk.len() - new..)));
            }
        }
        Ok(None)
    }

    fn spawn(&self, start: u64, end: u64, is_repeated: bool, observer: impl Observer) -> Part {
        let remote = match self.purpose {
            Purpose::Bulk => self.remote.clone(),
            Purpose::Waited if is_repeated => {
                self.remote.with_retry_timeout(REPEAT_TIME.min(self.remote.retry_timeout))
            }
            Purpose::Waited => self.remote.with_retry_timeout(Duration::ZERO),
        };
        let (sender, messages) = mpsc::unbounded_channel();
        let request = PartRequest {
            reader: remote.read(self.digest, self.size, start..end),
            purpose: self.purpose,
            servers: self.servers.clone(),
            sender,
        };
        let task = AbortOnDropHandle::new(tokio::spawn(request.run(observer)));
        Part { end, is_ranged: (start..end) != (0..self.size), is_repeated, messages, _task: task }
    }
}

struct PartRequest {
    reader: BlobReader,
    purpose: Purpose,
    servers: Arc<Mutex<Servers>>,
    sender: mpsc::UnboundedSender<Result<Bytes, Failure>>,
}

impl PartRequest {
    async fn run(mut self, observer: impl Observer) {
        if let Err(failure) = self.receive(observer).await {
            self.send(Err(failure));
        }
    }

    async fn receive(&mut self, mut observer: impl Observer) -> Result<(), Failure> {
        if self.reader.answer().await.map_err(Failure::Failed)? == Answer::WholeBlob {
            return Err(Failure::RangeIgnored);
        }
        observer.answered();
        let mut whole_part = Vec::new();
        while let Some(chunk) = self.reader.next().await.map_err(Failure::Failed)? {
            observer.received(chunk.len() as u64);
            match self.purpose {
                Purpose::Waited => self.send(Ok(chunk)),
                Purpose::Bulk => whole_part.extend_from_slice(&chunk),
            }
        }
        observer.completed();
        if self.purpose == Purpose::Bulk {
            self.send(Ok(whole_part.into()));
        }
        Ok(())
    }

    fn send(&self, message: Result<Bytes, Failure>) {
        self.servers.lock().add(self.reader.servers());
        // Without a receiver the part is not wanted any more, and this task is about to be aborted.
        self.sender.send(message).ok();
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;
    use std::ops::Range;
    use std::sync::mpsc::Receiver;

    use super::*;
    use crate::{Client, Settings};

    /// More than one read of a socket brings.
    const SIZE: usize = 2 << 20;

    enum Reply {
        Range,
        WholeBlob,
        Status(u16),
    }

    fn blob() -> Vec<u8> {
        (0..=u8::MAX).cycle().take(SIZE).collect()
    }

    /// Downloads the blob from offset 100 in three parts. Returns the ranges that were asked for, `None` for all of it.
    async fn download(reply: impl FnMut(usize) -> Reply + Send + 'static) -> Vec<Option<Range<usize>>> {
        let (remote, asked) = serve(reply);
        let mut download = Download::new(&remote, Digest::of(&blob()), SIZE as u64, 100, Purpose::Waited);
        [200, 300, SIZE as u64].into_iter().for_each(|end| download.request(end, ()));
        let mut bytes = Vec::new();
        while let Some(chunk) = download.next().await.unwrap() {
            bytes.extend(chunk);
        }
        assert_eq!(bytes, blob()[100..]);
        asked.try_iter().collect()
    }

    /// A registry that answers a range as `reply` says for its start.
    fn serve(mut reply: impl FnMut(usize) -> Reply + Send + 'static) -> (Remote, Receiver<Option<Range<usize>>>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let repository = format!("{}/app", listener.local_addr().unwrap()).parse().unwrap();
        let (note, asked) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let mut reader = BufReader::new(&stream);
                // The client may try TLS first.
                if !reader.fill_buf().unwrap().starts_with(b"GET") {
                    continue;
                }
                let head = Vec::from_iter(reader.lines().map(Result::unwrap).take_while(|line| !line.is_empty()));
                let range = head.iter().find_map(|line| {
                    let (first, last) = line.strip_prefix("range: bytes=")?.split_once('-')?;
                    Some(first.parse().unwrap()..last.parse::<usize>().unwrap() + 1)
                });
                if head[0].contains("/blobs/") {
                    note.send(range.clone()).unwrap();
                }
                let (status, body) = match range.map(|range| (reply(range.start), range)) {
                    Some((Reply::Range, range)) => (206, blob()[range].to_vec()),
                    Some((Reply::Status(status), _)) => (status, Vec::new()),
                    _ => (200, blob()),
                };
                let head =
                    format!("HTTP/1.1 {status} X\r\ncontent-length: {}\r\nconnection: close\r\n\r\n", body.len());
                stream.write_all(&[head.as_bytes(), &body].concat()).ok();
            }
        });

        let settings = Settings { hosts_dirs: Vec::new(), docker_config: None, ..Settings::default() };
        (Client::new(settings).remote(&repository), asked)
    }

    #[tokio::test]
    async fn a_part_that_fails_among_working_ones_is_all_that_is_requested_again() {
        let mut failures = 0;
        let asked = download(move |start| {
            failures += usize::from(start == 200);
            if start == 200 && failures == 1 { Reply::Status(503) } else { Reply::Range }
        });
        let asked = asked.await;
        assert_eq!(asked.len(), 4);
        assert_eq!(asked.iter().filter(|range| **range == Some(200..300)).count(), 2);
    }

    #[tokio::test]
    async fn where_ranges_do_not_work_one_plain_request_brings_the_rest() {
        let ignored_later = |start| if start == 100 { Reply::Range } else { Reply::WholeBlob };
        let refused_later = |start| if start == 100 { Reply::Range } else { Reply::Status(400) };
        for reply in
            [|_| Reply::WholeBlob, |_| Reply::Status(416), |_| Reply::Status(500), ignored_later, refused_later]
        {
            assert_eq!(download(reply).await.iter().filter(|range| range.is_none()).count(), 1);
        }
    }

    #[tokio::test]
    async fn bulk_work_that_is_resumed_without_ranges_sees_the_bytes_that_it_skips() {
        let (remote, _asked) = serve(|_| Reply::WholeBlob);
        let mut download = Download::new(&remote, Digest::of(&blob()), SIZE as u64, SIZE as u64 - 1, Purpose::Bulk);
        download.request(SIZE as u64, ());
        assert_eq!(download.next().await.unwrap(), Some(Bytes::new()));
        assert!((1..SIZE as u64).contains(&download.plain_bytes()));
        let mut bytes = Vec::new();
        while let Some(chunk) = download.next().await.unwrap() {
            bytes.extend(chunk);
        }
        assert_eq!(bytes, blob()[SIZE - 1..]);
    }
}
