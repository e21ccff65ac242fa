//! Names of repositories and images, with Docker's short forms.
//!
//! The tests hold this parser to `oci-spec`'s. That one is not used itself, for the reasons in `docs/architecture.md`.

use std::net::IpAddr;
use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Digest, Error, Result};

pub(crate) const CATALOGUE: &str = "_catalog";

/// A repository in a registry.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Repository {
    host: String,
    name: String,
}

/// An image's name. With neither tag nor digest it means the tag `latest`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Reference {
    /// Where the image is.
    pub repository: Repository,
    /// Its tag, which a digest overrides.
    pub tag: Option<String>,
    /// The digest of its manifest.
    pub digest: Option<Digest>,
}

impl Repository {
    /// The registry's host, with its port if it has one.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The host without its port or brackets, as containerd records it.
    pub fn bare_host(&self) -> &str {
        split_port(&self.host).0.trim_matches(['[', ']'])
    }

    /// The path within the registry.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The repository of the same registry with this name, if that is a valid one.
    pub fn sibling(&self, name: &str) -> Option<Self> {
        format!("{}/{name}", self.host).parse().ok().filter(|sibling: &Self| sibling.host == self.host)
    }

    /// Stands for its registry's list of repositories. No real one has this name.
    pub(crate) fn catalogue(&self) -> Self {
        Self { host: self.host.clone(), name: CATALOGUE.into() }
    }

    /// Names an image of this repository by its digest.
    pub fn at(&self, digest: Digest) -> Reference {
        Reference { repository: self.clone(), tag: None, digest: Some(digest) }
    }
}

impl Reference {
    /// What the registry is asked for: the digest, or else the tag.
    pub fn selector(&self) -> String {
        self.digest.map_or_else(|| self.tag.clone().unwrap_or_else(|| "latest".into()), String::from)
    }
}

/// Splits `host:port` or `[address]:port`.
pub(crate) fn split_port(host: &str) -> (&str, Option<&str>) {
    match host.rsplit_once(':') {
        Some((name, port)) if !port.ends_with(']') => (name, Some(port)),
        _ => (host, None),
    }
}

/// Whether a host, with or without a port, is this machine.
pub fn is_loopback(host: &str) -> bool {
    let (name, _) = split_port(host);
    name == "localhost" || name.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

/// The registry that a login is for, whose server may be given as a host or as a URL.
pub fn registry_of(server: &str) -> &str {
    match server.split_once("://").map_or(server, |(_, rest)| rest).split('/').next().unwrap_or_default() {
        "index.docker.io" | "registry-1.docker.io" => "docker.io",
        host => host,
    }
}

fn valid_host(host: &str) -> bool {
    let (name, port) = split_port(host);
    let is_label = |label: &str| !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    let is_name = match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => name.split('.').all(is_label),
    };
    is_name && port.is_none_or(|port| !port.starts_with('+') && port.parse::<u16>().is_ok())
}

fn valid_component(component: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    component.starts_with(is_plain)
        && component.ends_with(is_plain)
        && component.split(is_plain).all(|gap| matches!(gap, "." | "_" | "__") || gap.chars().all(|c| c == '-'))
}

/// Whether an image may have this tag.
pub fn valid_tag(tag: &str) -> bool {
    (1..=128).contains(&tag.len())
        && !tag.starts_with(['.', '-'])
        && tag.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '.' | '-'))
}

fn invalid(text: &str, problem: &str) -> Error {
    Error::Invalid(format!("\"{}\" is not a valid name: {problem}", crate::text::escape(text)))
}

impl FromStr for Repository {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.contains("://") {
            return Err(invalid(text, "leave out the scheme"));
        }
        if text.contains('@') {
            return Err(invalid(text, "this must be a repository, so leave out the digest"));
        }
        if text.rsplit('/').next().is_some_and(|last| last.contains(':')) {
            return Err(invalid(text, "this must be a repository, so leave out the tag"));
        }
        let (host, name) = match text.split_once('/') {
            Some(("index.docker.io", name)) => ("docker.io", name),
            Some((host, name)) if host.contains(['.', ':']) || host == "localhost" => (host, name),
            _ => ("docker.io", text),
        };
        if !valid_host(host) {
            return Err(invalid(text, "the registry must be HOST or HOST:PORT"));
        }
        if name.len() > 255 || !name.split('/').all(valid_component) {
            return Err(invalid(text, "a repository has lower-case letters and digits, separated by . _ - or /"));
        }
        let library = if host == "docker.io" && !name.contains('/') { "library/" } else { "" };
        Ok(Self { host: host.into(), name: format!("{library}{name}") })
    }
}

impl FromStr for Reference {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (named, digest) = match text.split_once('@') {
            Some((named, digest)) => (named, Some(digest.parse()?)),
            None => (text, None),
        };
        let (repository, tag) = match named.rsplit_once(':') {
            Some((repository, tag)) if !tag.contains('/') => (repository, Some(tag)),
            _ => (named, digest.is_none().then_some("latest")),
        };
        if !tag.is_none_or(valid_tag) {
            return Err(invalid(text, "a tag has up to 128 letters, digits and . _ -"));
        }
        if repository.rsplit('/').next().is_some_and(|last| last.contains(':')) {
            return Err(invalid(text, "an image is HOST/NAME:TAG, with one tag"));
        }
        Ok(Self { repository: repository.parse()?, tag: tag.map(String::from), digest })
    }
}

impl fmt::Display for Repository {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.host, self.name)
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.repository.fmt(f)?;
        self.tag.iter().try_for_each(|tag| write!(f, ":{tag}"))?;
        self.digest.iter().try_for_each(|digest| write!(f, "@{digest}"))
    }
}

macro_rules! stored_as_string {
    ($($name:ty),*) => {$(
        impl TryFrom<String> for $name {
            type Error = Error;

            fn try_from(text: String) -> Result<Self> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(name: $name) -> Self {
                name.to_string()
            }
        }
    )*};
}
stored_as_string!(Digest, Repository, Reference);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_names_are_completed() {
        let digest = Digest::of(b"");
        for (typed, full) in [
            ("debian", "docker.io/library/debian:latest"),
            ("index.docker.io/debian:12", "docker.io/library/debian:12"),
            ("team/app", "docker.io/team/app:latest"),
            ("localhost/app", "localhost/app:latest"),
            ("127.0.0.1:5000/a/b--c:v1", "127.0.0.1:5000/a/b--c:v1"),
            ("[::1]:5000/app", "[::1]:5000/app:latest"),
            (&format!("r.example/app@{digest}"), &format!("r.example/app@{digest}")),
        ] {
            assert_eq!(typed.parse::<Reference>().unwrap().to_string(), full);
        }
    }

    #[test]
    fn names_that_could_escape_a_url_or_a_path_are_refused() {
        for name in
            ["", "App", "http://r/app", "r.example/../x", "../x", "r.example/a?b", "a:b:c", "u@r.example/a", "a:"]
        {
            assert!(name.parse::<Reference>().is_err(), "{name}");
        }
    }

    #[test]
    fn oci_spec_reads_names_alike() {
        let digest = format!("@{}", Digest::of(b""));
        let hosts =
            ["", "localhost/", "r.example/", "R.example:5000/", "127.0.0.1:1/", "index.docker.io/", "http://r/"];
        let names = ["", "a", "a/b/c", "a.b", "a__b", "a___b", "a--b", "a.-b", "a_", "-a", "a//b", "../a", "a/App"];
        let selectors =
            ["", ":", ":v1.2_X-y", ":_a", ":.a", ":a:b", &format!(":{}", "t".repeat(129)), "@sha256:0", &digest];
        let mut accepted = 0;
        for (host, name) in hosts.iter().flat_map(|host| names.map(|name| (host, name))) {
            for text in selectors.map(|selector| format!("{host}{name}{selector}")) {
                let theirs = text.parse::<oci_spec::distribution::Reference>().ok().map(|name| name.whole());
                assert_eq!(text.parse::<Reference>().ok().map(String::from), theirs, "{text}");
                accepted += usize::from(theirs.is_some());
            }
        }
        assert!(accepted > 100, "{accepted}");
    }

    #[test]
    fn oci_spec_differs_from_containerd_in_these() {
        for (text, is_valid) in [("[::1]:5000/app", true), ("app:caf\u{e9}", false)] {
            assert_eq!(text.parse::<Reference>().is_ok(), is_valid);
            assert_eq!(text.parse::<oci_spec::distribution::Reference>().is_ok(), !is_valid);
        }
    }

    #[test]
    fn only_this_machine_is_loopback() {
        assert!(["localhost", "localhost:1", "127.0.0.9:5000", "[::1]", "[::1]:80"].into_iter().all(is_loopback));
        assert!(!["localhost.example", "127.0.0.1.example", "docker.io"].into_iter().any(is_loopback));
    }
}
