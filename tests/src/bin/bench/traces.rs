//! Records the reads of real programs, for the replay in `daemon/src/fill/replay`. Its `trace.rs` has the format.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::time::SystemTime;

use erofs_blob::LayerIndex;
use humantime_serde::re::humantime::parse_rfc3339;
use lazuli_tests::checkout;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::registry::{Registry, index};
use serde_json::Value;

use crate::start::push;
use crate::workload::{WORKLOADS, Workload};

const COMPILE: &str = "printf '#include <stdio.h>\\nint main() { puts(\"\"); }' | gcc -x c -o /tmp/a -";
const COMMIT: &str = "cd /tmp && git init -q && git -c user.name=a -c user.email=a commit -q --allow-empty -m a";
/// Beside the benchmark's own.
const PROGRAMS: [Workload; 3] = [
    Workload { name: "gcc", image: "python", command: &["sh", "-c", COMPILE], reads_all: false, is_optional: false },
    Workload { name: "git", image: "python", command: &["sh", "-c", COMMIT], reads_all: false, is_optional: false },
    Workload {
        name: "cat",
        image: "java",
        command: &["sh", "-c", "cat /usr/lib/jvm/java-17*/lib/modules >/dev/null"],
        reads_all: false,
        is_optional: false,
    },
];

pub fn record(registry: &Registry) {
    let directory = checkout("daemon/src/fill/replay/traces");
    fs::remove_dir_all(&directory).ok();
    fs::create_dir_all(&directory).unwrap();
    for workload in WORKLOADS.iter().chain(&PROGRAMS).filter(|workload| !workload.reads_all && !workload.is_optional) {
        let reference = push(registry, workload.image, workload.image);
        index(&reference);
        let daemon = Daemon::with("log.level = 'debug'\nlog.json = true");
        workload.run(&daemon.mount(&reference));
        fs::write(directory.join(format!("{}.reads", workload.name)), reads(&daemon.log())).unwrap();
        for stored in daemon.root.join("indexes").read_dir().unwrap() {
            write_table(&directory, &fs::read(stored.unwrap().path()).unwrap());
        }
    }
}

/// The time before a request counts from the previous answer, so it is the program's own and not the network's.
fn reads(log: &str) -> String {
    let events = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let (mut text, mut previous) = (String::new(), None::<SystemTime>);
    // What comes before is the daemon's self-test.
    for event in events.skip_while(|event| event["message"] != "ready") {
        let field = |name: &str| event[name].as_str().unwrap();
        let time = parse_rfc3339(field("timestamp")).unwrap();
        let pause = previous.and_then(|previous| time.duration_since(previous).ok()).unwrap_or_default();
        match field("message") {
            "predicted" => writeln!(text, "{} {} predicted", field("blob"), field("pages")).unwrap(),
            "request" => {
                writeln!(text, "{} {} {}", field("blob"), field("pages"), pause.as_micros()).unwrap();
                previous = Some(time);
            }
            "miss" => previous = Some(time),
            _ => {}
        }
    }
    text
}

/// A layer's index without its metadata, and with zeros for its span hashes, which plans never look at.
fn write_table(directory: &Path, blob: &[u8]) {
    let index = LayerIndex::decode(blob).unwrap();
    let mut bytes = index.to_bytes().unwrap();
    bytes.truncate(bytes.len() - index.metadata().unwrap().len());
    let hashes = bytes.len() - 32 * index.table.spans().len();
    bytes[hashes..].fill(0);
    let name = format!("{:.8}.table", index.table.data_key());
    fs::write(directory.join(name), zstd::bulk::compress(&bytes, 19).unwrap()).unwrap();
}
