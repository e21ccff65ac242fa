//! What a new user reads after an ordinary mistake.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::Tar;
use lazuli_tests::process::{Running, assert_contains, complaint, eventually, shell, succeed};
use lazuli_tests::proxy::{Fault, Proxy};
use lazuli_tests::registry::{Registry, free_port, index, lazuli};
use lazuli_tests::{Scratch, program};
use serde_json::Value;

use crate::snapshotter::{Node, base};

const NOBODY: u32 = 65534;

#[track_caller]
fn assert_ends_with_hint(complaint: &str, hint: &str) {
    assert!(complaint.lines().last().unwrap().starts_with(&format!("hint: {hint}")), "{complaint}");
}

/// The command line as a user who is not root, from a copy that this user can reach.
fn unprivileged() -> Command {
    shell(&format!(
        "install -m 755 {:?} /run/lazuli-copy.$$ && mv /run/lazuli-copy.$$ /run/lazuli-copy",
        program("lazuli")
    ));
    let mut command = Command::new("/run/lazuli-copy");
    command.uid(NOBODY).gid(NOBODY).current_dir("/").env("HOME", "/nonexistent").args(["--config", "/dev/null"]);
    command
}

e2e! {
    fn the_version_names_the_release_and_its_commit() {
        for name in ["lazuli", "lazulid"] {
            let printed = succeed(Command::new(program(name)).arg("--version"));
            let commit = printed.strip_prefix(&format!("{name} {} (", env!("CARGO_PKG_VERSION"))).unwrap();
            let commit = commit.strip_suffix(")\n").unwrap();
            assert!(commit.len() >= 7 && commit.bytes().all(|byte| byte.is_ascii_hexdigit()), "{printed}");
            assert!(!printed.contains(" 0.1.0 "));
        }
    }

    fn the_advice_for_an_image_without_an_index_stays_true_and_works() {
        let node = Node::with("");
        let reference = node.registry.push("app", &[base()]);
        assert_eq!(node.pull(&reference)["downloaded_layers"], 1);
        index(&reference);
        let advice = "or had none when it was pulled; run `lazuli index";
        let steps = "then remove the image and pull it again";
        for said in [node.pull(&reference)["reason"].to_string(), succeed(node.daemon.cli().arg("ls"))] {
            assert!(said.contains(advice) && said.contains(steps), "{said}");
        }
        node.containerd.remove(&reference);
        assert_eq!(node.pull(&reference)["downloaded_layers"], 0);
        assert_eq!(node.daemon.image(&reference)["lazy"], true);
    }

    fn pull_and_doctor_say_that_the_daemon_is_not_running() {
        let mut node = Node::with("");
        let reference = node.registry.publish("app", &[base()]);
        let socket = node.daemon.status()["snapshotter_socket"].take();
        node.daemon.stop();
        let said = complaint(node.daemon.cli().args(["pull", &reference, "--address"]).arg(&node.containerd.socket));
        assert_contains(&said, "Caused by: lazulid is not running");
        assert_ends_with_hint(&said, "start it with `systemctl start lazuli`");

        // `doctor` asks the containerd on PATH for its configuration.
        let scratch = &node.daemon.scratch;
        let dump = format!("#!/bin/sh\necho 'proxy_plugins.lazuli.address = {socket}'\n");
        std::fs::set_permissions(scratch.write("path/containerd", dump), PermissionsExt::from_mode(0o755)).unwrap();
        let config = scratch.write("doctor.toml", format!("socket = '/run/none.sock'\nsnapshotter.socket = {socket}"));
        let doctor = |path: String| {
            let mut command = Command::new(program("lazuli"));
            command.arg("--config").arg(&config).args(["doctor", "--root", &scratch.text("")]).env("PATH", path).output().unwrap()
        };
        let report = doctor(scratch.text("path"));
        assert_eq!(report.status.code(), Some(1));
        let lines = String::from_utf8(report.stdout).unwrap();
        assert!(lines.lines().any(|line| line.starts_with("FAIL") && line.contains("lazulid is not running")), "{lines}");
        assert!(doctor(scratch.text("nowhere")).status.success(), "nothing needs the daemon yet");
        // A running containerd is asked as well, whichever file it was started with.
        let running = format!("socket = '/run/none.sock'\nsnapshotter.containerd_address = {:?}", node.containerd.socket);
        scratch.write("doctor.toml", running);
        assert_eq!(doctor(scratch.text("nowhere")).status.code(), Some(1));
    }

    fn a_pull_that_waits_for_the_daemon_says_so() {
        let mut node = Node::with("timers.command_wait = '200ms'");
        let [first, second] = ["first", "second"].map(|name| node.registry.publish(name, &[base(), Tar::default().file(name, "").gzip()]));
        // With an image, the keeper stays and holds the sockets.
        node.pull(&first);
        node.daemon.stop();
        let log = node.daemon.scratch.path("pull.log");
        let mut pull = Running::logged(node.daemon.cli().args(["pull", &second, "--address"]).arg(&node.containerd.socket), &log);
        eventually("it says why it waits", || std::fs::read_to_string(&log).unwrap().contains("lazulid is not running"));
        node.daemon.resume();
        assert!(pull.0.wait().unwrap().success());
    }

    fn a_user_who_is_not_root_is_told_so() {
        let node = Node::with("");
        let said = complaint(unprivileged().args(["pull", &node.registry.name("app"), "--address"]).arg(&node.containerd.socket));
        assert_ends_with_hint(&said, "run this as root");
        shell("mkdir -p -m 755 /run/only-root-writes");
        for file in ["/run/only-root-writes/config.toml".into(), node.daemon.scratch.text("config.toml")] {
            let said = complaint(unprivileged().args(["setup", "containerd", "--containerd-config", &file]));
            assert_ends_with_hint(&said, "run this as root");
            assert!(!said.contains(".tmp"), "{said}");
        }
    }

    fn an_image_that_does_not_exist_is_named_once() {
        let node = Node::with("");
        node.registry.push("app", &[base()]);
        let directory = node.daemon.scratch.directory("m");
        let address = node.containerd.socket.to_str().unwrap();
        for missing in [format!("{}/app:nope", node.registry.host()), node.registry.name("nope")] {
            for command in [
                &["index"][..],
                &["verify"],
                &["record"],
                &["prefetch"],
                &["mount", directory.to_str().unwrap()],
                &["pull", "--address", address],
            ] {
                let said = complaint(node.daemon.cli().args([command[0], &missing]).args(&command[1..]));
                assert!(said.starts_with(&format!("error: cannot {} {missing}\n  Caused by: no such image", command[0])), "{said}");
                assert_eq!(said.matches(&node.registry.host()).count(), 1, "{said}");
            }
        }
    }

    fn a_tag_is_refused_where_a_repository_belongs() {
        for arguments in [&["watch", "r.example/app:1"][..], &["index", "r.example/app:1", "--to", "r.example:5000/indexes:latest"]] {
            let output = lazuli().args(arguments).output().unwrap();
            assert_eq!(output.status.code(), Some(2));
            assert_contains(&String::from_utf8_lossy(&output.stderr), "leave out the tag");
        }
    }

    fn a_command_says_that_it_is_retrying_a_registry_that_is_down() {
        let daemon = Daemon::with("timers.registry_patience = '6s'");
        let reference = format!("127.0.0.1:{}/app:1", free_port());
        std::thread::scope(|scope| {
            for command in ["index", "prefetch"] {
                let mut cli = daemon.cli();
                cli.args([command, &reference]);
                scope.spawn(move || {
                    let said = complaint(&mut cli);
                    assert!(said.starts_with("warning: ") && said.matches("retrying").count() == 1, "{said}");
                    assert_ends_with_hint(&said, "check the registry's name and port");
                });
            }
        });
    }

    fn a_remedy_comes_last_and_json_keeps_it_in_the_error() {
        let (registry, daemon) = (Registry::start(), Daemon::start());
        let reference = registry.publish("app", &[base()]);
        let output = daemon.cli().args(["--json", "mount", &reference, "/run/nowhere"]).output().unwrap();
        let expected = format!(
            "error: cannot mount {reference}\n  Caused by: cannot use /run/nowhere\n  \
             Caused by: No such file or directory (os error 2)\nhint: create the directory\n"
        );
        assert_eq!((output.status.code(), String::from_utf8(output.stderr).unwrap()), (Some(1), expected));
        let json: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert!(json["error"].as_str().unwrap().ends_with("(os error 2); create the directory"), "{json}");
    }

    fn neither_the_watcher_nor_json_shows_where_a_hint_begins() {
        let node = Node::with("");
        let proxy = Proxy::to(&node.registry);
        node.registry.publish("app", &[base()]);
        node.pull(&proxy.name("app"));
        proxy.set(|_| Fault::status(401));
        for arguments in [&["watch", "--once", &format!("{}/app", proxy.host)][..], &["--json", "complete", "--all"]] {
            let printed = String::from_utf8(node.daemon.cli().args(arguments).output().unwrap().stdout).unwrap();
            assert!(printed.contains("; check the name, or log in") && !printed.contains("hint:"), "{printed}");
        }
    }

    fn a_mistake_in_a_key_of_the_daemon_does_not_stop_an_index() {
        let (registry, scratch) = (Registry::start(), Scratch::default());
        let reference = registry.push("app", &[base()]);
        let with = |config: &str| {
            let mut command = Command::new(program("lazuli"));
            command.arg("--config").arg(scratch.write("config.toml", config)).env("DOCKER_CONFIG", "/nonexistent");
            command
        };
        let output = with("[cache]\nmaxsize = '1GB'").args(["index", &reference]).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success() && said.starts_with("warning: ") && said.contains("line 2: unknown field `maxsize`"), "{said}");
        assert_contains(&complaint(with("[cache]\nmaxsize = '1GB'").arg("doctor")), "unknown field `maxsize`");
        assert_contains(&complaint(with("[registry]\nhosts_dir = []").args(["index", &reference])), "unknown field `hosts_dir`");
    }

    fn help_is_grouped_and_verbose_shows_the_requests() {
        let help = succeed(lazuli().arg("--help"));
        assert!(help.contains("\nManage the cache:\n") && help.contains("\n  pin ") && help.lines().all(|line| line.len() <= 100), "{help}");
        assert_contains(&succeed(lazuli().args(["index", "--help"])), "\nGlobal options:\n");
        let registry = Registry::start();
        assert_contains(&complaint(lazuli().args(["index", "-v", &registry.name("nope")])), "/v2/nope/manifests/latest: 404");
    }
}
