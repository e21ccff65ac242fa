//! Whether the few runs that a node lacks of a pack's frame come with the frame, or from their layers.

use std::collections::BTreeSet;

use erofs_blob::pack::{Run, Tables};

/// What a request costs besides its bytes.
const REQUEST_BYTES: u64 = 32 << 10;
/// A frame is held in memory. Ours have about 4 MiB before compression.
const MAX_FRAME_BYTES: u64 = 8 << 20;

/// `tables` has all the pages of `missing`.
pub fn is_worth_fetching<'a>(frame_bytes: u64, missing: impl Iterator<Item = &'a Run>, tables: &Tables) -> bool {
    let segments = missing.flat_map(|run| tables[&run.blob].segments_of(&run.pages).map(|segment| (run.blob, segment)));
    let cost = |(blob, segment): (_, usize)| {
        let (table, window) = (&tables[&blob], &tables[&blob].segments()[segment].restart.window);
        table.layer_bytes(segment..segment + 1).saturating_add(window.end - window.start + REQUEST_BYTES)
    };
    let from_layers = BTreeSet::from_iter(segments).into_iter().map(cost).fold(0, u64::saturating_add);
    frame_bytes <= MAX_FRAME_BYTES && frame_bytes < from_layers
}
