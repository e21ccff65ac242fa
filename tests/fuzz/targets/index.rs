//! Indexes and packs. A table that is accepted must be safe to use.
#![no_main]

use std::sync::Arc;

use erofs_blob::{LayerIndex, SpanDecoder, pack};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    LayerIndex::from_bytes(input).ok();
    let compressed = zstd::bulk::compress(input, -5).unwrap();
    pack::Reader::open(&compressed[..]).ok();
    pack::read_long_runs(&mut &input[..]).ok();
    pack::FrameTable::read(&mut &input[..]).ok().flatten().map(|table| table.read_runs(&compressed[..]));
    let Ok(table) = LayerIndex::decode_table(&compressed).map(Arc::new) else { return };
    for at in 0..table.segments().len() {
        let pages = table.segment_pages(at..at + 1);
        assert!(table.segment_of(pages.start) == at && !table.layer_range(at..at + 1).is_empty());
        SpanDecoder::new(table.clone(), at..at + 1, &[])
            .and_then(|mut decoder| decoder.feed(input, |_, _| Ok(())))
            .ok();
    }
});
