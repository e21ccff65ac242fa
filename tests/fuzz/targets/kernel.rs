//! The messages of cachefiles, fanotify and FUSE. Their parsers stand alone, so the daemon need not be built.
#![no_main]
#![allow(dead_code, reason = "the replies are not fuzzed")]

#[path = "../../../daemon/src/frontend/fanotify/protocol.rs"]
mod fanotify;
#[path = "../../../daemon/src/frontend/fscache/protocol.rs"]
mod fscache;
#[path = "../../../daemon/src/frontend/fuse/protocol.rs"]
mod fuse;

const SLOT_SIZE: usize = 128;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fscache::Message::parse(input);
    fuse::Request::parse(input);
    if let Some(record) = input.first_chunk() {
        let pages = fanotify::Event::of(record).pages(1000);
        assert!(pages.start <= pages.end && pages.end <= 1000);
    }
});
