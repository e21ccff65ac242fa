//! A stranger's layer, as a node unpacks it. It must be refused as the indexer refuses it, or yield the same files.
#![no_main]

use std::io::Write;

use erofs_blob::{FileHasher, Hash, Layer, PAGE_SIZE, Tree, extract, scan_with_hashes, tar};

/// Larger sparse files only take time.
const MAX_FILE: u64 = 1 << 20;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // Checksums are mended, or no mutation would get past them.
    let mut archive = input.to_vec();
    for block in archive.chunks_exact_mut(512).filter(|block| block[257] == b'u') {
        block[148..156].fill(b' ');
        let sum = format!("{:06o}\0", block.iter().copied().map(u32::from).sum::<u32>());
        block[148..155].copy_from_slice(sum.as_bytes());
    }
    // As it is, it may be a damaged gzip or zstd stream.
    extract(archive.len() as u64, &archive[..], |_, _| Ok(())).ok();
    if has_a_large_file(&archive) {
        return;
    }

    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(&archive).unwrap();
    let (blob, mut data) = (encoder.finish().unwrap(), Vec::new());
    let extracted = extract(blob.len() as u64, &blob[..], |first_page, pages| {
        assert!(data.len() <= first_page as usize * PAGE_SIZE && pages.len() % PAGE_SIZE == 0);
        data.resize(first_page as usize * PAGE_SIZE, 0);
        data.extend(pages);
        Ok(())
    });
    let layer = Layer { digest: Hash::of(&blob), size: blob.len() as u64, diff_id: Hash::of(&archive) };
    let scanned = scan_with_hashes(layer, &blob[..], std::io::sink());
    assert_eq!(extracted.is_ok(), scanned.is_ok());
    let (Ok(extracted), Ok((scan, hashes))) = (extracted, scanned) else { return };

    assert_eq!((extracted.diff_id, extracted.pages), (layer.diff_id, scan.table.pages()));
    data.resize(extracted.pages as usize * PAGE_SIZE, 0);
    for (hash, pages) in hashes.files(&scan.table) {
        let mut hasher = FileHasher::default();
        hasher.update(&data[pages.start as usize * PAGE_SIZE..pages.end as usize * PAGE_SIZE]);
        assert_eq!(hasher.finish(), hash);
    }
    if let Ok(tree) = Tree::unpack(&extracted.entries, &[]) {
        let image = tree.to_erofs(Hash::default(), extracted.pages).unwrap();
        Tree::from_erofs(&image, Hash::default(), extracted.pages).unwrap();
    }
});

fn has_a_large_file(mut rest: &[u8]) -> bool {
    while let Ok(Some((entry, holes))) = tar::next_sparse_entry(&mut rest) {
        if entry.size > MAX_FILE {
            return true;
        }
        let stored = entry.size - holes.iter().map(|hole| hole.end - hole.start).sum::<u64>();
        rest = rest.get(stored.next_multiple_of(512) as usize..).unwrap_or_default();
    }
    false
}
