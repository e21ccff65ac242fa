//! Whether settings are in force, by what containerd itself makes of the file and its imports.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use lazuli_registry::text;
use toml_edit::{DocumentMut, Item};

use super::differ;
use super::edit::{self, CRI, CRI_IMAGES, CRI_RUNTIME, NAME, TRANSFER, Version};

pub fn lookup<'a>(file: &'a DocumentMut, path: &[&str]) -> Option<&'a Item> {
    path.iter().try_fold(file.as_item(), |item, name| item.get(name))
}

/// `dump` is containerd's view of the file at `path`.
pub fn is_added(dump: &DocumentMut, path: &Path, version: Version, socket: &Path, cri: bool) -> Result<()> {
    let address = lookup(dump, &["proxy_plugins", NAME, "address"]).and_then(Item::as_str);
    if address.map(Path::new) != Some(socket) {
        return overridden(dump, path, "proxy_plugins", "Lazuli's address");
    }
    let unpacks = lookup(dump, &["plugins", TRANSFER, "unpack_config"]).and_then(Item::as_array_of_tables);
    if version >= [1, 7, 0] && !unpacks.is_some_and(|list| list.iter().any(|entry| edit::uses(entry, NAME))) {
        return overridden(dump, path, TRANSFER, "the transfer service's settings");
    }
    if !cri {
        return Ok(());
    }
    let disabled = dump.get("disabled_plugins").and_then(Item::as_array).into_iter().flatten();
    let is_disabled =
        disabled.filter_map(|name| name.as_str()).any(|name| ["cri", CRI, CRI_IMAGES, CRI_RUNTIME].contains(&name));
    ensure!(
        !is_disabled,
        "its `disabled_plugins` turn the CRI off; hint: take the CRI out of that list, or leave out --cri"
    );
    let handler =
        edit::cri_tables(dump).and_then(|(_, runtime)| lookup(dump, &[runtime, &["runtimes", NAME]].concat()));
    if cri_snapshotter(dump) != Some(NAME) || handler.is_none() {
        return overridden(dump, path, "cri", "the CRI's settings");
    }
    Ok(())
}

pub fn is_removed(dump: &DocumentMut, path: &Path) -> Result<()> {
    let is_plugin = lookup(dump, &["proxy_plugins", NAME]).is_some();
    if is_plugin || cri_snapshotter(dump) == Some(NAME) || differ::is_in_order(dump) {
        let files = Vec::from_iter(imports(dump, path, NAME).iter().map(|file| file.display().to_string()));
        bail!(
            "containerd would go on using Lazuli; hint: first undo it in {}, with --containerd-config",
            files.join(" and ")
        );
    }
    Ok(())
}

/// containerd's own socket. Version 4 of the file, from containerd 2.3 on, has it among the plugins.
pub fn address(dump: &DocumentMut) -> Option<&str> {
    let places: [&[&str]; 2] = [&["plugins", "io.containerd.server.v1.grpc", "address"], &["grpc", "address"]];
    places.into_iter().filter_map(|place| lookup(dump, place)?.as_str()).find(|address| !address.is_empty())
}

/// The directories in which the CRI looks for mirrors and certificates.
pub fn hosts_dirs(dump: &DocumentMut) -> Vec<String> {
    let paths = [CRI_IMAGES, CRI].map(|plugin| lookup(dump, &["plugins", plugin, "registry", "config_path"]));
    let list = paths.into_iter().flatten().filter_map(Item::as_str).next().unwrap_or_default();
    list.split(':').filter(|path| !path.is_empty()).map(String::from).collect()
}

/// Whether the CRI of containerd 2.1 or later pulls by itself, since it has a setting that the transfer service lacks.
pub fn pulls_locally(dump: &DocumentMut) -> bool {
    let setting = |path: &[&str]| lookup(dump, &[&["plugins", CRI_IMAGES], path].concat());
    let is_on = |key| setting(&[key]).and_then(Item::as_bool) == Some(true);
    let has_entries =
        |key| setting(&["registry", key]).and_then(Item::as_table_like).is_some_and(|table| !table.is_empty());
    ["use_local_image_pull", "discard_unpacked_layers", "image_pull_with_sync_fs"].into_iter().any(is_on)
        || ["mirrors", "configs", "auths"].into_iter().any(has_entries)
        || setting(&["max_concurrent_downloads"]).and_then(Item::as_integer).is_some_and(|count| count != 3)
}

pub fn cri_snapshotter(dump: &DocumentMut) -> Option<&str> {
    lookup(dump, &[edit::cri_tables(dump)?.0, &["snapshotter"]].concat())?.as_str()
}

fn overridden(dump: &DocumentMut, path: &Path, mention: &str, what: &str) -> Result<()> {
    match imports(dump, path, mention).pop() {
        Some(file) => {
            bail!(
                "it imports {0}, which overrides {what}; hint: first run this with --containerd-config {0}",
                file.display()
            )
        }
        None => bail!("containerd does not take {what} from it; hint: see `containerd config dump`"),
    }
}

/// The files that `path` imports and that have `mention` in them.
fn imports(dump: &DocumentMut, path: &Path, mention: &str) -> Vec<PathBuf> {
    let patterns = dump.get("imports").and_then(Item::as_array).into_iter().flatten().filter_map(|name| name.as_str());
    let mut files = Vec::new();
    for pattern in patterns.map(|pattern| path.with_file_name("").join(pattern)) {
        let beside = pattern.with_file_name("").read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        files.extend(beside.filter(|file| text::glob(&pattern.to_string_lossy(), &file.to_string_lossy())));
    }
    files.retain(|file| file != path && std::fs::read_to_string(file).is_ok_and(|text| text.contains(mention)));
    files.sort();
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Written from the source and the manual of containerd 2.3.
    const VERSION_4: &str = "version = 4
        root = '/var/lib/containerd'
        [plugins.'io.containerd.server.v1.grpc']
        address = '/run/other.sock'
        [plugins.'io.containerd.cri.v1.images']
        snapshotter = 'overlayfs'
        max_concurrent_downloads = 3
        registry.config_path = '/a:/b'
    ";

    #[test]
    fn a_file_of_version_4_is_read_changed_and_changed_back() {
        let mut file: DocumentMut = VERSION_4.parse().unwrap();
        assert_eq!(address(&file), Some("/run/other.sock"));
        assert_eq!(address(&"version = 3\ngrpc.address = '/a'".parse().unwrap()), Some("/a"));
        assert_eq!(hosts_dirs(&file), ["/a", "/b"]);

        let (path, socket) = (Path::new("/nowhere/config.toml"), Path::new("/s"));
        edit::add(&mut file, [2, 3, 0], socket, Path::new("/r"), true).unwrap();
        is_added(&file, path, [2, 3, 0], socket, true).unwrap();
        assert_eq!(file["version"].as_integer(), Some(4));
        edit::remove(&mut file, &mut VERSION_4.parse().unwrap()).unwrap();
        is_removed(&file, path).unwrap();
        assert_eq!(cri_snapshotter(&file), Some("overlayfs"));
    }

    #[test]
    fn each_setting_that_the_transfer_service_lacks_makes_pulls_local() {
        let with = |from, to| pulls_locally(&VERSION_4.replace(from, to).parse().unwrap());
        assert!(!with("snapshotter =", "discard_unpacked_layers = false\nregistry.mirrors = {}\nsnapshotter ="));
        assert!(with("snapshotter =", "discard_unpacked_layers = true\nsnapshotter ="));
        assert!(with("registry.config_path = '/a:/b'", "registry.configs.'r.example'.auth.username = 'u'"));
        assert!(with("downloads = 3", "downloads = 10"));
    }
}
