//! Whether settings are in force, by what containerd itself makes of the file and its imports.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use lazuli_registry::text;
use toml_edit::{DocumentMut, Item};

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
    if cri_snapshotter(dump) == Some(NAME) || lookup(dump, &["proxy_plugins", NAME]).is_some() {
        let files = Vec::from_iter(imports(dump, path, NAME).iter().map(|file| file.display().to_string()));
        bail!(
            "containerd would go on using Lazuli; hint: first undo it in {}, with --containerd-config",
            files.join(" and ")
        );
    }
    Ok(())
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
