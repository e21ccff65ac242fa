//! FUSE serves the data blobs, and EROFS mounts them, file-backed or through loop devices.
//!
//! The server has no state of its own, so that a successor can carry on: a node's number is the inode number of
//! its cache file, and a file handle is the start of its key.
//!
//! `protocol` has the messages. `probe` asks the kernel whether a file is open, before it is culled.

pub mod probe;
mod protocol;

use std::fs::File;
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use erofs_blob::{Hash, PAGE_SIZE, page_range};
use prometheus_client::metrics::counter::Counter;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};
use zerocopy::IntoBytes;

use self::protocol::{Operation, OutHeader, Request};
use super::crowding::Crowding;
use super::health::Health;
use super::journal::{Journal, SLOTS, Slot};
use super::listener::Listener;
use super::sparse::{Access, SparseCache, file_size};
use super::{Frontend, JOURNAL, Kind, Mountable, OpenBlobs, self_test};
use crate::fill::Blobs;
use crate::mount::{Erofs, hide_from_udev, table};
use crate::root::{Dir, Root};
use crate::task::blocking;

const DISCONNECTED: &str = "the daemon's FUSE mount was unmounted or aborted";

pub struct Fuse {
    server: Arc<Server>,
    mountpoint: PathBuf,
    looped: bool,
    _listener: Listener,
}

struct Server {
    device: Arc<OwnedFd>,
    journal: Arc<Journal>,
    cache: Arc<SparseCache>,
    blobs: Arc<Blobs>,
    requests: Counter,
    health: Health,
}

impl Fuse {
    /// Serves the connection of an earlier process, or mounts a new one.
    pub async fn start(
        root: &Root,
        always_loop: bool,
        open_blobs: OpenBlobs<'_>,
        requests: Counter,
        held: Option<OwnedFd>,
        journal: Option<OwnedFd>,
    ) -> Result<Self> {
        let file_mounts =
            if always_loop { Err(anyhow!("`loop_devices` is set")) } else { self_test::file_mounts(root).await };
        let looped = file_mounts.is_err();
        if let Err(reason) = file_mounts {
            tracing::info!(reason = format!("{reason:#}"), "using loop devices");
            hide_from_udev().unwrap_or_else(|error| tracing::warn!("udev will probe our loop devices: {error:#}"));
        }
        let mountpoint = root.dir(Dir::Fuse);
        let device = Arc::new(held.map_or_else(|| connect(&mountpoint), Ok)?);
        let ((journal, stale), asked) = (Journal::open(journal)?, device.clone());
        let cache = SparseCache::new(
            root.dir(Dir::Data),
            Access::Served(Box::new(move |key, node| probe::is_open(&asked, key, node))),
        );
        let server = Arc::new(Server {
            device: device.clone(),
            journal,
            blobs: open_blobs(cache.clone()),
            requests,
            health: Health::default(),
            cache,
        });
        stale.into_iter().for_each(|slot| server.dispatch(slot));
        let (reader, mut overflow) = (server.clone(), vec![0; protocol::MIN_READ_BUFFER]);
        let mut crowding = Crowding::default();
        Ok(Self {
            server,
            mountpoint,
            looped,
            _listener: Listener::spawn("fuse", device, move || reader.step(&mut overflow, &mut crowding))?,
        })
    }
}

fn connect(mountpoint: &Path) -> Result<OwnedFd> {
    let device = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/fuse");
    let device = device.context("cannot open /dev/fuse; hint: try `modprobe fuse`")?;
    while unmount(mountpoint, UnmountFlags::DETACH).is_ok() {}
    mount_device(device.as_fd(), mountpoint).map(|()| device.into())
}

/// For a connection that has a mount already, this makes another of the same.
fn mount_device(device: BorrowedFd<'_>, mountpoint: &Path) -> Result<()> {
    // Reads come with the credentials of whoever reads the image. The state directory itself admits only root.
    let options =
        std::ffi::CString::new(format!("fd={},rootmode=40000,user_id=0,group_id=0,allow_other", device.as_raw_fd()))?;
    let flags = MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOATIME;
    mount("lazuli", mountpoint, "fuse.lazuli", flags, options.as_c_str()).context("cannot mount FUSE")
}

/// Sends a reply with its negated error; or, with `unique` zero, a notice with its code.
fn send(device: impl AsFd, unique: u64, code: i32, body: &[u8]) -> rustix::io::Result<usize> {
    let len = u32::try_from(size_of::<OutHeader>() + body.len()).unwrap_or_default();
    let header = OutHeader { len: len.into(), error: code.into(), unique: unique.into() };
    rustix::io::writev(device, &[IoSlice::new(header.as_bytes()), IoSlice::new(body)])
}

fn handle(key: Hash) -> u64 {
    u64::from_le_bytes(key.0.first_chunk().copied().unwrap_or_default())
}

impl Server {
    fn step(self: &Arc<Self>, overflow: &mut [u8], crowding: &mut Crowding) -> rustix::io::Result<bool> {
        if !crowding.has_room(&self.journal, SLOTS, &self.blobs) {
            return Ok(false);
        }
        let slot = self.journal.receive(|record| {
            rustix::io::readv(&self.device, &mut [IoSliceMut::new(record), IoSliceMut::new(overflow)]).map(drop)
        });
        if matches!(slot, Err(Errno::NODEV | Errno::CONNABORTED)) {
            self.health.fail(DISCONNECTED);
        }
        let slot = slot?;
        self.requests.inc();
        self.dispatch(slot);
        Ok(true)
    }

    fn dispatch(self: &Arc<Self>, slot: Slot) {
        // A slot is larger than all that is parsed, so this never fails.
        let Some(request) = Request::parse(&slot.record) else { return slot.free() };
        let reply = match request.operation {
            Operation::Notice => return slot.free(),
            Operation::Init => Ok(protocol::init_reply()),
            Operation::OpenDirectory => Ok(protocol::open_directory_reply()),
            Operation::StatFs => Ok(protocol::statfs_reply()),
            Operation::Trivial | Operation::Release => Ok(Vec::new()),
            Operation::GetAttributes if request.node == protocol::ROOT => {
                Ok(protocol::attributes_reply(protocol::ROOT, 0))
            }
            Operation::Lookup(key) => {
                let found = key.and_then(|key| Some((self.blobs.loaded(key)?, self.cache.file(key).ok()?)));
                found.map(|(blob, file)| protocol::entry_reply(file.inode, file_size(blob.pages))).ok_or(Errno::NOENT)
            }
            Operation::Unsupported => Err(Errno::NOSYS),
            Operation::GetAttributes | Operation::Open | Operation::Read { .. } => {
                let this = self.clone();
                tokio::spawn(async move {
                    let reply = this.serve(&request).await;
                    let reply = reply.inspect_err(|error| tracing::debug!(%error, "a FUSE request fails"));
                    this.reply(slot, request.unique, reply.map_err(|_| Errno::IO));
                });
                return;
            }
        };
        self.reply(slot, request.unique, reply);
    }

    async fn serve(&self, request: &Request) -> Result<Vec<u8>> {
        let (blob, file) = self.cache.find(&self.blobs, request.node).await?;
        let Operation::Read { handle: opened, offset, size } = request.operation else {
            return Ok(match request.operation {
                Operation::Open => protocol::open_reply(handle(blob.key)),
                _ => protocol::attributes_reply(request.node, file_size(blob.pages)),
            });
        };
        ensure!(opened == handle(blob.key), "the cache file was deleted, and its inode used again");
        let len = usize::try_from(file_size(blob.pages).saturating_sub(offset).min(size.into()))?;
        ensure!(len <= usize::from(protocol::MAX_PAGES) * 16 * PAGE_SIZE, "the read is larger than agreed");
        let pages = page_range(offset, len as u64, blob.pages);
        if !blob.hit(&pages) {
            blob.demand(pages).await?;
        }
        let mut bytes = vec![0; len];
        // Pages that were just written are in memory, and a hand-over to another thread would cost more than the read.
        let cached = rustix::io::preadv2(
            &file.file,
            &mut [IoSliceMut::new(&mut bytes)],
            offset,
            rustix::io::ReadWriteFlags::NOWAIT,
        );
        if cached == Ok(len) {
            return Ok(bytes);
        }
        // Thousands of reads may queue for a thread, and should hold no buffer meanwhile.
        drop(bytes);
        blocking(move || {
            let mut bytes = vec![0; len];
            file.file.read_exact_at(&mut bytes, offset)?;
            Ok(bytes)
        })
        .await
    }

    fn reply(&self, slot: Slot, unique: u64, reply: Result<Vec<u8>, Errno>) {
        let (error, body) = reply.map_or_else(|error| (-error.raw_os_error(), Vec::new()), |body| (0, body));
        // The kernel refuses the answer if an earlier process has given one.
        send(&self.device, unique, error, &body).ok();
        slot.free();
    }
}

impl Frontend for Fuse {
    fn kind(&self) -> Kind {
        Kind::Fuse
    }

    fn blobs(&self) -> &Arc<Blobs> {
        &self.server.blobs
    }

    fn health(&self) -> &Health {
        let mut device = [PollFd::new(&self.server.device, PollFlags::empty())];
        if poll(&mut device, Some(&Timespec::default())).is_ok() && device[0].revents().contains(PollFlags::ERR) {
            self.server.health.fail(DISCONNECTED);
        }
        &self.server.health
    }

    fn descriptors(&self) -> Vec<(&'static str, BorrowedFd<'_>)> {
        vec![(Kind::Fuse.name(), self.server.device.as_fd()), (JOURNAL, self.server.journal.fd())]
    }

    fn needs_loop_devices(&self) -> bool {
        self.looped
    }

    fn prepare(&self, layer: &Mountable<'_>) -> Result<Erofs> {
        let file = layer.blob.map(|blob| self.server.cache.file(blob.key)).transpose()?;
        // After `umount -l`, the connection lives on for its open files, but has no place to open new ones at.
        if !table::read()?.iter().any(|mount| mount.target == self.mountpoint) {
            tracing::warn!("the daemon's FUSE mount was detached; mounting it again");
            mount_device(self.server.device.as_fd(), &self.mountpoint)?;
        }
        let complete = file.as_ref().is_some_and(|file| file.is_sealed());
        let data = file.map(|file| if complete { file.path() } else { self.mountpoint.join(file.key.to_string()) });
        Ok(Erofs::Files { metadata: layer.metadata.into(), data, complete, looped: self.looped })
    }

    fn on_complete(&self, blob: Hash) {
        self.server.cache.file(blob).map(|file| file.drop_page_cache()).ok();
    }

    /// A mount that uses a FUSE file keeps the FUSE mount busy, wherever it is. If none does, it is gone after this.
    fn is_needed(&self) -> bool {
        let attempts = (0..20).map(|attempt| {
            // A loop device lets go of its file a moment after the unmount.
            std::thread::sleep(Duration::from_millis(attempt.min(10)));
            unmount(&self.mountpoint, UnmountFlags::empty())
        });
        attempts.into_iter().all(|outcome| outcome == Err(Errno::BUSY))
    }

    fn dismantle(&self) {
        unmount(&self.mountpoint, UnmountFlags::DETACH).ok();
    }
}
