//! `lazuli record` against Docker, and on real servers. The image is Debian with nginx and PostgreSQL.

use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use lazuli_tests::containerd::Containerd;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::docker::Docker;
use lazuli_tests::process::{assert_contains, eventually, fail, succeed};
use lazuli_tests::proxy::Proxy;
use lazuli_tests::registry::{Registry, index};
use lazuli_tests::{RUNTIME, setting};
use serde_json::{Value, json};

use crate::snapshotter::Node;

fn with_servers(registry: &Registry) {
    registry.push_layout("servers", &setting("LAZULI_TEST_IMAGE").replace("/small", "/servers"));
}

/// Indexes the image again under a tag of its own, with these settings in its config.
fn configure(registry: &Registry, settings: Value) -> String {
    let document = registry.configured("servers", settings);
    let tag = document.descriptor.digest.hex();
    RUNTIME.block_on(registry.remote("servers").push_document(&tag, &document)).unwrap();
    let reference = format!("{}/servers:{tag}", registry.host());
    index(&reference);
    reference
}

/// What the container printed.
fn record(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let printed = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "{printed}");
    printed
}

e2e! {
    fn a_program_sees_what_it_sees_under_docker() {
        let (registry, daemon, containerd) = (Registry::start(), Daemon::stopped(""), Containerd::plain());
        let docker = Docker::on(&containerd);
        with_servers(&registry);
        std::fs::set_permissions(daemon.scratch.directory("shared"), PermissionsExt::from_mode(0o777)).unwrap();
        daemon.scratch.write("frozen/file", "from the host\n");
        let (shared, frozen) = (daemon.scratch.text("shared") + ":/shared", daemon.scratch.text("frozen") + ":/frozen:ro");
        let flags = ["-e", "A=flag", "-e", "PASSED", "--env", "DROPPED", "-v", &shared, "--volume", &frozen, "-v", "/extra"];
        for (user, network) in [("", "none"), ("postgres", "none"), ("postgres:www-data", "host"), ("4242", "none")] {
            let reference = configure(&registry, json!({
                "User": user,
                "Env": ["A=image", "B=a=b", "DROPPED=1"],
                "WorkingDir": "/made/up",
                "Volumes": { "/var/lib/postgresql": {}, "/missing/volume": {} },
                "Entrypoint": ["sh", "-c"],
                "Cmd": [include_str!("recording.sh")],
            }));
            let rest = [&flags[..], &["--network", network, &reference]].concat();
            let theirs = succeed(docker.client().env("PASSED", "on").args(["run", "--rm"]).args(&rest));
            let ours = record(daemon.cli().env("PASSED", "on").arg("record").args(&rest));
            assert_contains(&theirs, "through /dev/stdout");
            assert_eq!(Vec::from_iter(ours.lines()), Vec::from_iter(theirs.lines()), "as {user:?}");
        }
    }

    /// Docker has this only on a bridge, which the tests' Docker lacks.
    fn the_containers_own_name_resolves() {
        let (registry, daemon) = (Registry::start(), Daemon::stopped(""));
        with_servers(&registry);
        let reference = configure(&registry, json!({ "Cmd": ["hostname", "--ip-address"] }));
        assert_eq!(record(daemon.cli().args(["record", &reference])), "127.0.0.1\n");
    }

    fn the_hosts_network_is_reached_only_when_asked_for() {
        let (registry, daemon) = (Registry::start(), Daemon::stopped(""));
        with_servers(&registry);
        let (service, taken) = (Proxy::to(&registry), TcpListener::bind("127.0.0.1:0").unwrap());
        let reference = configure(&registry, json!({ "Cmd": ["bash", "-c", format!("exec 3<>/dev/tcp/{}", service.host.replace(':', "/"))] }));
        assert_contains(&fail(daemon.cli().args(["record", &reference])), "Connection refused");
        daemon.run(&["record", &reference, "--network", "host"]);
        let port = taken.local_addr().unwrap().port().to_string();
        assert_contains(&fail(daemon.cli().args(["record", &reference, "--network", "host", "--port", &port])), "another program");
    }

    fn an_index_names_the_files_that_the_real_loader_opens_for_the_entry_point() {
        let (registry, daemon) = (Registry::start(), Daemon::start());
        with_servers(&registry);
        let programs = "/usr/sbin/nginx /usr/lib/postgresql/15/bin/pg_ctl /bin/sh";
        let reference = configure(&registry, json!({ "Entrypoint": ["sh", "-c"], "WorkingDir": "/usr/lib", "Cmd": ["nginx&&exec postgresql/15/bin/pg_ctl"] }));
        let mut predicted: Vec<String> = serde_json::from_value(index(&reference)["start_files"].take()).unwrap();
        assert_eq!(predicted[..2], ["/usr/bin/dash", "/usr/sbin/nginx"]);
        let list = format!("for program in {programs}; do LD_TRACE_LOADED_OBJECTS=1 $program; done | grep -o '/[^ ]*'");
        let ask = format!("realpath {programs} $({list}) | LC_ALL=C sort -u");
        let opened = succeed(Command::new("/usr/sbin/chroot").arg(daemon.mount(&reference)).args(["sh", "-c", &ask]));
        predicted.sort();
        assert_eq!(predicted, Vec::from_iter(opened.lines()));
    }

    fn nginx_is_recorded_as_root_and_as_its_own_user_on_localhost_port_80() {
        let (registry, daemon) = (Registry::start(), Daemon::stopped(""));
        with_servers(&registry);
        let as_root = configure(&registry, json!({ "Cmd": ["nginx", "-g", "daemon off;"] }));
        assert_eq!(daemon.run(&["record", &as_root, "--port", "80"])["ended_by"], "port");

        let paths: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|name| format!("{name}_temp_path /tmp/{name};")).concat();
        let config = format!("daemon off; pid /tmp/pid; events {{}} http {{ {paths} access_log off; server {{ listen localhost:80; }} }}");
        let volume = format!("{}:/etc/nginx/nginx.conf:ro", daemon.scratch.write("nginx.conf", config).display());
        let unprivileged = configure(&registry, json!({ "User": "www-data", "Cmd": ["nginx", "-e", "stderr"] }));
        assert_eq!(daemon.run(&["record", &unprivileged, "--port", "80", "--volume", &volume])["ended_by"], "port");
    }

    fn postgresql_is_recorded_as_its_own_user_with_its_data_in_a_volume() {
        let node = Node::with("");
        with_servers(&node.registry);
        let reference = configure(&node.registry, json!({
            "User": "postgres",
            "Env": ["PATH=/usr/lib/postgresql/15/bin:/usr/bin", "PGDATA=/var/lib/postgresql/data"],
            "Volumes": { "/var/lib/postgresql": {} },
            "Cmd": ["sh", "-ec", "test \"$PASSWORD\"; mountpoint /var/lib/postgresql; initdb --no-sync; exec postgres"],
        }));
        let recording = node.daemon.run(&["record", &reference, "--port", "5432", "--env", "PASSWORD=x"]);
        assert_eq!(recording["ended_by"], "port");
        node.containerd.pull(&node.daemon, &reference);
        eventually("the pack has arrived", || recording["pack_bytes"] == node.daemon.metric("fetched_bytes_total{cause=\"pack\"}"));
        assert!(recording["pages"].as_u64() > Some(2000), "the server alone has more");
    }
}
