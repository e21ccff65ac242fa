//! A private Docker, with no network of its own. `dockerd`, `docker` and `docker-buildx` come from `PATH`.

use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;

use crate::Scratch;
use crate::containerd::Containerd;
use crate::daemon::Daemon;
use crate::process::{Running, eventually, show_on_failure, signal, succeed};

pub struct Docker {
    containerd: PathBuf,
    process: Option<Running>,
    pub scratch: Scratch,
}

impl Docker {
    /// With Docker's own storage.
    pub fn on(containerd: &Containerd) -> Self {
        Self::with(containerd, "{}")
    }

    pub fn with(containerd: &Containerd, config: &str) -> Self {
        let mut this = Self::stopped(containerd, config);
        this.resume();
        this
    }

    pub fn stopped(containerd: &Containerd, config: &str) -> Self {
        let scratch = Scratch::default();
        scratch.write("daemon.json", config);
        let plugins = Vec::from_iter(std::env::split_paths(&crate::setting("PATH")));
        scratch.write("client/config.json", serde_json::json!({ "cliPluginsExtraDirs": plugins }).to_string());
        Self { containerd: containerd.socket.clone(), process: None, scratch }
    }

    /// `lazuli setup docker` for this Docker.
    pub fn setup(&self, containerd: &Containerd, daemon: &Daemon) -> Command {
        let mut command = containerd.setup(daemon, "docker");
        command.arg("--docker-config").arg(self.scratch.path("daemon.json"));
        command
    }

    /// Starts it, and does not wait.
    pub fn spawn(&mut self) {
        self.stop();
        let mut command = Command::new("dockerd");
        for (flag, name) in
            [("--config-file", "daemon.json"), ("--data-root", "root"), ("--exec-root", "run"), ("--pidfile", "pid")]
        {
            command.arg(flag).arg(self.scratch.path(name));
        }
        command.arg(format!("--host=unix://{}", self.scratch.text("docker.sock")));
        command.arg("--containerd").arg(&self.containerd);
        command.args(["iptables", "ip6tables", "ip-forward", "ip-masq"].map(|name| format!("--{name}=false")));
        self.process = Some(Running::logged(command.arg("--bridge=none"), &self.scratch.path("log")));
    }

    pub fn wait_until_ready(&self) {
        eventually("Docker answers", || self.client().arg("version").output().unwrap().status.success());
    }

    pub fn resume(&mut self) {
        self.spawn();
        self.wait_until_ready();
    }

    pub fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            signal(process.0.id(), Signal::TERM);
            process.0.wait().ok();
        }
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().0.id()
    }

    pub fn client(&self) -> Command {
        self.command("docker")
    }

    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> String {
        succeed(self.client().args(arguments))
    }

    /// A program for which `docker` means this one.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env("DOCKER_HOST", format!("unix://{}", self.scratch.text("docker.sock")));
        command.env("DOCKER_CONFIG", self.scratch.path("client"));
        command
    }
}

impl Drop for Docker {
    fn drop(&mut self) {
        show_on_failure(&self.scratch.path("log"));
        // A failed test may have left the daemon stopped, and Docker would wait for that for ever.
        if !std::thread::panicking() {
            self.stop();
        }
    }
}
