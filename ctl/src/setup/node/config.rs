//! The daemon's configuration for one node: the operator's, and what follows from containerd and the kubelet.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use lazulid::config::{Cache, Config, DEFAULT_CONTAINERD_ADDRESS};
use toml_edit::{Array, DocumentMut, Item, table, value};

use super::layout::Layout;
use super::service::CERTS;
use crate::kubernetes::{Kubelet, Resource};
use crate::setup::change::edit_toml;
use crate::setup::containerd::check::lookup;
use crate::setup::leave;

const SYSTEM_HOSTS_DIRS: [&str; 2] = ["/etc/containerd/certs.d", "/etc/docker/certs.d"];
/// In percent of the disk: how far above the kubelet's line culling starts, and how far it then goes.
const BLOCK_MARGINS: [u64; 2] = [1, 5];
const FILE_MARGINS: [u64; 2] = [5, 7];

/// `text` is the file that `stated` was read from, and `certs` are the files that will be in [`CERTS`].
pub fn for_node(
    text: &str,
    stated: &Config,
    layout: &Layout,
    certs: &[(PathBuf, Vec<u8>)],
) -> Result<(String, Config)> {
    let mut lazuli = stated.clone();
    let text = edit_toml(text, |file| {
        lazuli.root = choose_root(layout, file.contains_key("root").then_some(&stated.root))?;
        if lazuli.root != stated.root {
            file["root"] = value(lazuli.root.display().to_string());
        }
        if lazuli.snapshotter.containerd_address.is_none() && layout.address != Path::new(DEFAULT_CONTAINERD_ADDRESS) {
            section(file, "snapshotter")["containerd_address"] = value(layout.address.display().to_string());
        }
        add_hosts_dirs(file, &layout.hosts_dirs, certs);

        let disk = rustix::fs::statvfs(&layout.root)?;
        let kubelet = Kubelet::find().unwrap_or_else(Kubelet::with_defaults);
        let blocks = kubelet.eviction_line(Resource::Bytes, disk.f_blocks * disk.f_frsize);
        add_cache_limits(file, &stated.cache, blocks, kubelet.eviction_line(Resource::Inodes, disk.f_files));
        Ok(())
    })?;
    Ok((text, lazuli))
}

fn section<'a>(file: &'a mut DocumentMut, name: &str) -> &'a mut Item {
    file.entry(name).or_insert(table())
}

/// The first directory that has a registry decides all about it. So the installation's own comes first only if it has
/// mirrors: an authority alone must not hide containerd's settings.
fn add_hosts_dirs(file: &mut DocumentMut, containerds: &[String], certs: &[(PathBuf, Vec<u8>)]) {
    let stated = lookup(file, &["registry", "hosts_dirs"]).and_then(Item::as_array);
    let is_usual = containerds.iter().all(|path| SYSTEM_HOSTS_DIRS.contains(&path.as_str()));
    let mut list = match stated {
        _ if certs.is_empty() && (stated.is_some() || is_usual) => return,
        Some(stated) => Vec::from_iter(stated.iter().filter_map(|path| path.as_str()).map(String::from)),
        None if is_usual => SYSTEM_HOSTS_DIRS.map(String::from).into(),
        None => containerds.into(),
    };
    if !certs.is_empty() {
        list.retain(|path| path != CERTS);
        let has_mirrors = certs.iter().any(|(path, _)| path.ends_with("hosts.toml"));
        list.insert(if has_mirrors { 0 } else { list.len() }, CERTS.into());
    }
    section(file, "registry")["hosts_dirs"] = value(Array::from_iter(list));
}

/// Lets the cache fill the disk almost up to the lines at which the kubelet evicts pods, unless the operator has set limits.
fn add_cache_limits(file: &mut DocumentMut, stated: &Cache, block_line: u64, file_line: u64) {
    for (keys, line, margins, least) in [
        (["bcull", "brun"], block_line, BLOCK_MARGINS, stated.bcull.0),
        (["fcull", "frun"], file_line, FILE_MARGINS, stated.fcull.0),
    ] {
        let is_stated = keys.iter().any(|key| lookup(file, &["cache", key]).is_some());
        let limits = margins.map(|margin| line + margin);
        if !is_stated && limits[0] > least && limits[1] < 100 {
            for (key, limit) in keys.into_iter().zip(limits) {
                section(file, "cache")[key] = value(format!("{limit}%"));
            }
        }
    }
}

/// The kubelet watches containerd's disk, and operators size that one for images and what containers write.
fn choose_root(layout: &Layout, stated: Option<&PathBuf>) -> Result<PathBuf> {
    let installed = Config::load(None).unwrap_or_default().root;
    if leave::has_snapshots_in(&installed) {
        ensure!(
            stated.is_none_or(|root| *root == installed),
            "`root` cannot change while containerd has snapshots in {}",
            installed.display()
        );
        return Ok(installed);
    }
    let disk = |path: &Path| path.ancestors().find_map(|path| path.metadata().ok()).map(|found| found.dev());
    let root = stated.cloned().unwrap_or(Config::default().root);
    if disk(&root) == disk(&layout.root) {
        return Ok(root);
    }
    ensure!(
        stated.is_none(),
        "`root` is on another disk than containerd's {}; hint: leave it out",
        layout.root.display()
    );
    Ok(layout.snapshotter_directory())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_stops_just_short_of_the_kubelets_line_unless_it_has_limits() {
        let limits = |text: &str, block_line, file_line| {
            let mut file: DocumentMut = text.parse().unwrap();
            add_cache_limits(&mut file, &Cache::default(), block_line, file_line);
            ["bcull", "brun", "fcull", "frun"]
                .map(|key| lookup(&file, &["cache", key]).and_then(Item::as_str).unwrap_or("-").to_owned())
        };
        assert_eq!(limits("", 15, 5), ["16%", "20%", "10%", "12%"]);
        assert_eq!(limits("cache.brun = '30%'", 15, 5), ["-", "30%", "10%", "12%"]);
        assert_eq!(limits("", 0, 99), ["-"; 4]);
    }

    #[test]
    fn containerds_mirrors_are_used_unless_the_installation_has_its_own() {
        let dirs = |text: &str, containerds: &str, cert: Option<&str>| {
            let mut file: DocumentMut = text.parse().unwrap();
            let certs = Vec::from_iter(cert.map(|name| (Path::new("r.example").join(name), Vec::new())));
            add_hosts_dirs(&mut file, &[containerds.into()], &certs);
            let list = lookup(&file, &["registry", "hosts_dirs"]).and_then(Item::as_array).into_iter().flatten();
            Vec::from_iter(list.map(|path| path.as_str().unwrap().to_owned()))
        };
        assert!(dirs("", SYSTEM_HOSTS_DIRS[0], None).is_empty());
        assert_eq!(dirs("", "/own", None), ["/own"]);
        assert_eq!(dirs("", "/own", Some("ca.crt")), ["/own", CERTS]);
        assert_eq!(dirs("registry.hosts_dirs = ['/a']", "/own", None), ["/a"]);
        assert_eq!(dirs("registry.hosts_dirs = ['/a']", "/own", Some("hosts.toml")), [CERTS, "/a"]);
    }
}
