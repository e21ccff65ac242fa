//! Hashing the files of an unpacked layer, so that lazy images can reuse them.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Result, ensure};
use erofs_blob::{FileHasher, PAGE_SIZE, byte_offset};

use crate::catalog::{Entry, FileList, UnpackedLayer};
use crate::root::{self, Durability};

const READ_PAGES: usize = 64;
const LOWEST_PRIORITY: i32 = 19;

/// One layer at a time, on a thread that gives way to all else.
pub async fn hash_files(layer: UnpackedLayer) -> Result<()> {
    static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let _turn = TURN.lock().await;
    let (sender, outcome) = tokio::sync::oneshot::channel();
    // A thread cannot get its priority back, so it is none of the runtime's.
    std::thread::Builder::new().spawn(move || {
        rustix::process::nice(LOWEST_PRIORITY).ok();
        sender.send(hash(&layer)).ok();
    })?;
    outcome.await?
}

/// Fills in the hashes of the layer's list, unless it has them.
fn hash(layer: &UnpackedLayer) -> Result<()> {
    let data = File::open(&layer.data)?;
    let mut files = FileList::open(&layer.file_list)?.all()?;
    if files.iter().any(|file| file.hash() != 0) {
        return Ok(());
    }
    let mut buffer = vec![0; READ_PAGES * PAGE_SIZE];
    for file in &mut files {
        let (mut hasher, pages) = (FileHasher::default(), file.pages());
        for first in pages.clone().step_by(READ_PAGES) {
            let part = &mut buffer[..(first..pages.end).len().min(READ_PAGES) * PAGE_SIZE];
            data.read_exact_at(part, byte_offset(first))?;
            hasher.update(part);
            ensure!(first == pages.start || layer.data.exists(), "the layer has been removed");
        }
        *file = Entry::new(hasher.finish(), pages);
    }
    files.sort_unstable_by_key(Entry::hash);
    root::write(&layer.file_list, &FileList::encode(&files), Durability::PowerLoss)
}
