//! File-backed EROFS over sparse files, with a pre-content event before each access.
//!
//! It fails open: an event that is allowed, or pending when the group closes, reads holes as zeros.
//!
//! An event is allowed once its range is cached. `protocol` has the events, `takeover` answers those that an earlier process
//! left, and `deny` fails them all for a keeper that has no daemon.

mod deny;
mod protocol;
mod takeover;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use anyhow::{Context, Result};
use erofs_blob::Hash;
use prometheus_client::metrics::counter::Counter;
use rustix::process::{Resource, getrlimit};
use zerocopy::transmute_mut;

pub use self::deny::deny_all;
use self::protocol::{ALLOW, DENY, EVENT_SIZE, Event};
pub use self::takeover::Group;
use self::takeover::Unanswered;
use super::crowding::Crowding;
use super::group::{marked_inodes, respond};
use super::health::Health;
use super::journal::{Journal, SLOT_SIZE, SLOTS, Slot};
use super::listener::Listener;
use super::sparse::{Access, SparseCache};
use super::{Frontend, JOURNAL, Kind, Mountable, OpenBlobs};
use crate::fill::{Blob, Blobs};
use crate::mount::Erofs;
use crate::root::{Dir, Root};
use crate::sys;

const USUAL_PENDING: usize = SLOTS / 2;

/// How many events may be pending. Each holds a descriptor, and the kernel denies one for which it finds none.
#[derive(Clone, Copy)]
struct Limits {
    /// Further events stay in the kernel's queue.
    usual: usize,
    /// Loading a blob reads its cache file, which raises an event at the back of the kernel's queue. The pending events
    /// wait for that load, so leaving the queue unread would deadlock. It is read on instead, and events beyond this
    /// limit are denied. The kernel asks for those pages once more.
    while_loading: usize,
}

pub struct Fanotify {
    server: Arc<Server>,
    _listener: Listener,
}

struct Server {
    group: Arc<nix::sys::fanotify::Fanotify>,
    journal: Arc<Journal>,
    cache: Arc<SparseCache>,
    blobs: Arc<Blobs>,
    requests: Counter,
    health: Health,
}

impl Fanotify {
    pub fn start(
        root: &Root,
        open_blobs: OpenBlobs<'_>,
        requests: Counter,
        Group { fd, journal, unanswered }: Group,
    ) -> Result<Self> {
        let cache = SparseCache::new(root.dir(Dir::Data), Access::Watched(fd.clone()));
        let server = Arc::new(Server {
            group: fd.clone(),
            journal,
            blobs: open_blobs(cache.clone()),
            requests,
            health: Health::default(),
            cache,
        });
        let descriptors =
            getrlimit(Resource::Nofile).current.and_then(|most| most.try_into().ok()).unwrap_or(usize::MAX);
        let while_loading = (descriptors / 2 + unanswered.len()).min(SLOTS - 1);
        let limits = Limits {
            usual: ((descriptors / 4).min(USUAL_PENDING) + unanswered.len()).min(while_loading),
            while_loading,
        };
        for Unanswered { slot, occupant } in unanswered {
            tokio::spawn(server.clone().serve(slot, occupant, false));
        }
        let reader = server.clone();
        let mut crowding = Crowding::default();
        Ok(Self { server, _listener: Listener::spawn("fanotify", fd, move || reader.step(limits, &mut crowding))? })
    }
}

impl Server {
    fn step(self: &Arc<Self>, limits: Limits, crowding: &mut Crowding) -> rustix::io::Result<bool> {
        let limit = if self.blobs.is_loading() { SLOTS } else { limits.usual };
        if !crowding.has_room(&self.journal, limit, &self.blobs) {
            return Ok(false);
        }
        let mut file = None;
        let slot = self.journal.receive(|record| {
            rustix::io::read(&self.group, &mut record[..EVENT_SIZE])?;
            let event: &mut Event = transmute_mut!(record);
            file = sys::adopt(event.fd.get());
            event.inode.set(file.as_ref().and_then(|file| rustix::fs::fstat(file).ok()).map_or(0, |stat| stat.st_ino));
            Ok(())
        })?;
        self.requests.inc();
        let Some(fd) = file else {
            // An event without a descriptor takes no answer.
            slot.free();
            return Ok(true);
        };
        let event = Event::of(&slot.record);

        self.cache.offer_unwatched(event.inode.get(), &fd);
        let loaded = self.cache.loaded(&self.blobs, event.inode.get());
        // Our own accesses are to a file that we opened while it was marked; we never read through a mount.
        let is_own = event.pid == std::process::id();
        if is_own || loaded.is_some_and(|(blob, _)| blob.hit(&event.pages(blob.pages))) {
            self.answer(slot, Some(fd), ALLOW);
        } else if self.journal.pending() > limits.while_loading {
            self.answer(slot, Some(fd), DENY);
        } else {
            tokio::spawn(self.clone().serve(slot, Some(fd), true));
        }
        Ok(true)
    }

    /// For an event that an earlier process read, `fd` is not the file's: it only keeps the number from being reused.
    async fn serve(self: Arc<Self>, slot: Slot, fd: Option<OwnedFd>, is_new: bool) {
        let outcome = self.fill(Event::of(&slot.record), fd.as_ref().filter(|_| is_new)).await;
        self.answer(slot, fd, if outcome.is_ok() { ALLOW } else { DENY });
    }

    async fn fill(&self, event: &Event, file: Option<&OwnedFd>) -> Result<()> {
        let blobs = match event.inode.get() {
            // Which file the event is about died with its process, so the range is filled in all that are in use.
            0 => self.blobs_in_use().await?,
            inode => {
                let found = self.cache.find(&self.blobs, inode).await;
                file.into_iter().for_each(|file| self.cache.offer_unwatched(inode, file));
                vec![found?.0]
            }
        };
        futures_util::future::try_join_all(blobs.iter().map(|blob| blob.demand(event.pages(blob.pages))))
            .await
            .map(drop)
    }

    /// The blobs of all files that can raise an event. It fails if one of them cannot be served.
    async fn blobs_in_use(&self) -> Result<Vec<Arc<Blob>>> {
        let mut blobs = Vec::new();
        for inode in marked_inodes(self.group.as_fd())? {
            if self.cache.may_be_open(inode) {
                blobs.push(self.cache.find(&self.blobs, inode).await?.0);
            }
        }
        Ok(blobs)
    }

    /// The slot is freed before the descriptor, so that no stale slot ever names a newer event's number.
    fn answer(&self, slot: Slot, fd: Option<OwnedFd>, verdict: u32) {
        // The kernel refuses the answer if an earlier process has given one.
        respond(&self.group, Event::of(&slot.record).fd.get(), verdict).ok();
        slot.free();
        drop(fd);
    }
}

impl Frontend for Fanotify {
    fn kind(&self) -> Kind {
        Kind::Fanotify
    }

    fn blobs(&self) -> &Arc<Blobs> {
        &self.server.blobs
    }

    fn health(&self) -> &Health {
        &self.server.health
    }

    fn descriptors(&self) -> Vec<(&'static str, BorrowedFd<'_>)> {
        vec![(Kind::Fanotify.name(), self.server.group.as_fd()), (JOURNAL, self.server.journal.fd())]
    }

    fn needs_loop_devices(&self) -> bool {
        false
    }

    fn prepare(&self, layer: &Mountable<'_>) -> Result<Erofs> {
        let file = layer.blob.map(|blob| self.server.cache.file(blob.key)).transpose()?;
        // Whether a file raises events is settled when it is opened, so the mark must precede the mount.
        file.iter().try_for_each(|file| file.watch()).context(
            "cannot watch a cache file; hint: pre-content events need Linux 6.14, and the state directory on ext4, XFS or btrfs",
        )?;
        let complete = file.as_ref().is_some_and(|file| file.is_sealed());
        // A loop device reads without raising events.
        Ok(Erofs::Files {
            metadata: layer.metadata.into(),
            data: file.map(|file| file.path()),
            complete,
            looped: false,
        })
    }

    fn on_complete(&self, blob: Hash) {
        if let Ok(file) = self.server.cache.file(blob) {
            file.drop_page_cache();
        }
    }

    fn is_needed(&self) -> bool {
        // In doubt the group stays open, since closing it would give readers zeros.
        let Ok(marked) = marked_inodes(self.server.group.as_fd()) else { return true };
        marked.into_iter().any(|inode| self.server.cache.may_be_open(inode))
    }
}
