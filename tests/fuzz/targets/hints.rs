//! File hashes, samples and outlines. One that is accepted must be safe to use.
#![no_main]

use std::sync::LazyLock;

use erofs_blob::pack::Outline;
use erofs_blob::{FileHashes, LayerIndex, PAGE_SIZE, Sample, Table};

/// Those of the stored fixtures, whose hashes and outline are the first inputs.
static TABLES: LazyLock<Vec<Table>> = LazyLock::new(|| {
    let blobs = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../fixtures/v2-reuse/registry/blobs")).unwrap();
    blobs.filter_map(|blob| LayerIndex::decode_table(&std::fs::read(blob.unwrap().path()).unwrap()).ok()).collect()
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some(sample) = str::from_utf8(input).ok().and_then(|text| text.parse::<Sample>().ok()) {
        assert_eq!(sample.to_string().parse::<Sample>().unwrap(), sample);
    }
    let outline = Outline::decode(input);
    for table in TABLES.iter() {
        if let Ok(hashes) = FileHashes::decode(input, table) {
            assert_eq!(hashes.encode(), input);
            assert!(hashes.files(table).all(|(hash, pages)| hashes.page(table, pages.end - 1).file == hash));
        }
        for outline in outline.iter() {
            assert!(outline.changed().len() <= outline.runs.len() && outline.recorded <= outline.runs.len());
            for position in outline.frames.iter().flat_map(|frame| frame.runs.clone()).take(8) {
                let pages = vec![0xa5; outline.runs[position].pages.len().min(300) * PAGE_SIZE];
                assert!(!outline.has(position, table, &pages));
            }
        }
    }
});
