//! Restart points. The input is a recipe for a layer, every segment of which must decode alone; it is then also
//! tried as a layer, a window and a range of its own.
#![no_main]

use std::io::Write;
use std::sync::Arc;

use erofs_blob::{Hash, Layer, SpanDecoder, scan};

fn header(size: usize) -> Vec<u8> {
    let mut block = vec![0; 512];
    block[0] = b'f';
    block[124..135].copy_from_slice(format!("{size:011o}").as_bytes());
    block[148..156].fill(b' ');
    let sum = format!("{:07o}", block.iter().copied().map(u32::from).sum::<u32>());
    block[148..155].copy_from_slice(sum.as_bytes());
    block
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (mut parts, mut state) = (Vec::new(), 1u32);
    for &[how, len, period] in input.as_chunks().0.iter().take(8) {
        let noise = std::iter::repeat_with(|| {
            state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            (state >> 24) as u8
        });
        let pattern: Vec<u8> = noise.take(1 + usize::from(period) * 200).collect();
        parts.push((how, Vec::from_iter(pattern.into_iter().cycle().take(usize::from(len) * 401))));
    }
    let mut tar = header(parts.iter().map(|(_, part)| part.len()).sum());
    let member = |blob, how: u8| flate2::write::GzEncoder::new(blob, flate2::Compression::new(u32::from(how % 4)));
    let mut encoder = member(Vec::new(), 2);
    encoder.write_all(&tar).unwrap();
    for (how, part) in parts {
        match how / 4 % 4 {
            0 => encoder = member(encoder.finish().unwrap(), how),
            1 => encoder.flush().unwrap(),
            _ => {}
        }
        encoder.write_all(&part).unwrap();
        tar.extend(part);
    }
    let (blob, mut windows) = (encoder.finish().unwrap(), Vec::new());
    let layer = |blob: &[u8]| Layer { digest: Hash::of(blob), size: blob.len() as u64, diff_id: Hash::of(&tar) };
    let table = Arc::new(scan(layer(&blob), &blob[..], &mut windows).unwrap().table);
    for (at, segment) in table.segments().iter().enumerate() {
        let (window, range) = (&segment.restart.window, table.layer_range(at..at + 1));
        let mut decoder =
            SpanDecoder::new(table.clone(), at..at + 1, &windows[window.start as usize..window.end as usize]).unwrap();
        decoder.feed(&blob[range.start as usize..range.end as usize], |_, _| Ok(())).unwrap();
        assert!(decoder.remaining().is_empty());
        SpanDecoder::new(table.clone(), at..at + 1, &[])
            .and_then(|mut decoder| decoder.feed(input, |_, _| Ok(())))
            .ok();
        SpanDecoder::new(table.clone(), at..at + 1, input).ok();
    }
    scan(layer(input), input, std::io::sink()).ok();
});
