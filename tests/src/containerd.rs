//! A private containerd: the oracle for what a layer means, and the snapshotter's real client.

use std::ffi::CString;
use std::path::{Path, PathBuf};
use std::process::Command;

use lazulid::containerd::proto::{Mounts, Named, OneImage, PrepareSnapshot, SnapshotKey};
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::process::Signal;

use crate::daemon::Daemon;
use crate::layer::Blob;
use crate::process::{Running, eventually, show_on_failure, signal, succeed, succeed_in_time};
use crate::{RUNTIME, Scratch};

const NO_CRI: &str = "disabled_plugins = ['io.containerd.grpc.v1.cri']";

pub struct Containerd {
    pub socket: PathBuf,
    pub namespace: String,
    /// The one that `run` uses.
    pub snapshotter: &'static str,
    process: Option<Running>,
    pub scratch: Scratch,
}

impl Containerd {
    /// Whichever version is first on `PATH`.
    pub fn version() -> String {
        succeed(Command::new("containerd").arg("--version")).split_whitespace().nth(2).unwrap().into()
    }

    pub fn plain() -> Self {
        Self::plain_with("")
    }

    /// `config` has further tables of its file.
    pub fn plain_with(config: &str) -> Self {
        let scratch = Scratch::default();
        scratch.write("config.toml", format!("version = 2\n{NO_CRI}\n{config}\n"));
        let mut this = Self::stopped(scratch.path("containerd.sock"), "default", scratch);
        this.resume();
        this
    }

    pub fn using(daemon: &Daemon) -> Self {
        Self::using_with(daemon, "")
    }

    pub fn using_with(daemon: &Daemon, config: &str) -> Self {
        Self::configured(daemon, "default", &format!("{NO_CRI}\n{config}"), &[])
    }

    /// With the CRI on. It trusts the same `certs.d` as the daemon.
    pub fn for_pods(daemon: &Daemon, sandbox_image: &str) -> Self {
        Self::for_pods_with(daemon, sandbox_image, "")
    }

    /// `settings` are further keys of the CRI's table.
    pub fn for_pods_with(daemon: &Daemon, sandbox_image: &str, settings: &str) -> Self {
        let (hosts, networks) = (daemon.scratch.directory("certs.d"), daemon.scratch.directory("net.d"));
        let config = format!(
            "[plugins.'io.containerd.grpc.v1.cri']\nsandbox_image = '{sandbox_image}'\nrestrict_oom_score_adj = true\n\
             disable_apparmor = true\ndisable_hugetlb_controller = true\nregistry.config_path = {hosts:?}\n\
             cni.conf_dir = {networks:?}\n{settings}\n"
        );
        Self::configured(daemon, "k8s.io", &config, &["--cri"])
    }

    /// Its configuration is what `lazuli setup containerd` writes.
    fn configured(daemon: &Daemon, namespace: &str, config: &str, flags: &[&str]) -> Self {
        let scratch = Scratch::default();
        scratch.write("config.toml", format!("version = 2\n{config}\n"));
        let mut this = Self::stopped(daemon.scratch.path("containerd.sock"), namespace, scratch);
        succeed(this.setup(daemon, "containerd").args(flags));
        this.resume();
        this
    }

    fn stopped(socket: PathBuf, namespace: &str, scratch: Scratch) -> Self {
        Self { socket, namespace: namespace.into(), snapshotter: "lazuli", process: None, scratch }
    }

    /// `lazuli setup WHAT` for this containerd and that daemon.
    pub fn setup(&self, daemon: &Daemon, what: &str) -> Command {
        let own = format!(
            "root = {:?}\nsocket = {:?}\nsnapshotter = {{ socket = {:?}, containerd_address = {:?} }}",
            daemon.root,
            daemon.scratch.path("ctl.sock"),
            daemon.scratch.path("snap.sock"),
            self.socket
        );
        let mut command = Command::new(crate::program("lazuli"));
        command.arg("--config").arg(self.scratch.write("lazuli.toml", own));
        command.args(["setup", what, "--containerd-config"]).arg(self.scratch.path("config.toml"));
        command
    }

    /// Starts it, or restarts it.
    pub fn resume(&mut self) {
        self.stop();
        let mut command = Command::new("containerd");
        for (flag, name) in [("--config", "config.toml"), ("--root", "root"), ("--state", "state")] {
            command.arg(flag).arg(self.scratch.path(name));
        }
        self.process = Some(Running::logged(command.arg("--address").arg(&self.socket), &self.scratch.path("log")));
        eventually("containerd answers", || {
            self.socket.exists() && self.client("ctr").arg("version").output().unwrap().status.success()
        });
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().0.id()
    }

    /// Loads images from an archive, as `docker load` does. Each is a name and its layers. They are not unpacked.
    #[track_caller]
    pub fn load(&self, images: &[(String, &[Blob])]) {
        let archive = self.scratch.write("archive.tar", crate::archive::of(images));
        self.ctr(&["image", "import", "--no-unpack", archive.to_str().unwrap()]);
    }

    /// Removes a container, and kills it first if it runs.
    #[track_caller]
    pub fn remove_container(&self, name: &str) {
        succeed_in_time(self.client("ctr").args(["task", "rm", "--force", name]));
        succeed_in_time(self.client("ctr").args(["container", "rm", name]));
    }

    pub fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            signal(process.0.id(), Signal::TERM);
            process.0.wait().ok();
        }
    }

    pub fn client(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .arg("--address")
            .arg(&self.socket)
            .args(["--namespace", &self.namespace])
            .stdin(std::process::Stdio::null());
        command
    }

    #[track_caller]
    pub fn ctr(&self, arguments: &[&str]) -> String {
        succeed(self.client("ctr").args(arguments))
    }

    /// `lazuli pull`, and its report.
    #[track_caller]
    pub fn pull(&self, daemon: &Daemon, reference: &str) -> serde_json::Value {
        daemon.run(&["pull", reference, "--address", self.socket.to_str().unwrap(), "--namespace", &self.namespace])
    }

    /// `lazuli complete` in this namespace.
    pub fn complete(&self, daemon: &Daemon, what: &str) -> Command {
        let mut command = daemon.cli();
        command.args(["--json", "complete", what, "--namespace", &self.namespace]);
        command
    }

    /// The call that nerdctl makes: it unpacks during the pull, and names no image.
    #[track_caller]
    pub fn pull_like_nerdctl(&self, reference: &str) {
        succeed(self.client("ctr-remote").args([
            "image",
            "rpull",
            "--plain-http",
            "--snapshotter",
            "lazuli",
            reference,
        ]));
    }

    /// Runs a shell script in a container, and returns its output.
    #[track_caller]
    pub fn run(&self, reference: &str, script: &str) -> String {
        self.run_with(&[], reference, script)
    }

    /// The output goes through a file, since ctr can lose that of a container which exits at once.
    #[track_caller]
    pub fn run_with(&self, flags: &[&str], reference: &str, script: &str) -> String {
        let name = format!("c{:x}", fastrand::u32(..));
        let output = self.scratch.write(&name, "");
        std::fs::set_permissions(&output, std::os::unix::fs::PermissionsExt::from_mode(0o666)).unwrap();
        let (mount, script) = (
            format!("type=bind,src={},dst=/output,options=rbind", output.display()),
            format!("exec >/output; {script}"),
        );
        self.ctr(
            &[
                &["run", "--rm", "--snapshotter", self.snapshotter, "--mount", &mount],
                flags,
                &[reference, &name, "sh", "-c", &script],
            ]
            .concat(),
        );
        std::fs::read_to_string(output).unwrap()
    }

    /// Mounts a writable snapshot of an image on Lazuli, as for a container, for as long as `use_root` runs.
    pub fn with_root(&self, reference: &str, use_root: impl FnOnce(&Path)) {
        let key = format!("r{:x}", fastrand::u32(..));
        let (client, mounts) = RUNTIME.block_on(async {
            let client = lazulid::containerd::Containerd::new(&self.socket).in_namespace(&self.namespace);
            let OneImage { image, .. } =
                client.call("images.v1.Images/Get", Named { name: reference.into() }).await.unwrap();
            let (_, config) = client.image(image.unwrap().target.unwrap().digest.parse().unwrap()).await.unwrap();
            let request = PrepareSnapshot {
                snapshotter: "lazuli".into(),
                key: key.clone(),
                parent: config.chain_ids().pop().unwrap().into(),
                labels: [("containerd.io/gc.root".into(), "test".into())].into(),
            };
            let Mounts { mounts } = client.call("snapshots.v1.Snapshots/Prepare", request).await.unwrap();
            (client, mounts)
        });
        let root = self.scratch.directory("root-of-a-snapshot");
        let options = CString::new(mounts[0].options.join(",")).unwrap();
        rustix::mount::mount("overlay", &root, "overlay", MountFlags::empty(), options.as_c_str()).unwrap();
        use_root(&root);
        rustix::mount::unmount(&root, UnmountFlags::DETACH).unwrap();
        let request = SnapshotKey { snapshotter: "lazuli".into(), key };
        RUNTIME.block_on(client.call::<()>("snapshots.v1.Snapshots/Remove", request)).unwrap();
    }

    /// Starts a container on Lazuli that only sleeps.
    #[track_caller]
    pub fn start_sleeper(&self, reference: &str, name: &str) {
        self.ctr(&["run", "--detach", "--null-io", "--snapshotter", "lazuli", reference, name, "sleep", "600"]);
    }

    /// The root directory of a running container.
    #[track_caller]
    pub fn root_of(&self, name: &str) -> PathBuf {
        let tasks = self.ctr(&["task", "ls"]);
        let mut rows = tasks.lines().map(|line| Vec::from_iter(line.split_whitespace()));
        format!("/proc/{}/root", rows.find(|row| row[0] == name).unwrap()[1]).into()
    }

    /// Asserts that a container of the image reads the right bytes from all these files.
    #[track_caller]
    pub fn check(&self, reference: &str, files: &crate::layer::Files) {
        let script = format!("cd /data; cat $(busybox seq 0 {}) | sha256sum", files.0.len() - 1);
        assert_eq!(
            self.run(reference, &script)[..64],
            lazuli_registry::Digest::of(&files.0.concat()).hex(),
            "{reference}"
        );
    }

    #[track_caller]
    pub fn remove(&self, reference: &str) {
        self.ctr(&["image", "rm", "--sync", reference]);
    }

    /// Waits until containerd has found the daemon again, after a time in which not even the keeper held its socket.
    pub fn reconnect(&self) {
        let prepare = ["snapshot", "--snapshotter", "lazuli", "prepare", "probe"];
        eventually("containerd reconnects", || self.client("ctr").args(prepare).output().unwrap().status.success());
        self.ctr(&["snapshot", "--snapshotter", "lazuli", "rm", "probe"]);
    }

    pub fn has_content(&self, digest: lazuli_registry::Digest) -> bool {
        self.ctr(&["content", "ls", "-q"]).contains(&digest.to_string())
    }

    /// The image as containerd's own overlayfs snapshotter has it, or why it refuses it.
    pub fn unpack(&self, reference: &str) -> Result<PathBuf, String> {
        self.unpack_on("overlayfs", reference)
    }

    pub fn unpack_on(&self, snapshotter: &str, reference: &str) -> Result<PathBuf, String> {
        let output = self.ctr_pull(snapshotter, reference).output().unwrap();
        if !output.status.success() {
            return Err(String::from_utf8_lossy(&output.stderr).into());
        }
        let target = self.scratch.directory(&format!("m{:x}", fastrand::u32(..)));
        self.ctr(&["image", "mount", "--snapshotter", snapshotter, "--rw", reference, target.to_str().unwrap()]);
        Ok(target)
    }

    /// From containerd 2 on, this goes through the transfer service.
    pub fn ctr_pull(&self, snapshotter: &str, reference: &str) -> Command {
        let mut command = self.client("ctr");
        command.args(["image", "pull", "--plain-http", "--snapshotter", snapshotter, reference]);
        command
    }

    pub fn unmount(&self, target: &Path) {
        self.unmount_from("overlayfs", target);
    }

    pub fn unmount_from(&self, snapshotter: &str, target: &Path) {
        self.ctr(&["image", "unmount", "--snapshotter", snapshotter, "--rm", target.to_str().unwrap()]);
    }
}

impl Drop for Containerd {
    fn drop(&mut self) {
        show_on_failure(&self.scratch.path("log"));
        let tasks =
            self.client("ctr").args(["task", "ls", "-q"]).output().map(|output| output.stdout).unwrap_or_default();
        for task in String::from_utf8_lossy(&tasks).lines() {
            self.client("ctr").args(["task", "rm", "-f", task]).output().ok();
        }
        self.stop();
    }
}
