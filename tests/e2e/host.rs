//! Choosing a frontend, and what the programs say when they cannot work.

use lazuli_tests::daemon::Daemon;
use lazuli_tests::process::{assert_contains, fail, shell};
use lazuli_tests::registry::{Registry, lazuli};
use lazuli_tests::{Scratch, checkout};

e2e! {
    fn a_frontend_that_cannot_work_is_a_clear_error() {
        let mut daemon = Daemon::stopped("");
        shell(&format!("mount -t tmpfs none {:?}", daemon.scratch.directory("root")));
        for frontend in ["fscache", "fanotify"] {
            daemon.frontend = frontend.into();
            let complaint = fail(&mut daemon.command());
            assert!(complaint.contains(&format!("\n  {frontend}: ")) && complaint.contains("lazuli doctor"), "{complaint}");
        }
        let report = daemon.cli().args(["doctor", "--root"]).arg(&daemon.root).output().unwrap();
        assert!(!report.status.success());
        assert_contains(&String::from_utf8_lossy(&report.stdout), "give lazulid a --root on ext4 or XFS");
    }

    fn a_kernel_that_is_too_old_is_refused_once_with_the_remedy() {
        let daemon = Daemon::stopped("");
        // This personality makes the kernel call itself 2.6.
        let on_old_kernel = |command: std::process::Command| {
            let script = "mount -t tmpfs none /sys/fs/erofs && exec timeout 20 setarch --uname-2.6 \"$@\"";
            let mut wrapped = std::process::Command::new("unshare");
            wrapped.args(["--mount", "sh", "-c", script, "sh"]).arg(command.get_program()).args(command.get_args()).output().unwrap()
        };
        let mut doctor = daemon.cli();
        doctor.arg("doctor");
        let (refusal, report) = (on_old_kernel(daemon.command()), on_old_kernel(doctor));
        assert_eq!((refusal.status.code(), report.status.code()), (Some(78), Some(1)));
        for said in [refusal.stderr, report.stdout].map(|bytes| String::from_utf8(bytes).unwrap()) {
            assert!(said.contains("Linux 5.16 or later") && said.contains("boot a newer kernel"), "{said}");
        }
        assert_contains(&std::fs::read_to_string(checkout("deploy/lazuli.service")).unwrap(), "\nRestartPreventExitStatus=78\n");
    }

    fn auto_takes_the_first_that_works_and_says_why() {
        let mut daemon = Daemon::stopped("");
        assert_eq!(daemon.run(&["doctor", "--root", &daemon.scratch.text("")])["ok"], true);
        daemon.frontend = "auto".into();
        daemon.resume();
        let status = daemon.status();
        let position = ["fscache", "fanotify", "fuse"].iter().position(|name| status["frontend"] == *name).unwrap();
        assert_eq!(status["passed_over"].as_object().unwrap().len(), position);
        assert_contains(&fail(&mut daemon.command()), "another lazulid is using");
    }

    fn auto_takes_fanotify_only_where_systemd_holds_the_group() {
        let mut daemon = Daemon::stopped("");
        let under_test = std::mem::replace(&mut daemon.frontend, "auto".into());
        let socket = daemon.scratch.path("notify");
        let systemd = std::os::unix::net::UnixDatagram::bind(&socket).unwrap();
        // A socket that nobody reads blocks its senders.
        std::thread::spawn(move || while systemd.recv(&mut [0; 256]).is_ok() {});
        for (settings, expected) in [("", "fuse"), ("FDSTORE=0", "fuse"), ("FDSTORE=4 SYSTEMD_EXEC_PID=1", "fuse"), ("FDSTORE=4", &under_test)] {
            daemon.prelude = format!("export NOTIFY_SOCKET={socket:?} SYSTEMD_EXEC_PID=$$ {settings}");
            daemon.resume();
            assert_eq!(daemon.status()["frontend"], expected, "{settings}");
            daemon.stop();
        }
        assert!(!daemon.log().contains("prefer the fuse frontend"));
        let by_name = Daemon::start();
        assert_eq!(by_name.log().contains("prefer the fuse frontend"), under_test == "fanotify");
    }

    fn errors_name_the_cause_and_the_next_step() {
        let (registry, daemon) = (Registry::start(), Daemon::start());
        assert_contains(&fail(lazuli().args(["--socket", "/nonexistent/s", "status"])), "start it with `systemctl start lazuli`");
        assert_contains(&fail(daemon.cli().args(["mount", &registry.name("app"), "/nonexistent"])), "create the directory");
        assert_contains(&fail(daemon.cli().args(["index", &registry.name("app")])), "manifest unknown");
        assert_contains(&fail(daemon.cli().args(["umount", "/"])), "has nothing mounted on /");
        assert_contains(&fail(daemon.cli().args(["pull", &registry.name("app"), "-a", "/nonexistent"])), "check --address");
    }

    /// The installer sets them above the kubelet's lines, which its own tests and the cluster's check.
    fn the_cluster_configuration_leaves_the_limits_of_the_cache_to_the_installer() {
        let config = lazulid::config::Config::load(Some(&checkout("deploy/kubernetes/base/config.toml"))).unwrap();
        let usual = lazulid::config::Cache::default();
        assert!(config.trust.is_some() && config.cache.bcull == usual.bcull && config.cache.fcull == usual.fcull);
    }

    fn the_shipped_configuration_loads_with_every_key_set() {
        let text = std::fs::read_to_string(checkout("deploy/config.toml")).unwrap();
        let uncommented = text.lines().map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line));
        let scratch = Scratch::default();
        let config = lazulid::config::Config::load(Some(&scratch.write("c.toml", Vec::from_iter(uncommented).join("\n")))).unwrap();
        assert!(config.trust.is_some() && config.cache.max_size.is_some());
    }
}
