//! Finding a path in the next build, where names may have another version or hash in them.

use std::collections::HashMap;

use erofs_blob::{Found, Stack};

/// What stands for a version or a hash in a [`shape`].
const VARIES: u8 = 0;

pub struct Renames<'a> {
    old: &'a Stack,
    new: &'a Stack,
    /// By the old path of a directory.
    directories: HashMap<Vec<u8>, Directory<'a>>,
}

/// A directory of the new build.
struct Directory<'a> {
    names: Vec<&'a [u8]>,
    /// The names that the old one lacks, by shape.
    added: HashMap<Vec<u8>, Vec<&'a [u8]>>,
}

impl<'a> Renames<'a> {
    pub fn new(old: &'a Stack, new: &'a Stack) -> Self {
        Self { old, new, directories: HashMap::new() }
    }

    /// The new build's file for a path of the old one, which has no slash in front.
    pub fn follow(&mut self, path: &[u8]) -> Option<Found> {
        self.new.file(path).or_else(|| {
            let (mut old_path, mut new_path) = (Vec::new(), Vec::new());
            for name in path.split(|&byte| byte == b'/') {
                let list = || Directory::new(self.old.names(&old_path), self.new.names(&new_path));
                let new_name = self.directories.entry(old_path.clone()).or_insert_with(list).follow(name)?;
                old_path.extend([b"/", name].concat());
                new_path.extend([b"/", new_name].concat());
            }
            self.new.file(&new_path)
        })
    }
}

impl<'a> Directory<'a> {
    fn new(old_names: Vec<&[u8]>, names: Vec<&'a [u8]>) -> Self {
        let mut added = HashMap::<_, Vec<_>>::new();
        for &name in names.iter().filter(|name| old_names.binary_search(name).is_err()) {
            added.entry(shape(name)).or_default().push(name);
        }
        Self { names, added }
    }

    /// The same name, or else the new one of the same shape that begins most like it.
    fn follow(&self, name: &[u8]) -> Option<&'a [u8]> {
        let common = |other: &&[u8]| name.iter().zip(*other).take_while(|(own, other)| own == other).count();
        let same = self.names.binary_search(&name).ok().map(|position| self.names[position]);
        same.or_else(|| self.added.get(&shape(name))?.iter().copied().max_by_key(common))
    }
}

/// A name with each number or hash replaced, and with those that only punctuation parts counted as one.
pub fn shape(name: &[u8]) -> Vec<u8> {
    let mut shape = Vec::new();
    for word in name.chunk_by(|left, right| left.is_ascii_alphanumeric() && right.is_ascii_alphanumeric()) {
        let is_hash = is_hash(word);
        for &byte in word {
            match shape[..] {
                _ if !is_hash && !byte.is_ascii_digit() => shape.push(byte),
                [.., VARIES] => {}
                [.., VARIES, between] if between.is_ascii_punctuation() => shape.truncate(shape.len() - 1),
                _ => shape.push(VARIES),
            }
        }
    }
    shape
}

/// Hex, or letters of both cases and digits that alternate more often than in a word.
fn is_hash(word: &[u8]) -> bool {
    let kind = |byte: &u8| (byte.is_ascii_digit(), byte.is_ascii_uppercase());
    let changes = word.chunk_by(|left, right| kind(left) == kind(right)).count() - 1;
    let least_changes = match (word.iter().any(u8::is_ascii_digit), word.iter().any(u8::is_ascii_uppercase)) {
        // Base 32, as in Nix's store, has long runs of letters.
        (true, false) => word.len() / 8,
        (true, true) => word.len() / 4,
        (false, _) => word.len() / 2,
    };
    word.len() >= 7 && (word.iter().all(u8::is_ascii_hexdigit) || changes >= least_changes.max(3))
}

#[cfg(test)]
mod tests {
    use super::shape;

    #[test]
    fn names_have_one_shape_if_they_differ_only_by_a_version_or_a_hash() {
        let is_same = |[old, new]: &[&str; 2]| shape(old.as_bytes()) == shape(new.as_bytes());
        for names in [
            ["libssl.so.3", "libssl.so.3.1.4"],
            ["flask-3.0.3.dist-info", "flask-3.1.dist-info"],
            ["app.cpython-311.pyc", "app.cpython-312.pyc"],
            ["libopenblas64_p-r0-15028c96.3.21.so", "libopenblas64_p-r0-0cf96a72.3.23.so"],
            ["index-BxT3a9Qk.js", "index-C7pLm2Zx.js"],
            ["main.deadbeef.js", "main.01234567.js"],
            ["9krlzvny65gdc8s7kpb6lkx8cd02c25b-glibc-2.39", "pacbfvpzqz2mksby36awvbcn051zcji3-glibc-2.40"],
        ] {
            assert!(is_same(&names), "{names:?}");
        }
        for names in [
            ["libssl.so.3", "libssh.so.3"],
            ["libsqlite3.so.0", "libtinfo6.so.0"],
            ["StringBuilder.class", "StringBuffer.class"],
            ["x86_64-linux-gnu", "aarch64-linux-gnu"],
            ["app-1.js", "app-1.css"],
        ] {
            assert!(!is_same(&names), "{names:?}");
        }
    }
}
