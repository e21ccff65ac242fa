//! Making layers, including ones that no well-behaved tool would.

use std::io::Write;

use tar::{EntryType, Header};

/// Text-like bytes that compress about threefold, with matches across deflate blocks. The same seed gives the same.
pub fn contents(seed: u64, len: usize) -> Vec<u8> {
    let (mut random, mut bytes) = (fastrand::Rng::with_seed(seed), Vec::with_capacity(len + 128));
    while bytes.len() < len {
        bytes.extend((0..3).flat_map(|_| random.u64(..).to_le_bytes()));
        let start = bytes.len() - random.usize(24..=bytes.len().min(30_000));
        bytes.extend_from_within(start..bytes.len().min(start + 64));
    }
    bytes.truncate(len);
    bytes
}

/// A tar stream. Setters apply to the next entry only.
#[derive(Clone, Default)]
pub struct Tar {
    bytes: Vec<u8>,
    records: Vec<u8>,
    mode: Option<u32>,
    owner: (u64, u64),
    entries: u64,
}

impl Tar {
    pub fn mode(self, mode: u32) -> Self {
        Self { mode: Some(mode), ..self }
    }

    pub fn owner(self, uid: u64, gid: u64) -> Self {
        Self { owner: (uid, gid), ..self }
    }

    pub fn pax(mut self, key: &str, value: impl AsRef<[u8]>) -> Self {
        let rest = key.len() + value.as_ref().len() + 3;
        let len = (rest + 1..).find(|len| len.to_string().len() + rest == *len).unwrap();
        self.records.extend([format!("{len} {key}=").as_bytes(), value.as_ref(), b"\n"].concat());
        self
    }

    pub fn xattr(self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.pax(&format!("SCHILY.xattr.{name}"), value)
    }

    pub fn file(self, path: impl AsRef<[u8]>, contents: impl AsRef<[u8]>) -> Self {
        self.entry(EntryType::Regular, path.as_ref(), b"", contents.as_ref())
    }

    pub fn dir(self, path: impl AsRef<[u8]>) -> Self {
        self.entry(EntryType::Directory, path.as_ref(), b"", b"")
    }

    pub fn symlink(self, path: &str, target: &str) -> Self {
        self.entry(EntryType::Symlink, path.as_bytes(), target.as_bytes(), b"")
    }

    pub fn link(self, path: &str, target: &str) -> Self {
        self.entry(EntryType::Link, path.as_bytes(), target.as_bytes(), b"")
    }

    pub fn special(self, kind: EntryType, path: &str) -> Self {
        self.entry(kind, path.as_bytes(), b"", b"")
    }

    /// Writes the pending PAX records as a global header.
    pub fn global(mut self, path: &str) -> Self {
        let records = std::mem::take(&mut self.records);
        self.entry(EntryType::XGlobalHeader, path.as_bytes(), b"", &records)
    }

    /// A shell and its tools, statically linked.
    pub fn busybox(self) -> Self {
        let tar =
            self.dir("bin").dir("etc").file("etc/passwd", "root:x:0:0::/:/bin/sh\n").file("etc/group", "root:x:0:\n");
        let tar = tar.mode(0o755).file("bin/busybox", std::fs::read("/bin/busybox").unwrap());
        ["sh", "cat", "sleep", "sha256sum", "httpd", "ls", "stat", "wc"]
            .iter()
            .fold(tar, |tar, name| tar.symlink(&format!("bin/{name}"), "busybox"))
    }

    pub fn entry(mut self, kind: EntryType, path: &[u8], link: &[u8], contents: &[u8]) -> Self {
        for (key, long) in [("path", path), ("linkpath", link)].into_iter().filter(|(_, name)| name.len() > 100) {
            self = self.pax(key, long);
        }
        let records = std::mem::take(&mut self.records);
        if !records.is_empty() {
            self.header(EntryType::XHeader, b"pax", b"", records.len() as u64);
            self.pad(&records);
        }
        self.header(kind, path, link, contents.len() as u64);
        self.pad(contents);
        Self { mode: None, owner: (0, 0), ..self }
    }

    /// A header alone, for a caller that writes the contents itself.
    pub fn header(&mut self, kind: EntryType, path: &[u8], link: &[u8], size: u64) {
        let mut header = Header::new_ustar();
        let fields = header.as_old_mut();
        for (field, text) in [(&mut fields.name, path), (&mut fields.linkname, link)] {
            field.iter_mut().zip(text).for_each(|(slot, byte)| *slot = *byte);
        }
        self.entries += 1;
        header.set_entry_type(kind);
        header.set_size(size);
        header.set_mode(self.mode.unwrap_or(if kind.is_dir() { 0o755 } else { 0o644 }));
        header.set_uid(self.owner.0);
        header.set_gid(self.owner.1);
        header.set_mtime(1_600_000_000 + self.entries);
        header.set_device_major(259).and(header.set_device_minor(70_000)).unwrap();
        header.set_cksum();
        self.bytes.extend(header.as_bytes());
    }

    fn pad(&mut self, contents: &[u8]) {
        self.bytes.extend(contents);
        self.bytes.resize(self.bytes.len().next_multiple_of(512), 0);
    }

    /// Without the two zero blocks that end an archive.
    pub fn unterminated(self) -> Vec<u8> {
        self.bytes
    }

    pub fn finish(self) -> Vec<u8> {
        [self.bytes, vec![0; 1024]].concat()
    }

    pub fn gzip(self) -> Blob {
        Packing::Gzip.apply(&self.finish())
    }
}

/// A layer as it is pushed.
#[derive(Clone)]
pub struct Blob {
    pub bytes: Vec<u8>,
    pub diff_id: lazuli_registry::Digest,
    pub media_type: String,
    pub annotations: Vec<(String, String)>,
}

#[derive(Clone, Copy, Debug)]
pub enum Packing {
    Plain,
    Gzip,
    /// Stored deflate blocks.
    GzipStored,
    /// Members cut anywhere, with every optional header field, and some empty.
    GzipMembers,
    /// A sync flush now and then, as pigz and Go's pgzip write.
    GzipFlushed,
    Zstd,
    /// Frames cut anywhere, with skippable frames before, between and after.
    ZstdFrames,
}

impl Packing {
    pub const ALL: [Self; 7] =
        [Self::Plain, Self::Gzip, Self::GzipStored, Self::GzipMembers, Self::GzipFlushed, Self::Zstd, Self::ZstdFrames];

    pub fn apply(self, tar: &[u8]) -> Blob {
        let gzip = |builder: flate2::GzBuilder, level, parts: &mut dyn Iterator<Item = &[u8]>| {
            let mut encoder = builder.write(Vec::new(), flate2::Compression::new(level));
            parts.for_each(|part| encoder.flush().and(encoder.write_all(part)).unwrap());
            encoder.finish().unwrap()
        };
        let (plain, skippable) = (flate2::GzBuilder::new, b"\x50\x2a\x4d\x18\x03\0\0\0abc".to_vec());
        let fields = || plain().filename("name").comment("comment").extra(*b"AB\x01\0x");
        let (bytes, suffix) = match self {
            Self::Plain => (tar.to_vec(), ""),
            Self::Gzip => (gzip(plain(), 3, &mut [tar].into_iter()), "+gzip"),
            Self::GzipStored => (gzip(plain(), 0, &mut [tar].into_iter()), "+gzip"),
            Self::GzipFlushed => (gzip(plain(), 6, &mut tar.chunks(131_072)), "+gzip"),
            Self::GzipMembers => {
                let parts = tar.chunks(700_001).flat_map(|part| [part, &[]]);
                (parts.flat_map(|part| gzip(fields(), 6, &mut [part].into_iter())).collect(), "+gzip")
            }
            Self::Zstd => (zstd::encode_all(tar, 3).unwrap(), "+zstd"),
            Self::ZstdFrames => {
                let frames = tar
                    .chunks(300_001)
                    .flat_map(|part| [zstd::encode_all(part, 3).unwrap(), skippable.clone()].concat());
                (skippable.iter().copied().chain(frames).collect(), "+zstd")
            }
        };
        let media_type = format!("application/vnd.oci.image.layer.v1.tar{suffix}");
        Blob { bytes, diff_id: lazuli_registry::Digest::of(tar), media_type, annotations: Vec::new() }
    }
}

/// Files `data/0`, `data/1`, … whose contents a reader can check.
#[derive(Clone)]
pub struct Files(pub std::sync::Arc<Vec<Vec<u8>>>);

impl Files {
    pub fn new(seed: u64, count: u64, size: usize) -> Self {
        Self(Vec::from_iter((0..count).map(|number| contents(seed << 20 | number, size))).into())
    }

    pub fn tar(&self) -> Tar {
        self.0
            .iter()
            .enumerate()
            .fold(Tar::default().dir("data"), |tar, (number, bytes)| tar.file(format!("data/{number}"), bytes))
    }

    /// Reads one file. An error is returned, but wrong bytes fail the test.
    pub fn read(&self, root: &std::path::Path, number: usize) -> std::io::Result<()> {
        let (mut bytes, mut file) = (Vec::new(), std::fs::File::open(root.join(format!("data/{number}")))?);
        let outcome = std::io::Read::read_to_end(&mut file, &mut bytes);
        let is_right = if outcome.is_ok() { bytes == self.0[number] } else { self.0[number].starts_with(&bytes) };
        assert!(is_right, "WRONG BYTES in data/{number}");
        outcome.map(drop)
    }

    /// Reads one file on a thread of its own, which a failing test does not wait for.
    pub fn spawn_read(&self, root: &std::path::Path, number: usize) -> std::thread::JoinHandle<std::io::Result<()>> {
        let files = self.clone();
        let root = root.to_owned();
        std::thread::spawn(move || files.read(&root, number))
    }

    #[track_caller]
    pub fn check(&self, root: &std::path::Path) {
        (0..self.0.len()).for_each(|number| self.read(root, number).unwrap());
    }
}
