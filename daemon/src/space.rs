//! How much room the cache has: cachefilesd's run, cull and stop limits, and the size cap.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::sync::Notify;

use crate::config::{self, Percent};
use crate::root::Root;

/// Culling starts this far ahead of a limit, so that a write or a background request which asks for room gets it.
pub const SLACK: u64 = 2 << 20;

/// One of the three pairs of limits.
#[derive(Clone, Copy)]
pub enum Limit {
    /// Culling goes on until this much is free.
    Run,
    /// Culling starts when less is free.
    Cull,
    /// Nothing is written when less is free.
    Stop,
}

pub struct Space {
    root: Root,
    limits: config::Cache,
    /// The cache's size when it was last measured, plus what was written since.
    used: AtomicU64,
    /// What pinned images have yet to fetch.
    reserved: AtomicU64,
    /// Wakes the collector.
    pub pressure: Notify,
}

impl Space {
    pub fn new(root: Root, limits: config::Cache) -> Self {
        Self { root, limits, used: 0.into(), reserved: 0.into(), pressure: Notify::new() }
    }

    pub fn measured(&self, used: u64, reserved: u64) {
        self.used.store(used, Relaxed);
        self.reserved.store(reserved, Relaxed);
    }

    /// The bytes that can be added before a limit or the cap is reached; negative beyond it.
    /// The cap and the reservations cause culling, but never fail a read.
    pub fn headroom(&self, limit: Limit) -> io::Result<i128> {
        let limits = &self.limits;
        let (Percent(blocks), Percent(files)) = match limit {
            Limit::Run => (limits.brun, limits.frun),
            Limit::Cull => (limits.bcull, limits.fcull),
            Limit::Stop => (limits.bstop, limits.fstop),
        };
        let disk = rustix::fs::statvfs(self.root.path())?;
        if disk.f_ffree < disk.f_files / 100 * files {
            return Ok(i64::MIN.into());
        }
        let free = (i128::from(disk.f_bavail) - i128::from(disk.f_blocks / 100 * blocks)) * i128::from(disk.f_frsize);
        let under_cap = limits.max_size.map_or(free, |cap| i128::from(cap.0) - i128::from(self.used.load(Relaxed)));
        Ok(match limit {
            Limit::Stop => free,
            _ => free.min(under_cap) - i128::from(self.reserved.load(Relaxed)),
        })
    }

    /// Whether `bytes` more would start no culling.
    pub fn has_room(&self, bytes: u64) -> bool {
        self.headroom(Limit::Cull).is_ok_and(|room| room >= bytes.into())
    }

    /// Accounts for a write that is about to happen, or refuses it.
    pub fn admit(&self, bytes: u64) -> io::Result<()> {
        if !self.has_room(bytes) {
            self.pressure.notify_one();
            if self.headroom(Limit::Stop)? < bytes.into() {
                let problem =
                    format!("the filesystem of {} is full beyond the cache's stop limit", self.root.path().display());
                return Err(io::Error::new(io::ErrorKind::StorageFull, problem));
            }
        }
        self.used.fetch_add(bytes, Relaxed);
        Ok(())
    }
}
