//! Another program's proxy settings. The daemon needs containerd's, and the agent the kubelet's.

use std::collections::BTreeMap;
use std::os::unix::net::UnixStream;
use std::path::Path;

use super::processes;

/// `lazuli.service` reads this file.
pub const FILE: &str = "/etc/lazuli/proxy.env";
const NAMES: [&str; 3] = ["HTTPS_PROXY", "HTTP_PROXY", "NO_PROXY"];

/// The variables that are set, by their names in capitals. A value may hold a password.
#[derive(PartialEq)]
pub struct Proxies(BTreeMap<&'static str, String>);

impl Proxies {
    pub fn of_process(pid: u32) -> Option<Self> {
        processes::environment(pid).map(|variables| Self::among(&variables))
    }

    /// The settings of the containerd at `address`. `None` if nothing listens there, or only systemd.
    pub fn of_containerd(address: &Path) -> Option<Self> {
        let server = rustix::net::sockopt::socket_peercred(UnixStream::connect(address).ok()?).ok()?;
        if server.pid.is_init() {
            return None;
        }
        Self::of_process(server.pid.as_raw_pid().try_into().ok()?)
    }

    /// As in Go, a name in capitals comes first, and an empty value counts as none.
    pub fn among(variables: &[(String, String)]) -> Self {
        let value = |name: &str| variables.iter().find(|(own, value)| own == name && !value.is_empty());
        let mut found = BTreeMap::new();
        for name in NAMES {
            found.extend(value(name).or(value(&name.to_lowercase())).map(|(_, value)| (name, value.clone())));
        }
        // Exceptions to no proxy mean nothing.
        if found.keys().eq(&["NO_PROXY"]) {
            found.clear();
        }
        Self(found)
    }

    pub fn get(&self, name: &str) -> Option<String> {
        self.0.get(name).cloned()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The names of the variables in which two differ.
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        NAMES.into_iter().filter(|name| self.0.get(name) != other.0.get(name)).collect()
    }

    /// The text of [`FILE`]. `None` if there should be no such file.
    pub fn file(&self) -> Option<String> {
        let escape = |value: &str| {
            ['\\', '"', '$', '`'].iter().fold(value.to_owned(), |text, &c| text.replace(c, &format!("\\{c}")))
        };
        let lines: String = self.0.iter().map(|(name, value)| format!("{name}=\"{}\"\n", escape(value))).collect();
        (!self.is_empty())
            .then(|| format!("# `lazuli setup` has copied these from containerd, and does so each time.\n{lines}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proxies(pairs: &[(&str, &str)]) -> Proxies {
        Proxies::among(&Vec::from_iter(pairs.iter().map(|&(name, value)| (name.into(), value.into()))))
    }

    #[test]
    fn the_file_has_what_containerd_would_use() {
        let own = proxies(&[
            ("https_proxy", "b"),
            ("HTTPS_PROXY", "u:$\"@a"),
            ("NO_PROXY", ""),
            ("no_proxy", "c"),
            ("X", "y"),
        ]);
        assert!(own.file().unwrap().ends_with("\nHTTPS_PROXY=\"u:\\$\\\"@a\"\nNO_PROXY=\"c\"\n"));
        assert_eq!(own.differences(&proxies(&[("https_proxy", "u:$\"@a")])), ["NO_PROXY"]);
        assert_eq!(proxies(&[("NO_PROXY", "c")]).file(), None);
    }
}
