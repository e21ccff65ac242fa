//! The edits to containerd's configuration, by its version. Comments and all else in the file stay as they are.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use lazuli_registry::manifest::Platform;
use lazulid::containerd::DIFFER;
use toml_edit::{ArrayOfTables, DocumentMut, Item, Table, TableLike, value};

use crate::host::containerd_version;
pub use crate::host::containerd_version::Version;

pub const NAME: &str = "lazuli";
/// containerd's own differ.
pub const WALKING: &str = "walking";
pub const TRANSFER: &str = "io.containerd.transfer.v1.local";
pub const CRI: &str = "io.containerd.grpc.v1.cri";
/// The file's version 3 splits the CRI's settings in two.
pub const CRI_IMAGES: &str = "io.containerd.cri.v1.images";
pub const CRI_RUNTIME: &str = "io.containerd.cri.v1.runtime";

/// Finds the version in what `containerd --version` prints.
pub fn parse_version(text: &str) -> Option<Version> {
    containerd_version::parse(text.split_whitespace().nth(2)?)
}

pub fn add(file: &mut DocumentMut, version: Version, socket: &Path, root: &Path, cri: bool) -> Result<()> {
    ensure!(version >= [1, 6, 0], "Lazuli needs containerd 1.6 or later");
    if file.is_empty() || cri || version >= [1, 7, 0] {
        raise_version(file)?;
    }
    let plugin = table(file, &["proxy_plugins", NAME])?;
    set(plugin, "type", "snapshot");
    set(plugin, "address", socket.display().to_string());
    if version >= [1, 7, 23] {
        set(plugin, "capabilities", toml_edit::Array::from_iter(["remap-ids"]));
    }
    if version >= [1, 7, 16] {
        let exports = table(file, &["proxy_plugins", NAME, "exports"])?;
        set(exports, "root", root.display().to_string());
        set(exports, "enable_remote_snapshot_annotations", "true");
    }
    if version >= [1, 7, 0] {
        allow_unpacking(table(file, &["plugins", TRANSFER])?, version)?;
    }
    if cri { add_to_cri(file, version) } else { Ok(()) }
}

/// Version 1 of the file, which Docker's package still installs, calls plugins by short names. The transfer service
/// cannot be configured under those.
fn raise_version(file: &mut DocumentMut) -> Result<()> {
    if file.get("version").and_then(Item::as_integer).is_some_and(|version| version > 1) {
        return Ok(());
    }
    let too_old =
        "it has version 1 of containerd's format; hint: change it to version 2, as `containerd config default` has it";
    ensure!(file.get("plugins").and_then(Item::as_table_like).is_none_or(TableLike::is_empty), too_old);
    for key in ["disabled_plugins", "required_plugins"] {
        for name in file.get_mut(key).and_then(Item::as_array_mut).into_iter().flat_map(|names| names.iter_mut()) {
            ensure!(name.as_str().is_some_and(|name| name == "cri" || name.starts_with("io.containerd.")), too_old);
            if name.as_str() == Some("cri") {
                *name = CRI.into();
            }
        }
    }
    set(file.as_table_mut(), "version", 2);
    Ok(())
}

/// Moves Lazuli's own tables out of `whole`, for a file that can only be appended to. `others` are further ones to move.
pub fn own_tables(mut whole: DocumentMut, others: &[(&[&str], &str)]) -> Result<String> {
    let mut own = DocumentMut::new();
    let runtimes = [cri_tables(&whole).context("it has no version")?.1, &["runtimes"]].concat();
    let usual = [(&["proxy_plugins"][..], NAME), (&["plugins", TRANSFER], "unpack_config"), (&runtimes, NAME)];
    for (parent, key) in usual.iter().chain(others) {
        if let Some(item) = table(&mut whole, parent)?.remove(key) {
            table(&mut own, parent)?.insert(key, item);
        }
    }
    Ok(own.to_string())
}

/// The transfer service unpacks only into the snapshotters listed, and a list replaces its defaults.
fn allow_unpacking(transfer: &mut dyn TableLike, version: Version) -> Result<()> {
    let listed = transfer.entry("unpack_config").or_insert(Item::None);
    let is_unset = listed.is_none() || listed.as_array().is_some_and(toml_edit::Array::is_empty);
    let mut list = if is_unset {
        ArrayOfTables::from_iter([unpacking_into("overlayfs")])
    } else {
        listed.clone().into_array_of_tables().ok().context("unpack_config is not a list")?
    };
    // A list that was written for an earlier containerd gains what has become a default since.
    let is_ours = is_unset || has_only_our_entries(&list);
    if !list.iter().any(|entry| uses(entry, NAME)) {
        list.push(unpacking_into(NAME));
    }
    if is_ours && version >= [2, 3, 0] && !list.iter().any(|entry| uses(entry, "erofs")) {
        list.push(unpacking_erofs_images());
    }
    *listed = Item::ArrayOfTables(list);
    Ok(())
}

fn unpacking_into(snapshotter: &str) -> Table {
    Table::from_iter([
        ("platform", Platform::host().to_string()),
        ("snapshotter", snapshotter.into()),
        // Left open, containerd 2.1 takes the first that it has, which may be that for EROFS.
        ("differ", WALKING.into()),
    ])
}

/// The second default of containerd 2.3, for images whose layers are EROFS.
fn unpacking_erofs_images() -> Table {
    let platform = Platform::host().to_string().replacen('/', "(+erofs)/", 1);
    let mut entry = Table::from_iter([("platform", platform.as_str()), ("snapshotter", "erofs"), ("differ", "erofs")]);
    entry["optional"] = value(true);
    entry
}

/// Whether an `unpack_config` has Lazuli's entry, and else only the defaults that were written beside it.
fn has_only_our_entries(list: &ArrayOfTables) -> bool {
    let settings = |entry: &Table| {
        let text = |item: &Item| item.as_str().map(|text| text.replace(DIFFER, WALKING));
        BTreeSet::from_iter(entry.iter().map(|(key, item)| (key.to_owned(), text(item), item.as_bool())))
    };
    let ours =
        [unpacking_into("overlayfs"), unpacking_into(NAME), unpacking_erofs_images()].map(|entry| settings(&entry));
    let listed = Vec::from_iter(list.iter().map(settings));
    listed.iter().all(|entry| ours.contains(entry)) && ours[..2].iter().all(|entry| listed.contains(entry))
}

/// A pod's runtime handler does not decide where its image is pulled to, so Lazuli becomes the default as well.
fn add_to_cri(file: &mut DocumentMut, version: Version) -> Result<()> {
    let (images, runtime) =
        cri_tables(file).context("--cri needs `version = 2` or later in containerd's configuration")?;
    set(table(file, images)?, "snapshotter", NAME);
    if version < [2, 1, 0] {
        label_local_pulls(file)?;
    }
    let default = table(file, runtime)?.get("default_runtime_name").and_then(Item::as_str).unwrap_or("runc").to_owned();
    let model = table(file, &[runtime, &["runtimes", &default]].concat())?;
    model.entry("runtime_type").or_insert(value("io.containerd.runc.v2"));
    let mut handler = Table::from_iter(
        model.iter().map(|(key, item)| (key, item.clone().into_value().map_or(Item::None, Item::Value))),
    );
    if version >= [1, 7, 0] {
        handler["snapshotter"] = value(NAME);
    }
    table(file, &[runtime, &["runtimes"]].concat())?.entry(NAME).or_insert(Item::Table(handler));
    Ok(())
}

/// Has the CRI tell the snapshotter each image's name. From containerd 2.1 on, the transfer service does so for the export
/// `enable_remote_snapshot_annotations`. This key would turn that service off, so it is only for a CRI that does without.
pub fn label_local_pulls(file: &mut DocumentMut) -> Result<()> {
    let (images, _) = cri_tables(file).context("it has no version")?;
    set(table(file, images)?, "disable_snapshot_annotations", false);
    Ok(())
}

/// Whether the CRI deletes layers once they are unpacked, so that its images cannot move to another snapshotter.
pub fn discards_layers(file: &mut DocumentMut) -> bool {
    cri_setting(file, "discard_unpacked_layers").and_then(|item| item.as_bool()) == Some(true)
}

pub fn cri_setting(file: &mut DocumentMut, key: &str) -> Option<Item> {
    table(file, cri_tables(file)?.0).ok()?.get(key).cloned()
}

/// Takes out all that names Lazuli. The CRI gets back the snapshotter that it had in `original`.
pub fn remove(file: &mut DocumentMut, original: &mut DocumentMut) -> Result<()> {
    table(file, &["proxy_plugins"])?.remove(NAME);
    let had_a_list = table(original, &["plugins", TRANSFER])?.contains_key("unpack_config");
    let transfer = table(file, &["plugins", TRANSFER])?;
    if let Some(list) = transfer.get_mut("unpack_config").and_then(Item::as_array_of_tables_mut) {
        if !had_a_list && has_only_our_entries(list) {
            // Without a list, containerd has its own defaults again, whatever its version.
            transfer.remove("unpack_config");
        } else {
            list.retain(|entry| !uses(entry, NAME));
        }
    }
    if let Some((images, runtime)) = cri_tables(file) {
        table(file, &[runtime, &["runtimes"]].concat())?.remove(NAME);
        let images = table(file, images)?;
        match cri_setting(original, "snapshotter").as_ref().and_then(Item::as_str).filter(|&earlier| earlier != NAME) {
            _ if !uses(images, NAME) => {}
            Some(earlier) => set(images, "snapshotter", earlier),
            None => drop(images.remove("snapshotter")),
        }
    }
    Ok(())
}

type TablePath = &'static [&'static str];

pub fn cri_tables(file: &DocumentMut) -> Option<(TablePath, TablePath)> {
    match file.get("version")?.as_integer()? {
        2 => Some((&["plugins", CRI, "containerd"], &["plugins", CRI, "containerd"])),
        3.. => Some((&["plugins", CRI_IMAGES], &["plugins", CRI_RUNTIME, "containerd"])),
        _ => None,
    }
}

pub fn uses(entry: &dyn TableLike, snapshotter: &str) -> bool {
    entry.get("snapshotter").and_then(Item::as_str) == Some(snapshotter)
}

/// The table at `path`. One that has to be made is printed only once it holds something.
pub fn table<'a>(file: &'a mut DocumentMut, path: &[&str]) -> Result<&'a mut dyn TableLike> {
    let mut current: &mut dyn TableLike = file.as_table_mut();
    for &name in path {
        let mut implied = Table::new();
        implied.set_implicit(true);
        // An inline table cannot hold the tables that we add.
        if let Some(inline) = current.get(name).and_then(Item::as_inline_table).cloned() {
            current.remove(name);
            current.insert(name, Item::Table(inline.into_table()));
        }
        let item = current.entry(name).or_insert(Item::Table(implied));
        current = item.as_table_like_mut().with_context(|| format!("{name} is not a table"))?;
    }
    Ok(current)
}

/// Keeps the comments around a value that it replaces.
pub fn set(table: &mut dyn TableLike, key: &str, new: impl Into<toml_edit::Value>) {
    let (item, mut new) = (table.entry(key).or_insert(Item::None), new.into());
    if let Some(old) = item.as_value() {
        *new.decor_mut() = old.decor().clone();
    }
    *item = Item::Value(new);
}

#[cfg(test)]
mod tests {
    use super::*;

    const ORIGINAL: &str = "version = 2 # keep\n\n[plugins.\"io.containerd.grpc.v1.cri\".containerd]\n# why\nsnapshotter = \"overlayfs\" # note\n";

    fn added(text: &str, version: Version) -> String {
        let mut file = text.parse().unwrap();
        add(&mut file, version, Path::new("/s"), Path::new("/r"), true).unwrap();
        file.to_string()
    }

    #[test]
    fn comments_stay_and_a_second_run_changes_nothing() {
        for version in [[1, 6, 20], [1, 7, 24], [2, 1, 0], [2, 3, 0]] {
            let once = added(ORIGINAL, version);
            assert!(
                once.contains("version = 2 # keep") && once.contains("# why\nsnapshotter = \"lazuli\" # note"),
                "{once}"
            );
            assert_eq!(once.contains("unpack_config"), version > [1, 7, 0]);
            assert_eq!(added(&once, version), once);
        }
    }

    #[test]
    fn removal_leaves_no_mention_and_restores_the_snapshotter() {
        for original in ["", &ORIGINAL.replace("overlayfs", "zfs")] {
            let mut file = added(original, [2, 1, 0]).parse().unwrap();
            remove(&mut file, &mut original.parse().unwrap()).unwrap();
            assert!(!file.to_string().contains(NAME), "{file}");
            assert_eq!(file.to_string().contains("snapshotter = \"zfs\" # note"), !original.is_empty());
        }
    }

    #[test]
    fn every_default_of_the_transfer_service_is_kept() {
        let snapshotters = |text: &str| {
            let file: DocumentMut = text.parse().unwrap();
            let list = file["plugins"][TRANSFER]["unpack_config"].as_array_of_tables().unwrap();
            Vec::from_iter(list.iter().map(|entry| entry["snapshotter"].as_str().unwrap().to_owned()))
        };
        let earlier = added(ORIGINAL, [2, 2, 0]);
        let new = added(ORIGINAL, [2, 3, 0]);
        assert_eq!(snapshotters(&earlier), ["overlayfs", NAME]);
        assert_eq!(snapshotters(&new), ["overlayfs", NAME, "erofs"]);
        assert!(new.contains("\"linux(+erofs)/") && new.contains("differ = \"erofs\"\noptional = true"), "{new}");
        assert_eq!(snapshotters(&added(&earlier, [2, 3, 0])), snapshotters(&new));

        let own =
            format!("version = 2\n[[plugins.'{TRANSFER}'.unpack_config]]\nplatform = 'linux'\nsnapshotter = 'zfs'\n");
        assert_eq!(snapshotters(&added(&own, [2, 3, 0])), ["zfs", NAME]);
        let mut undone = earlier.parse().unwrap();
        remove(&mut undone, &mut ORIGINAL.parse().unwrap()).unwrap();
        assert!(!undone.to_string().contains("unpack_config"), "{undone}");
    }

    #[test]
    fn versions_parse_as_packagers_print_them() {
        assert_eq!(parse_version("containerd example/containerd 1.6.20~ds1 1.6.20~ds1-1"), Some([1, 6, 20]));
        assert_eq!(parse_version("containerd example/containerd/v2 v2.1.0-rc.1 abc"), Some([2, 1, 0]));
    }
}
