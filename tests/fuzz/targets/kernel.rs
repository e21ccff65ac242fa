//! The messages of cachefiles, fanotify and FUSE.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| assert!(lazulid::frontend::parse_kernel_message(input) <= 3));
