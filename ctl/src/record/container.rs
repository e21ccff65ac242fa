//! Runs the workload of a recording under runc.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use lazuli_registry::manifest::Config;
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};

use super::spec;
use crate::arguments::{Network, Record};

const NAME: &str = "lazuli-record";
const PORT_POLL: Duration = Duration::from_millis(50);
/// How long a server that accepts a connection may take to answer on it.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

/// What ended a recorded run.
pub enum Ending {
    Exit,
    Port(u16),
    TimeLimit,
}

pub struct Container {
    bundle: PathBuf,
    id: String,
}

impl Container {
    pub fn create(directory: &Path, layers: &[PathBuf], config: &Config, arguments: &Record) -> Result<Self> {
        let this = Self { bundle: directory.join("bundle"), id: format!("{NAME}-{}", std::process::id()) };
        for name in ["rootfs", "upper", "work"] {
            fs::create_dir_all(this.bundle.join(name))?;
        }
        fs::set_permissions(this.bundle.join("upper"), std::os::unix::fs::PermissionsExt::from_mode(0o755))?;
        // Programs look for this to learn that they are in a container.
        File::create(this.bundle.join("upper/.dockerenv"))?;
        // Short relative names keep the options of a deep image within their one page.
        let names: Vec<_> = (0..layers.len()).map(|position| position.to_string()).collect();
        layers
            .iter()
            .zip(&names)
            .try_for_each(|(layer, name)| std::os::unix::fs::symlink(layer, this.bundle.join(name)))?;
        std::env::set_current_dir(&this.bundle)?;
        let options = CString::new(format!("xino=on,lowerdir={},upperdir=upper,workdir=work", names.join(":")))?;
        let mounted = mount("overlay", "rootfs", "overlay", MountFlags::empty(), options.as_c_str());
        std::env::set_current_dir("/")?;
        mounted.context("cannot mount the container's root")?;
        fs::write(this.bundle.join("config.json"), spec::prepare(&this.bundle, config, arguments)?.to_string())?;
        Ok(this)
    }

    pub async fn run(self, arguments: &Record) -> Result<Ending> {
        if let (Network::Host, Some(port)) = (arguments.network, arguments.port) {
            ensure!(connect(port).is_none(), "another program on this machine answers on port {port}");
        }
        let mut command = tokio::process::Command::from(self.runc());
        command
            .args(["run", "--bundle"])
            .arg(&self.bundle)
            .arg("--pid-file")
            .arg(self.bundle.join("pid"))
            .arg(&self.id);
        let child = command.stdout(std::io::stderr().as_fd().try_clone_to_owned()?).kill_on_drop(true).spawn();
        let mut child = child.context("recording needs runc; hint: install it")?;
        let answered = async {
            let Some(port) = arguments.port else { return std::future::pending().await };
            loop {
                let pid_file = self.bundle.join("pid");
                if let Ok(Some(())) = tokio::task::spawn_blocking(move || knock(&pid_file, port)).await {
                    return port;
                }
                tokio::time::sleep(PORT_POLL).await;
            }
        };
        tokio::select! {
            status = child.wait() => {
                let status = status?;
                ensure!(status.success(), "the command failed ({status})");
                ensure!(arguments.port.is_none(), "the command ended before the port answered");
                Ok(Ending::Exit)
            }
            port = answered => Ok(Ending::Port(port)),
            () = tokio::time::sleep(arguments.timeout) => match arguments.port {
                Some(port) => bail!("port {port} did not answer within {:?}; hint: --timeout allows longer", arguments.timeout),
                None => Ok(Ending::TimeLimit),
            },
        }
    }

    fn runc(&self) -> Command {
        let mut command = Command::new("runc");
        command.arg("--root").arg(self.bundle.join("state")).env_remove("NOTIFY_SOCKET").stdin(Stdio::null());
        command
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        self.runc().args(["delete", "--force", &self.id]).stderr(Stdio::null()).status().ok();
        unmount(self.bundle.join("rootfs"), UnmountFlags::DETACH).ok();
    }
}

/// Connects to the port inside the container and makes a request, so that what answers one is recorded too.
fn knock(pid_file: &Path, port: u16) -> Option<()> {
    let network = File::open(format!("/proc/{}/ns/net", fs::read_to_string(pid_file).ok()?.trim())).ok()?;
    let inside = std::thread::spawn(move || {
        rustix::thread::move_into_link_name_space(network.as_fd(), None).ok()?;
        let mut stream = connect(port)?;
        stream.set_read_timeout(Some(ANSWER_TIMEOUT)).ok()?;
        // A server that speaks no HTTP answers with an error or hangs up, which serves as well.
        stream.write_all(b"GET / HTTP/1.0\r\nHost: localhost\r\n\r\n").and_then(|()| stream.read(&mut [0; 4096])).ok();
        Some(())
    });
    inside.join().ok()?
}

fn connect(port: u16) -> Option<TcpStream> {
    TcpStream::connect(&[SocketAddr::from((Ipv4Addr::LOCALHOST, port)), (Ipv6Addr::LOCALHOST, port).into()][..]).ok()
}
