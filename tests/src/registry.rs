//! Debian's docker-registry on loopback.

use std::net::{TcpListener, TcpStream};
use std::process::Command;

use lazuli_registry::manifest::{Descriptor, Manifest, OCI_INDEX, OCI_MANIFEST, Platform};
use lazuli_registry::{Client, Document, Remote, Settings};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::layer::Blob;
use crate::process::{Running, eventually, shell, show_on_failure, signal, succeed};
use crate::{RUNTIME, Scratch, program};

pub struct Registry {
    pub port: u16,
    process: Option<Running>,
    storage: String,
    pub scratch: Scratch,
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// The command line, kept away from this machine's own configuration.
pub fn lazuli() -> Command {
    let mut command = Command::new(program("lazuli"));
    command.args(["--config", "/dev/null"]).env("DOCKER_CONFIG", "/nonexistent");
    command
}

impl Registry {
    pub fn start() -> Self {
        let scratch = Scratch::default();
        Self::serving(scratch.text("storage"), free_port(), scratch)
    }

    pub fn serving(storage: String, port: u16, scratch: Scratch) -> Self {
        let mut registry = Self { port, process: None, storage, scratch };
        registry.resume(&[]);
        registry
    }

    /// ferro-oci-server, which has the referrers API. It keeps everything in memory.
    pub fn with_referrers() -> Self {
        let mut this = Self { port: free_port(), process: None, storage: String::new(), scratch: Scratch::default() };
        let mut command = Command::new("ferro-oci-server");
        this.process = Some(Running::logged(command.env("FERRO_OCI_LISTEN", this.host()), &this.scratch.path("log")));
        eventually("the registry listens", || TcpStream::connect(this.host()).is_ok());
        this
    }

    /// A JSON answer from below `/v2/`.
    pub fn get(&self, path: &str) -> Value {
        lazuli_registry::install_crypto();
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        let request = client
            .get(format!("http://{}/v2/{path}", self.host()))
            .header("accept", format!("{OCI_MANIFEST}, {OCI_INDEX}"));
        RUNTIME.block_on(async { request.send().await?.json().await }).unwrap()
    }

    /// Starts it again, with some `REGISTRY_*` settings.
    pub fn resume(&mut self, settings: &[(&str, String)]) {
        self.stop();
        let config = json!({
            "version": "0.1",
            "log": { "level": "error", "accesslog": { "disabled": true } },
            "storage": {
                "filesystem": { "rootdirectory": self.storage },
                "delete": { "enabled": true },
                // It would walk the storage at a random minute, while tests change it.
                "maintenance": { "uploadpurging": { "enabled": false } },
            },
            "http": { "addr": self.host(), "relativeurls": true, "secret": "test" },
        });
        let mut command = Command::new("docker-registry");
        command.arg("serve").arg(self.scratch.write("config.yml", config.to_string())).envs(settings.iter().cloned());
        self.process = Some(Running::logged(&mut command, &self.scratch.path("log")));
        eventually("the registry listens", || TcpStream::connect(self.host()).is_ok());
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    /// Stops or continues its process. Connections are still accepted, but get no answer.
    pub fn set_frozen(&self, is_frozen: bool) {
        signal(self.process.as_ref().unwrap().0.id(), if is_frozen { Signal::STOP } else { Signal::CONT });
    }

    pub fn host(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn name(&self, name: &str) -> String {
        format!("{}/{name}:latest", self.host())
    }

    pub fn remote(&self, name: &str) -> Remote {
        let settings = Settings { hosts_dirs: Vec::new(), docker_config: None, ..Settings::default() };
        Client::new(settings).remote(&format!("{}/{name}", self.host()).parse().unwrap())
    }

    pub fn document(&self, name: &str) -> Document {
        RUNTIME.block_on(self.remote(name).document("latest")).unwrap()
    }

    pub fn push(&self, name: &str, layers: &[Blob]) -> String {
        self.tag(name, &Document::of(&self.manifest(name, layers, json!({}))).unwrap())
    }

    /// Pushes the blobs of an image whose config has the settings in `process`.
    pub fn manifest(&self, name: &str, layers: &[Blob], mut process: Value) -> Manifest {
        let push = |media_type: &str, bytes: &[u8]| {
            let descriptor = Descriptor::of(media_type, bytes);
            RUNTIME.block_on(self.remote(name).push_blob(descriptor.digest, bytes.to_vec().into())).unwrap();
            descriptor
        };
        process["Env"] = json!(["PATH=/bin"]);
        let rootfs = json!({ "type": "layers", "diff_ids": Vec::from_iter(layers.iter().map(|layer| layer.diff_id)) });
        let config = json!({ "architecture": Platform::host().architecture, "os": "linux", "config": process, "rootfs": rootfs });
        let describe = |layer: &Blob| Descriptor {
            annotations: layer.annotations.iter().cloned().collect(),
            ..push(&layer.media_type, &layer.bytes)
        };
        Manifest {
            schema_version: 2,
            media_type: Some(OCI_MANIFEST.into()),
            artifact_type: None,
            config: push("application/vnd.oci.image.config.v1+json", config.to_string().as_bytes()),
            layers: layers.iter().map(describe).collect(),
            subject: None,
            annotations: [].into(),
        }
    }

    /// The manifest of a repository's image, with these `settings` in place of those in its config.
    pub fn configured(&self, name: &str, settings: Value) -> Document {
        self.reconfigured(name, |config| config["config"] = settings)
    }

    /// The same with any change to its config.
    pub fn reconfigured(&self, name: &str, change: impl FnOnce(&mut Value)) -> Document {
        let remote = self.remote(name);
        RUNTIME.block_on(async {
            let image = remote.image("latest", &Platform::host()).await.unwrap();
            let mut config: Value = serde_json::from_slice(&remote.config(&image).await.unwrap()).unwrap();
            change(&mut config);
            let (bytes, mut manifest) = (config.to_string().into_bytes(), image.manifest);
            manifest.config = Descriptor::of(&manifest.config.media_type, &bytes);
            remote.push_blob(manifest.config.digest, bytes.into()).await.unwrap();
            Document::of(&manifest).unwrap()
        })
    }

    pub fn tag(&self, name: &str, document: &Document) -> String {
        RUNTIME.block_on(self.remote(name).push_document("latest", document)).unwrap();
        self.name(name)
    }

    /// Pushes and indexes.
    pub fn publish(&self, name: &str, layers: &[Blob]) -> String {
        let reference = self.push(name, layers);
        index(&reference);
        reference
    }

    /// As retention does: its manifests and blobs are then not found. Other repositories keep theirs.
    pub fn delete_repository(&self, name: &str) {
        std::fs::remove_dir_all(self.repository(name)).ok();
    }

    /// Deletes all of a repository's indexes, and collects their blobs.
    pub fn delete_indexes(&self, name: &str) {
        for (_, artifact) in RUNTIME.block_on(self.remote(name).artifacts(usize::MAX)).unwrap_or_default() {
            let blobs = artifact.layers.into_iter().flat_map(|blobs| [Some(blobs.index), blobs.windows]);
            for blob in blobs.chain([artifact.pack]).flatten() {
                std::fs::remove_dir_all(format!("{}/_layers/sha256/{}", self.repository(name), blob.digest.hex())).ok();
            }
        }
        self.delete_tags(name, "{sha256,lazuli}-*");
    }

    /// `pattern` is the shell's.
    pub fn delete_tags(&self, name: &str, pattern: &str) {
        shell(&format!("rm -rf {}/_manifests/tags/{pattern}", self.repository(name)));
    }

    /// Writes a manifest and its tag into the storage, which is much quicker than a push.
    pub fn plant(&self, name: &str, tag: &str, document: &Document) {
        let (digest, manifests) = (document.descriptor.digest, format!("{}/_manifests", self.repository(name)));
        let (hex, link) = (digest.hex(), digest.to_string());
        for (directory, file, bytes) in [
            (
                format!("{}/docker/registry/v2/blobs/sha256/{}/{hex}", self.storage, &hex[..2]),
                "data",
                &document.bytes[..],
            ),
            (format!("{manifests}/revisions/sha256/{hex}"), "link", link.as_bytes()),
            (format!("{manifests}/tags/{tag}/current"), "link", link.as_bytes()),
        ] {
            std::fs::create_dir_all(&directory).unwrap();
            std::fs::write(format!("{directory}/{file}"), bytes).unwrap();
        }
    }

    fn repository(&self, name: &str) -> String {
        format!("{}/docker/registry/v2/repositories/{name}", self.storage)
    }

    /// Pushes an OCI layout that `tests/debian-image` made.
    pub fn push_layout(&self, name: &str, layout: &str) -> String {
        let target = format!("docker://{}", self.name(name));
        succeed(Command::new("skopeo").args([
            "--insecure-policy",
            "copy",
            "-q",
            "--dest-tls-verify=false",
            &format!("oci:{layout}:latest"),
            &target,
        ]));
        self.name(name)
    }
}

/// The report on the first platform.
pub fn index(reference: &str) -> Value {
    serde_json::from_str::<Value>(&succeed(lazuli().args(["--json", "index", reference]))).unwrap()["images"][0].take()
}

impl Drop for Registry {
    fn drop(&mut self) {
        // Its log is full of the errors that tests provoke, so it is shown only if the process has ended by itself.
        if self.process.as_mut().is_some_and(|process| matches!(process.0.try_wait(), Ok(Some(_)))) {
            show_on_failure(&self.scratch.path("log"));
        }
    }
}
