//! Making Lazuli the storage driver in Docker's `daemon.json`, and putting the earlier one back.
//!
//! `guard` adds a step to Docker's unit, which holds its start back until containerd can reach Lazuli.

pub mod guard;

use std::io::Write;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use indexmap::IndexMap;
use lazuli_registry::text;
use lazulid::config::DOCKER_NAMESPACE;
use serde_json::{Value, json};

use super::change::{Change, Edited};
use super::containerd::edit::NAME;
use crate::host::processes;

pub const DEFAULT_FILE: &str = "/etc/docker/daemon.json";
const DRIVER: &str = "storage-driver";
/// Makes Docker keep its images in containerd, which from Docker 29 on a new installation does anyway.
const FEATURE: &str = "containerd-snapshotter";
const OLDEST_DOCKER: u32 = 25;

/// The file's keys, in their order.
type Settings = IndexMap<String, Value>;

fn parse(text: &str) -> Result<Settings> {
    if text.trim().is_empty() { Ok(Settings::new()) } else { Ok(serde_json::from_str(text)?) }
}

fn print(settings: &Settings) -> Result<String> {
    Ok(serde_json::to_string_pretty(settings)? + "\n")
}

fn read(file: &Path) -> Settings {
    text::read(file).ok().flatten().and_then(|text| parse(&text).ok()).unwrap_or_default()
}

pub fn uses_lazuli(file: &Path) -> bool {
    read(file).get(DRIVER).is_some_and(|driver| driver == NAME)
}

/// The namespace of containerd that Docker keeps its images in.
pub fn namespace(file: &Path) -> String {
    read(file).get("containerd-namespace").and_then(Value::as_str).unwrap_or(DOCKER_NAMESPACE).into()
}

pub fn add(path: &Path, dockerd: &Path) -> Result<Vec<Change>> {
    let file = Edited::read(path)?;
    let new = added(&file.current).and_then(|new| check(dockerd, &new).map(|()| new));
    let new = new.with_context(|| format!("cannot add Lazuli to {}", file.path.display()))?;
    Ok(file.changes(new))
}

pub fn remove(path: &Path) -> Result<Vec<Change>> {
    let file = Edited::read(path)?;
    if !uses_lazuli(path) {
        return Ok(Vec::new());
    }
    if let Some(saved) = file.saved.clone().filter(|saved| added(saved).is_ok_and(|text| text == file.current)) {
        return Ok(file.changes_back(saved));
    }
    // Someone has edited the file since. Without a backup, the images stay in sight on containerd's overlayfs.
    let (mut settings, original) = (parse(&file.current)?, file.saved.as_deref().map(parse).transpose()?);
    match original.as_ref().and_then(|original| original.get(DRIVER)).filter(|earlier| *earlier != NAME) {
        Some(earlier) => settings.insert(DRIVER.into(), earlier.clone()),
        None => settings.shift_remove(DRIVER),
    };
    if let Some((original, Value::Object(features))) = original.zip(settings.get_mut("features")) {
        match original.get("features").and_then(|features| features.get(FEATURE)) {
            Some(earlier) => features.insert(FEATURE.into(), earlier.clone()),
            None => features.remove(FEATURE),
        };
    }
    Ok(file.changes_back(print(&settings)?))
}

fn added(text: &str) -> Result<String> {
    let (before, mut settings) = (parse(text)?, parse(text)?);
    ensure!(
        settings.get("userns-remap").is_none_or(|user| user == ""),
        "Docker cannot use a snapshotter of containerd's together with `userns-remap`"
    );
    let features = settings.entry("features".into()).or_insert(json!({}));
    features.as_object_mut().context("`features` is not an object")?.insert(FEATURE.into(), true.into());
    settings.insert(DRIVER.into(), NAME.into());
    if settings == before { Ok(text.into()) } else { print(&settings) }
}

fn check(dockerd: &Path, text: &str) -> Result<()> {
    let printed = Command::new(dockerd).arg("--version").output().map(|output| output.stdout).unwrap_or_default();
    let printed = String::from_utf8_lossy(&printed);
    let version = printed.split([' ', '.']).nth(2).and_then(|major| major.parse::<u32>().ok());
    let version = version.context("cannot tell Docker's version; hint: install it, or name it with --dockerd")?;
    ensure!(version >= OLDEST_DOCKER, "Lazuli needs Docker {OLDEST_DOCKER} or later");

    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all(text.as_bytes())?;
    let output = Command::new(dockerd).args(["--validate", "--config-file"]).arg(file.path()).output()?;
    ensure!(
        output.status.success(),
        "Docker refuses it: {}",
        text::escape(String::from_utf8_lossy(&output.stderr).trim())
    );
    let running = processes::named("dockerd");
    ensure!(
        !processes::named("containerd").iter().any(|own| running.iter().any(|docker| docker.pid == own.parent)),
        "dockerd runs a containerd of its own, which cannot be given a snapshotter; start the containerd service, and \
         restart Docker"
    );
    let is_flag = |argument: &String| argument == "-s" || argument.starts_with("--storage-driver");
    ensure!(
        !running.iter().any(|process| process.arguments.iter().any(is_flag)),
        "dockerd has a storage driver on its command line, and would not start with another here; hint: remove that flag"
    );
    Ok(())
}
