//! Imports point down: no modules of a crate import each other, and the daemon's follow the table in
//! `docs/architecture.md`. A module may import its own parent and children.

#![allow(clippy::unwrap_used, reason = "helpers of tests fail their tests")]

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use regex_lite::Regex;

/// A module's path within its crate.
type Module = Vec<String>;

/// The daemon's modules, top first.
const ROWS: [&[&str]; 9] = [
    &["daemon"],
    &["control", "snapshotter", "arguments", "logging"],
    &["node", "keeper"],
    &["frontend"],
    &["fill", "logins", "unpacker"],
    &["catalog", "mount", "space", "secrets", "containerd", "answer"],
    &["api", "retention"],
    &["config", "root", "metrics", "sys", "kernel", "systemd", "task", "file_tree", "budget", "short_path", "unique"],
    &["timers", "failure", "notices"],
];

/// The code of each module, without comments.
fn read_modules(path: &Path, module: Module, found: &mut BTreeMap<Module, String>) {
    for entry in path.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = entry.file_stem().unwrap().to_str().unwrap();
        let child = [&module[..], &[name.into()]].concat();
        if entry.is_dir() {
            read_modules(&entry, child, found);
        } else if entry.extension().is_some_and(|extension| extension == "rs") {
            let text = std::fs::read_to_string(&entry).unwrap();
            let code = text.lines().filter(|line| !line.trim().starts_with("//")).collect::<Vec<_>>().join(" ");
            *found.entry(if ["lib", "main", "mod"].contains(&name) { module.clone() } else { child }).or_default() +=
                &code;
        }
    }
}

/// The paths in `code` that start with `crate`, `super` or `self`, from the crate's root. rustfmt keeps the braces of
/// a `use` flat.
fn paths(module: &Module, code: &str) -> Vec<Module> {
    let pattern = Regex::new(r"\b((?:crate|super|self)(?:::\w+)*)(?:::\{([^}]*)\})?").unwrap();
    let mut found = Vec::new();
    for parts in pattern.captures_iter(code) {
        for leaf in parts.get(2).map_or("", |group| group.as_str()).split(',') {
            let mut path = module.clone();
            for name in parts[1].split("::").chain(leaf.trim().split("::")) {
                match name {
                    "crate" => path.clear(),
                    "super" => drop(path.pop()),
                    "self" | "" => {}
                    name => path.push(name.into()),
                }
            }
            found.push(path);
        }
    }
    found
}

/// The module that defines what `path` names, following re-exports.
fn definer(modules: &BTreeMap<Module, String>, path: &[String]) -> Module {
    let len = (0..=path.len()).rfind(|&len| modules.contains_key(&path[..len])).unwrap();
    let (module, Some(name)) = (path[..len].to_vec(), path.get(len)) else { return path.into() };
    let exports = Regex::new(r"pub(?:\(\w+\))? use (?:self::)?(\w+)::([^;]*);").unwrap();
    let source = exports.captures_iter(&modules[&module]).find_map(|export| {
        let child = [&module[..], &[export[1].into()]].concat();
        let is_named = export[2].split(|c: char| !c.is_alphanumeric() && c != '_').any(|own| own == name);
        (is_named && modules.contains_key(&child)).then_some(child)
    });
    source.map_or(module, |child| definer(modules, &[&child[..], std::slice::from_ref(name)].concat()))
}

/// Which module imports which of its siblings, by itself or through a descendant.
fn imports(package: &str) -> BTreeSet<(Module, Module)> {
    let mut modules = BTreeMap::new();
    read_modules(&PathBuf::from_iter([env!("CARGO_MANIFEST_DIR"), "..", package, "src"]), Vec::new(), &mut modules);
    let mut edges = BTreeSet::new();
    for (from, code) in &modules {
        let code = code.split("#[cfg(test)] mod tests").next().unwrap();
        for to in paths(from, code).iter().map(|path| definer(&modules, path)) {
            if let Some(fork) = from.iter().zip(&to).position(|(own, other)| own != other) {
                edges.insert((from[..=fork].to_vec(), to[..=fork].to_vec()));
            }
        }
    }
    edges
}

#[test]
fn no_modules_import_each_other() {
    for package in ["erofs-blob", "registry", "daemon", "ctl"] {
        let mut edges = imports(package);
        assert!(edges.len() > 10, "{package}: {edges:?}");
        // An import cannot be part of a cycle unless something leads to it, and something leads on from it.
        while let Some(loose) = edges.iter().find(|(from, to)| {
            !edges.iter().any(|(other, _)| other == to) || !edges.iter().any(|(_, other)| other == from)
        }) {
            edges.remove(&loose.clone());
        }
        assert!(edges.is_empty(), "{package}: {edges:?}");
    }
}

#[test]
fn the_daemons_modules_import_only_from_lower_rows() {
    let row =
        |name: &str| ROWS.iter().position(|row| row.contains(&name)).unwrap_or_else(|| panic!("{name} has no row"));
    for (from, to) in imports("daemon").into_iter().filter(|(from, _)| from.len() == 1) {
        assert!(row(&from[0]) < row(&to[0]), "{from:?} imports {to:?}");
    }
}

#[test]
fn plans_have_no_lock_task_or_clock() {
    let mut plans = BTreeMap::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src/fill/plan"), Vec::new(), &mut plans);
    assert!(plans.len() > 4);
    let mut retention = BTreeMap::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src/retention"), Vec::new(), &mut retention);
    plans.insert(vec!["retention".into()], retention[&vec!["plan".to_owned()]].clone());
    let forbidden =
        Regex::new(r"tokio|parking_lot|Mutex|Atomic|std::(thread|fs|net)|(Instant|SystemTime)::now|\.elapsed\(|async ")
            .unwrap();
    for (module, code) in plans {
        assert_eq!(forbidden.find(&code).map(|found| found.as_str()), None, "{module:?}");
    }
}
