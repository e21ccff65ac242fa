//! Binding `/dev/cachefiles`, or taking it over from an earlier process.

use std::fs::{self, File};
use std::io::Write;

use anyhow::{Context, Result, bail, ensure};
use erofs_blob::PAGE_SIZE;

use crate::config;
use crate::root::{self, Dir, Durability, Root};

/// The device. It has one opener on the whole host.
pub const DEVICE: &str = "/dev/cachefiles";
const DOMAIN_FILE: &str = "fscache-domain";

/// Returns the control descriptor, and the domain in which layers share their blobs.
pub fn bind(root: &Root, limits: &config::Cache) -> Result<(File, String)> {
    ensure!(rustix::param::page_size() == PAGE_SIZE, "it needs a kernel with 4 KiB pages, the index's block size");
    if !fs::exists(DEVICE)? {
        std::process::Command::new("modprobe").args(["-q", "cachefiles"]).status().ok();
    }
    let mut control = match File::options().read(true).write(true).open(DEVICE) {
        Ok(control) => control,
        Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
            bail!("another program holds {DEVICE}; hint: `lazuli doctor` names it")
        }
        Err(error) => bail!("cannot open {DEVICE}: {error}"),
    };
    let mut commands = vec![format!("dir {}", root.dir(Dir::Fscache).display()), format!("tag {}", limits.tag)];
    commands.extend(limits.secctx.iter().map(|context| format!("secctx {context}")));
    for (kind, [run, cull, stop]) in
        [('b', [limits.brun, limits.bcull, limits.bstop]), ('f', [limits.frun, limits.fcull, limits.fstop])]
    {
        // The kernel checks stop < cull < run after every command, so the limits are first moved out of each other's way.
        let steps = [("stop", 0), ("run", 99), ("cull", cull.0), ("stop", stop.0), ("run", run.0)];
        commands.extend(steps.map(|(name, percent)| format!("{kind}{name} {percent}%")));
    }
    for command in commands {
        control.write_all(command.as_bytes()).with_context(|| format!("cachefiles refuses `{command}`"))?;
    }
    let domain = choose_domain(root)?;
    control.write_all(b"bind ondemand").context(
        "cachefiles refuses `bind ondemand`: the kernel lacks CONFIG_CACHEFILES_ONDEMAND, or the filesystem is unsuitable",
    )?;
    Ok((control, domain))
}

/// Has the kernel send again what the earlier process did not answer.
pub fn restore(root: &Root, mut control: File) -> Result<(File, String)> {
    if let Err(error) = control.write_all(b"restore") {
        tracing::error!(%error, "this kernel cannot restore cachefiles requests; cold reads of existing mounts will fail");
    }
    Ok((control, fs::read_to_string(root.file(DOMAIN_FILE)).context("cannot read the fscache domain")?))
}

/// Mounts that outlived an earlier bind fail every read for good, and so would new mounts in the same domain. In that
/// case another domain is chosen. A cache belongs to its domain, so the old one is deleted.
fn choose_domain(root: &Root) -> Result<String> {
    let last = fs::read_to_string(root.file(DOMAIN_FILE)).ok();
    let fresh = std::iter::once("lazuli".to_owned()).chain((2..).map(|number| format!("lazuli{number}")));
    let domain = last
        .clone()
        .into_iter()
        .chain(fresh)
        .find(|name| mounted_fsids(name).is_empty())
        .context("no domain is free")?;
    if last.as_ref() != Some(&domain) {
        if let Some(last) = last {
            tracing::error!("dead mounts still occupy the fscache domain {last}; starting with an empty cache");
            fs::remove_dir_all(root.dir(Dir::Fscache).join(format!("cache/Ierofs,{last}"))).ok();
        }
        root::write(&root.file(DOMAIN_FILE), domain.as_bytes(), Durability::PowerLoss)?;
    }
    Ok(domain)
}

/// The fsids that have a superblock in a domain, in whichever mount namespace. Linux 6.12 shows only their start.
pub fn mounted_fsids(domain: &str) -> Vec<String> {
    let entries = fs::read_dir("/sys/fs/erofs").into_iter().flatten().flatten();
    entries
        .filter_map(|entry| Some(entry.file_name().to_str()?.strip_prefix(domain)?.strip_prefix(',')?.to_owned()))
        .collect()
}
