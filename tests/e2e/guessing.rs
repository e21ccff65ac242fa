//! What is fetched on a guess, for a start that was never recorded.

use std::time::Duration;

use lazuli_registry::{Digest, Document};
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Files, Tar, contents};
use lazuli_tests::process::eventually;
use lazuli_tests::proxy::{Fault, Proxy};
use lazuli_tests::registry::{Registry, index};
use serde_json::json;

use crate::Served;
use crate::conformance::settle;

/// On the slow link of these tests, a wait then pays for 256 KiB of guesses.
const CONFIG: &str = "max_readahead = '1MiB'";
const ROUND_TRIP: Fault = Fault::Delay(Duration::from_millis(100));

e2e! {
    fn a_wait_brings_the_neighbours_and_no_more() {
        let (served, daemon) = (Served::new(300, 60_000), Daemon::with(CONFIG));
        served.proxy.set(|_| ROUND_TRIP);
        let root = daemon.mount(&served.reference);
        served.files.read(&root, 150).unwrap();
        settle(daemon.pid());
        let (misses, fetched) = (daemon.metric("misses_total"), daemon.fetched());
        assert!(fetched < 1_500_000, "{fetched} bytes of about 6 MB");
        [149, 151].into_iter().for_each(|number| served.files.read(&root, number).unwrap());
        assert_eq!((daemon.metric("misses_total"), daemon.fetched()), (misses, fetched));
    }

    fn a_wait_for_the_entry_point_brings_its_interpreter_and_a_wait_elsewhere_does_not() {
        let (registry, daemon, files) = (Registry::start(), Daemon::with(CONFIG), Files::new(1, 1, 1000));
        let interpreter = [&b"\x7fELF\x02\x01\x01 and then nothing that a loader would take"[..], &contents(1, 2_000_000)].concat();
        let layers = [
            Tar::default().mode(0o755).file("bin/python3.11", &interpreter).symlink("bin/python", "python3.11").gzip(),
            Tar::default().file("app/main.py", "#!/usr/bin/env python\n").gzip(),
            files.tar().gzip(),
        ];
        let manifest = registry.manifest("app", &layers, json!({ "WorkingDir": "/app", "Cmd": ["./main.py", "/data", "missing"] }));
        let reference = registry.tag("app", &Document::of(&manifest).unwrap());
        assert_eq!(index(&reference)["start_files"], json!(["/app/main.py", "/bin/python3.11"]));

        let root = daemon.mount(&reference);
        // An image with the same layers and no entry point.
        daemon.mount(&registry.publish("other", &layers));
        files.check(&root);
        settle(daemon.pid());
        assert!(daemon.image(&reference)["cached_bytes"].as_u64() < Some(100_000));
        std::fs::read(root.join("app/main.py")).unwrap();
        eventually("the interpreter has arrived", || daemon.is_complete(&reference));
        assert!(std::fs::read(root.join("bin/python")).unwrap() == interpreter);
    }

    fn the_first_wait_brings_the_c_library_from_another_layer() {
        let (registry, daemon, files) = (Registry::start(), Daemon::with(CONFIG), Files::new(1, 1, 1000));
        let base = Tar::default().file("usr/lib/libc.so", contents(1, 50_000)).symlink("lib/ld-musl-x86_64.so.1", "/usr/lib/libc.so").gzip();
        let (digest, proxy) = (Digest::of(&base.bytes).to_string(), Proxy::to(&registry));
        registry.publish("app", &[base, files.tar().gzip()]);
        proxy.set(|_| ROUND_TRIP);
        let root = daemon.mount(&proxy.name("app"));
        assert_eq!(daemon.image(&proxy.name("app"))["cached_bytes"], 0);
        files.check(&root);
        eventually("the library is asked for", || proxy.take().iter().any(|seen| seen.path.contains(&digest)));
    }
}
