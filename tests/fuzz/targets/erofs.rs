//! EROFS validation. What is accepted must be written again as something that is accepted too.
#![no_main]

use erofs_blob::{Hash, Stack, Tree};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // The image is checked against the device that it names itself.
    let Some(slot) = input.get(1152..1220) else { return };
    let key: Hash = str::from_utf8(&slot[..64]).ok().and_then(|tag| tag.parse().ok()).unwrap_or_default();
    let pages = u32::from_le_bytes(slot[64..].try_into().unwrap()).min(1 << 28);
    let Ok(tree) = Tree::from_erofs(input, key, pages) else { return };
    let Ok(image) = tree.to_erofs(key, pages) else { return };
    Stack(vec![Tree::from_erofs(&image, key, pages).unwrap(), tree]).pages(b"/");
});
