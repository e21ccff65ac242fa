//! The long runs of a recording, which a pack lists instead of copying: the layer has them in one piece already.
//!
//! The list is a skippable frame in front of the pack, so a reader that knows nothing of it passes over it.

use std::io::{BufRead, Write};

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Run, take};
use crate::{Error, Hash, Result, limits};

/// One of zstd's sixteen numbers for a skippable frame. No other frame starts with the same byte.
const MAGIC: [u8; 4] = 0x184D_2A5C_u32.to_le_bytes();

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RunOnDisk {
    blob: Hash,
    first_page: U32,
    pages: U32,
}

/// Writes the list, if there is any. The rest of the pack follows with [`write`](super::write).
pub fn write_long_runs(mut out: impl Write, runs: &[Run]) -> Result<()> {
    limits::PACK_RUNS.check(runs.len())?;
    if runs.is_empty() {
        return Ok(());
    }
    let record = |Run { blob, pages }: &Run| RunOnDisk {
        blob: *blob,
        first_page: pages.start.into(),
        pages: pages.end.saturating_sub(pages.start).into(),
    };
    let records = Vec::from_iter(runs.iter().map(record));
    let size = u32::try_from(records.as_bytes().len()).map_err(|_| limits::PACK_RUNS.error())?;
    Ok(out.write_all(&[&MAGIC[..], &size.to_le_bytes(), records.as_bytes()].concat())?)
}

/// Reads the list from the start of a pack, and leaves `input` at the rest. The runs may lie outside their blobs.
pub fn read_long_runs(input: &mut impl BufRead) -> Result<Vec<Run>> {
    if input.fill_buf()?.first() != MAGIC.first() {
        return Ok(Vec::new());
    }
    let malformed = || Error::index("the pack's list of long runs is malformed");
    let (magic, size) = (take::<[u8; 4]>(input)?, take::<U32>(input)?.get() as usize);
    if magic != MAGIC || size % size_of::<RunOnDisk>() != 0 {
        return Err(malformed());
    }
    limits::PACK_RUNS.check(size / size_of::<RunOnDisk>())?;
    let run = |_| {
        let RunOnDisk { blob, first_page, pages } = take(input)?;
        let end = first_page.get().checked_add(pages.get()).filter(|_| pages > 0).ok_or_else(malformed)?;
        Ok(Run { blob, pages: first_page.get()..end })
    };
    (0..size / size_of::<RunOnDisk>()).map(run).collect()
}
