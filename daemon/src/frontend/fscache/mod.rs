//! EROFS over fscache: this process is the on-demand daemon behind `/dev/cachefiles`.
//!
//! It fails closed: a READ that is completed while its first page is still a hole gives the reader EIO.
//!
//! The kernel sends OPEN with a descriptor to write a blob through, READ for pages that it lacks, and CLOSE. `protocol` has
//! those messages, `bind` gets the device, and `backing` is the cache's files, which the kernel owns.

mod backing;
mod bind;
mod protocol;

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Weak};

use anyhow::{Context, Result};
use erofs_blob::{Hash, PAGE_SIZE, Pages, byte_offset, page_range};
use prometheus_client::metrics::counter::Counter;

use self::backing::{Backing, Object};
pub use self::bind::DEVICE;
use self::protocol::{MAX_MESSAGE, Message, Request};
use super::health::Health;
use super::listener::Listener;
use super::{Frontend, Kind, Mountable, OpenBlobs};
use crate::config;
use crate::fill::Blobs;
use crate::mount::Erofs;
use crate::root::{Dir, Root};
use crate::sys::{self, Ioctl};
use crate::task::blocking;

pub struct Fscache {
    server: Arc<Server>,
    _listener: Listener,
}

struct Server {
    root: Root,
    domain: String,
    backing: Arc<Backing>,
    blobs: Arc<Blobs>,
    requests: Counter,
    health: Health,
}

/// A cookie key is a cache key. That of a layer's metadata may have a prefix, since an fsid can be mounted only once.
fn key_of(cookie_key: &[u8]) -> Option<Hash> {
    str::from_utf8(cookie_key).ok()?.rsplit('-').next()?.parse().ok()
}

impl Fscache {
    /// Takes over the cache that an earlier process bound, or binds it.
    pub fn start(
        root: &Root,
        limits: &config::Cache,
        open_blobs: OpenBlobs<'_>,
        requests: Counter,
        held: Option<OwnedFd>,
    ) -> Result<Self> {
        let (control, domain) = match held {
            Some(control) => bind::restore(root, control.into())?,
            None => bind::bind(root, limits)?,
        };
        let control = Arc::new(control);
        let backing = Backing::new(control.clone(), root.dir(Dir::Fscache), &format!("erofs,{domain}"));
        let server = Arc::new(Server {
            root: root.clone(),
            domain,
            blobs: open_blobs(backing.clone()),
            requests,
            health: Health::default(),
            backing,
        });
        let reader = server.clone();
        Ok(Self { server, _listener: Listener::spawn("cachefiles", control, move || reader.step())? })
    }
}

impl Server {
    fn step(self: &Arc<Self>) -> rustix::io::Result<bool> {
        let mut buffer = [0; MAX_MESSAGE];
        // An empty queue reads as zero bytes.
        let len @ 1.. = rustix::io::read(&self.backing.control, &mut buffer)? else { return Ok(false) };
        self.requests.inc();
        let Some(Message { id, object, request }) = Message::parse(&buffer[..len]) else {
            tracing::warn!(len, "ignoring a message from cachefiles that we do not understand");
            return Ok(true);
        };
        match request {
            Request::Open { volume_key, cookie_key, fd } => {
                self.open(id, object, volume_key, cookie_key, sys::adopt(fd))
            }
            Request::Close => {
                tracing::debug!(object, "CLOSE");
                self.backing.objects.lock().remove(&object);
            }
            Request::Read { offset, len } => {
                if let Some(object) = self.backing.objects.lock().get(&object) {
                    tokio::spawn(self.clone().read(id, object.key, Arc::downgrade(object), offset, len));
                }
            }
        }
        Ok(true)
    }

    /// The mount waits for this uninterruptibly, and a refusal is final for the cookie. So only local facts count.
    fn open(&self, id: u32, object: u32, volume_key: &[u8], cookie_key: &[u8], fd: Option<OwnedFd>) {
        let is_ours = volume_key.strip_prefix(b"erofs,") == Some(self.domain.as_bytes());
        let known = key_of(cookie_key).filter(|_| is_ours).and_then(|key| Some((key, self.size(key, cookie_key)?)));
        let answer = match known.zip(fd) {
            Some(((key, size), fd)) => {
                tracing::debug!(object, %key, size, "OPEN");
                self.backing.objects.lock().insert(object, Arc::new(Object { key, file: File::from(fd) }));
                size.to_string()
            }
            None => {
                tracing::info!(volume = %volume_key.escape_ascii(), cookie = %cookie_key.escape_ascii(), "refusing an unknown blob");
                (-libc::ENOENT).to_string()
            }
        };
        if let Err(error) = self.backing.command(&format!("copen {id},{answer}")) {
            tracing::debug!(%error, "copen failed");
            self.backing.objects.lock().remove(&object);
        }
    }

    fn size(&self, key: Hash, cookie_key: &[u8]) -> Option<u64> {
        // The kernel repeats a refused reopen for ever. So a blob that it has is accepted even without a record.
        let file = || {
            self.root
                .entry(Dir::Metadata, key)
                .metadata()
                .ok()
                .or_else(|| self.backing.path(str::from_utf8(cookie_key).ok()?)?.metadata().ok())
        };
        self.blobs.pages(key).map(byte_offset).or_else(|| Some(file()?.len()))
    }

    /// A READ that waits does not keep the object's descriptor past its CLOSE. An open descriptor keeps the kernel's
    /// volume, and once the last layer is unmounted, the next mount waits for that volume to go.
    async fn read(self: Arc<Self>, id: u32, key: Hash, object: Weak<Object>, offset: u64, len: u64) {
        if let Err(error) = self.fill(key, &object, offset, len).await {
            tracing::warn!(%key, offset, error = format!("{error:#}"), "completing a READ without its pages");
        }
        // If the reader was killed, the object may be closed, and otherwise the call fails.
        if let Some(object) = object.upgrade() {
            sys::ioctl(&object.file, Ioctl::ReadComplete(id)).ok();
        }
    }

    async fn fill(&self, key: Hash, object: &Weak<Object>, offset: u64, len: u64) -> Result<()> {
        let metadata = self.root.entry(Dir::Metadata, key);
        if self.blobs.loaded(key).is_none() && metadata.exists() {
            // The kernel reads metadata a page at a time, so all of it is written at the first chance.
            let object = object.clone();
            return blocking(move || {
                let bytes = std::fs::read(&metadata)?;
                // The self-test and mounts of release 0.1.0 have no UUID.
                let is_intact = erofs_blob::is_mountable(&bytes, key) || Hash::metadata_key(&bytes) == key;
                anyhow::ensure!(is_intact, "{} is damaged", metadata.display());
                Ok(object.upgrade().context("it was closed")?.write(0, &Pages::padded(&bytes))?)
            })
            .await;
        }
        let blob = self.blobs.for_kernel(key).await.inspect_err(|error| self.blobs.note_failed_read(error))?;
        let pages = page_range(offset, len.max(PAGE_SIZE as u64), blob.pages);
        // To cachefiles every hole is a miss, and EROFS's own holes are unsafe over fscache.
        blob.write_zeros(pages.clone()).await?;
        // Either the page landed after the kernel looked, or the backing file has lost it.
        if !blob.is_zeros(pages.start) && blob.has(&(pages.start..pages.end.min(pages.start + 1))) {
            blob.recheck(0..blob.pages).await?;
        }
        if blob.hit(&pages) { Ok(()) } else { blob.demand(pages).await }
    }
}

impl Frontend for Fscache {
    fn kind(&self) -> Kind {
        Kind::Fscache
    }

    fn blobs(&self) -> &Arc<Blobs> {
        &self.server.blobs
    }

    fn health(&self) -> &Health {
        // A dead cache answers every command with EIO, and a live one does not know this command.
        if self.server.backing.command("probe").is_err_and(|error| error.raw_os_error() == Some(libc::EIO)) {
            self.server.health.fail("cachefiles has shut the cache down after an error; hint: see the kernel's log");
        }
        &self.server.health
    }

    fn descriptors(&self) -> Vec<(&'static str, BorrowedFd<'_>)> {
        vec![(Kind::Fscache.name(), self.server.backing.control.as_fd())]
    }

    fn prepare(&self, layer: &Mountable<'_>) -> Result<Erofs> {
        let Server { domain, backing, .. } = &*self.server;
        // A mount that we detached lives on for as long as a container uses it.
        let (taken, key) = (bind::mounted_fsids(domain), layer.metadata_key);
        // Under the names without a `u`, release 0.1.0 has cached the metadata without its UUID.
        let mut fsids = (0..).map(|number| format!("u{number}-{key}"));
        let fsid = fsids.find(|fsid| !taken.iter().any(|start| fsid.starts_with(start))).context("no fsid is free")?;
        let name_first = layer.blob.is_some_and(|blob| backing.path(&blob.key.to_string()).is_none());
        Ok(Erofs::Fscache { fsid, domain: domain.clone(), name_first })
    }

    fn is_needed(&self) -> bool {
        !bind::mounted_fsids(&self.server.domain).is_empty()
    }
}
