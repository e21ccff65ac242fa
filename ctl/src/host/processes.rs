//! How other programs on this machine were started.

use std::path::PathBuf;

pub struct Process {
    pub pid: u32,
    pub parent: u32,
    pub program: PathBuf,
    pub arguments: Vec<String>,
}

impl Process {
    /// The last value of a flag with one of these names, given as `NAME VALUE` or `NAME=VALUE`.
    pub fn value(&self, names: &[&str]) -> Option<&str> {
        let mut words = self.arguments.iter();
        let mut last = None;
        while let Some(word) = words.next() {
            match word.split_once('=') {
                Some((name, value)) if names.contains(&name) => last = Some(value),
                None if names.contains(&word.as_str()) => last = words.next().map(String::as_str),
                _ => {}
            }
        }
        last
    }

    /// Like [`Process::value`], for a path. An empty one counts as none.
    pub fn flag(&self, names: &[&str]) -> Option<PathBuf> {
        self.value(names).filter(|value| !value.is_empty()).map(PathBuf::from)
    }
}

/// The variables that a process was started with. Only root can read another user's.
pub fn environment(pid: u32) -> Option<Vec<(String, String)>> {
    let bytes = std::fs::read(format!("/proc/{pid}/environ")).ok()?;
    let text = String::from_utf8_lossy(&bytes);
    let pairs = text.split('\0').filter_map(|pair| pair.split_once('='));
    Some(pairs.map(|(name, value)| (name.into(), value.into())).collect())
}

pub fn named(name: &str) -> Vec<Process> {
    let describe = |entry: std::fs::DirEntry| {
        let (pid, path) = (entry.file_name().to_str()?.parse().ok()?, entry.path());
        let stat = std::fs::read_to_string(path.join("stat")).ok()?;
        let (own, fields) = stat.split_once('(')?.1.rsplit_once(") ")?;
        if own != name {
            return None;
        }
        // An upgrade has replaced the file of a program that is still running.
        let program = path.join("exe").read_link().ok()?.to_str()?.trim_end_matches(" (deleted)").into();
        let arguments =
            std::fs::read_to_string(path.join("cmdline")).ok()?.split('\0').skip(1).map(String::from).collect();
        Some(Process { pid, parent: fields.split(' ').nth(1)?.parse().ok()?, program, arguments })
    };
    std::fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(describe).collect()
}
