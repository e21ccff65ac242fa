//! The few FUSE messages that a flat, read-only directory needs, as `linux/fuse.h` defines them.
//!
//! No FUSE crate can take over a connection that an earlier process initialised, which a restart has to.

use erofs_blob::Hash;
use zerocopy::native_endian::{I32, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

pub const ROOT: u64 = 1;
/// The kernel refuses to hand a request to a smaller buffer.
pub const MIN_READ_BUFFER: usize = 8192;
/// The most pages in one read.
pub const MAX_PAGES: u16 = 256;

pub const NOTIFY_REFRESH_NODE: i32 = 2;
pub const NOTIFY_DROP_NAME: i32 = 3;

const ASYNC_READ: u32 = 1;
const ASYNC_DIO: u32 = 1 << 15;
const HAS_MAX_PAGES: u32 = 1 << 22;
/// EROFS has a page cache of its own; a second one would only add readahead that nobody asked for.
const FOPEN_DIRECT_IO: u32 = 1;
const FOPEN_NOFLUSH: u32 = 1 << 5;
/// The kernel holds back reads beyond this many, whichever file they are for, until earlier ones are answered.
const MAX_BACKGROUND: u16 = u16::MAX;

#[derive(FromBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct InHeader {
    len: U32,
    opcode: U32,
    unique: U64,
    node: U64,
    caller: [u8; 16],
}

#[derive(FromBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct ReadIn {
    handle: U64,
    offset: U64,
    size: U32,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct OutHeader {
    pub len: U32,
    pub error: I32,
    pub unique: U64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Attributes {
    inode: U64,
    size: U64,
    blocks_and_times: [u8; 44],
    mode: U32,
    links: U32,
    rest: [u8; 20],
}

#[derive(Debug, PartialEq)]
pub enum Operation {
    Init,
    /// `None` for a name that is no key.
    Lookup(Option<Hash>),
    GetAttributes,
    Open,
    OpenDirectory,
    Read {
        handle: u64,
        offset: u64,
        size: u32,
    },
    Release,
    StatFs,
    /// Succeeds with nothing to say.
    Trivial,
    /// Takes no reply.
    Notice,
    Unsupported,
}

pub struct Request {
    pub unique: u64,
    pub node: u64,
    pub operation: Operation,
}

impl Request {
    /// Parses the start of a message. All that we use of one lies in its first 128 bytes.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (header, body) = InHeader::ref_from_prefix(bytes).ok()?;
        let operation = match header.opcode.get() {
            1 => Operation::Lookup(
                body.split(|&byte| byte == 0).next().and_then(|name| str::from_utf8(name).ok()?.parse().ok()),
            ),
            2 | 36 | 42 => Operation::Notice,
            3 => Operation::GetAttributes,
            14 => Operation::Open,
            15 => {
                let (read, _) = ReadIn::ref_from_prefix(body).ok()?;
                Operation::Read { handle: read.handle.get(), offset: read.offset.get(), size: read.size.get() }
            }
            17 => Operation::StatFs,
            18 => Operation::Release,
            27 => Operation::OpenDirectory,
            // FLUSH, READDIR, RELEASEDIR and DESTROY. The directory lists nothing, so that `du` counts no blob twice.
            25 | 28 | 29 | 38 => Operation::Trivial,
            26 => Operation::Init,
            _ => Operation::Unsupported,
        };
        Some(Self { unique: header.unique.get(), node: header.node.get(), operation })
    }
}

/// Protocol 7.31, which every kernel with EROFS speaks.
pub fn init_reply() -> Vec<u8> {
    let (head, max_write) = ([7, 31, 0, ASYNC_READ | ASYNC_DIO | HAS_MAX_PAGES], [4096u32, 1]);
    [head.as_bytes(), [MAX_BACKGROUND; 2].as_bytes(), max_write.as_bytes(), MAX_PAGES.as_bytes(), &[0; 34]].concat()
}

/// Nothing may be cached, since a node's number is that of an inode which can be deleted and used again.
pub fn entry_reply(node: u64, size: u64) -> Vec<u8> {
    [node.as_bytes(), &[0; 32], attributes(node, size).as_bytes()].concat()
}

pub fn attributes_reply(node: u64, size: u64) -> Vec<u8> {
    [&[0; 16], attributes(node, size).as_bytes()].concat()
}

pub fn open_reply(handle: u64) -> Vec<u8> {
    [handle.as_bytes(), [FOPEN_DIRECT_IO | FOPEN_NOFLUSH, 0].as_bytes()].concat()
}

pub fn open_directory_reply() -> Vec<u8> {
    vec![0; 16]
}

pub fn statfs_reply() -> Vec<u8> {
    [&[0; 40], [4096u32, 255, 4096].as_bytes(), &[0; 28]].concat()
}

pub fn drop_name_notice(key: Hash) -> Vec<u8> {
    [ROOT.as_bytes(), [64u32, 0].as_bytes(), key.to_string().as_bytes(), &[0]].concat()
}

/// The offset -1 leaves the node's pages alone.
pub fn refresh_node_notice(node: u64) -> Vec<u8> {
    [node, u64::MAX, 0].as_bytes().to_vec()
}

fn attributes(node: u64, size: u64) -> Attributes {
    let mode = if node == ROOT { libc::S_IFDIR | 0o500 } else { libc::S_IFREG | 0o400 };
    Attributes { inode: node.into(), size: size.into(), mode: mode.into(), links: 1.into(), ..Attributes::new_zeroed() }
}
