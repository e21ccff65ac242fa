//! Reads an untrusted EROFS image back into a tree, accepting only the features that the writer uses.

use std::collections::{BTreeMap, HashMap};

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{
    CHUNK_FORMAT, CHUNKED, ChunkIndex, Dirent, FLAT, FLAT_WITH_TAIL, HAS_WHITEOUTS, INODE_ALIGNMENT, Inode, OPAQUE,
    SUPERBLOCK_OFFSET, Superblock, XATTR_HEADER_SIZE, XATTR_PREFIXES, XattrEntry, chunks, preamble,
};
use crate::tree::file_type;
use crate::{Content, Error, Hash, Node, NodeId, PAGE_SIZE, Result, Tree, byte_offset, limits};

impl Tree {
    /// Parses an image whose only extra device must be the data blob with this key and size.
    pub fn from_erofs(image: &[u8], data_key: Hash, data_pages: u32) -> Result<Self> {
        let mut reader = Reader { image, unread: image.len(), data_pages };
        let superblock: &Superblock = reader.get(SUPERBLOCK_OFFSET)?;
        let (root, blocks) = (superblock.root_nid.get(), superblock.blocks.get());
        if !image.starts_with(&preamble(root, superblock.inodes.get(), blocks, data_key, data_pages)) {
            return Err(invalid("its superblock uses other features or devices than the format allows"));
        }

        let mut tree = Self { nodes: Vec::new(), has_directory_whiteout: false };
        let (node, listing) = reader.inode(root.into())?;
        if node.children().is_none() {
            return Err(invalid("its root is not a directory"));
        }
        let mut directories = vec![(tree.add(node)?, listing)];
        let (mut seen, mut names) = (HashMap::<u64, NodeId>::from([(root.into(), Self::ROOT)]), 0);
        while let Some((directory, listing)) = directories.pop() {
            let mut entries = Vec::new();
            for (name, nid) in parse_listing(&listing)? {
                let child = match seen.get(&nid) {
                    Some(&id) if tree[id].children().is_some() => return Err(invalid("a directory has two names")),
                    Some(&id) => id,
                    None => {
                        let (node, listing) = reader.inode(nid)?;
                        let id = tree.add(node)?;
                        seen.insert(nid, id);
                        directories.extend(tree[id].children().map(|_| (id, listing)));
                        id
                    }
                };
                entries.push((name.into(), child));
            }
            names += entries.len();
            limits::ENTRIES.check(names)?;
            if let Content::Directory { children, .. } = &mut tree.nodes[directory].content {
                *children = BTreeMap::from_iter(entries);
            }
        }
        Ok(tree)
    }
}

fn invalid(problem: &str) -> Error {
    Error::index(format!("EROFS metadata: {problem}"))
}

struct Reader<'a> {
    image: &'a [u8],
    /// No byte of an honest image is read twice. Counting them keeps overlapping inodes from multiplying the work.
    unread: usize,
    data_pages: u32,
}

impl<'a> Reader<'a> {
    fn bytes(&mut self, offset: usize, len: usize) -> Result<&'a [u8]> {
        let bytes = self.image.get(offset..).and_then(|rest| rest.get(..len));
        let bytes = bytes.ok_or_else(|| invalid("an offset is out of bounds"))?;
        self.unread = self.unread.checked_sub(len).ok_or_else(|| invalid("inodes overlap"))?;
        Ok(bytes)
    }

    fn get<T: FromBytes + Immutable + KnownLayout>(&mut self, offset: usize) -> Result<&'a T> {
        T::ref_from_bytes(self.bytes(offset, size_of::<T>())?).map_err(|_| invalid("a structure is misaligned"))
    }

    /// A node, and for a directory its entries as stored.
    fn inode(&mut self, nid: u64) -> Result<(Node, Vec<u8>)> {
        let offset = usize::try_from(nid).unwrap_or(usize::MAX).saturating_mul(INODE_ALIGNMENT);
        let inode: &Inode = self.get(offset)?;
        let xattrs_len = match usize::from(inode.xattr_units.get()) {
            0 => 0,
            units => XATTR_HEADER_SIZE + (units - 1) * 4,
        };
        let xattrs = self.bytes(offset + size_of::<Inode>(), xattrs_len)?;
        let after = offset + size_of::<Inode>() + xattrs_len;

        let mut listing = Vec::new();
        let content = match inode.mode.get() & file_type::MASK {
            file_type::FILE => self.file(inode, after)?,
            file_type::DIRECTORY => {
                listing = self.flat_data(inode, after)?;
                Content::empty_directory()
            }
            file_type::SYMLINK => {
                limits::PATH.check(inode.size.get())?;
                let target = self.flat_data(inode, after)?;
                if target.is_empty() || target.contains(&0) {
                    return Err(invalid("a symbolic link has no valid target"));
                }
                Content::Symlink(target.into())
            }
            file_type::CHAR => Content::Char(inode.data.get()),
            file_type::BLOCK => Content::Block(inode.data.get()),
            file_type::FIFO => Content::Fifo,
            _ => return Err(invalid("an inode has an unknown type")),
        };
        if ![FLAT, FLAT_WITH_TAIL, CHUNKED].contains(&inode.format.get()) || inode.mtime_nanos.get() > 999_999_999 {
            return Err(invalid("an inode has an unsupported format"));
        }
        let mut node = Node {
            content,
            mode: inode.mode.get() & !file_type::MASK,
            uid: inode.uid.get(),
            gid: inode.gid.get(),
            mtime: (inode.mtime.get(), inode.mtime_nanos.get()),
            xattrs: Vec::new(),
        };
        parse_xattrs(xattrs, &mut node)?;
        Ok((node, listing))
    }

    fn file(&mut self, inode: &Inode, after: usize) -> Result<Content> {
        let size = inode.size.get();
        if size == 0 {
            return Ok(Content::File { first_page: 0, size });
        }
        if inode.format != CHUNKED || inode.data != CHUNK_FORMAT {
            return Err(invalid("a file is not chunk-based"));
        }
        let offset = after.next_multiple_of(size_of::<ChunkIndex>());
        let first: &ChunkIndex = self.get(offset)?;
        let first_page = first.block.get();
        if byte_offset(first_page).saturating_add(size) > byte_offset(self.data_pages) {
            return Err(invalid("a file lies outside the data blob"));
        }
        for (position, expected) in chunks(first_page, size).enumerate() {
            let chunk = if position == 0 { first } else { self.get(offset + position * size_of::<ChunkIndex>())? };
            if chunk.as_bytes() != expected.as_bytes() {
                return Err(invalid("a file is not one piece of the data blob"));
            }
        }
        Ok(Content::File { first_page, size })
    }

    fn flat_data(&mut self, inode: &Inode, after: usize) -> Result<Vec<u8>> {
        let size = usize::try_from(inode.size.get()).unwrap_or(usize::MAX);
        let tail = match inode.format.get() {
            FLAT => 0,
            FLAT_WITH_TAIL => size % PAGE_SIZE,
            _ => return Err(invalid("a directory or link is not stored in the metadata")),
        };
        Ok([self.bytes(inode.data.get() as usize * PAGE_SIZE, size - tail)?, self.bytes(after, tail)?].concat())
    }
}

fn parse_xattrs(bytes: &[u8], node: &mut Node) -> Result<()> {
    let malformed = || invalid("an extended attribute is malformed");
    let (header, mut rest) = bytes.split_at(bytes.len().min(XATTR_HEADER_SIZE));
    if header.iter().any(|&byte| byte != 0) {
        return Err(malformed());
    }
    while !rest.is_empty() {
        let (entry, body) = XattrEntry::ref_from_prefix(rest).map_err(|_| malformed())?;
        let (name_len, value_len) = (usize::from(entry.name_len), usize::from(entry.value_len.get()));
        let (body, later) = body.split_at_checked((name_len + value_len).next_multiple_of(4)).ok_or_else(malformed)?;
        let (_, prefix) = XATTR_PREFIXES.iter().find(|(number, _)| *number == entry.prefix).ok_or_else(malformed)?;
        let (name, value) = ([prefix, &body[..name_len]].concat(), &body[name_len..][..value_len]);
        // A prefix is either a namespace, which needs a name after it, or a whole name.
        if name.contains(&0) || name.len() > 255 || prefix.ends_with(b".") == (name_len == 0) {
            return Err(malformed());
        }
        match ((name.as_slice(), value), &mut node.content) {
            (OPAQUE, Content::Directory { opaque, .. }) => *opaque = true,
            (HAS_WHITEOUTS, Content::Directory { .. }) => {}
            _ if name.starts_with(b"trusted.") => return Err(invalid("it has a trusted attribute of its own")),
            _ if node.xattrs.last().is_some_and(|(last, _)| **last >= *name) => return Err(malformed()),
            _ => node.xattrs.push((name.into(), value.into())),
        }
        rest = later;
    }
    Ok(())
}

/// The names and inode numbers in a directory, without `.` and `..`.
fn parse_listing(listing: &[u8]) -> Result<Vec<(&[u8], u64)>> {
    let malformed = || invalid("a directory is malformed");
    let mut entries = Vec::new();
    for block in listing.chunks(PAGE_SIZE) {
        let (first, _) = Dirent::ref_from_prefix(block).map_err(|_| malformed())?;
        let dirents = block.get(..first.name_offset.get().into()).ok_or_else(malformed)?;
        let dirents = <[Dirent]>::ref_from_bytes(dirents).map_err(|_| malformed())?;
        let used = block.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        for (position, dirent) in dirents.iter().enumerate() {
            let end = dirents.get(position + 1).map_or(used, |next| next.name_offset.get().into());
            let name = block.get(dirent.name_offset.get().into()..end).ok_or_else(malformed)?;
            limits::NAME.check(name.len())?;
            if name.is_empty() || name.contains(&0) || name.contains(&b'/') {
                return Err(malformed());
            }
            entries.push((name, dirent.nid.get()));
        }
    }
    if !entries.is_sorted_by(|left, right| left.0 < right.0) {
        return Err(malformed());
    }
    entries.retain(|(name, _)| !matches!(*name, b"." | b".."));
    Ok(entries)
}
