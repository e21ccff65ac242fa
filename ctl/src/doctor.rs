//! `lazuli doctor`: what this machine offers, and the remedy for what it lacks. It changes nothing.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, anyhow};
use lazulid::api::Status;
use lazulid::config::Kind;
use lazulid::containerd::{Containerd, proto};
use lazulid::frontend::{CACHEFILES_DEVICE, probe_fanotify};
use lazulid::{Failure, KernelTooOld};
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::daemon;
use crate::host::containerd_version::{self, FIRST_WITH_DIFFER};
use crate::host::proxy::Proxies;
use crate::kubernetes::{self, OwnNode};
use crate::output::{count, size, table};

const CONTAINERD_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    /// Lazuli works without it.
    Note,
    Fail,
}

#[derive(Serialize, Deserialize)]
struct Report {
    checks: Vec<Check>,
    ok: bool,
}

#[derive(Serialize, Deserialize)]
struct Check {
    name: String,
    verdict: Verdict,
    finding: String,
    remedy: Option<String>,
}

/// What was found; or what is wrong, and its remedy.
type Finding = Result<String, (String, String)>;

fn wrong(finding: impl Into<String>, remedy: impl Into<String>) -> Finding {
    Err((finding.into(), remedy.into()))
}

fn check(name: &str, otherwise: Verdict, finding: Finding) -> Check {
    let name = name.into();
    match finding {
        Ok(finding) => Check { name, verdict: Verdict::Ok, finding, remedy: None },
        Err((finding, remedy)) => Check { name, verdict: otherwise, finding, remedy: Some(remedy) },
    }
}

pub async fn run(context: &Context, root: Option<PathBuf>) -> Result<ExitCode> {
    // In Lazuli's pod, the socket is the agent's, which examines the node.
    let of_node = if kubernetes::is_in_a_pod() { context.daemon.get("/v1/doctor").await.ok() } else { None };
    let report = match of_node {
        Some(report) => report,
        None => examine(context, root).await?,
    };
    context.output.print(&report, || {
        table(report.checks.iter().flat_map(|check| {
            let verdict = ["ok", "note", "FAIL"][check.verdict as usize];
            let remedy = check.remedy.iter().map(|remedy| [String::new(), String::new(), format!("-> {remedy}")]);
            [[verdict.into(), check.name.clone(), check.finding.clone()]].into_iter().chain(remedy)
        }))
    })?;
    Ok(if report.ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Fails if the machine lacks what this frontend needs, with `root` as the state directory.
pub fn check_frontend(kind: Kind, root: &Path) -> Result<()> {
    let finding = match kind {
        Kind::Fscache => fscache(&kernel_release()),
        Kind::Fanotify => fanotify(nearest_directory(root)),
        Kind::Fuse => fuse(&kernel_release()),
    };
    finding.map(drop).map_err(|(finding, remedy)| anyhow!("{finding}; hint: {remedy}"))
}

fn kernel_release() -> String {
    rustix::system::uname().release().to_string_lossy().into_owned()
}

fn nearest_directory(path: &Path) -> &Path {
    path.ancestors().find(|path| path.is_dir()).unwrap_or(Path::new("/"))
}

async fn examine(context: &Context, root: Option<PathBuf>) -> Result<Report> {
    let status = context.daemon.get::<Status>("/v1/status").await;
    let root = std::path::absolute(
        root.or(status.as_ref().ok().map(|status| status.root.clone())).unwrap_or(context.config.root.clone()),
    )?;
    let directory = nearest_directory(&root);
    let socket = status
        .as_ref()
        .map_or_else(|_| context.config.snapshotter_socket(), |status| status.snapshotter_socket.clone());
    let release = kernel_release();
    let proxy = status.as_ref().ok().and_then(|status| proxy(status.pid, context.config.containerd_address()));

    let frontends = [("fscache", fscache(&release)), ("fanotify", fanotify(directory)), ("fuse", fuse(&release))];
    let missing_frontend =
        if frontends.iter().any(|(_, finding)| finding.is_ok()) { Verdict::Note } else { Verdict::Fail };
    let is_root = rustix::process::geteuid().is_root();
    let mut checks = vec![
        check(
            "user",
            Verdict::Note,
            if is_root {
                Ok("root".into())
            } else {
                wrong("not root, so some checks cannot tell", "run this with sudo")
            },
        ),
        check("kernel", Verdict::Fail, kernel(&release)),
        check("erofs", Verdict::Fail, module(&release, "erofs")),
        check("overlay", Verdict::Fail, module(&release, "overlay")),
        check("cache", Verdict::Fail, filesystem(directory, context.config.cache.bstop.0)),
    ];
    checks.extend(frontends.map(|(name, finding)| check(name, missing_frontend, finding)));
    let has_snapshotter = runs_with_snapshotter(context.config.containerd_address()).await;
    let containerd = match has_snapshotter {
        true => Ok("has the snapshotter lazuli".into()),
        false => containerd(&socket),
    };
    checks.push(match status {
        Ok(status) if status.lost.is_empty() => {
            check("daemon", Verdict::Note, Ok(format!("pid {}, using {}", status.pid, status.frontend)))
        }
        Ok(status) => check(
            "daemon",
            Verdict::Fail,
            wrong(
                format!("it lost the mounts of {}", status.lost.join(", ")),
                "restart their containers, then lazulid",
            ),
        ),
        Err(error) => {
            // Once containerd uses Lazuli, pulls and containers wait for the daemon, or fail.
            let is_missed = containerd.is_ok() && daemon::is_not_running(&error);
            let failure = Failure::of(&error);
            let finding = wrong(failure.problem(), failure.hints().join("; "));
            check("daemon", if is_missed { Verdict::Fail } else { Verdict::Note }, finding)
        }
    });
    checks.push(check("containerd", Verdict::Note, containerd));
    if has_snapshotter {
        checks.extend(unpacking(context).await.map(|finding| check("unpacking", Verdict::Note, finding)));
    }
    checks.extend(proxy.map(|finding| check("proxy", Verdict::Note, finding)));
    if is_root && context.config.socket.with_file_name(lazulid::api::LOGINS_SOCKET).exists() {
        checks.push(check("kubernetes", Verdict::Note, cluster().await));
    }
    Ok(Report { ok: checks.iter().all(|check| check.verdict != Verdict::Fail), checks })
}

/// `None` if neither the daemon nor containerd has a proxy, or if that cannot be told. A value may hold a password.
fn proxy(daemon: u32, containerd: &Path) -> Option<Finding> {
    let (ours, theirs) = Proxies::of_process(daemon).zip(Proxies::of_containerd(containerd))?;
    match &ours.differences(&theirs)[..] {
        [] if ours.is_empty() => None,
        [] => Some(Ok("the daemon has containerd's settings".into())),
        names => Some(wrong(
            format!("the daemon and containerd differ in {}, so pulls may not be lazy", names.join(" and ")),
            "run `lazuli setup containerd` and restart lazuli; on Kubernetes, delete this node's Lazuli pod",
        )),
    }
}

async fn cluster() -> Finding {
    let ask = async {
        let node = OwnNode::find().await?;
        anyhow::Ok(format!("the kubelet's login shows the {} of {}", count(node.pods().await?.len(), "pod"), node.name))
    };
    ask.await
        .or_else(|error| wrong(Failure::of(&error).problem(), "until that changes, pods' pull secrets are not found"))
}

fn kernel(release: &str) -> Finding {
    match KernelTooOld::check() {
        Ok(()) => Ok(format!("Linux {release}, with {} KiB pages", rustix::param::page_size() >> 10)),
        Err(too_old) => wrong(too_old.to_string(), KernelTooOld::REMEDY),
    }
}

fn module(release: &str, name: &str) -> Finding {
    let lists = |path: &str, entry: String| fs::read_to_string(path).is_ok_and(|text| text.contains(&entry));
    if lists("/proc/filesystems", format!("\t{name}\n")) || Path::new("/sys/module").join(name).exists() {
        return Ok("loaded".into());
    }
    if ["dep", "builtin"]
        .iter()
        .any(|list| lists(&format!("/lib/modules/{release}/modules.{list}"), format!("/{name}.ko")))
    {
        return Ok("available as a module".into());
    }
    wrong(
        format!("this kernel has no {name}"),
        format!("install its modules (on Ubuntu, linux-modules-extra-{release})"),
    )
}

fn filesystem(directory: &Path, stop_percent: u64) -> Finding {
    let (Ok(kind), Ok(disk)) = (rustix::fs::statfs(directory), rustix::fs::statvfs(directory)) else {
        return wrong(format!("cannot examine {}", directory.display()), "check the path, or run this with sudo");
    };
    let (name, is_suitable) = match kind.f_type {
        0xef53 => ("ext4", true),
        0x5846_5342 => ("XFS", true),
        0x9123_683e => ("btrfs", true),
        0x0102_1994 => ("tmpfs", false),
        0x794c_7630 => ("overlayfs", false),
        _ => ("a filesystem that only the daemon's self-test can judge", true),
    };
    let finding = format!("{} is on {name}, with {} free", directory.display(), size(disk.f_bavail * disk.f_frsize));
    match (is_suitable, disk.f_bavail >= disk.f_blocks / 100 * stop_percent) {
        (false, _) => wrong(finding, "give lazulid a --root on ext4 or XFS"),
        (_, false) => wrong(finding, "free some space: `lazuli gc --all` empties the cache"),
        _ => Ok(finding),
    }
}

fn fscache(release: &str) -> Finding {
    let remedy = "another frontend serves as well; /usr/share/doc/lazuli/frontends.md tells how to turn fscache on";
    if rustix::param::page_size() != erofs_blob::PAGE_SIZE {
        return wrong("it needs 4 KiB pages", "use fanotify or fuse");
    }
    match holder_of_cachefiles() {
        Some((pid, name)) if name.starts_with("lazuli") => {
            return Ok(format!("{name} (pid {pid}) holds {CACHEFILES_DEVICE}"));
        }
        Some((pid, name)) => {
            return wrong(format!("{name} (pid {pid}) holds {CACHEFILES_DEVICE}"), "stop it, or use another frontend");
        }
        None => {}
    }
    // A module that was rebuilt by hand is not in the kernel's configuration, but its functions are listed.
    let is_loaded = fs::read_to_string("/proc/kallsyms").is_ok_and(|symbols| {
        ["cachefiles_ondemand_copen", "erofs_fscache_register_fs"].iter().all(|name| symbols.contains(name))
    });
    if is_loaded || kernel_config(release).contains("CONFIG_EROFS_FS_ONDEMAND=y") {
        return Ok(format!("on-demand mode is built in, and {CACHEFILES_DEVICE} is free"));
    }
    wrong("this kernel lacks on-demand mode, which Linux 7.2 removed and most distributions leave off", remedy)
}

fn kernel_config(release: &str) -> String {
    let mut text = fs::read_to_string(format!("/boot/config-{release}")).unwrap_or_default();
    fs::File::open("/proc/config.gz")
        .and_then(|file| flate2::read::GzDecoder::new(file).read_to_string(&mut text))
        .ok();
    text
}

fn holder_of_cachefiles() -> Option<(String, String)> {
    fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
        let mut links = process.path().join("fd").read_dir().ok()?.flatten().flat_map(|fd| fd.path().read_link());
        links.find(|link| link == Path::new(CACHEFILES_DEVICE))?;
        let name = fs::read_to_string(process.path().join("comm")).ok()?;
        Some((process.file_name().into_string().ok()?, lazuli_registry::text::escape(name.trim())))
    })
}

fn fanotify(directory: &Path) -> Finding {
    match probe_fanotify(directory) {
        Ok(()) => Ok("pre-content events work on the cache's filesystem".into()),
        Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
            wrong("only root can tell", "run this with sudo")
        }
        Err(error) if error.kind() == std::io::ErrorKind::Unsupported => {
            wrong("the cache's filesystem has no pre-content events", "use ext4, XFS or btrfs")
        }
        Err(error) => wrong(
            format!("this kernel has no pre-content events: {error}"),
            "use Linux 6.16 or later, or the fuse frontend",
        ),
    }
}

fn fuse(release: &str) -> Finding {
    module(release, "fuse")?;
    if Path::new("/dev/fuse").exists() {
        Ok("/dev/fuse is there".into())
    } else {
        wrong("there is no /dev/fuse", "modprobe fuse")
    }
}

/// A running containerd may have been given any configuration file, so it is asked first.
async fn runs_with_snapshotter(address: &Path) -> bool {
    let containerd = Containerd::new(address);
    let filter = proto::Subscribe { filters: vec!["type==io.containerd.snapshotter.v1,id==lazuli".into()] };
    let question = containerd.call::<proto::Plugins>("introspection.v1.Introspection/Plugins", filter);
    matches!(tokio::time::timeout(CONTAINERD_TIMEOUT, question).await, Ok(Ok(found)) if !found.plugins.is_empty())
}

/// Who unpacks an image that has no index. `None` if containerd does not answer.
async fn unpacking(context: &Context) -> Option<Finding> {
    let containerd = Containerd::new(context.config.containerd_address());
    let questions =
        async { tokio::try_join!(containerd.has_our_differ(), containerd.call("version.v1.Version/Version", ())) };
    let (has_differ, proto::Named { name: version }) =
        tokio::time::timeout(CONTAINERD_TIMEOUT, questions).await.ok()?.ok()?;
    Some(match (context.unpack_layers, has_differ) {
        (false, true) => wrong(
            "`unpack_layers` is off, but containerd still asks lazulid, which reads that key only when it starts",
            "run `lazuli setup` again as you did before, and restart lazuli and containerd",
        ),
        (false, false) => Ok("by containerd, since `unpack_layers` is off".into()),
        (_, true) => Ok("by Lazuli".into()),
        _ if containerd_version::parse(&version) < Some(FIRST_WITH_DIFFER) => {
            Ok("by containerd, which lets Lazuli do it only from 1.7.18 on".into())
        }
        _ => wrong(
            "by containerd, which is slower",
            "run `lazuli setup` again as you did before, and restart containerd",
        ),
    })
}

/// `config dump` shows the configuration with its imports.
fn containerd(socket: &Path) -> Finding {
    let Ok(output) = std::process::Command::new("containerd").args(["config", "dump"]).output() else {
        return wrong("not installed", "only `lazuli pull` and the snapshotter need it");
    };
    let Ok(config) = String::from_utf8_lossy(&output.stdout).parse::<toml_edit::DocumentMut>() else {
        return wrong("its configuration does not load", "see `containerd config dump`");
    };
    let mut plugins = config
        .get("proxy_plugins")
        .and_then(|plugins| plugins.as_table_like())
        .into_iter()
        .flat_map(|plugins| plugins.iter());
    match plugins.find(|(_, plugin)| plugin.get("address").and_then(|address| address.as_str()) == socket.to_str()) {
        Some((name, _)) => Ok(format!("has the snapshotter {name}")),
        None => wrong(
            format!("has no snapshotter at {}", socket.display()),
            "lazuli setup containerd, then restart containerd",
        ),
    }
}
