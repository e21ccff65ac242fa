//! Writes a tree as an EROFS image: the superblock, all inodes with what fits beside them, then whole blocks.

use zerocopy::{FromZeros, IntoBytes};

use super::{
    CHUNK_FORMAT, CHUNKED, ChunkIndex, Dirent, FLAT, FLAT_WITH_TAIL, HAS_WHITEOUTS, INODE_ALIGNMENT, INODES_OFFSET,
    Inode, OPAQUE, XATTR_HEADER_SIZE, XATTR_PREFIXES, XattrEntry, chunks, preamble,
};
use crate::{Content, Error, Hash, NodeId, PAGE_SIZE, Result, Tree, limits};

impl Tree {
    /// The EROFS image of this tree, whose one extra device is the data blob with this key and size.
    pub fn to_erofs(&self, data_key: Hash, data_pages: u32) -> Result<Vec<u8>> {
        let mut writer = Writer { tree: self, places: vec![Place::default(); self.nodes.len()] };
        let order = writer.walk();

        let (mut image, mut blocks, mut unfinished) = (vec![0; INODES_OFFSET], 0, Vec::new());
        for &id in &order {
            let record = writer.record(id, 0)?;
            let mut offset = image.len().next_multiple_of(INODE_ALIGNMENT);
            if record.inline.len() <= PAGE_SIZE && offset % PAGE_SIZE + record.inline.len() > PAGE_SIZE {
                offset = offset.next_multiple_of(PAGE_SIZE);
            }
            writer.places[id].offset = offset;
            blocks += record.blocks.len().div_ceil(PAGE_SIZE);
            limits::INDEX.check(offset + record.inline.len() + blocks * PAGE_SIZE)?;
            image.resize(offset, 0);
            image.extend(record.inline);
            // These name positions that are not known yet. Their sizes are right, so they are written again in place.
            if self[id].children().is_some() || !record.blocks.is_empty() {
                unfinished.push(id);
            }
        }

        let mut block = image.len().div_ceil(PAGE_SIZE);
        let root_nid = narrow(writer.places[Tree::ROOT].offset / INODE_ALIGNMENT)?;
        let preamble = preamble(root_nid, order.len() as u64, narrow(block + blocks)?, data_key, data_pages);
        image[..preamble.len()].copy_from_slice(&preamble);
        image.resize((block + blocks) * PAGE_SIZE, 0);
        for id in unfinished {
            let record = writer.record(id, narrow(block)?)?;
            image[writer.places[id].offset..][..record.inline.len()].copy_from_slice(&record.inline);
            image[block * PAGE_SIZE..][..record.blocks.len()].copy_from_slice(&record.blocks);
            block += record.blocks.len().div_ceil(PAGE_SIZE);
        }
        Ok(image)
    }
}

#[derive(Clone, Default)]
struct Place {
    offset: usize,
    links: u32,
    parent: NodeId,
}

/// An inode with what directly follows it, and its data that needs blocks of its own.
struct EncodedInode {
    inline: Vec<u8>,
    blocks: Vec<u8>,
}

struct Writer<'a> {
    tree: &'a Tree,
    places: Vec<Place>,
}

fn narrow<T: TryFrom<usize>>(value: usize) -> Result<T> {
    T::try_from(value).map_err(|_| Error::index("a size does not fit EROFS"))
}

impl Writer<'_> {
    /// Counts links, and orders the inodes so that those of one directory are neighbours.
    fn walk(&mut self) -> Vec<NodeId> {
        let (mut order, mut directories) = (vec![Tree::ROOT], vec![Tree::ROOT]);
        self.places[Tree::ROOT].links = 2;
        while let Some(directory) = directories.pop() {
            let first = directories.len();
            for &child in self.tree[directory].children().into_iter().flat_map(|children| children.values()) {
                if self.places[child].links == 0 {
                    order.push(child);
                }
                self.places[child].links += 1;
                if self.tree[child].children().is_some() {
                    self.places[child] = Place { offset: 0, links: 2, parent: directory };
                    self.places[directory].links += 1;
                    directories.push(child);
                }
            }
            directories[first..].reverse();
        }
        order
    }

    fn record(&self, id: NodeId, first_block: u32) -> Result<EncodedInode> {
        let node = &self.tree[id];
        let mut inode = Inode::new_zeroed();
        inode.format.set(FLAT);
        inode.mode.set(node.content.file_type() | node.mode);
        inode.uid.set(node.uid);
        inode.gid.set(node.gid);
        inode.mtime.set(node.mtime.0);
        inode.mtime_nanos.set(node.mtime.1);
        inode.links.set(self.places[id].links);

        let mut inline = Vec::with_capacity(2 * size_of::<Inode>());
        inline.resize(size_of::<Inode>(), 0);
        inode.xattr_units.set(self.write_xattrs(id, &mut inline)?);

        let mut blocks = match &node.content {
            Content::Directory { .. } => self.dirents(id)?,
            Content::Symlink(target) => target.to_vec(),
            Content::File { size: 0, .. } | Content::Fifo => Vec::new(),
            &Content::File { first_page, size } => {
                inode.format.set(CHUNKED);
                inode.size.set(size);
                inode.data.set(CHUNK_FORMAT);
                inline.resize(inline.len().next_multiple_of(size_of::<ChunkIndex>()), 0);
                chunks(first_page, size).for_each(|chunk| inline.extend_from_slice(chunk.as_bytes()));
                Vec::new()
            }
            Content::Char(device) | Content::Block(device) => {
                inode.data.set(*device);
                Vec::new()
            }
        };
        if !blocks.is_empty() {
            inode.size.set(blocks.len() as u64);
            // The kernel wants a tail in the same block as its inode.
            let tail = blocks.len() % PAGE_SIZE;
            if tail > 0 && inline.len() + tail <= PAGE_SIZE {
                inode.format.set(FLAT_WITH_TAIL);
                inline.extend(blocks.drain(blocks.len() - tail..));
            }
            if !blocks.is_empty() {
                inode.data.set(first_block);
            }
        }
        inline[..size_of::<Inode>()].copy_from_slice(inode.as_bytes());
        Ok(EncodedInode { inline, blocks })
    }

    /// Appends a node's attributes, and returns their size as the inode counts it.
    fn write_xattrs(&self, id: NodeId, out: &mut Vec<u8>) -> Result<u16> {
        let node = &self.tree[id];
        let mut xattrs: Vec<(&[u8], &[u8])> = node.xattrs.iter().map(|(name, value)| (&**name, &**value)).collect();
        if let Content::Directory { children, opaque } = &node.content {
            xattrs.extend(opaque.then_some(OPAQUE));
            xattrs.extend(children.values().any(|&child| self.tree[child].is_whiteout()).then_some(HAS_WHITEOUTS));
        }
        if xattrs.is_empty() {
            return Ok(0);
        }
        out.extend([0; XATTR_HEADER_SIZE]);
        let start = out.len();
        for (name, value) in xattrs {
            let (prefix, name) = XATTR_PREFIXES
                .iter()
                .find_map(|&(number, prefix)| Some((number, name.strip_prefix(prefix)?)))
                .ok_or_else(|| Error::index("an extended attribute is in an unknown namespace"))?;
            let entry =
                XattrEntry { name_len: narrow(name.len())?, prefix, value_len: narrow::<u16>(value.len())?.into() };
            out.extend([entry.as_bytes(), name, value].concat());
            out.resize(out.len().next_multiple_of(4), 0);
        }
        narrow(1 + (out.len() - start) / 4)
    }

    /// Each block holds some entries and then their names. The kernel searches them by bisection, `.` and `..` too.
    fn dirents(&self, id: NodeId) -> Result<Vec<u8>> {
        let children = self.tree[id].children().into_iter().flatten();
        let mut entries: Vec<(&[u8], NodeId)> = children.map(|(name, &child)| (&**name, child)).collect();
        entries.extend([(b".".as_slice(), id), (b"..".as_slice(), self.places[id].parent)]);
        entries.sort();

        let (mut out, mut rest) = (Vec::new(), entries.as_slice());
        while !rest.is_empty() {
            let mut used = 0;
            let fitting = rest.iter().take_while(|(name, _)| {
                used += size_of::<Dirent>() + name.len();
                used <= PAGE_SIZE
            });
            let (block, later) = rest.split_at(fitting.count());
            out.resize(out.len().next_multiple_of(PAGE_SIZE), 0);
            let mut name_offset = block.len() * size_of::<Dirent>();
            for &(name, child) in block {
                let dirent = Dirent {
                    nid: ((self.places[child].offset / INODE_ALIGNMENT) as u64).into(),
                    name_offset: narrow::<u16>(name_offset)?.into(),
                    file_type: dirent_type(&self.tree[child].content),
                    reserved: 0,
                };
                out.extend_from_slice(dirent.as_bytes());
                name_offset += name.len();
            }
            block.iter().for_each(|(name, _)| out.extend_from_slice(name));
            rest = later;
        }
        Ok(out)
    }
}

/// The kernel's `FT_*` numbers.
fn dirent_type(content: &Content) -> u8 {
    match content {
        Content::File { .. } => 1,
        Content::Directory { .. } => 2,
        Content::Char(_) => 3,
        Content::Block(_) => 4,
        Content::Fifo => 5,
        Content::Symlink(_) => 7,
    }
}
