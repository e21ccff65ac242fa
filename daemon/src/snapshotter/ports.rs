//! containerd records an image's registry without its port. This finds the port again, and never tries one on a guess:
//! another registry on that host would learn the image's name, and get a login.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use lazuli_registry::{Reference, Repository, is_loopback};

use super::discover::PulledFrom;
use crate::config::Config;
use crate::task::blocking;

/// The programs that pull into containerd.
const PULLERS: [&str; 7] = ["containerd", "ctr", "ctr-remote", "nerdctl", "dockerd", "buildkitd", "lazuli"];
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);
const DEFAULT_PORT: u16 = 443;

/// The repositories among `sources` that a running client has on its command line.
pub async fn named_by_clients(sources: &[PulledFrom]) -> Vec<Repository> {
    let named = blocking(|| {
        let lines = pullers().filter_map(|process| fs::read_to_string(process.join("cmdline")).ok());
        let names =
            |line: String| Vec::from_iter(line.split('\0').skip(1).filter_map(|word| word.parse::<Reference>().ok()));
        Ok(BTreeSet::from_iter(lines.flat_map(names).map(|name| name.repository)))
    });
    named.await.unwrap_or_default().into_iter().filter(|named| sources.iter().any(|source| source.is(named))).collect()
}

/// The repository that `source` stands for: on the one port of its host that a pulling program is connected to, or
/// else on the one that the configuration names. With no sign of any other, it is the default port.
pub async fn repository(config: &Config, source: &PulledFrom) -> Result<Repository> {
    let host = if source.host.contains(':') { format!("[{}]", source.host) } else { source.host.clone() };
    let may_be_lazy = is_loopback(&host) || config.trust.is_some() || !config.index_repositories.is_empty();
    let mut ports = if may_be_lazy { connected_ports(&host).await } else { Vec::new() };
    if ports.is_empty() {
        ports = configured_ports(config, &host);
    }
    let host = match ports[..] {
        [DEFAULT_PORT] => host,
        [port] => format!("{host}:{port}"),
        [] if !is_loopback(&host) => host,
        _ => bail!("containerd does not say on which port of {host} the registry is; hint: use `lazuli pull`"),
    };
    Ok(format!("{host}/{}", source.name).parse()?)
}

/// The ports that the `certs.d` directories and the trust list name for a host.
fn configured_ports(config: &Config, host: &str) -> Vec<u16> {
    let directories = config.registry.settings().hosts_dirs.into_iter().flat_map(fs::read_dir).flatten().flatten();
    let names = directories.filter_map(|entry| entry.file_name().into_string().ok());
    let ports = names.chain(config.trust.iter().flatten().cloned()).filter_map(|text| {
        match text.split('/').next()?.strip_prefix(host)? {
            "" => Some(DEFAULT_PORT),
            rest => rest.strip_prefix([':', '_'])?.trim_end_matches('_').parse().ok(),
        }
    });
    BTreeSet::from_iter(ports).into_iter().collect()
}

/// The puller has only just fetched the manifest, so its connection is still open.
async fn connected_ports(host: &str) -> Vec<u16> {
    let resolved = tokio::time::timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host(format!("{host}:0"))).await;
    let addresses: Vec<_> = resolved.into_iter().flatten().flatten().map(|address| address.ip()).collect();
    let ports = blocking(move || {
        let sockets = puller_sockets();
        let tables = ["tcp", "tcp6"].map(|table| fs::read_to_string(format!("/proc/net/{table}")).unwrap_or_default());
        let peers = tables.iter().flat_map(|table| table.lines()).filter_map(|line| {
            let fields: Vec<_> = line.split_whitespace().collect();
            let is_established = *fields.get(3)? == "01";
            parse_peer(fields.get(2)?)
                .filter(|_| is_established && fields.get(9).is_some_and(|inode| sockets.contains(*inode)))
        });
        Ok(peers.filter(|(address, _)| addresses.contains(address)).map(|(_, port)| (port, port)).collect::<Vec<_>>())
    });
    crate::unique::without_repeats(ports.await.unwrap_or_default())
}

/// The `/proc` directories of the pulling programs. Anything in a container could take one of their names.
fn pullers() -> impl Iterator<Item = PathBuf> {
    let own_namespace = fs::read_link("/proc/self/ns/pid").ok();
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten().map(|entry| entry.path());
    processes
        .filter(|process| fs::read_to_string(process.join("comm")).is_ok_and(|name| PULLERS.contains(&name.trim())))
        .filter(move |process| fs::read_link(process.join("ns/pid")).ok() == own_namespace)
}

fn puller_sockets() -> HashSet<String> {
    let links = pullers()
        .flat_map(|process| process.join("fd").read_dir())
        .flatten()
        .flatten()
        .flat_map(|fd| fd.path().read_link());
    links.filter_map(|link| Some(link.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.to_owned())).collect()
}

/// The kernel prints an address as 32-bit words in its own byte order.
fn parse_peer(text: &str) -> Option<(IpAddr, u16)> {
    let (address, port) = text.split_once(':')?;
    let words = address.as_bytes().chunks(8).map(|word| u32::from_str_radix(str::from_utf8(word).ok()?, 16).ok());
    let bytes: Vec<u8> = words.collect::<Option<Vec<_>>>()?.into_iter().flat_map(u32::to_ne_bytes).collect();
    let address = match <[u8; 4]>::try_from(&bytes[..]) {
        Ok(short) => Ipv4Addr::from(short).into(),
        Err(_) => Ipv6Addr::from(<[u8; 16]>::try_from(bytes).ok()?).to_canonical(),
    };
    Some((address, u16::from_str_radix(port, 16).ok()?))
}
