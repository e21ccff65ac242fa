//! What a start reads before it does anything of its own: the C runtime, and the files of the image's entry point.

use erofs_blob::pack::Run;
use erofs_blob::{Stack, limits};
use lazuli_registry::artifact::MAX_START_FILES;

use crate::catalog::Layer;

/// The loader and library of glibc and musl, wherever distributions put them, and the tables that they consult,
/// in the order in which a program needs them.
const PATHS: [&str; 14] = [
    "/lib64/ld-linux-x86-64.so.2",
    "/lib/ld-linux-aarch64.so.1",
    "/lib/ld-musl-x86_64.so.1",
    "/lib/ld-musl-aarch64.so.1",
    "/etc/ld.so.cache",
    "/lib/x86_64-linux-gnu/libc.so.6",
    "/lib/aarch64-linux-gnu/libc.so.6",
    "/lib64/libc.so.6",
    "/etc/nsswitch.conf",
    "/etc/passwd",
    "/etc/group",
    "/etc/host.conf",
    "/etc/gai.conf",
    "/etc/localtime",
];
/// 4 MiB, twice the size of glibc.
const MAX_PAGES: usize = 1024;
/// 8 MiB. A start reads little of a larger file, and the ends of this many pages for certain.
const MAX_WHOLE_PAGES: usize = 2048;
const END_PAGES: u32 = 64;
/// A file of the C runtime with at most this many pages is a table, such as `/etc/passwd`, and not a library.
const TABLE_PAGES: usize = 8;

/// One run for each of those files that the image has.
pub fn files(stack: &Stack, layers: &[Layer]) -> Vec<Run> {
    runs(stack, layers, PATHS.iter()).filter(|file| file.pages.len() <= MAX_PAGES).collect()
}

/// What to fetch of the files that an index names.
pub fn start_files(stack: &Stack, layers: &[Layer], paths: &[String]) -> Vec<Run> {
    let parts = |Run { blob, pages }| match pages.len() {
        ..=MAX_WHOLE_PAGES => vec![Run { blob, pages }],
        _ => [pages.start..pages.start + END_PAGES, pages.end - END_PAGES..pages.end]
            .map(|pages| Run { blob, pages })
            .into(),
    };
    runs(stack, layers, paths.iter().take(MAX_START_FILES)).flat_map(parts).collect()
}

/// Which parts of the C runtime a start reads depends on its environment: without `HOME`, say, it looks its user up.
/// So a pack has the runtime's tables at the front, and its libraries whole from where they are first used.
pub fn with_files(requests: Vec<Run>, runtime: Vec<Run>) -> Vec<Run> {
    let (mut runs, mut libraries): (Vec<_>, Vec<_>) =
        runtime.into_iter().partition(|file| file.pages.len() <= TABLE_PAGES);
    for request in requests {
        let is_used = |file: &mut Run| {
            file.blob == request.blob && file.pages.start < request.pages.end && request.pages.start < file.pages.end
        };
        runs.extend(libraries.extract_if(.., is_used));
        runs.push(request);
    }
    runs
}

fn runs(stack: &Stack, layers: &[Layer], paths: impl Iterator<Item = impl AsRef<str>>) -> impl Iterator<Item = Run> {
    let files = paths
        .filter(|path| limits::PATH.check(path.as_ref().len()).is_ok())
        .filter_map(|path| stack.file(path.as_ref().as_bytes()));
    files.map(|file| Run { blob: layers[file.layer].data_key, pages: file.pages() })
}
