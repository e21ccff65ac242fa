//! A real Debian image of two layers and over 100 MB, on every frontend.

use std::process::Command;

use lazuli_tests::containerd::Containerd;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::process::{shell, succeed};
use lazuli_tests::registry::{Registry, index};
use lazuli_tests::{listing, setting};

fn publish_and_run(registry: &Registry, daemon: &Daemon) -> (String, std::path::PathBuf) {
    let reference = registry.push_layout("debian", &setting("LAZULI_TEST_IMAGE"));
    let digest = registry.document("debian").descriptor.digest;
    let size = index(&reference)["image_bytes"].as_u64().unwrap();
    assert!(size >= 100_000_000);
    assert_eq!(registry.document("debian").descriptor.digest, digest);

    let root = daemon.mount(&reference);
    assert_eq!(
        succeed(Command::new("chroot").arg(&root).args([
            "/usr/bin/python3",
            "-c",
            "import json; print(json.dumps(6 * 7))"
        ])),
        "42\n"
    );
    let (fetched, requests) = (daemon.fetched(), daemon.metric("registry_requests_total"));
    println!("{}: fetched {fetched} of {size} bytes in {requests} requests", daemon.frontend);
    assert!(fetched < size / 4);
    (reference, root)
}

e2e! {
    fn a_program_runs_on_a_quarter_of_the_image() {
        publish_and_run(&Registry::start(), &Daemon::with(crate::READAHEAD));
    }

    fn it_runs_on_a_quarter_and_the_tree_equals_containerds_unpack() {
        let (registry, daemon, containerd) = (Registry::start(), Daemon::with(crate::READAHEAD), Containerd::plain());
        let (reference, root) = publish_and_run(&registry, &daemon);
        listing::assert_same(&root, &containerd.unpack(&reference).unwrap(), "Debian");
        // Each image names its data blob in its device table, 64 hex digits at byte 1152.
        shell(&format!(
            "cd {:?}; [ $(ls metadata | wc -l) = 2 ]; for image in metadata/*; do key=$(head -c 1216 $image | tail -c 64); \
             fsck.erofs --device=$(find data fscache -name \"*$key\") $image; done",
            daemon.root
        ));
    }
}
