//! Tries the kernel for real: a small layer is indexed, mounted on the cache's own filesystem, and read cold.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use erofs_blob::{Hash, Layer, LayerIndex, PAGE_SIZE, Tree};

use super::{Frontend, Mountable};
use crate::fill::Blobs;
use crate::mount::{Erofs, Step, helper, unmount};
use crate::root::{self, Dir, Durability, Root};

/// Several segments, so that a read misses next to pages that are cached.
const FILE_SIZE: usize = 200_000;
pub const SPACE_NEEDED: i128 = 4 << 20;
const CULL_ATTEMPTS: usize = 25;
const CULL_PAUSE: Duration = Duration::from_millis(200);

pub async fn run(root: &Root, frontend: &dyn Frontend) -> Result<()> {
    // New contents each time, so that nothing can come from an earlier test.
    let mut contents = vec![0; FILE_SIZE];
    fastrand::fill(&mut contents);
    let (index, tar) = index_of(&contents)?;
    let (image, data_key) = (index.metadata()?, index.table.data_key());
    let metadata_key = Hash::metadata_key(&image);
    let (metadata, target) = (root.entry(Dir::Metadata, metadata_key), root.entry(Dir::Layers, metadata_key));

    let blobs = frontend.blobs();
    let outcome = async {
        root::write(&metadata, &image, Durability::Crash)?;
        let blob = blobs.in_memory(index.table, tar.into())?;
        let erofs = frontend.prepare(&Mountable { metadata_key, metadata: &metadata, blob: Some(&blob) })?;
        mount_and(erofs, target, |file| Step::Compare { file, hash: Hash::of(&contents) })
            .await
            .context("the self-test failed")
    };
    let outcome = outcome.await;
    std::fs::remove_file(metadata).ok();
    let (blobs, keys) = (blobs.clone(), [data_key, metadata_key]);
    if !cull(&blobs, keys) && outcome.is_ok() {
        // The kernel lets go a moment after the unmount, which a start should not wait for.
        tokio::task::spawn_blocking(move || {
            (0..CULL_ATTEMPTS).any(|_| {
                std::thread::sleep(CULL_PAUSE);
                cull(&blobs, keys)
            })
        });
    }
    outcome
}

/// Tells whether the first of these blobs, which holds the file, is gone.
fn cull(blobs: &Blobs, keys: [Hash; 2]) -> bool {
    keys.map(|key| blobs.cull(key).unwrap_or(false))[0]
}

/// Fails unless EROFS can safely be mounted from files, and takes a short read of them for an error.
///
/// SIGKILL cuts a read short. Before Linux 7.0 and its backports (eade54040384), EROFS then filled the rest with zeros,
/// which every container that shares the layer would read. A file that is too short shows the same.
pub async fn file_mounts(root: &Root) -> Result<()> {
    crate::kernel::check_file_mounts()?;
    let (index, _) = index_of(&[1; 2 * PAGE_SIZE])?;
    let image = index.metadata()?;
    let key = Hash::metadata_key(&image);
    let (metadata, data) = (root.entry(Dir::Metadata, key), root.entry(Dir::Metadata, index.table.data_key()));
    let outcome = async {
        root::write(&metadata, &image, Durability::Crash)?;
        root::write(&data, &[1; PAGE_SIZE], Durability::Crash)?;
        let erofs =
            Erofs::Files { metadata: metadata.clone(), data: Some(data.clone()), complete: false, looped: false };
        mount_and(erofs, root.entry(Dir::Layers, key), |file| Step::ReadShort { file }).await
    };
    let outcome = outcome.await;
    for path in [metadata, data] {
        std::fs::remove_file(path).ok();
    }
    outcome
}

async fn mount_and(erofs: Erofs, target: PathBuf, read: impl FnOnce(PathBuf) -> Step) -> Result<()> {
    let outcome = helper::run(vec![Step::Erofs { erofs, target: target.clone() }, read(target.join("file"))]).await;
    unmount::remove(vec![target]).await?.torn_down().await;
    outcome.map(drop)
}

fn index_of(contents: &[u8]) -> Result<(LayerIndex, Vec<u8>)> {
    let (mut builder, mut header) = (tar::Builder::new(Vec::new()), tar::Header::new_ustar());
    header.set_size(contents.len() as u64);
    header.set_mode(0o400);
    builder.append_data(&mut header, "file", contents)?;
    let tar = builder.into_inner()?;
    let layer = Layer { digest: Hash::of(&tar), size: tar.len() as u64, diff_id: Hash::of(&tar) };
    let scan = erofs_blob::scan(layer, &tar[..], std::io::sink())?;
    Ok((LayerIndex { tree: Tree::unpack(&scan.entries, &[])?, table: scan.table }, tar))
}
