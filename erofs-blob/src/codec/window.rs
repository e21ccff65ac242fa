//! Stored windows: the output before a deflate block, reduced to the bytes that later data refers to.

use super::inflate::WINDOW_SIZE;
use super::{Boundary, Decoder};
use crate::{Error, Result};

/// No stored window is longer: zstd adds only a few bytes to what it cannot compress.
pub const MAX_STORED: u32 = 33 << 10;

/// Higher levels gain under 2% on windows, and take several times as long.
const ZSTD_LEVEL: i32 = 6;

/// Stores `window`, for a block that starts `bit` bits into `ahead`. The result is empty if nothing refers to it.
pub fn encode(mut window: Vec<u8>, bit: u8, ahead: &[u8]) -> Result<Vec<u8>> {
    if let Some(used) = used_bytes(bit, ahead) {
        for (byte, used) in window.iter_mut().rev().zip(used.iter().rev()) {
            *byte *= u8::from(*used);
        }
    }
    match window.iter().position(|&byte| byte != 0) {
        Some(start) => Ok(zstd::bulk::compress(&window[start..], ZSTD_LEVEL)?),
        None => Ok(Vec::new()),
    }
}

/// A whole window from its stored form.
pub fn decode(stored: &[u8]) -> Result<Vec<u8>> {
    let mut window = vec![0; WINDOW_SIZE];
    if !stored.is_empty() {
        let len = zstd::bulk::decompress_to_buffer(stored, &mut window)
            .map_err(|error| Error::Corrupt(format!("a gzip window does not decode: {error}")))?;
        window.rotate_left(len);
    }
    Ok(window)
}

/// Finds the window positions that are copied from, by decoding twice against two made-up windows. The two differ
/// at every position, and the pair of bytes spells that position; a byte from anywhere else is the same both times.
fn used_bytes(bit: u8, ahead: &[u8]) -> Option<Vec<bool>> {
    let (mut lows, mut highs) = (Vec::with_capacity(WINDOW_SIZE), Vec::with_capacity(WINDOW_SIZE));
    for high in 1..=128 {
        lows.extend(0..=u8::MAX);
        highs.extend((0..=u8::MAX).map(|low| low.wrapping_add(high)));
    }
    let mut used = vec![false; WINDOW_SIZE];
    for (low, other) in probe(bit, ahead, &lows)?.into_iter().zip(probe(bit, ahead, &highs)?) {
        if let Some(high) = other.wrapping_sub(low).checked_sub(1) {
            *used.get_mut(usize::from(u16::from_le_bytes([low, high])))? = true;
        }
    }
    Some(used)
}

/// All the output that can still reach the window, or `None` if `ahead` is too short or broken to tell.
fn probe(bit: u8, mut ahead: &[u8], window: &[u8]) -> Option<Vec<u8>> {
    let mut decoder = Decoder::at_block(bit, window).ok()?;
    let (mut output, mut filled) = (vec![0; WINDOW_SIZE], 0);
    while filled < WINDOW_SIZE {
        let step = decoder.step(ahead, &mut output[filled..]).ok()?;
        ahead = &ahead[step.consumed..];
        filled += step.produced;
        match step.boundary {
            Some(Boundary::Frame) => break,
            _ if step.consumed + step.produced == 0 => return None,
            _ => {}
        }
    }
    output.truncate(filled);
    Some(output)
}
