//! Loop devices, for kernels whose EROFS mounts only block devices, or cannot be trusted with files.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

use crate::sys::{Ioctl, ioctl};

const UDEV_RULES: &str = "/run/udev/rules.d/10-lazuli.rules";
const READ_ONLY: u32 = 1;
/// The device detaches itself once it is neither open nor mounted.
const AUTOCLEAR: u32 = 4;
/// Without this a device serves one read at a time, and one that waits for the network holds up all others.
const DIRECT_IO: u32 = 16;
const BLOCK_SIZE: u32 = 4096;
/// Another program may take a device between our finding and configuring it.
const ATTEMPTS: usize = 32;

/// A device, which must be mounted before this is dropped.
pub struct LoopDevice {
    pub path: PathBuf,
    _open: File,
}

/// Unless the device `is_direct`, it reads through the file's page cache.
pub fn attach(file: &Path, is_direct: bool) -> Result<LoopDevice> {
    let backing = File::open(file).with_context(|| format!("cannot open {}", file.display()))?;
    let control =
        File::open("/dev/loop-control").context("cannot open /dev/loop-control; hint: try `modprobe loop`")?;
    for _ in 0..ATTEMPTS {
        let path = PathBuf::from(format!("/dev/loop{}", ioctl(&control, Ioctl::LoopGetFree)?));
        let device = File::open(&path).with_context(|| format!("cannot open {}", path.display()))?;
        match ioctl(
            &device,
            Ioctl::LoopConfigure {
                backing: &backing,
                block_size: BLOCK_SIZE,
                flags: READ_ONLY | AUTOCLEAR | if is_direct { DIRECT_IO } else { 0 },
            },
        ) {
            Ok(_) => return Ok(LoopDevice { path, _open: device }),
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {}
            Err(error) => return Err(error).context("cannot set up a loop device"),
        }
    }
    bail!("other programs keep taking the free loop device")
}

/// Has the devices on `file` read past its page cache from now on.
pub fn read_directly(file: &Path) -> Result<()> {
    for device in Path::new("/sys/block").read_dir()?.flatten() {
        let backing = std::fs::read_to_string(device.path().join("loop/backing_file")).unwrap_or_default();
        if Path::new(backing.trim_end()) == file {
            ioctl(&File::open(Path::new("/dev").join(device.file_name()))?, Ioctl::LoopSetDirectIo)?;
        }
    }
    Ok(())
}

/// Tells udev, if it runs, to leave our loop devices alone. It would probe each for a filesystem, which causes misses,
/// and would publish the label of a layer's first file if that is a disk image.
pub fn hide_from_udev() -> Result<()> {
    let rules = Path::new(UDEV_RULES);
    if !rules.ancestors().nth(2).is_some_and(Path::exists) {
        return Ok(());
    }
    let patterns = ["fuse", "data", "metadata"].map(|directory| format!("*/{directory}/{}*", "?".repeat(64))).join("|");
    let patterns = format!("{patterns}|*/snapshots/*/layer.data|*/snapshots/*/layer.erofs");
    let text = format!(
        "# Written by lazulid.\nSUBSYSTEM==\"block\", KERNEL==\"loop*\", ATTR{{loop/backing_file}}==\"{patterns}\", \
         ENV{{UDEV_DISABLE_PERSISTENT_STORAGE_RULES_FLAG}}=\"1\", ENV{{UDISKS_IGNORE}}=\"1\", ENV{{SYSTEMD_READY}}=\"0\", \
         OPTIONS:=\"nowatch\"\n"
    );
    if std::fs::read_to_string(rules).is_ok_and(|present| present == text) {
        return Ok(());
    }
    std::fs::create_dir_all(rules.with_file_name(""))?;
    std::fs::write(rules, text).with_context(|| format!("cannot write {UDEV_RULES}"))?;
    // By itself, udev looks for new rules only every few seconds.
    Command::new("udevadm").args(["control", "--reload", "--timeout=5"]).stderr(Stdio::null()).status().ok();
    Ok(())
}
