//! Loading a model: one safetensors file of 2 GiB, read in the ways that loaders read it, on the cloud link.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use lazuli_tests::link::CLOUD;
use lazuli_tests::process::status_field;
use lazuli_tests::registry::{Registry, index};
use serde_json::Value;

use crate::samples::seconds;
use crate::start::{daemon, over, push, record};

const MODEL: &str = "model.safetensors";
const READ_SIZE: usize = 1 << 20;

type Loader = fn(&File);
const LOADERS: [(&str, Loader); 4] =
    [("in order", in_order), ("by tensor name", by_name), ("through mmap", mapped), ("by four readers", by_four)];

pub fn measure(registry: &Registry) {
    let reference = push(registry, "weights", "weights");
    index(&reference);
    let manifest: Value = registry.get("weights/manifests/latest");
    let size = manifest["layers"].as_array().unwrap().last().unwrap()["size"].as_u64().unwrap();
    let link_time = CLOUD.transfer_seconds(size);
    println!("\nweights on the cloud link, which carries their layer in {link_time:.2} s");

    let row = |method: &str, name: &str, load: &dyn Fn(&lazuli_tests::daemon::Daemon, &str)| {
        let peak = Cell::new(0);
        let samples = over(registry, CLOUD, &|host| {
            let daemon = daemon();
            let time = seconds(|| load(&daemon, &format!("{host}/{name}")));
            peak.set(peak.get().max(status_field(daemon.pid(), "VmHWM") * 1024 / 1_000_000));
            time
        });
        let ratio = samples.seconds() / link_time;
        println!("  {method:24} {}  {ratio:5.2} x link  {:3} MB of memory", samples.describe(), peak.get());
    };
    let open = |root: &Path| File::open(root.join(MODEL)).unwrap();
    for (method, loader) in LOADERS {
        row(method, "weights", &|daemon, image| loader(&open(&daemon.mount(image))));
    }
    row("prefetched", "weights", &|daemon, image| {
        drop(daemon.run(&["prefetch", image, "--path", &format!("/{MODEL}")]))
    });
    record(registry, "weights", &["sh", "-c", &format!("cat /{MODEL} >/dev/null")]);
    for (method, loader) in &LOADERS[1..3] {
        row(&format!("recorded, {method}"), "weights", &|daemon, image| loader(&open(&daemon.mount(image))));
    }
}

/// The tensors' places in the file, in order of name.
fn tensors(file: &File) -> Vec<Range<u64>> {
    let mut length = [0; 8];
    file.read_exact_at(&mut length, 0).unwrap();
    let mut header = vec![0; u64::from_le_bytes(length).try_into().unwrap()];
    file.read_exact_at(&mut header, 8).unwrap();
    let table: BTreeMap<String, Value> = serde_json::from_slice(&header).unwrap();
    let offset = |tensor: &Value, side: usize| 8 + header.len() as u64 + tensor["data_offsets"][side].as_u64().unwrap();
    table.values().map(|tensor| offset(tensor, 0)..offset(tensor, 1)).collect()
}

fn read(file: &File, bytes: Range<u64>) {
    let mut buffer = vec![0; READ_SIZE];
    for at in bytes.clone().step_by(READ_SIZE) {
        let len = usize::try_from(bytes.end - at).unwrap().min(READ_SIZE);
        file.read_exact_at(&mut buffer[..len], at).unwrap();
    }
}

fn in_order(file: &File) {
    read(file, 0..file.metadata().unwrap().len());
}

fn by_name(file: &File) {
    tensors(file).into_iter().for_each(|tensor| read(file, tensor));
}

/// Copies the tensors out of a mapping, by name.
#[expect(unsafe_code, reason = "a mapping of a file has no safe constructor")]
fn mapped(file: &File) {
    // SAFETY: the file is on a read-only mount.
    let (map, mut buffer) = (unsafe { memmap2::Mmap::map(file) }.unwrap(), vec![0; READ_SIZE]);
    for tensor in tensors(file) {
        for part in map[tensor.start.try_into().unwrap()..tensor.end.try_into().unwrap()].chunks(READ_SIZE) {
            std::hint::black_box(&mut buffer)[..part.len()].copy_from_slice(part);
        }
    }
}

/// Each takes a quarter of the file, as the ranks of a parallel job do.
fn by_four(file: &File) {
    let size = file.metadata().unwrap().len();
    std::thread::scope(|scope| {
        (0..4).for_each(|rank| drop(scope.spawn(move || read(file, size * rank / 4..size * (rank + 1) / 4))));
    });
}
