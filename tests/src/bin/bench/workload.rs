//! What is run, and how: under chroot, with what a container would have mounted.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use lazuli_tests::process::succeed;
use rustix::mount::{MountFlags, UnmountFlags, mount, mount_bind, unmount};

pub struct Workload {
    pub name: &'static str,
    pub image: &'static str,
    pub command: &'static [&'static str],
    /// It reads most of its image, so nobody would record it.
    pub reads_all: bool,
    /// It runs only when asked for by name.
    pub is_optional: bool,
}

pub const PATH: &str = "/usr/sbin:/usr/bin";
const SERVE_ONE_REQUEST: &str = "nginx && exec 3<>/dev/tcp/127.0.0.1/80 && \
    printf 'GET / HTTP/1.0\\r\\n\\r\\n' >&3 && read -r answer <&3; kill $(</run/nginx.pid); [[ $answer = *200* ]]";

const IMPORT_PACKAGES: &[&str] = &["python3", "-c", "import flask, requests, numpy; print(numpy.arange(5).sum())"];

pub static WORKLOADS: [Workload; 7] = [
    Workload { name: "python", image: "python", command: IMPORT_PACKAGES, reads_all: false, is_optional: false },
    Workload { name: "java", image: "java", command: &["java", "-version"], reads_all: false, is_optional: false },
    Workload {
        name: "nginx",
        image: "nginx",
        command: &["bash", "-c", SERVE_ONE_REQUEST],
        reads_all: false,
        is_optional: false,
    },
    Workload {
        name: "read-all",
        image: "small",
        command: &["sh", "-c", "tar -c /usr /etc | cat >/dev/null"],
        reads_all: true,
        is_optional: false,
    },
    Workload { name: "node", image: "node", command: &["npm", "--version"], reads_all: false, is_optional: false },
    Workload { name: "thirty", image: "thirty", command: IMPORT_PACKAGES, reads_all: false, is_optional: true },
    Workload {
        name: "torch",
        image: "torch",
        command: &["python3", "-c", "import torch; print(torch.nn.Linear(4, 2)(torch.ones(4)).shape)"],
        reads_all: false,
        is_optional: true,
    },
];

impl Workload {
    pub fn named(name: &str) -> &'static Self {
        WORKLOADS.iter().find(|workload| workload.name == name).unwrap()
    }

    /// Returns when it exited.
    pub fn run(&self, root: &Path) -> Instant {
        let scratch = Vec::from_iter(
            ["tmp", "run", "var/log/nginx", "var/lib/nginx"]
                .map(|path| root.join(path))
                .into_iter()
                .filter(|path| path.is_dir()),
        );
        scratch.iter().for_each(|path| mount("none", path, "tmpfs", MountFlags::empty(), None).unwrap());
        ["proc", "dev"].iter().for_each(|name| mount_bind(format!("/{name}"), root.join(name)).unwrap());
        succeed(
            Command::new("/usr/sbin/chroot")
                .arg(root)
                .args(self.command)
                .env_clear()
                .env("PATH", PATH)
                .stdin(Stdio::null()),
        );
        // Each unmount waits for the kernel, which is no part of a start.
        let mounted = Vec::from_iter(scratch.into_iter().chain(["proc", "dev"].map(|name| root.join(name))));
        let ended = Instant::now();
        mounted.iter().for_each(|path| unmount(path, UnmountFlags::DETACH).unwrap());
        ended
    }

    /// The seconds from the call of `prepare`, which yields the root, until the workload has exited.
    pub fn time<R: AsRef<Path>>(&self, prepare: impl FnOnce() -> R) -> f64 {
        let started = Instant::now();
        let root = prepare();
        (self.run(root.as_ref()) - started).as_secs_f64()
    }
}
