//! From a layer to its index and back to checked pages, with no kernel involved.
#![allow(clippy::unwrap_used, reason = "helpers of tests fail their tests")]

use std::io::{Read, Write};
use std::sync::Arc;

use erofs_blob::{
    Error, FileHashes, Hash, Layer, LayerIndex, PAGE_SIZE, Pages, Sample, SpanDecoder, Table, Tree, pack, scan,
};

struct Indexed {
    blob: Vec<u8>,
    windows: Vec<u8>,
    index: LayerIndex,
    /// The data blob as the format defines it.
    data: Vec<u8>,
}

fn sample() -> (Vec<u8>, Vec<u8>) {
    let (mut builder, mut data, mut random) = (tar::Builder::new(Vec::new()), Vec::new(), fastrand::Rng::with_seed(1));
    let words: Vec<String> =
        (0..3000).map(|_| std::iter::repeat_with(|| random.alphanumeric()).take(7).collect()).collect();
    for (number, len) in [1, 0, 4096, 900_001, 4095, 700_000, 5].into_iter().enumerate() {
        let contents: Vec<u8> =
            std::iter::repeat_with(|| words[random.usize(..words.len())].bytes()).flatten().take(len).collect();
        let mut header = tar::Header::new_gnu();
        header.set_size(len as u64);
        builder.append_data(&mut header, format!("d/{number}"), &contents[..]).unwrap();
        data.extend_from_slice(&Pages::padded(&contents));
    }
    (builder.into_inner().unwrap(), data)
}

/// Files whose data and holes alternate, each of any length from none to many pages.
fn sparse_sample() -> (Vec<u8>, Vec<u8>) {
    let (mut builder, mut data, mut random) = (tar::Builder::new(Vec::new()), Vec::new(), fastrand::Rng::with_seed(3));
    for number in 0..40 {
        let (mut whole, mut stored, mut map) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..random.usize(1..5) {
            let [hole, len] = [(); 2].map(|()| [0, 0, 1, 4096, 5000, 90_000][random.usize(..6)]);
            whole.resize(whole.len() + hole, 0);
            map.push(format!("{},{len}", whole.len()));
            stored.extend(std::iter::repeat_with(|| random.u8(..64)).take(len));
            whole.extend(&stored[stored.len() - len..]);
        }
        let records = [("size", whole.len().to_string()), ("numblocks", map.len().to_string()), ("map", map.join(","))];
        let records = records.map(|(key, value)| (format!("GNU.sparse.{key}"), value));
        builder.append_pax_extensions(records.iter().map(|(key, value)| (key.as_str(), value.as_bytes()))).unwrap();
        let mut header = tar::Header::new_ustar();
        header.set_size(stored.len() as u64);
        builder.append_data(&mut header, number.to_string(), &stored[..]).unwrap();
        data.extend_from_slice(&Pages::padded(&whole));
    }
    (builder.into_inner().unwrap(), data)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn layer_of(tar: &[u8], blob: &[u8]) -> Layer {
    Layer { digest: Hash::of(blob), size: blob.len() as u64, diff_id: Hash::of(tar) }
}

fn indexed(compress: impl Fn(&[u8]) -> Vec<u8>) -> Indexed {
    index_of(sample(), compress)
}

fn index_of((tar, data): (Vec<u8>, Vec<u8>), compress: impl Fn(&[u8]) -> Vec<u8>) -> Indexed {
    let mut windows = Vec::new();
    let blob = compress(&tar);
    let scan = scan(layer_of(&tar, &blob), &blob[..], &mut windows).unwrap();
    let published = LayerIndex { tree: Tree::unpack(&scan.entries, &[]).unwrap(), table: scan.table }.encode().unwrap();
    Indexed { blob, windows, index: LayerIndex::decode(&published).unwrap(), data }
}

fn slice(bytes: &[u8], range: std::ops::Range<u64>) -> &[u8] {
    &bytes[range.start.try_into().unwrap()..range.end.try_into().unwrap()]
}

/// Decodes each segment alone, from pieces of `piece` bytes.
fn decode(table: &Table, blob: &[u8], windows: &[u8], piece: usize, data: &mut Vec<u8>) -> erofs_blob::Result<()> {
    for (at, segment) in table.segments().iter().enumerate() {
        let mut decoder =
            SpanDecoder::new(Arc::new(table.clone()), at..at + 1, slice(windows, segment.restart.window.clone()))?;
        for bytes in slice(blob, table.layer_range(at..at + 1)).chunks(piece) {
            decoder.feed(bytes, |_, pages| data.write_all(pages))?;
        }
    }
    Ok(())
}

#[test]
fn every_segment_decodes_alone_however_its_bytes_arrive() {
    let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
    let cases = [
        (indexed(<[u8]>::to_vec), true),
        (indexed(gzip), true),
        (indexed(|tar| tar.chunks(500_001).flat_map(gzip).collect()), true),
        (indexed(|tar| tar.chunks(300_001).flat_map(zstd).collect()), true),
        (indexed(zstd), false),
        (index_of(sparse_sample(), <[u8]>::to_vec), true),
        (index_of(sparse_sample(), gzip), true),
        (index_of(sparse_sample(), |tar| tar.chunks(512).flat_map(zstd).collect()), true),
    ];
    for (Indexed { blob, windows, index, data }, is_seekable) in cases {
        assert_eq!(index.table.segments().len() > 1, is_seekable);
        for piece in [1, 1000, usize::MAX] {
            let mut decoded = Vec::new();
            decode(&index.table, &blob, &windows, piece, &mut decoded).unwrap();
            assert!(decoded == data, "{:?} in pieces of {piece}", index.table.compression());
        }
    }
}

#[test]
fn a_flipped_bit_never_yields_a_wrong_page() {
    let Indexed { mut blob, windows, index, data } = indexed(gzip);
    for at in (5000..blob.len() - 5000).step_by(50_001) {
        let mut decoded = Vec::new();
        blob[at] ^= 1;
        assert!(decode(&index.table, &blob, &windows, 4096, &mut decoded).is_err() || decoded.len() < data.len());
        assert!(
            data.starts_with(&decoded)
                || decoded.chunks(PAGE_SIZE).all(|page| data.chunks(PAGE_SIZE).any(|right| right == page))
        );
        blob[at] ^= 1;
    }
}

#[test]
fn the_index_does_not_depend_on_how_the_download_is_cut() {
    struct Trickle<'a>(&'a [u8]);
    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            (&mut self.0).take(777).read(buffer)
        }
    }
    let Indexed { blob, index, .. } = indexed(gzip);
    assert_eq!(scan(*index.table.layer(), Trickle(&blob), std::io::sink()).unwrap().table, index.table);
}

#[test]
fn a_damaged_index_is_refused_or_valid_but_never_a_panic() {
    let (bytes, mut random) = (indexed(gzip).index.to_bytes().unwrap(), fastrand::Rng::with_seed(2));
    let refused = (0..5000).filter(|_| {
        let mut damaged = bytes.clone();
        damaged[random.usize(..bytes.len() - 1800)] = random.u8(..);
        LayerIndex::from_bytes(&damaged).and_then(|index| LayerIndex::from_bytes(&index.to_bytes()?)).is_err()
    });
    assert!(refused.count() > 1000);
}

#[test]
fn damaged_holes_never_yield_a_wrong_page_or_a_panic() {
    let Indexed { blob, windows, index, data } = index_of(sparse_sample(), <[u8]>::to_vec);
    let (bytes, mut random, mut accepted) = (index.to_bytes().unwrap(), fastrand::Rng::with_seed(4), 0);
    for _ in 0..3000 {
        let mut damaged = bytes.clone();
        damaged[random.usize(104..2000)] ^= 1 << random.u8(..8);
        let Ok(LayerIndex { table, .. }) = LayerIndex::from_bytes(&damaged) else { continue };
        let mut decoded = Vec::new();
        decode(&table, &blob, &windows, usize::MAX, &mut decoded).ok();
        assert!(
            data.starts_with(&decoded)
                || decoded.chunks(PAGE_SIZE).all(|page| data.chunks(PAGE_SIZE).any(|right| right == page))
        );
        accepted += 1;
    }
    assert!(accepted > 0);
}

#[test]
fn limits_are_refused_at_once_and_by_name() {
    for (kind, size, limit) in [
        (tar::EntryType::XHeader, 2 << 20, "tar header length"),
        (tar::EntryType::Regular, 9 << 30, "decompression ratio"),
    ] {
        let mut header = tar::Header::new_gnu();
        header.set_entry_type(kind);
        header.set_size(size);
        header.set_cksum();
        let blob = gzip(header.as_bytes());
        let error = scan(layer_of(header.as_bytes(), &blob), &blob[..], std::io::sink()).err().unwrap();
        assert!(error.to_string().contains(limit), "{error}");
    }
    let mut bytes = indexed(gzip).index.to_bytes().unwrap();
    bytes[28..32].fill(0xff);
    assert!(matches!(LayerIndex::decode(&zstd::encode_all(&bytes[..], 1).unwrap()), Err(Error::Limit { .. })));
}

#[test]
fn every_run_of_a_span_can_be_proved() {
    let Indexed { index: LayerIndex { table, .. }, data, .. } = indexed(<[u8]>::to_vec);
    let pages = |run: &std::ops::Range<u32>| &data[run.start as usize * PAGE_SIZE..run.end as usize * PAGE_SIZE];
    let span = table.spans().iter().find(|span| span.pages.len() > 6 && !span.pages.len().is_power_of_two()).unwrap();
    let ranges =
        span.pages.clone().flat_map(|start| (start + 1..=span.pages.end).step_by(3).map(move |end| start..end));
    let (runs, mut bytes) =
        (Vec::from_iter(ranges.map(|pages| pack::Run { blob: table.data_key(), pages })), Vec::new());
    pack::write(&mut bytes, &runs, |_| Ok((span.clone(), Pages::padded(pages(&span.pages))))).unwrap();
    let (mut reader, listed) = pack::Reader::open(&bytes[..]).unwrap();
    assert_eq!(listed, runs);
    runs.iter().for_each(|run| assert!(reader.pages(run, &table).unwrap() == pages(&run.pages)));
}

#[test]
fn a_large_pack_is_frames_that_each_decompress_alone() {
    let Indexed { index: LayerIndex { table, .. }, data, .. } = indexed(<[u8]>::to_vec);
    let pages = |run: &std::ops::Range<u32>| &data[run.start as usize * PAGE_SIZE..run.end as usize * PAGE_SIZE];
    let span = table.spans().iter().max_by_key(|span| span.pages.len()).unwrap();
    let run = pack::Run { blob: table.data_key(), pages: span.pages.clone() };
    let (runs, mut bytes) = (vec![run; (18 << 20) / pages(&span.pages).len()], Vec::new());
    pack::write(&mut bytes, &runs, |_| Ok((span.clone(), Pages::padded(pages(&span.pages))))).unwrap();

    let (mut rest, mut sizes) = (&bytes[..], Vec::new());
    while !rest.is_empty() {
        let frame = rest.split_off(..zstd::zstd_safe::find_frame_compressed_size(rest).unwrap()).unwrap();
        sizes.push(zstd::decode_all(frame).unwrap().len());
    }
    assert!(sizes.len() == 6 && sizes[1..].iter().all(|size| size % pages(&span.pages).len() == 0), "{sizes:?}");
    let (mut reader, _) = pack::Reader::open(&bytes[..]).unwrap();
    runs.iter().for_each(|run| assert!(reader.pages(run, &table).unwrap() == pages(&run.pages)));
}

#[test]
fn long_runs_are_listed_where_a_reader_of_pages_skips_them() {
    let (long, mut bytes) = ([pack::Run { blob: Hash::of(b"a"), pages: 7..9000 }], Vec::new());
    pack::write_long_runs(&mut bytes, &long).unwrap();
    let list = bytes.len();
    pack::write(&mut bytes, &[], |_| unreachable!()).unwrap();
    assert_eq!(pack::Reader::open(&bytes[..]).unwrap().1, []);
    assert_eq!(pack::read_long_runs(&mut &bytes[..]).unwrap(), long);
    assert_eq!(pack::read_long_runs(&mut &bytes[list..]).unwrap(), []);

    (1..list).for_each(|len| assert!(pack::read_long_runs(&mut &bytes[..len]).is_err()));
    for (at, field) in [(4, 41), (4, 40 << 24), (list - 4, 0), (list - 4, u32::MAX)] {
        let mut damaged = bytes.clone();
        damaged[at..][..4].copy_from_slice(&field.to_le_bytes());
        assert!(pack::read_long_runs(&mut &damaged[..]).is_err());
    }
}

#[test]
fn the_table_of_frames_leads_to_each_frame_and_its_runs() {
    let Indexed { index: LayerIndex { table, .. }, data, .. } = indexed(<[u8]>::to_vec);
    let span = table.spans().iter().max_by_key(|span| span.pages.len()).unwrap();
    let pages = &data[span.pages.start as usize * PAGE_SIZE..span.pages.end as usize * PAGE_SIZE];
    let run = pack::Run { blob: table.data_key(), pages: span.pages.clone() };
    let (runs, mut out) = (vec![run; (9 << 20) / pages.len()], std::io::Cursor::new(Vec::new()));
    pack::write_with_table(&mut out, &runs[2..], &runs[..2], |_| Ok((span.clone(), Pages::padded(pages)))).unwrap();
    let bytes = out.into_inner();
    assert_eq!(pack::Reader::open(&bytes[..]).unwrap().1, runs, "a reader that knows no table passes over it");

    let mut rest = &bytes[..];
    let frames = pack::FrameTable::read(&mut rest).unwrap().unwrap();
    let table_size = bytes.len() - rest.len();
    let mut wrong = frames.clone();
    wrong.frames[1].runs += 1;
    assert!(wrong.read_runs(rest).is_err());
    assert_eq!(frames.read_runs(&mut rest).unwrap(), runs);
    assert_eq!((frames.frames.len(), frames.spare_runs, frames.frames[4].runs), (5, 2, 2));
    for frame in &frames.frames[1..] {
        let own = rest.split_off(..frame.size as usize).unwrap();
        let mut parser = pack::Parser::of_frames(pack::Decompressor::of_frames(own).unwrap());
        (0..frame.runs).for_each(|_| assert!(parser.pages(&runs[0], &table).unwrap() == pages));
    }
    assert!(rest.is_empty());
    assert_eq!(pack::FrameTable::read(&mut &bytes[table_size..]).unwrap(), None);
    (1..table_size).for_each(|len| assert!(pack::FrameTable::read(&mut &bytes[..len]).is_err()));
}

#[test]
fn each_page_of_a_file_leads_back_to_one_of_its_paths() {
    let Indexed { index: LayerIndex { table, tree }, .. } = indexed(<[u8]>::to_vec);
    let (files, stack) = (erofs_blob::Files::of(&tree), erofs_blob::Stack(vec![tree.clone()]));
    let all = Vec::from_iter(files.with(0..table.pages()));
    assert!(all.len() > 1 && all.is_sorted_by(|left, right| left.0.end <= right.0.start));
    for (pages, id) in all {
        assert_eq!(stack.file(&files.path(*id)).unwrap().pages(), *pages);
        assert_eq!(Vec::from_iter(files.with(pages.end - 1..pages.end)), [&(pages.clone(), *id)]);
    }
}

/// The data blob that extraction writes, and what it says of it.
fn extracted(blob: &[u8]) -> erofs_blob::Result<(Vec<u8>, erofs_blob::Extracted)> {
    let mut data = Vec::new();
    let extracted = erofs_blob::extract(blob.len() as u64, blob, |first_page, pages| {
        assert!(data.len() <= first_page as usize * PAGE_SIZE && pages.len() % PAGE_SIZE == 0);
        data.resize(first_page as usize * PAGE_SIZE, 0);
        data.extend(pages);
        Ok(())
    })?;
    data.resize(extracted.pages as usize * PAGE_SIZE, 0);
    Ok((data, extracted))
}

#[test]
fn extraction_gives_the_blob_the_tree_and_the_file_hashes_that_an_index_does() {
    for (tar, data) in [sample(), sparse_sample()] {
        let (scan, hashes) = erofs_blob::scan_with_hashes(layer_of(&tar, &tar), &tar[..], std::io::sink()).unwrap();
        let erofs =
            |entries| Tree::unpack(entries, &[]).unwrap().to_erofs(Hash::default(), scan.table.pages()).unwrap();
        let in_members = tar.chunks(300_001).flat_map(gzip).collect();
        for blob in [tar.clone(), gzip(&tar), in_members, zstd::encode_all(&tar[..], 1).unwrap()] {
            let (written, extracted) = extracted(&blob).unwrap();
            assert_eq!((extracted.diff_id, extracted.tar_size), (Hash::of(&tar), tar.len() as u64));
            assert!(written == data);
            let own = Tree::unpack(&extracted.entries, &[]).unwrap().to_erofs(Hash::default(), extracted.pages);
            assert!(own.unwrap() == erofs(&scan.entries));
        }
        for (hash, pages) in hashes.files(&scan.table) {
            let mut hasher = erofs_blob::FileHasher::default();
            hasher.update(&data[pages.start as usize * PAGE_SIZE..pages.end as usize * PAGE_SIZE]);
            assert_eq!(hasher.finish(), hash);
        }
    }
}

#[test]
fn extraction_fails_with_its_layer_or_its_writer() {
    let blob = gzip(&sample().0);
    assert!(extracted(&blob[..blob.len() - 1]).is_err());
    assert!(erofs_blob::extract(blob.len() as u64 + 1, &blob[..], |_, _| Ok(())).is_err());
    let full = erofs_blob::extract(blob.len() as u64, &blob[..], |_, _| Err(std::io::ErrorKind::StorageFull.into()));
    assert!(matches!(full, Err(Error::Io(error)) if error.kind() == std::io::ErrorKind::StorageFull));
}

#[test]
fn a_files_hash_depends_on_its_pages_alone() {
    for (tar, data) in [sample(), sparse_sample()] {
        let blob = gzip(&tar);
        let (scan, hashes) = erofs_blob::scan_with_hashes(layer_of(&tar, &blob), &blob[..], std::io::sink()).unwrap();
        let published = hashes.encode();
        assert_eq!(published.len() as u64, FileHashes::encoded_len(scan.table.extents().len() as u64));
        for (hash, pages) in FileHashes::decode(&published, &scan.table).unwrap().files(&scan.table) {
            let contents = data.chunks(PAGE_SIZE).take(pages.end as usize).skip(pages.start as usize);
            assert_eq!(
                hash.to_be_bytes(),
                Hash::of(&Vec::from_iter(contents.flat_map(|page| Hash::of(page).0))).0[..8]
            );
        }
        assert!((0..published.len()).all(|len| FileHashes::decode(&published[..len], &scan.table).is_err()));

        let sample =
            Sample(Sample::positions(8, scan.table.pages()).map(|page| hashes.page(&scan.table, page)).collect());
        assert_eq!((sample.0.len(), &sample), (8, &sample.to_string().parse().unwrap()));
    }
}

#[test]
fn an_outline_proves_each_run_and_leads_to_the_frame_of_the_changed_ones() {
    let Indexed { index, data, .. } = indexed(gzip);
    let (blob, table) = (index.table.data_key(), Arc::new(index.table));
    let (run, tables) = (|pages| pack::Run { blob, pages }, pack::Tables::from([(blob, table.clone())]));
    let bytes = |run: &pack::Run| {
        slice(&data, erofs_blob::byte_offset(run.pages.start)..erofs_blob::byte_offset(run.pages.end))
    };
    let (changed, mut pack) = ([run(10..12)], std::io::Cursor::new(Vec::new()));
    let read = |_, pages: &mut [u8], at| slice(&data, at..data.len() as u64).read_exact(pages);
    pack::Layout::new(vec![run(200..300), run(5..20), run(22..24)], &changed, &tables).write(&mut pack, read).unwrap();
    let pack = pack.into_inner();
    let published = pack::Outline::encode(std::io::Cursor::new(&pack), &tables, &changed).unwrap();

    let outline = pack::Outline::decode(&published).unwrap();
    assert_eq!(outline.runs[..outline.recorded], pack::read_recording(&pack[..]).unwrap());
    assert_eq!((&outline.runs[outline.frames[0].runs.clone()], &outline.changed()[..]), (&changed[..], &changed[..]));
    for frame in &outline.frames {
        let mut parser =
            pack::Parser::of_frames(pack::Decompressor::of_frames(slice(&pack, frame.bytes.clone())).unwrap());
        for (position, run) in frame.runs.clone().map(|position| (position, &outline.runs[position])) {
            assert_eq!(parser.pages(run, &table).unwrap(), bytes(run));
            assert!(outline.has(position, &table, bytes(run)));
            assert!(!outline.has(position, &table, &vec![0; bytes(run).len()]) && !outline.has(position, &table, &[]));
        }
    }
    assert!((0..published.len()).all(|len| pack::Outline::decode(&published[..len]).is_err()));
}

#[test]
fn a_recording_with_small_pages_covers_a_start_with_large_ones() {
    let Indexed { index, data, .. } = indexed(gzip);
    let (blob, table) = (index.table.data_key(), Arc::new(index.table));
    let tables = pack::Tables::from([(blob, table.clone())]);
    let read = Vec::from_iter((0..table.pages()).step_by(37).map(|page| pack::Run { blob, pages: page..page + 1 }));
    let mut pack = std::io::Cursor::new(Vec::new());
    let layout = pack::Layout::new(read.clone(), &[], &tables).for_large_pages();
    layout.write(&mut pack, |_, pages, at| slice(&data, at..data.len() as u64).read_exact(pages)).unwrap();
    let pack = pack.into_inner();
    assert_eq!(pack::read_recording(&pack[..]).unwrap(), read);

    let runs = pack::Reader::open(&pack[..]).unwrap().1;
    let useful = [1, 4, 16].map(|size| {
        let useful = pack::useful_runs(&runs, read.len(), &read, &tables, size);
        let arrived = &pack::page_sets(&runs[..useful])[&blob];
        for page in read.iter().map(|run| run.pages.start) {
            let file = table.file_pages(page);
            let with_it = file.clone().filter(|other| (other - file.start) / size == (page - file.start) / size);
            let asked = with_it.flat_map(|other| other / size * size..table.pages().min(other / size * size + size));
            asked.for_each(|other| assert!(arrived.contains(&other), "pages of {size}: {page} needs {other}"));
        }
        useful
    });
    assert!(useful[0] < useful[1] && useful[1] < useful[2] && useful[2] == runs.len(), "{useful:?}");
}
