//! The on-disk structures of EROFS, as far as Lazuli uses them. The kernel's `fs/erofs/erofs_fs.h` defines them.
//!
//! Every inode is of the extended kind, since compact ones have no time of their own. Nothing is compressed and
//! no chunk is a hole: the kernel mishandles both over fscache.
//!
//! `write` turns a tree into an EROFS image of its metadata, whose files point into the data blob. `read` does the reverse.

mod read;
mod write;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::PAGE_SIZE;

const MAGIC: u32 = 0xE0F5_E1E2;
const BLOCK_BITS: u8 = 12;
const SUPERBLOCK_OFFSET: usize = 1024;
const UUID: std::ops::Range<usize> = {
    let start = SUPERBLOCK_OFFSET + std::mem::offset_of!(Superblock, uuid);
    start..start + 16
};
/// The device table follows the superblock, and the inodes follow its one slot.
const DEVICE_SLOT: u16 = 9;
const DEVICE_OFFSET: usize = DEVICE_SLOT as usize * size_of::<DeviceSlot>();
const INODES_OFFSET: usize = DEVICE_OFFSET + size_of::<DeviceSlot>();
/// An inode's number is its offset in units of this.
const INODE_ALIGNMENT: usize = 32;

const FEATURE_CHUNKED_FILES: u32 = 0x4;
const FEATURE_DEVICE_TABLE: u32 = 0x8;

/// Values of `Inode::format`: bit 0 for an extended inode, and the data layout above it.
const FLAT: u16 = 1;
const FLAT_WITH_TAIL: u16 = 1 | 2 << 1;
const CHUNKED: u16 = 1 | 4 << 1;

/// Files are contiguous, so chunks are as large as is safe in the kernel's `int`s: 1 GiB.
const CHUNK_PAGE_BITS: u32 = 18;
const CHUNK_SIZE: u64 = (PAGE_SIZE as u64) << CHUNK_PAGE_BITS;
/// 0x20 selects chunk indexes that name a device.
const CHUNK_FORMAT: u32 = 0x20 | CHUNK_PAGE_BITS;
const DATA_DEVICE: u16 = 1;

const XATTR_HEADER_SIZE: usize = 12;
const XATTR_PREFIXES: [(u8, &[u8]); 5] = [
    (1, b"user."),
    (2, b"system.posix_acl_access"),
    (3, b"system.posix_acl_default"),
    (4, b"trusted."),
    (6, b"security."),
];
const OPAQUE: (&[u8], &[u8]) = (b"trusted.overlay.opaque", b"y");
/// overlayfs filters whiteouts out of a directory only if it is merged or has this attribute.
const HAS_WHITEOUTS: (&[u8], &[u8]) = (b"trusted.overlay.origin", b"");

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Superblock {
    magic: U32,
    checksum: U32,
    compatible_features: U32,
    block_bits: u8,
    extension_slots: u8,
    root_nid: U16,
    inodes: U64,
    build_time: [u8; 12],
    blocks: U32,
    metadata_block: U32,
    xattr_block: U32,
    uuid: [u8; 16],
    volume_name: [u8; 16],
    incompatible_features: U32,
    compression: U16,
    extra_devices: U16,
    device_slot: U16,
    reserved: [u8; 38],
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct DeviceSlot {
    tag: [u8; 64],
    blocks: U32,
    reserved: [u8; 60],
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Inode {
    format: U16,
    /// One for the attributes' header, and one for each 4 bytes after it.
    xattr_units: U16,
    mode: U16,
    reserved: U16,
    size: U64,
    /// By type and layout: the first block, the chunk format, or the device number.
    data: U32,
    /// Only for 32-bit `stat`, which the kernel serves from the inode's position instead.
    number: U32,
    uid: U32,
    gid: U32,
    mtime: U64,
    mtime_nanos: U32,
    links: U32,
    reserved_tail: [u8; 16],
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct XattrEntry {
    name_len: u8,
    prefix: u8,
    value_len: U16,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct ChunkIndex {
    reserved: U16,
    device: U16,
    block: U32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Dirent {
    nid: U64,
    name_offset: U16,
    file_type: u8,
    reserved: u8,
}

/// The superblock and device table of an image. A layer without file contents names no device.
fn preamble(root_nid: u16, inodes: u64, blocks: u32, data_key: crate::Hash, data_pages: u32) -> Vec<u8> {
    use zerocopy::FromZeros;

    let (mut superblock, mut slot) = (Superblock::new_zeroed(), DeviceSlot::new_zeroed());
    superblock.magic.set(MAGIC);
    superblock.block_bits = BLOCK_BITS;
    superblock.root_nid.set(root_nid);
    superblock.inodes.set(inodes);
    superblock.blocks.set(blocks);
    if data_pages > 0 {
        superblock.incompatible_features.set(FEATURE_CHUNKED_FILES | FEATURE_DEVICE_TABLE);
        superblock.extra_devices.set(1);
        superblock.device_slot.set(DEVICE_SLOT);
        slot.tag.copy_from_slice(data_key.to_string().as_bytes());
        slot.blocks.set(data_pages);
    }
    const { assert!(SUPERBLOCK_OFFSET + size_of::<Superblock>() == DEVICE_OFFSET) };
    [&[0; SUPERBLOCK_OFFSET], superblock.as_bytes(), slot.as_bytes()].concat()
}

/// The chunk indexes of a file that lies in one piece in the data blob.
fn chunks(first_page: u32, size: u64) -> impl Iterator<Item = ChunkIndex> {
    (0..size.div_ceil(CHUNK_SIZE)).zip((first_page..).step_by(1 << CHUNK_PAGE_BITS)).map(|(_, block)| ChunkIndex {
        reserved: U16::ZERO,
        device: DATA_DEVICE.into(),
        block: block.into(),
    })
}

/// Gives a metadata image the UUID that a node mounts it with: the start of its key. overlayfs needs distinct UUIDs to
/// keep a file's inode number when it is copied up. The published image has none, and the key is that of that one.
pub fn set_uuid(image: &mut [u8], key: crate::Hash) {
    image.iter_mut().skip(UUID.start).zip(&key.0[..UUID.len()]).for_each(|(byte, own)| *byte = *own);
}

/// Whether `image` is the metadata with this key, and has the UUID that [`set_uuid`] gives it.
pub fn is_mountable(image: &[u8], key: crate::Hash) -> bool {
    use sha2::Digest;

    image.get(UUID) == Some(&key.0[..UUID.len()]) && {
        let hasher = crate::Hash::key_hasher("metadata").chain_update(&image[..UUID.start]).chain_update([0; 16]);
        crate::Hash::finish(hasher.chain_update(&image[UUID.end..])) == key
    }
}
