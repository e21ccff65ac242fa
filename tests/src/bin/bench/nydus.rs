//! The peer: Nydus over FUSE, on the image converted to its own format, with its hash checks off.

use std::path::{Path, PathBuf};
use std::process::Command;

use lazuli_registry::manifest::Platform;
use lazuli_registry::{Client, Settings};
use lazuli_tests::layer::Packing;
use lazuli_tests::process::{Running, shell};
use lazuli_tests::registry::Registry;
use lazuli_tests::{RUNTIME, Scratch};
use serde_json::json;

/// Pushes `rootfs` as the image `name`, whose last layer is the metadata. `files` are those to prefetch.
pub fn convert(registry: &Registry, name: &str, rootfs: &Path, files: &[PathBuf]) {
    let scratch = Scratch::default();
    let (blobs, metadata) = (scratch.directory("blobs"), scratch.path("metadata"));
    let list = scratch.write("list", files.iter().map(|file| format!("/{}\n", file.display())).collect::<String>());
    shell(&format!("nydus-image create -D {blobs:?} -B {metadata:?} --prefetch-policy fs {rootfs:?} <{list:?}"));
    let mut layers = Vec::from_iter(
        blobs.read_dir().unwrap().map(|blob| Packing::Plain.apply(&std::fs::read(blob.unwrap().path()).unwrap())),
    );
    layers.push(Packing::Zstd.apply(&std::fs::read(metadata).unwrap()));
    registry.push(name, &layers);
}

pub struct Mounted {
    _daemon: Running,
    root: PathBuf,
    _scratch: Scratch,
}

impl AsRef<Path> for Mounted {
    fn as_ref(&self) -> &Path {
        &self.root
    }
}

/// `prefetch` is `None` for on demand only, and otherwise says whether to fetch everything or only the list.
pub fn mount(host: &str, name: &str, prefetch: Option<bool>) -> Mounted {
    let (scratch, remote) =
        (Scratch::default(), Client::new(Settings::default()).remote(&format!("{host}/{name}").parse().unwrap()));
    let image = RUNTIME.block_on(remote.image("latest", &Platform::host())).unwrap();
    let metadata = RUNTIME.block_on(remote.blob(image.manifest.layers.last().unwrap(), u64::MAX)).unwrap();
    let config = json!({
        "device": {
            "backend": { "type": "registry", "config": { "scheme": "http", "host": host, "repo": name, "timeout": 60, "retry_limit": 2 } },
            "cache": { "type": "blobcache", "config": { "work_dir": scratch.directory("cache") } },
        },
        "mode": "direct",
        "digest_validate": false,
        "amplify_io": 1 << 20,
        "fs_prefetch": { "enable": prefetch.is_some(), "prefetch_all": prefetch == Some(true), "threads_count": 8, "merging_size": 1 << 20 },
    });
    let (root, mut command) = (scratch.directory("root"), Command::new("nydusd"));
    command.arg("--config").arg(scratch.write("config", config.to_string())).args([
        "--rlimit-nofile",
        "0",
        "--log-level",
        "error",
    ]);
    command
        .arg("--bootstrap")
        .arg(scratch.write("metadata", zstd::decode_all(&metadata[..]).unwrap()))
        .arg("--mountpoint")
        .arg(&root);
    let daemon = Running::logged(&mut command, &scratch.path("log"));
    lazuli_tests::process::eventually("Nydus has mounted", || root.join("usr").exists());
    Mounted { _daemon: daemon, root, _scratch: scratch }
}
