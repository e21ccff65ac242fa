//! What an image's start will read, as far as that is known without running it: the programs that its entry point names,
//! their interpreters, and their libraries.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::Result;
use erofs_blob::{Found, PAGE_SIZE};
use futures_util::{StreamExt, stream};
use lazuli_registry::artifact::MAX_START_FILES;
use lazuli_registry::manifest::Process;

use super::contents::Contents;
use super::elf::{self, MAX_NAMES};

pub const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// Where the loaders of glibc and musl look for a library that their cache does not list.
const LIBRARY_PATH: &str = "/lib/x86_64-linux-gnu:/usr/lib/x86_64-linux-gnu:/lib/aarch64-linux-gnu:\
    /usr/lib/aarch64-linux-gnu:/lib64:/usr/lib64:/lib:/usr/local/lib:/usr/lib";
const LOADER_CACHE: &str = "/etc/ld.so.cache";
const MAX_LOADER_CACHE: u64 = 1 << 20;
/// The list is part of the index's manifest.
const MAX_PATH: usize = 256;
/// Of all paths together. A real image takes a few hundred.
const MAX_LOOKUPS: usize = 5000;
const PARALLEL_FILES: usize = 8;

struct Predictor<'a> {
    contents: &'a Contents<'a>,
    process: &'a Process,
    /// The first path in the loader's cache for each name.
    cached_libraries: HashMap<String, String>,
    lookups: AtomicUsize,
}

/// The paths, the programs first. A file that cannot be read is listed, but not what it needs.
pub async fn start_files(contents: &Contents<'_>, process: &Process) -> Vec<String> {
    let mut predictor = Predictor { contents, process, cached_libraries: HashMap::new(), lookups: 0.into() };
    // What follows the program may be another, as after `tini --` or in `sh -c`, or a script for it.
    let arguments = [&process.entrypoint, &process.cmd].into_iter().flatten().flatten();
    let words = arguments
        .flat_map(|argument| argument.split(|letter: char| letter.is_whitespace() || ";&|()'\"".contains(letter)));
    let words = words.filter(|word| !word.is_empty()).take(MAX_NAMES);
    let mut next = Vec::from_iter(words.filter_map(|word| predictor.program(word).or_else(|| predictor.file(word))));
    if let Some(cache) = predictor.file(LOADER_CACHE).filter(|_| !next.is_empty()) {
        let bytes = contents.read(&cache, 0..MAX_LOADER_CACHE).await.unwrap_or_default();
        let strings = bytes.split(|&byte| byte == 0).filter_map(|string| str::from_utf8(string).ok());
        for path in strings.filter(|string| string.starts_with('/')) {
            let name = path.rsplit('/').next().unwrap_or_default();
            predictor.cached_libraries.entry(name.into()).or_insert_with(|| path.into());
        }
    }

    let mut paths = Vec::new();
    while !next.is_empty() {
        next.retain(|file| {
            let path = String::from_utf8(file.path.clone()).ok().filter(|path| path.len() <= MAX_PATH);
            path.filter(|path| paths.len() < MAX_START_FILES && !paths.contains(path))
                .map(|path| paths.push(path))
                .is_some()
        });
        let needed = stream::iter(&next).map(|file| predictor.needed_by(file)).buffered(PARALLEL_FILES);
        next = needed.flat_map(|files| stream::iter(files.unwrap_or_default())).collect().await;
    }
    paths
}

impl Predictor<'_> {
    async fn needed_by(&self, file: &Found) -> Result<Vec<Found>> {
        let head = self.contents.read(file, 0..PAGE_SIZE as u64).await?;
        if let Some(script) = head.strip_prefix(b"#!") {
            // The words after the interpreter name another if the first is `env`.
            let line = String::from_utf8_lossy(script.split(|&byte| byte == b'\n').next().unwrap_or_default());
            return Ok(line.split_whitespace().take(MAX_NAMES).filter_map(|word| self.program(word)).collect());
        }
        let needs = elf::needs(self.contents, file, &head).await?;
        let path = String::from_utf8_lossy(&file.path);
        let origin = path.rsplit_once('/').map_or("", |(directory, _)| directory);
        let own = needs.directories.iter().map(|own| own.replace("${ORIGIN}", origin).replace("$ORIGIN", origin));
        let set = self
            .variable("LD_LIBRARY_PATH")
            .into_iter()
            .flat_map(|list| list.split(':').take(MAX_NAMES).map(String::from));
        let directories = Vec::from_iter(own.chain(set));
        let libraries = needs.libraries.iter().filter_map(|name| self.library(name, &directories));
        Ok(needs.interpreter.and_then(|path| self.file(&path)).into_iter().chain(libraries).collect())
    }

    fn program(&self, name: &str) -> Option<Found> {
        if name.contains('/') {
            return self.file(name);
        }
        let directories = self.variable("PATH").unwrap_or(DEFAULT_PATH).split(':').take(MAX_NAMES);
        directories
            .filter_map(|directory| self.file(&format!("{directory}/{name}")))
            .find(|file| file.mode & 0o111 != 0)
    }

    fn library(&self, name: &str, directories: &[String]) -> Option<Found> {
        if name.contains('/') {
            return self.file(name);
        }
        let within = |directory: &str| format!("{directory}/{name}");
        let cached = self.cached_libraries.get(name).cloned();
        let mut paths =
            directories.iter().map(|own| within(own)).chain(cached).chain(LIBRARY_PATH.split(':').map(within));
        paths.find_map(|path| self.file(&path))
    }

    fn file(&self, path: &str) -> Option<Found> {
        let directory = self.process.working_dir.as_deref().filter(|_| !path.starts_with('/')).unwrap_or_default();
        let is_allowed = directory.len() + path.len() <= MAX_PATH && self.lookups.fetch_add(1, Relaxed) < MAX_LOOKUPS;
        self.contents.stack.file(is_allowed.then(|| format!("{directory}/{path}"))?.as_bytes())
    }

    fn variable(&self, name: &str) -> Option<&str> {
        self.process.env.iter().flatten().rev().find_map(|setting| setting.strip_prefix(name)?.strip_prefix('='))
    }
}
