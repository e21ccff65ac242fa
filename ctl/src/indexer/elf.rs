//! What an ELF file asks of the dynamic loader.

use anyhow::{Context, Result};
use elf::abi::{DT_NEEDED, DT_RPATH, DT_RUNPATH, DT_STRTAB, EI_NIDENT, PT_DYNAMIC, PT_INTERP, PT_LOAD};
use elf::dynamic::DynamicTable;
use elf::endian::AnyEndian;
use elf::file::{FileHeader, parse_ident};
use elf::segment::SegmentTable;
use erofs_blob::Found;

use super::contents::Contents;

/// The most that is read of a dynamic section, and of one string.
const MAX_DYNAMIC: u64 = 16 << 10;
const MAX_STRING: u64 = 4096;
/// Linkers put the strings that a dynamic section names side by side, so they are read at once, up to this size.
const MAX_STRINGS: u64 = 4 << 20;

/// The most libraries, and directories, that are taken from one list.
pub const MAX_NAMES: usize = 100;

#[derive(Default)]
pub struct Needs {
    pub interpreter: Option<String>,
    pub libraries: Vec<String>,
    /// Its `RPATH` and `RUNPATH`, as written.
    pub directories: Vec<String>,
}

/// `head` is the file's first page.
pub async fn needs(contents: &Contents<'_>, file: &Found, head: &[u8]) -> Result<Needs> {
    let (ident, tail) = head.split_at_checked(EI_NIDENT).context("it is cut short")?;
    let header = FileHeader::parse_tail(parse_ident::<AnyEndian>(ident)?, tail)?;
    let table = head.get(usize::try_from(header.e_phoff)?..).unwrap_or_default();
    let segments =
        Vec::from_iter(SegmentTable::new(header.endianness, header.class, table).iter().take(header.e_phnum.into()));
    let segment = |kind| segments.iter().find(|segment| segment.p_type == kind);
    let read = async |start: u64, len: u64| contents.read(file, start..start.saturating_add(len)).await;

    let mut needs = Needs::default();
    if let Some(interpreter) = segment(PT_INTERP) {
        needs.interpreter = string_at(head, interpreter.p_offset);
    }
    let Some(dynamic) = segment(PT_DYNAMIC) else { return Ok(needs) };
    let dynamic = read(dynamic.p_offset, dynamic.p_filesz.min(MAX_DYNAMIC)).await?;
    let entries = Vec::from_iter(
        DynamicTable::new(header.endianness, header.class, &dynamic).iter().map(|entry| (entry.d_tag, entry.d_val())),
    );
    let values = |tags: &'static [i64]| entries.iter().filter(|(tag, _)| tags.contains(tag)).map(|&(_, value)| value);

    let named = || values(&[DT_NEEDED, DT_RPATH, DT_RUNPATH]);
    let (Some(first), Some(last), Some(address)) = (named().min(), named().max(), values(&[DT_STRTAB]).next()) else {
        return Ok(needs);
    };
    let loaded = segments.iter().filter(|segment| segment.p_type == PT_LOAD).find_map(|segment| {
        let within = address.checked_sub(segment.p_vaddr).filter(|&within| within < segment.p_filesz)?;
        segment.p_offset.checked_add(within)?.checked_add(first)
    });
    let strings =
        read(loaded.context("its strings are not in the file")?, (last - first).min(MAX_STRINGS) + MAX_STRING).await?;
    let texts = |tags| values(tags).filter_map(|at| string_at(&strings, at - first));
    needs.libraries = texts(&[DT_NEEDED]).take(MAX_NAMES).collect();
    needs.directories = texts(&[DT_RPATH, DT_RUNPATH])
        .flat_map(|list| Vec::from_iter(list.split(':').map(String::from)))
        .take(MAX_NAMES)
        .collect();
    Ok(needs)
}

fn string_at(bytes: &[u8], offset: u64) -> Option<String> {
    let from = bytes.get(usize::try_from(offset).ok()?..)?;
    let string =
        std::ffi::CStr::from_bytes_until_nul(from).ok().filter(|string| string.count_bytes() as u64 <= MAX_STRING)?;
    Some(string.to_str().ok()?.into())
}
