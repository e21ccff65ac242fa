//! Choosing a frontend: the one that an earlier process left running, or else the first that passes a self-test.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use prometheus_client::metrics::counter::Counter;

use super::fanotify::{Fanotify, Group};
use super::fscache::Fscache;
use super::fuse::Fuse;
use super::{Choice, Frontend, JOURNAL, Kind, OpenBlobs, self_test};
use crate::config::Config;
use crate::failure::Failure;
use crate::root::{self, Durability, Root};
use crate::space::{Limit, Space};
use crate::systemd;

const FAILS_OPEN: &str =
    "systemd holds no descriptors for this daemon, so containers would read zeros if it and its keeper were killed";
const LAST_USED_FILE: &str = "frontend";

/// The kernel's descriptors as an earlier process left them.
pub enum Inherited {
    Fscache(OwnedFd),
    Fanotify(Group),
    Fuse(OwnedFd, Option<OwnedFd>),
}

impl Inherited {
    /// It should run before the process opens further descriptors; see [`Group::resume`].
    pub fn new(held: &mut BTreeMap<String, OwnedFd>) -> Result<Option<Self>> {
        let journal = held.remove(JOURNAL);
        let Some((kind, fd)) = Kind::ALL.into_iter().find_map(|kind| Some((kind, held.remove(kind.name())?))) else {
            return Ok(None);
        };
        Ok(Some(match kind {
            Kind::Fscache => Self::Fscache(fd),
            Kind::Fanotify => Self::Fanotify(Group::resume(fd, journal)?),
            Kind::Fuse => Self::Fuse(fd, journal),
        }))
    }

    fn kind(&self) -> Kind {
        match self {
            Self::Fscache(_) => Kind::Fscache,
            Self::Fanotify(_) => Kind::Fanotify,
            Self::Fuse(..) => Kind::Fuse,
        }
    }
}

pub struct Selected {
    pub frontend: Arc<dyn Frontend>,
    /// Whether it carries on from an earlier process, whose mounts therefore still work.
    pub resumed: bool,
    /// Why the frontends before it were not chosen.
    pub passed_over: BTreeMap<Kind, String>,
}

/// What it takes to start a frontend.
pub struct Selector<'a> {
    pub root: &'a Root,
    pub config: &'a Config,
    pub space: &'a Space,
    pub open_blobs: OpenBlobs<'a>,
    /// Counts the kernel's requests.
    pub requests: Counter,
}

impl Selector<'_> {
    pub async fn select(&self, inherited: Option<Inherited>) -> Result<Selected> {
        let candidates = match self.config.frontend {
            Choice::Auto => &Kind::ALL[..],
            Choice::Fscache => &[Kind::Fscache],
            Choice::Fanotify => &[Kind::Fanotify],
            Choice::Fuse => &[Kind::Fuse],
        };
        let (mut passed_over, is_stored) = (BTreeMap::new(), systemd::has_descriptor_store().await);
        let warn_of = |kind| {
            if kind == Kind::Fanotify && !is_stored {
                tracing::warn!("using fanotify, although {FAILS_OPEN}; prefer the fuse frontend");
            }
        };
        if let Some(inherited) = inherited {
            let kind = inherited.kind();
            if !candidates.contains(&kind) {
                let wanted = candidates[0];
                let reason = format!("images are still mounted through {kind}");
                tracing::warn!("{reason}, so {wanted} is used only after a reboot, or a restart with no container");
                passed_over.insert(wanted, reason);
            }
            warn_of(kind);
            return Ok(Selected { frontend: self.resume(inherited).await?, resumed: true, passed_over });
        }
        for &kind in candidates {
            let is_unsafe = kind == Kind::Fanotify && !is_stored && self.config.frontend == Choice::Auto;
            match if is_unsafe { Err(anyhow!(FAILS_OPEN)) } else { self.start_tested(kind).await } {
                Ok(frontend) => {
                    warn_of(kind);
                    return Ok(Selected { frontend, resumed: false, passed_over });
                }
                Err(error) => {
                    tracing::info!(reason = format!("{error:#}"), "passing over {kind}");
                    passed_over.insert(kind, Failure::of(&error).one_line());
                }
            }
        }
        let reasons: String = passed_over.iter().map(|(kind, reason)| format!("\n  {kind}: {reason}")).collect();
        bail!("no frontend works here:{reasons}; hint: run `lazuli doctor` for remedies")
    }

    async fn resume(&self, inherited: Inherited) -> Result<Arc<dyn Frontend>> {
        let (root, blobs, requests) = (self.root, self.open_blobs, self.requests.clone());
        Ok(match inherited {
            Inherited::Fscache(control) => {
                Arc::new(Fscache::start(root, &self.config.cache, blobs, requests, Some(control))?)
            }
            Inherited::Fanotify(group) => Arc::new(Fanotify::start(root, blobs, requests, group)?),
            Inherited::Fuse(device, journal) => Arc::new(
                Fuse::start(root, self.config.fuse.loop_devices, blobs, requests, Some(device), journal).await?,
            ),
        })
    }

    async fn start_tested(&self, kind: Kind) -> Result<Arc<dyn Frontend>> {
        let (root, blobs, requests) = (self.root, self.open_blobs, self.requests.clone());
        let frontend: Arc<dyn Frontend> = match kind {
            Kind::Fscache => Arc::new(Fscache::start(root, &self.config.cache, blobs, requests, None)?),
            Kind::Fanotify => Arc::new(Fanotify::start(root, blobs, requests, Group::new()?)?),
            Kind::Fuse => {
                Arc::new(Fuse::start(root, self.config.fuse.loop_devices, blobs, requests, None, None).await?)
            }
        };
        let worked_before = std::fs::read(root.file(LAST_USED_FILE)).is_ok_and(|name| name == kind.name().as_bytes());
        // The self-test needs some space, and only a running daemon can make any.
        if worked_before && self.space.headroom(Limit::Stop)? < self_test::SPACE_NEEDED {
            tracing::warn!("the disk is full; using {kind} as before, without a self-test");
            return Ok(frontend);
        }
        self_test::run(root, &*frontend).await.inspect_err(|_| frontend.dismantle())?;
        if kind == Kind::Fanotify
            && let Err(flaw) = self_test::file_mounts(root).await
        {
            ensure!(self.config.frontend == Choice::Fanotify, "{flaw:#}; hint: update the kernel");
            tracing::error!("{flaw:#}; update the kernel, or use the fuse frontend");
        }
        if !worked_before {
            root::write(&root.file(LAST_USED_FILE), kind.name().as_bytes(), Durability::Crash)?;
        }
        Ok(frontend)
    }
}
