//! Mounts are made by a short-lived child process.
//!
//! A mount waits for the daemon uninterruptibly. Were it a thread of the daemon, a kill at that moment would leave
//! a process that can neither answer nor exit, and no successor could start.

use std::ffi::CString;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use erofs_blob::Hash;
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags, mount, mount_remount, unmount};
use tokio::io::AsyncWriteExt;

use super::{Erofs, SOURCE, Step, loop_device, readahead};

/// The argument that makes `lazulid` the helper.
pub const ARGUMENT: &str = "--internal-mount";
/// The kernel takes one page of options.
const MAX_OPTIONS: usize = 4095;
/// A mount that is being torn down keeps its fsid for a moment after sysfs has stopped showing it.
const FSID_ATTEMPTS: usize = 50;
const FSID_PAUSE: Duration = Duration::from_millis(20);

/// For each step, the name of the new mount's readahead setting, if it has one.
type Outcome = Result<Vec<Option<String>>, String>;

/// Carries out `steps` in order, up to the first that fails.
pub async fn run(steps: Vec<Step>) -> Result<Vec<Option<String>>> {
    let mut command = tokio::process::Command::new("/proc/self/exe");
    let mut child = command.arg0("lazuli-mount").arg(ARGUMENT).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    child.stdin.take().context("no pipe to the mount helper")?.write_all(&serde_json::to_vec(&steps)?).await?;
    let output = child.wait_with_output().await?;
    let outcome: Outcome =
        serde_json::from_slice(&output.stdout).map_err(|_| anyhow!("the mount helper died ({})", output.status))?;
    outcome.map_err(anyhow::Error::msg)
}

/// The helper's `main`.
pub fn main() -> Result<()> {
    let steps: Vec<Step> = serde_json::from_reader(std::io::stdin().lock())?;
    let outcome: Outcome = steps.iter().map(|step| perform(step).map_err(|error| format!("{error:#}"))).collect();
    Ok(serde_json::to_writer(std::io::stdout(), &outcome)?)
}

fn perform(step: &Step) -> Result<Option<String>> {
    match step {
        Step::Erofs { erofs, target } => {
            std::fs::create_dir_all(target)?;
            readahead::identify(target, || mount_erofs(erofs, target))
        }
        Step::Overlay { lowers, target } => mount_overlay(lowers, target).map(|()| None),
        Step::Remap { uids, gids, binds } => super::idmap::bind(uids, gids, binds).map(|()| None),
        Step::ReadDirectly { target } => {
            if super::is_erofs(target) {
                mount_remount(target, MountFlags::RDONLY, "directio").ok();
            }
            Ok(None)
        }
        Step::LoopDirectly { file } => loop_device::read_directly(file).map(|()| None),
        Step::Unmount { target } => match unmount(target, UnmountFlags::NOFOLLOW) {
            Ok(()) => Ok(None),
            Err(Errno::BUSY) => bail!("{0} is in use; hint: `fuser -vm {0}` shows by what", target.display()),
            Err(error) => bail!("cannot unmount {}: {error}", target.display()),
        },
        Step::Compare { file, hash } => {
            ensure!(
                Hash::of(&std::fs::read(file).context("a cold read failed")?) == *hash,
                "a cold read gave wrong bytes"
            );
            Ok(None)
        }
        Step::ReadShort { file } => {
            ensure!(
                std::fs::read(file).is_err(),
                "this kernel's EROFS caches zeros when a reader of a file-backed mount is killed"
            );
            Ok(None)
        }
    }
}

fn mount_erofs(erofs: &Erofs, target: &Path) -> Result<()> {
    let attempt = |source: &Path, options: String| {
        mount(source, target, "erofs", MountFlags::RDONLY, CString::new(options).map_err(|_| Errno::INVAL)?.as_c_str())
    };
    let device = |path: Option<&PathBuf>| path.map(|path| format!("device={}", path.display())).unwrap_or_default();
    let outcome = match erofs {
        Erofs::Fscache { fsid, domain, name_first } => {
            let attempt = || attempt(Path::new(SOURCE), format!("fsid={fsid},domain_id={domain}"));
            if *name_first && attempt().is_ok() {
                unmount(target, UnmountFlags::DETACH)?;
            }
            let mut outcome = attempt();
            for _ in 0..FSID_ATTEMPTS {
                if outcome != Err(Errno::EXIST) {
                    break;
                }
                std::thread::sleep(FSID_PAUSE);
                outcome = attempt();
            }
            outcome
        }
        Erofs::Files { metadata, data, looped: true, .. } | Erofs::Unsynced { metadata, data, looped: true } => {
            let attach = |file| loop_device::attach(file, matches!(erofs, Erofs::Files { .. }));
            let (metadata, data) = (attach(metadata)?, data.as_deref().map(attach).transpose()?);
            attempt(&metadata.path, device(data.as_ref().map(|data| &data.path)))
        }
        Erofs::Unsynced { metadata, data, .. } => attempt(metadata, device(data.as_ref())),
        Erofs::Files { metadata, data, complete, .. } => {
            let buffered = || attempt(metadata, device(data.as_ref()));
            // Not every kernel knows `directio`.
            if *complete {
                attempt(metadata, device(data.as_ref()) + ",directio").or_else(|_| buffered())
            } else {
                buffered()
            }
        }
    };
    outcome.map_err(|error| match error {
        Errno::NODEV => anyhow!("this kernel has no EROFS; hint: install its modules and run `modprobe erofs`"),
        Errno::NOTBLK => anyhow!("this kernel cannot mount EROFS from a file on the state directory's filesystem"),
        error => anyhow!("cannot mount EROFS: {error}; hint: the kernel's log may say why"),
    })
}

fn mount_overlay(lowers: &[PathBuf], target: &Path) -> Result<()> {
    let join = |names: Vec<String>| format!("xino=on,lowerdir={}", names.join(":"));
    let mut options = join(lowers.iter().map(|lower| lower.display().to_string()).collect());
    let mut handles = Vec::new();
    if options.len() > MAX_OPTIONS {
        handles = lowers.iter().map(File::open).collect::<Result<_, _>>()?;
        std::env::set_current_dir("/proc/self/fd")?;
        options = join(handles.iter().map(|handle| handle.as_raw_fd().to_string()).collect());
    }
    // Whoever can reach the directory must not gain what the image's set-uid files and device nodes would give.
    let flags = MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV;
    let outcome = mount(SOURCE, target, "overlay", flags, CString::new(options)?.as_c_str());
    drop(handles);
    outcome.with_context(|| format!("cannot mount overlayfs on {}", target.display()))
}
