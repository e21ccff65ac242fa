//! The configuration file. Every key has a default, and an unknown key is an error.
//!
//! [`Config`] has the keys, with one struct for each table. [`ConfigFile`] is the file as a whole, and the place for keys
//! that later releases add. The daemon and the `lazuli` command read the same file.

mod file;
mod frontend;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use lazuli_registry::{Providers, Repository, Settings, is_loopback, text};
use serde::Deserialize;

pub use self::file::ConfigFile;
pub use self::frontend::{Choice, Kind};
use crate::timers::TIMERS;

/// Where the configuration is read from unless another file is named.
pub const DEFAULT_FILE: &str = "/etc/lazuli/config.toml";
/// The control API's default socket.
pub const DEFAULT_SOCKET: &str = "/run/lazuli/lazuli.sock";
/// The snapshotter's default socket.
pub const DEFAULT_SNAPSHOTTER_SOCKET: &str = "/run/lazuli/snapshotter.sock";
/// containerd's default socket.
pub const DEFAULT_CONTAINERD_ADDRESS: &str = "/run/containerd/containerd.sock";
/// The namespace of containerd that Docker uses.
pub const DOCKER_NAMESPACE: &str = "moby";
/// The kubelet never saves or pushes an image, so those in its namespace have no use for their layers.
pub(crate) const KUBERNETES_NAMESPACE: &str = "k8s.io";

/// The daemon's settings. `docs/configuration.md` describes each.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(missing_docs, reason = "the manual describes the keys")]
pub struct Config {
    pub root: PathBuf,
    pub socket: PathBuf,
    pub frontend: Choice,
    #[serde(with = "humantime_serde")]
    pub read_deadline: Duration,
    pub max_readahead: ByteSize,
    pub trust: Option<Vec<String>>,
    pub index_repositories: Vec<Repository>,
    pub metrics_address: Option<SocketAddr>,
    pub trace_starts: bool,
    pub log: Log,
    pub snapshotter: Snapshotter,
    pub registry: Registry,
    pub cache: Cache,
    pub background: Background,
    pub fuse: Fuse,
}

/// The `[log]` table.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(missing_docs, reason = "the manual describes the keys")]
pub struct Log {
    pub level: Level,
    pub json: bool,
}

/// How much is logged.
#[derive(Clone, Copy, Debug, Default, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[expect(missing_docs, reason = "the usual levels")]
pub enum Level {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

/// The `[snapshotter]` table.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(missing_docs, reason = "the manual describes the keys")]
pub struct Snapshotter {
    pub socket: Option<PathBuf>,
    pub containerd_address: Option<PathBuf>,
    pub complete_namespaces: Option<Vec<String>>,
}

/// The `[registry]` table, which the command line reads too.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Registry {
    hosts_dirs: Option<Vec<PathBuf>>,
    docker_config: Option<PathBuf>,
    credential_providers: Option<Providers>,
    #[serde(with = "humantime_serde")]
    stall_timeout: Option<Duration>,
    #[serde(with = "humantime_serde")]
    helper_timeout: Option<Duration>,
}

/// The `[cache]` table. The limits are percentages of the filesystem's blocks (`b`) and files (`f`) that are free.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(missing_docs, reason = "the manual describes the keys")]
pub struct Cache {
    pub max_size: Option<ByteSize>,
    pub reuse: bool,
    pub brun: Percent,
    pub bcull: Percent,
    pub bstop: Percent,
    pub frun: Percent,
    pub fcull: Percent,
    pub fstop: Percent,
    pub tag: String,
    pub secctx: Option<String>,
}

/// A whole percentage, written as `7` or, as cachefilesd has it, `"7%"`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Deserialize)]
#[serde(try_from = "serde_json::Value")]
pub struct Percent(pub u64);

/// The `[background]` table.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(missing_docs, reason = "the manual describes the keys")]
pub struct Background {
    pub enabled: bool,
    pub rate_limit: Option<ByteSize>,
    #[serde(with = "humantime_serde")]
    pub quiet: Duration,
}

/// The `[fuse]` table.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(missing_docs, reason = "the manual describes the keys")]
pub struct Fuse {
    pub loop_devices: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            root: "/var/lib/lazuli".into(),
            socket: DEFAULT_SOCKET.into(),
            frontend: Choice::Auto,
            read_deadline: Duration::from_secs(60),
            max_readahead: ByteSize::mib(16),
            trust: None,
            index_repositories: Vec::new(),
            metrics_address: None,
            trace_starts: true,
            log: Log::default(),
            snapshotter: Snapshotter::default(),
            registry: Registry::default(),
            cache: Cache::default(),
            background: Background::default(),
            fuse: Fuse::default(),
        }
    }
}

impl Default for Cache {
    fn default() -> Self {
        let [run, cull, stop] = [7, 5, 1].map(Percent);
        let tag = "lazuli".into();
        Self {
            max_size: None,
            reuse: true,
            brun: run,
            bcull: cull,
            bstop: stop,
            frun: run,
            fcull: cull,
            fstop: stop,
            tag,
            secctx: None,
        }
    }
}

impl Default for Background {
    fn default() -> Self {
        Self { enabled: true, rate_limit: None, quiet: Duration::from_secs(3) }
    }
}

impl TryFrom<serde_json::Value> for Percent {
    type Error = &'static str;

    fn try_from(value: serde_json::Value) -> Result<Self, Self::Error> {
        let number = value.as_u64().or_else(|| value.as_str()?.strip_suffix('%')?.trim().parse().ok());
        number.filter(|&number| number < 100).map(Self).ok_or("expected a whole percentage below 100, such as \"7%\"")
    }
}

impl Config {
    /// Reads `file`, or else the default file if it exists.
    pub fn load(file: Option<&Path>) -> Result<Self> {
        Ok(ConfigFile::load(file)?.config)
    }

    fn check(&self) -> Result<()> {
        let cache = &self.cache;
        for (kind, stop, cull, run) in
            [('b', cache.bstop, cache.bcull, cache.brun), ('f', cache.fstop, cache.fcull, cache.frun)]
        {
            ensure!(stop < cull && cull < run, "the cache limits must be ordered {kind}stop < {kind}cull < {kind}run");
        }
        for word in [&cache.tag].into_iter().chain(&cache.secctx) {
            ensure!(
                !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_graphic()),
                "tag and secctx must be single words"
            );
        }
        let timeouts = [Some(self.read_deadline), self.registry.stall_timeout, self.registry.helper_timeout];
        ensure!(timeouts.iter().flatten().all(|time| !time.is_zero()), "a deadline or timeout must be above zero");
        let times = timeouts.into_iter().flatten().chain([self.background.quiet]);
        ensure!(times.max() <= Some(Duration::from_secs(24 * 60 * 60)), "a deadline or timeout must be a day at most");
        ensure!(
            self.background.rate_limit != Some(ByteSize(0)),
            "rate_limit must be above zero; hint: leave it out for no limit"
        );
        self.trust.iter().flatten().try_for_each(|pattern| check_trust_pattern(pattern))
    }

    /// Whether the snapshotter may take an index from `repository`. Naming an index repository trusts it.
    pub fn trusts(&self, repository: &Repository) -> bool {
        let matches = |pattern: &String| {
            let (host, name) = pattern.split_once('/').unwrap_or((pattern, "*"));
            text::glob(host, repository.host()) && text::glob(name, repository.name())
        };
        self.index_repositories.contains(repository)
            || self.trust.as_ref().map_or_else(|| is_loopback(repository.host()), |list| list.iter().any(matches))
    }

    /// The snapshotter's socket. A daemon with a control socket of its own keeps this one to itself as well.
    pub fn snapshotter_socket(&self) -> PathBuf {
        match &self.snapshotter.socket {
            Some(socket) => socket.clone(),
            None if self.socket == Path::new(DEFAULT_SOCKET) => DEFAULT_SNAPSHOTTER_SOCKET.into(),
            None => self.root.join("snapshotter.sock"),
        }
    }

    /// Whether the images of this namespace of containerd's are completed in the background.
    pub fn completes(&self, namespace: &str) -> bool {
        match &self.snapshotter.complete_namespaces {
            Some(listed) => listed.iter().any(|pattern| text::glob(pattern, namespace)),
            None => namespace != KUBERNETES_NAMESPACE,
        }
    }

    /// containerd's socket.
    pub fn containerd_address(&self) -> &Path {
        self.snapshotter.containerd_address.as_deref().unwrap_or(Path::new(DEFAULT_CONTAINERD_ADDRESS))
    }
}

/// Refuses a pattern of the trust list that could match no repository.
pub fn check_trust_pattern(pattern: &str) -> Result<()> {
    let host = pattern.split('/').next().unwrap_or_default();
    let sample = format!("{}/x", pattern.replace('*', "1"));
    let valid = sample.parse::<Repository>().is_ok() && (host.contains(['.', ':', '*']) || host == "localhost");
    ensure!(
        valid,
        "\"{}\" is not a trust pattern such as registry.example or registry.example/team/*",
        text::escape(pattern)
    );
    Ok(())
}

impl Registry {
    /// These keys on top of the client's defaults.
    pub fn settings(&self) -> Settings {
        let (own, default) = (self.clone(), Settings::default());
        Settings {
            hosts_dirs: own.hosts_dirs.unwrap_or(default.hosts_dirs),
            docker_config: own.docker_config.or(default.docker_config),
            providers: own.credential_providers,
            helper_timeout: own.helper_timeout.unwrap_or(default.helper_timeout),
            stall_timeout: own.stall_timeout.unwrap_or(default.stall_timeout),
            patience: TIMERS.registry_patience.unwrap_or(default.patience),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(text: &str) -> Result<Config, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        Config::load(Some(file.path())).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn mistakes_are_named() {
        for (text, expected) in [
            ("\n[cache]\nbrum = 9", "line 3: unknown field `brum`"),
            ("[cache]\nbcull = \"8%\"", "bstop < bcull < brun"),
            ("[cache]\nfrun = 100", "line 2: expected a whole percentage"),
            ("[cache]\ntag = \"a\\nbind\"", "single words"),
            ("read_deadline = \"0s\"", "above zero"),
            ("read_deadline = 60", "hint: write a time like"),
            ("cache.max_size = 'lots'", "hint: write a size like"),
            ("frontend = fuse", "hint: text needs quotes"),
            ("trust = [\"https://r.example\"]", "not a trust pattern"),
            ("trust = [\"debian\"]", "not a trust pattern"),
        ] {
            let error = load(text).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn a_list_of_namespaces_replaces_the_default_of_all_but_kubernetes() {
        for (text, expected) in [
            ("", [true, true, false]),
            ("snapshotter.complete_namespaces = ['moby']", [false, true, false]),
            ("snapshotter.complete_namespaces = []", [false, false, false]),
            ("snapshotter.complete_namespaces = ['*']", [true, true, true]),
            ("snapshotter.complete_namespaces = ['k8s.*']", [false, false, true]),
        ] {
            let config = load(text).unwrap();
            assert_eq!(["default", "moby", "k8s.io"].map(|namespace| config.completes(namespace)), expected, "{text}");
        }
    }

    #[test]
    fn a_trust_list_replaces_the_trust_in_loopback() {
        let listed =
            load("trust = ['r.example/team/*', '*.corp.example']\nindex_repositories = ['i.example/x']").unwrap();
        for (repository, by_default, by_list) in [
            ("127.0.0.1:5000/a", true, false),
            ("r.example/team/a/b", false, true),
            ("r.example/teammate", false, false),
            ("r.example:444/team/a", false, false),
            ("eu.corp.example/a", false, true),
            ("evil.example/eu.corp.example", false, false),
            ("i.example/x", false, true),
        ] {
            let repository = repository.parse().unwrap();
            assert_eq!(
                (Config::default().trusts(&repository), listed.trusts(&repository)),
                (by_default, by_list),
                "{repository}"
            );
        }
    }
}
