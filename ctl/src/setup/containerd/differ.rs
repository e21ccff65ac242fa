//! The edits that give containerd Lazuli's differ, which unpacks the layers that have no index.

use std::path::Path;

use anyhow::{Context, Result};
pub use lazulid::containerd::DIFFER;
use toml_edit::{Array, DocumentMut, Item};

use super::edit::{NAME, TRANSFER, WALKING, set, table, uses};

/// This service tries its differs in order, for every client but the transfer service.
pub const DIFF_SERVICE: &str = "io.containerd.service.v1.diff-service";
/// An entry of `unpack_config` that names no differ gets any with its platform. Ours must not be among those.
const NO_PLATFORM: &str = "linux/none";

/// `file` has the snapshotter already.
pub fn add(file: &mut DocumentMut, socket: &Path) -> Result<()> {
    let plugin = table(file, &["proxy_plugins", DIFFER])?;
    set(plugin, "type", "diff");
    set(plugin, "address", socket.display().to_string());
    set(plugin, "platform", NO_PLATFORM);

    let order = table(file, &["plugins", DIFF_SERVICE])?.entry("default");
    let order = order.or_insert(Item::Value(Array::from_iter([WALKING]).into()));
    let order = order.as_array_mut().context("the diff service's `default` is not a list")?;
    if !order.iter().any(|name| name.as_str() == Some(DIFFER)) {
        order.insert(0, DIFFER);
        order.fmt();
    }
    replace_in_transfer(file, WALKING, DIFFER)
}

/// containerd does not start its diff service if the order names a differ that it lacks. So all of it goes together.
pub fn remove(file: &mut DocumentMut) -> Result<()> {
    table(file, &["proxy_plugins"])?.remove(DIFFER);
    let was_in_order = is_in_order(file);
    let service = table(file, &["plugins", DIFF_SERVICE])?;
    if let Some(order) = service.get_mut("default").and_then(Item::as_array_mut).filter(|_| was_in_order) {
        order.retain(|name| name.as_str() != Some(DIFFER));
        order.fmt();
        if order.iter().map(|name| name.as_str()).eq([Some(WALKING)]) {
            service.remove("default");
        }
    }
    if service.is_empty() && was_in_order {
        table(file, &["plugins"])?.remove(DIFF_SERVICE);
    }
    replace_in_transfer(file, DIFFER, WALKING)
}

/// Whether `file` names it in the order of differs.
pub fn is_in_order(file: &DocumentMut) -> bool {
    let order = file.get("plugins").and_then(|plugins| plugins.get(DIFF_SERVICE)?.get("default")?.as_array());
    order.is_some_and(|order| order.iter().any(|name| name.as_str() == Some(DIFFER)))
}

/// A differ that the operator has chosen for Lazuli's snapshotter stays.
fn replace_in_transfer(file: &mut DocumentMut, old: &str, new: &str) -> Result<()> {
    let list = table(file, &["plugins", TRANSFER])?.get_mut("unpack_config").and_then(Item::as_array_of_tables_mut);
    for entry in list.into_iter().flat_map(|list| list.iter_mut()) {
        if uses(entry, NAME) && entry.get("differ").and_then(Item::as_str) == Some(old) {
            set(entry, "differ", new);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::edit;
    use super::*;

    fn with_snapshotter(text: &str) -> DocumentMut {
        let mut file = format!("version = 2\n{text}").parse().unwrap();
        edit::add(&mut file, [2, 1, 0], Path::new("/s"), Path::new("/r"), false).unwrap();
        file
    }

    #[test]
    fn it_goes_before_the_other_differs_and_leaves_no_trace() {
        let own_order = format!("[plugins.'{DIFF_SERVICE}']\ndefault = [\"erofs\", \"walking\"] # why\n");
        for (original, others) in [("", r#""walking"]"#), (&own_order, r#""erofs", "walking"] # why"#)] {
            let mut file = with_snapshotter(original);
            let before = file.to_string();
            add(&mut file, Path::new("/s")).unwrap();
            let once = file.to_string();
            assert!(once.contains(&format!("default = [\"{DIFFER}\", {others}")) && is_in_order(&file), "{once}");
            assert!(once.contains(&format!("snapshotter = \"lazuli\"\ndiffer = \"{DIFFER}\"")), "{once}");
            assert!(once.contains("snapshotter = \"overlayfs\"\ndiffer = \"walking\""), "{once}");
            add(&mut file, Path::new("/s")).unwrap();
            assert_eq!(file.to_string(), once);

            let mut file = once.parse().unwrap();
            remove(&mut file).unwrap();
            assert_eq!(file.to_string(), before);
        }
    }
}
