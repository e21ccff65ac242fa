//! The daemon and the agent as services of the host.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use lazuli_registry::text;
use lazulid::Failure;
use lazulid::config::{Config, DEFAULT_FILE};
use lazulid::containerd::Containerd;
use lazulid::containerd::proto::SnapshotKey;
use rustix::fs::{Access, StatVfsMountFlags};
use tonic::Code;

use super::state;
use super::upgrade::{Upgrade, Wanted};
use crate::host::proxy;
use crate::host::systemd::{self, UNITS, systemctl};

pub const DAEMON: &str = "lazuli.service";
pub const AGENT: &str = "lazuli-agent.service";
/// Mirrors and certificates that came with the installation.
pub const CERTS: &str = "/etc/lazuli/node/certs.d";

/// The second is for Flatcar and the like, whose /usr is read-only. The third is for Container-Optimized OS.
const PROGRAM_DIRECTORIES: [&str; 4] =
    ["/usr/local/bin", "/opt/bin", "/home/kubernetes/bin", "/var/lib/lazuli-programs"];
const PROGRAMS: [&str; 2] = ["lazulid", "lazuli"];
const DAEMON_UNIT: &str = include_str!("../../../../deploy/lazuli.service");
const AGENT_UNIT: &str = include_str!("../../../../deploy/node/lazuli-agent.service");
const SOCKETS: [(&str, &str); 2] = [
    ("lazuli.socket", include_str!("../../../../deploy/lazuli.socket")),
    ("lazuli-snapshotter.socket", include_str!("../../../../deploy/lazuli-snapshotter.socket")),
];
/// A new daemon must serve for this long without a restart.
const TRIAL_TIME: Duration = Duration::from_secs(2);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

/// Where the programs are, or else the first place where they can be written and run.
pub fn program_directory() -> Result<&'static Path> {
    let is_usable = |directory: &&Path| {
        let existing = directory.ancestors().find(|path| path.exists()).unwrap_or(directory);
        let allows_programs =
            rustix::fs::statvfs(existing).is_ok_and(|disk| !disk.f_flag.contains(StatVfsMountFlags::NOEXEC));
        // A directory is made only in one that is there.
        let is_near = existing == *directory || Some(existing) == directory.parent();
        is_near && allows_programs && rustix::fs::access(existing, Access::WRITE_OK).is_ok()
    };
    let usable = Vec::from_iter(PROGRAM_DIRECTORIES.map(Path::new).into_iter().filter(is_usable));
    let installed = usable.iter().find(|directory| directory.join("lazuli").exists());
    let chosen = installed.or(usable.first()).copied();
    chosen.with_context(|| format!("programs can be put in none of {}", PROGRAM_DIRECTORIES.join(", ")))
}

/// What the daemon is to run with.
pub struct Settings {
    pub config: String,
    pub proxies: Option<String>,
    /// The files of [`CERTS`], by their paths within it.
    pub certs: Vec<(PathBuf, Vec<u8>)>,
}

/// The files that are not yet as they should be, with the programs from the directory `from`.
pub fn changes(from: &Path, settings: Settings, root: &Path) -> Result<Vec<Wanted>> {
    let directory = program_directory()?;
    let mut files = Vec::new();
    let mut add = |path: PathBuf, contents: Option<Vec<u8>>, mode| files.push(Wanted { path, contents, mode });
    for name in PROGRAMS {
        let source = from.join(name);
        let program = std::fs::read(&source).with_context(|| format!("cannot read {}", source.display()))?;
        add(directory.join(name), Some(program), 0o755);
    }
    let [daemon, agent] = [DAEMON_UNIT, AGENT_UNIT].map(|unit| unit.replace("/usr/bin", &directory.to_string_lossy()));
    // A disk that is mounted with `nofail` may come after local-fs.target. RequiresMountsFor would also stop the
    // daemon at a shutdown.
    let wait_for_disk = format!("[Service]\nExecStartPre=/usr/bin/test -d \"{}\"\n", root.with_file_name("").display());
    let daemon = daemon.replace("[Service]\n", &wait_for_disk);
    for (name, text) in SOCKETS.into_iter().chain([(DAEMON, daemon.as_str()), (AGENT, &agent)]) {
        add(Path::new(UNITS).join(name), Some(text.into()), 0o644);
    }
    add(DEFAULT_FILE.into(), Some(settings.config.into()), 0o644);
    add(proxy::FILE.into(), settings.proxies.map(String::into_bytes), 0o600);
    for (path, _) in read_certs(Path::new(CERTS))? {
        if !settings.certs.iter().any(|(wanted, _)| *wanted == path) {
            add(Path::new(CERTS).join(path), None, 0o600);
        }
    }
    for (path, contents) in settings.certs {
        add(Path::new(CERTS).join(path), Some(contents), 0o600);
    }
    files.retain(Wanted::is_a_change);
    Ok(files)
}

/// The files of a directory in the layout of `certs.d`, by their paths within it.
pub fn read_certs(directory: &Path) -> Result<Vec<(PathBuf, Vec<u8>)>> {
    let entries = |directory: &Path| directory.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files = Vec::new();
    for file in entries(directory).flat_map(|host| entries(&host)).filter(|file| file.is_file()) {
        let contents = std::fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
        files.push((file.strip_prefix(directory)?.into(), contents));
    }
    Ok(files)
}

pub fn has_daemon() -> bool {
    systemctl(&["cat", DAEMON]).is_ok()
}

/// Makes these changes, and has both services run with them. If that fails, the node gets back what it had.
pub async fn install(files: &[Wanted], lazuli: &Config) -> Result<()> {
    if files.is_empty() {
        return start("start", lazuli).await;
    }
    let upgrade = Upgrade::begin(files, has_daemon())?;
    let attempt = async {
        upgrade.apply(files)?;
        start("restart", lazuli).await
    };
    let Err(error) = attempt.await else { return end(upgrade) };
    let had_daemon = upgrade.had_daemon;
    let undone = undo(upgrade).and_then(|()| match Path::new(UNITS).join(AGENT).exists() {
        true => systemctl(&["restart", AGENT]).map(drop),
        false => stop_agent(),
    });
    Err(error.context(match undone {
        Ok(()) if had_daemon => "the new programs or settings do not work, so the earlier ones are back".into(),
        Ok(()) => "Lazuli does not work on this node, and has been taken out again".into(),
        Err(second) => format!("going back has failed too ({})", Failure::of(&second).problem()),
    }))
}

/// `verb` is `start` or `restart`.
async fn start(verb: &str, lazuli: &Config) -> Result<()> {
    systemctl(&["daemon-reload"])?;
    systemctl(&["enable", DAEMON, AGENT])?;
    let began = SystemTime::now();
    let explain = |unit, error: anyhow::Error| {
        systemd::last_error(unit, began).map_or(error, |own| anyhow!(own)).context(format!("cannot start {unit}"))
    };
    // The agent comes first, since it undoes the upgrade if this process is killed.
    let mut processes = Vec::new();
    for unit in [AGENT, DAEMON] {
        systemctl(&[verb, unit]).map_err(|error| explain(unit, error))?;
        processes.push((unit, systemd::main_pid(unit)?));
    }
    if verb == "restart" {
        tokio::time::sleep(TRIAL_TIME).await;
    }
    for (unit, pid) in processes {
        if pid.is_none() || systemd::main_pid(unit)? != pid {
            return Err(explain(unit, anyhow!("it has ended")));
        }
    }
    check_serves(lazuli).await.map_err(|error| explain(DAEMON, error))
}

/// Asks the snapshotter as containerd would.
pub async fn check_serves(lazuli: &Config) -> Result<()> {
    let snapshotter = Containerd::new(&lazuli.snapshotter_socket());
    let question = snapshotter.call::<()>("snapshots.v1.Snapshots/Stat", SnapshotKey::default());
    match tokio::time::timeout(ANSWER_TIMEOUT, question).await {
        Ok(Err(status)) if status.code() != Code::NotFound => {
            bail!("lazulid does not answer: {}", text::escape(status.message()))
        }
        answer => ensure!(answer.is_ok(), "lazulid does not answer"),
    }
    Ok(())
}

/// Brings back the daemon from before a pending upgrade. The agent may be the caller, so it is left running.
pub fn undo(upgrade: Upgrade) -> Result<()> {
    let had_daemon = upgrade.had_daemon;
    if !had_daemon {
        stop_daemon()?;
    }
    if upgrade.adds(&Path::new(UNITS).join(AGENT)) {
        disable_agent()?;
    }
    upgrade.put_back()?;
    systemctl(&["daemon-reload"])?;
    let restarted = if had_daemon { systemctl(&["restart", DAEMON]).map(drop) } else { Ok(()) };
    end(upgrade).and(restarted)
}

fn end(upgrade: Upgrade) -> Result<()> {
    upgrade.end()?;
    // An empty directory would hide containerd's settings for that registry. The others cannot be removed.
    for host in Path::new(CERTS).read_dir().into_iter().flatten().flatten() {
        std::fs::remove_dir(host.path()).ok();
    }
    Ok(())
}

fn daemon_units() -> impl Iterator<Item = &'static str> {
    SOCKETS.into_iter().map(|(name, _)| name).chain([DAEMON])
}

/// Stops it for good.
pub fn stop_daemon() -> Result<()> {
    for unit in daemon_units().filter(|name| Path::new(UNITS).join(name).exists()) {
        systemctl(&["disable", "--now", unit])?;
    }
    Ok(())
}

fn disable_agent() -> Result<()> {
    if Path::new(UNITS).join(AGENT).exists() {
        systemctl(&["disable", AGENT])?;
    }
    Ok(())
}

pub fn stop_agent() -> Result<()> {
    if systemd::main_pid(AGENT)?.is_some() {
        systemctl(&["stop", AGENT])?;
    }
    Ok(())
}

/// Returns the files that were removed.
pub fn remove_daemon() -> Result<Vec<PathBuf>> {
    let mut files = Vec::from_iter(daemon_units().map(|name| Path::new(UNITS).join(name)));
    files.extend([DEFAULT_FILE, proxy::FILE].map(PathBuf::from));
    files.extend(program_directory().map(|directory| directory.join("lazulid")));
    files.retain(|file| std::fs::remove_file(file).is_ok());
    systemctl(&["daemon-reload"]).map(|_| files)
}

/// Removes all the rest, and returns those files. The agent may be the caller, so it is left running.
pub fn remove_agent() -> Result<Vec<PathBuf>> {
    disable_agent()?;
    let mut files = vec![Path::new(UNITS).join(AGENT)];
    files.extend(program_directory().map(|directory| directory.join("lazuli")));
    files.retain(|file| std::fs::remove_file(file).is_ok());
    // What is left is of no consequence.
    std::fs::remove_dir_all(state::DIRECTORY).ok();
    std::fs::remove_dir(Path::new(DEFAULT_FILE).with_file_name("")).ok();
    systemctl(&["daemon-reload"]).map(|_| files)
}
