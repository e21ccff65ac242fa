//! A private `lazulid`.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;

use crate::process::{Running, eventually, is_running, show_on_failure, signal, succeed};
use crate::{Scratch, program, setting};

const FETCH_ONLY_WHAT_IS_READ: [&str; 4] =
    ["background.enabled = false", "max_readahead = 0", "cache.reuse = false", "trace_starts = false"];

/// Whether this run tests the daemon as it ships.
pub fn has_shipped_settings() -> bool {
    std::env::var("LAZULI_TEST_SETTINGS").is_ok_and(|settings| settings == "shipped")
}

/// What makes a start fail.
#[derive(Clone, Copy, Debug)]
pub enum Obstacle {
    /// It is told to put a socket where a file is.
    FileInPlaceOfSocket,
    /// It may open hardly more files than it takes over.
    FewDescriptors,
    /// This directory of the state directory is a file.
    IsNoDirectory(&'static str),
}

impl Obstacle {
    /// Each stops a daemon that has mounts at a later step. It serves the kernel before it meets the last.
    pub const ALL: [Self; 5] = [
        Self::FewDescriptors,
        Self::IsNoDirectory("images"),
        Self::FileInPlaceOfSocket,
        Self::IsNoDirectory("traces"),
        Self::IsNoDirectory("mounts"),
    ];
}

pub struct Daemon {
    pub root: PathBuf,
    pub frontend: String,
    /// The directory of `lazulid` and `lazuli`.
    pub programs: PathBuf,
    /// A shell command that comes before the daemon's, such as a `ulimit`.
    pub prelude: String,
    pub containerd_address: PathBuf,
    snapshotter_socket: &'static str,
    /// What goes into `LAZULI_TIMERS`.
    pub timers: String,
    process: Option<Running>,
    was_started: AtomicBool,
    pub scratch: Scratch,
}

impl Daemon {
    /// On the frontend under test, fetching only what is read.
    pub fn start() -> Self {
        Self::with("")
    }

    pub fn with(config: &str) -> Self {
        let mut daemon = Self::stopped(config);
        daemon.resume();
        daemon
    }

    /// With the settings that ship, but for `config`.
    pub fn shipped(config: &str) -> Self {
        let mut daemon = Self::configured(config, &[]);
        daemon.resume();
        daemon
    }

    /// `config` has dotted keys, one a line. Those that start with `timers.` go into `LAZULI_TIMERS`.
    ///
    /// Most tests must know which pages are cold, so all that fetches unasked is turned off, unless `config` has its
    /// key or `LAZULI_TEST_SETTINGS` is `shipped`.
    pub fn stopped(config: &str) -> Self {
        Self::configured(config, if has_shipped_settings() { &[] } else { &FETCH_ONLY_WHAT_IS_READ })
    }

    fn configured(config: &str, defaults: &[&str]) -> Self {
        let scratch = Scratch::default();
        let hosts = format!("registry.hosts_dirs = [{:?}]", scratch.text("certs.d"));
        let logins = format!("registry.docker_config = {:?}", scratch.text("config.json"));
        let (timers, mut lines): (Vec<_>, Vec<_>) = config.lines().partition(|line| line.starts_with("timers."));
        let defaults = defaults.iter().copied().chain([hosts.as_str(), logins.as_str()]);
        lines.extend(defaults.filter(|line| !config.contains(line.split(' ').next().unwrap())));

        let mut frontend = setting("LAZULI_TEST_FRONTEND");
        if frontend == "fuse-loop" {
            frontend = "fuse".into();
            lines.extend((!config.contains("fuse.loop_devices")).then_some("fuse.loop_devices = true"));
        }
        scratch.write("config.toml", lines.join("\n"));
        Self {
            root: scratch.path("root"),
            frontend,
            programs: program("lazulid").with_file_name(""),
            prelude: "true".into(),
            containerd_address: scratch.path("containerd.sock"),
            snapshotter_socket: "snap.sock",
            timers: timers.join("\n").replace("timers.", ""),
            process: None,
            was_started: false.into(),
            scratch,
        }
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("{} && exec \"$@\"", self.prelude), "sh"]).arg(self.programs.join("lazulid"));
        for (flag, name) in
            [("--config", "config.toml"), ("--socket", "ctl.sock"), ("--snapshotter-socket", self.snapshotter_socket)]
        {
            command.arg(flag).arg(self.scratch.path(name));
        }
        command.arg("--containerd-address").arg(&self.containerd_address);
        command.args(["--frontend", &self.frontend, "--root"]).arg(&self.root);
        command.env("LAZULI_TIMERS", &self.timers);
        command
    }

    /// Starts the stopped daemon in a way that fails, and then removes the obstacle.
    #[track_caller]
    pub fn fail_to_start(&mut self, obstacle: Obstacle) {
        let snapshotter_socket = self.snapshotter_socket;
        let prelude = self.prelude.clone();
        let aside = self.scratch.path("aside");
        match obstacle {
            Obstacle::FewDescriptors => self.prelude = "ulimit -n 30".into(),
            Obstacle::FileInPlaceOfSocket => self.snapshotter_socket = "config.toml",
            Obstacle::IsNoDirectory(name) => {
                std::fs::rename(self.root.join(name), &aside).unwrap();
                std::fs::write(self.root.join(name), "").unwrap();
            }
        }
        let mut process = Running::logged(&mut self.command(), &self.scratch.path("log"));
        eventually("the start has failed", || process.0.try_wait().unwrap().is_some());
        assert_eq!(process.0.wait().unwrap().code(), Some(1), "{obstacle:?}");

        self.snapshotter_socket = snapshotter_socket;
        self.prelude = prelude;
        if let Obstacle::IsNoDirectory(name) = obstacle {
            std::fs::remove_file(self.root.join(name)).unwrap();
            std::fs::rename(&aside, self.root.join(name)).unwrap();
        }
    }

    /// Starts the stopped daemon and kills it after `delay`. Returns once another answers.
    pub fn kill_while_starting(&mut self, delay: Duration) {
        let process = self.spawn();
        // The delay chooses the step of the start that the kill meets.
        std::thread::sleep(delay);
        drop(process);
        // A daemon that got as far as starting its keeper is started again by it. One of the two then finds the state
        // directory locked, and exits.
        self.process = Some(self.spawn());
        let mut pid = None;
        eventually("a daemon answers", || {
            pid = self.try_pid();
            pid.is_some()
        });
        if pid != self.process.as_ref().map(|process| process.0.id()) {
            self.process = None;
        }
    }

    pub fn write_hosts(&self, registry: &str, text: &str) {
        self.scratch.write(&format!("certs.d/{registry}/hosts.toml"), text);
    }

    /// Starts it, and does not wait.
    pub fn spawn(&self) -> Running {
        self.was_started.store(true, Relaxed);
        Running::logged(&mut self.command(), &self.scratch.path("log"))
    }

    pub fn resume(&mut self) {
        self.process = Some(self.spawn());
        eventually("the daemon answers", || {
            assert!(self.process.as_mut().unwrap().0.try_wait().unwrap().is_none(), "the daemon exited");
            self.try_pid().is_some()
        });
    }

    /// An ordinary stop.
    pub fn stop(&mut self) {
        // The keeper would let the question wait for a while.
        if self.was_started.swap(false, Relaxed)
            && let Some(pid) = self.try_pid()
        {
            signal(pid, Signal::TERM);
            eventually("the daemon exits", || !is_running(pid));
        }
    }

    pub fn restart(&mut self) {
        self.stop();
        self.resume();
    }

    /// Kills the serving process, and waits for its successor.
    pub fn crash(&self) {
        let pid = self.pid();
        signal(pid, Signal::KILL);
        eventually("the keeper restarts the daemon", || self.try_pid().is_some_and(|new| new != pid));
    }

    /// Kills the keeper and the daemon at once.
    pub fn kill_both(&self) {
        let pids = [self.pid(), self.keeper().unwrap()];
        [Signal::STOP, Signal::KILL].into_iter().for_each(|sent| pids.iter().for_each(|&pid| signal(pid, sent)));
        eventually("both are gone", || !pids.into_iter().any(is_running));
    }

    pub fn keeper(&self) -> Option<u32> {
        let socket = UnixStream::connect(self.root.join("keeper.sock")).ok()?;
        Some(rustix::net::sockopt::socket_peercred(socket).ok()?.pid.as_raw_nonzero().get().cast_unsigned())
    }

    /// For requests to `http://lazulid/`, as a program that uses the control API makes them.
    pub fn api_client(&self) -> reqwest::Client {
        lazuli_registry::install_crypto();
        reqwest::Client::builder().unix_socket(self.scratch.path("ctl.sock")).tls_certs_only([]).build().unwrap()
    }

    pub fn cli(&self) -> Command {
        let mut command = Command::new(self.programs.join("lazuli"));
        command
            .arg("--config")
            .arg(self.scratch.path("config.toml"))
            .arg("--socket")
            .arg(self.scratch.path("ctl.sock"))
            .env("LAZULI_TIMERS", &self.timers);
        command
    }

    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&succeed(self.cli().arg("--json").args(arguments))).unwrap()
    }

    #[track_caller]
    pub fn mount(&self, reference: &str) -> PathBuf {
        let target = self.scratch.directory(&format!("m{:x}", fastrand::u32(..)));
        self.run(&["mount", reference, target.to_str().unwrap()]);
        target
    }

    #[track_caller]
    pub fn unmount(&self, target: &std::path::Path) {
        self.run(&["umount", target.to_str().unwrap()]);
    }

    /// Asks the control API directly, which is quicker than starting the command line.
    pub fn get(&self, route: &str) -> Option<String> {
        let (mut socket, mut answer) = (UnixStream::connect(self.scratch.path("ctl.sock")).ok()?, String::new());
        socket.set_read_timeout(Some(Duration::from_secs(60))).ok()?;
        socket
            .write_all(format!("GET {route} HTTP/1.0\r\n\r\n").as_bytes())
            .and_then(|()| socket.read_to_string(&mut answer))
            .ok()?;
        Some(answer.split_once("\r\n\r\n")?.1.into())
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.get("/v1/status").unwrap()).unwrap()
    }

    pub fn try_pid(&self) -> Option<u32> {
        serde_json::from_str::<Value>(&self.get("/v1/status")?).ok()?["pid"].as_u64()?.try_into().ok()
    }

    pub fn pid(&self) -> u32 {
        self.try_pid().unwrap()
    }

    pub fn fetched(&self) -> u64 {
        self.status()["fetched_bytes"].as_u64().unwrap()
    }

    /// Waits until a counter has at least this value, and returns the one that it then has.
    #[track_caller]
    pub fn await_metric(&self, name: &str, least: u64) -> u64 {
        let mut values = Vec::new();
        let has_reached = crate::process::holds_in_time(|| {
            values.push(self.metric(name));
            values.dedup();
            values.last() >= Some(&least)
        });
        assert!(
            has_reached,
            "{name} went through {values:?}, and never reached {least}; {}",
            self.get("/v1/images").unwrap()
        );
        values.pop().unwrap()
    }

    /// A counter, named without `lazuli_`.
    pub fn metric(&self, name: &str) -> u64 {
        let text = self.get("/metrics").unwrap();
        text.lines()
            .find_map(|line| line.strip_prefix(&format!("lazuli_{name} "))?.parse().ok())
            .unwrap_or_else(|| panic!("no {name}"))
    }

    /// What `lazuli ls` says of an image.
    pub fn image(&self, reference: &str) -> Value {
        let images: Vec<Value> = serde_json::from_str(&self.get("/v1/images").unwrap()).unwrap();
        images.into_iter().find(|image| image["reference"] == reference).unwrap_or_default()
    }

    pub fn is_complete(&self, reference: &str) -> bool {
        let image = self.image(reference);
        image["lazy"] == true && image["cached_bytes"] == image["size_bytes"]
    }

    /// Its open descriptors, but for sockets: connections to registries are pooled.
    pub fn descriptors(&self) -> usize {
        let links = std::fs::read_dir(format!("/proc/{}/fd", self.pid()))
            .unwrap()
            .flatten()
            .flat_map(|fd| fd.path().read_link());
        links.filter(|link| !link.to_string_lossy().starts_with("socket:")).count()
    }

    pub fn cache_bytes(&self) -> u64 {
        self.status()["cache_bytes"].as_u64().unwrap()
    }

    pub fn layer_mounts(&self) -> usize {
        self.scratch.mounts().iter().filter(|target| target.contains("/layers/")).count()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.scratch.path("log")).unwrap()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        show_on_failure(&self.scratch.path("log"));
        self.scratch
            .mounts()
            .iter()
            .filter(|target| !target.contains("/root/") && !self.root.starts_with(target))
            .for_each(|target| {
                rustix::mount::unmount(target, rustix::mount::UnmountFlags::DETACH).ok();
            });
        self.stop();
        if let Some(keeper) = self.keeper() {
            signal(keeper, Signal::KILL);
            eventually("the keeper is gone", || !is_running(keeper));
        }
        // The keeper restarts a daemon so quickly that a test could miss a panic.
        let log = std::fs::read_to_string(self.scratch.path("log")).unwrap_or_default();
        assert!(std::thread::panicking() || !log.contains("panicked at"), "{log}");
    }
}
