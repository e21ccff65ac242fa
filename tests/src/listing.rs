//! Everything about a directory tree that a program could observe, for comparison with containerd's unpack.

use std::collections::{BTreeMap, HashMap};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use lazuli_registry::Digest;

/// Compares `ours` with `oracle`, by `readdir` and by lookup.
#[track_caller]
pub fn assert_same(ours: &Path, oracle: &Path, case: &str) {
    let (mut found, mut expected) = (list(ours, false), list(oracle, true));
    // A directory without an entry of its own has the time of the unpack, which no index can know.
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs().cast_signed();
    for (path, (mtime, _)) in
        expected.iter_mut().filter(|(path, (mtime, _))| (mtime.0 - now).abs() < 3600 && oracle.join(path).is_dir())
    {
        *mtime = found.get(path).map_or(*mtime, |(own, _)| *own);
    }
    found.retain(|path, entry| {
        expected.remove(path).is_none_or(|other| other != *entry && expected.insert(path.clone(), other).is_none())
    });
    let [found, expected] = [found, expected].map(|side| Vec::from_iter(side.into_iter().take(5)));
    assert!(found.is_empty() && expected.is_empty(), "{case}:\nLazuli has {found:#?}\ncontainerd has {expected:#?}");
}

fn list(root: &Path, tolerate_markers: bool) -> BTreeMap<PathBuf, ((i64, i64), String)> {
    let (mut entries, mut pending, mut groups) = (BTreeMap::new(), vec![PathBuf::new()], HashMap::new());
    while let Some(name) = pending.pop() {
        let path = root.join(&name);
        let file = match path.symlink_metadata() {
            // containerd's own mounts list a whiteout that hides nothing.
            Err(_) if tolerate_markers => continue,
            outcome => outcome.unwrap_or_else(|error| panic!("{name:?} is listed, but: {error}")),
        };
        let mut details = format!(
            "mode {:o} owner {}:{} device {:x} xattrs {:?}",
            file.mode(),
            file.uid(),
            file.gid(),
            file.rdev(),
            xattrs(&path)
        );
        if file.is_dir() {
            let mut children =
                Vec::from_iter(path.read_dir().unwrap().map(|entry| name.join(entry.unwrap().file_name())));
            children.sort();
            pending.extend(children);
        } else {
            let first_name = groups.entry((file.dev(), file.ino())).or_insert_with(|| name.clone());
            let contents = file.is_file().then(|| Digest::of(&std::fs::read(&path).unwrap()));
            details += &format!(
                " size {} links {} as {first_name:?} to {:?} holds {contents:?}",
                file.len(),
                file.nlink(),
                path.read_link().ok()
            );
        }
        entries.insert(name, ((file.mtime(), file.mtime_nsec()), details));
    }
    entries
}

fn xattrs(path: &Path) -> BTreeMap<String, String> {
    let mut names = [std::mem::MaybeUninit::uninit(); 1 << 16];
    let (names, _) = rustix::fs::llistxattr(path, &mut names).unwrap();
    let read = |name: &[u8]| {
        let mut value = vec![0; 1 << 16];
        let len = rustix::fs::lgetxattr(path, name, &mut value).unwrap();
        (name.escape_ascii().to_string(), value[..len].escape_ascii().to_string())
    };
    names.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(read).collect()
}
