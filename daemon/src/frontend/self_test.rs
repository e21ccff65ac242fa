//! Tries a frontend for real: a small layer is indexed, mounted on the cache's own filesystem, and read cold.

use anyhow::{Context, Result};
use erofs_blob::{Hash, Layer, LayerIndex, Tree};

use super::{Frontend, Mountable};
use crate::mount::{Step, helper};
use crate::root::{self, Dir, Durability, Root};

/// Several segments, so that a read misses next to pages that are cached.
const FILE_SIZE: usize = 200_000;
pub const SPACE_NEEDED: i128 = 4 << 20;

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
        let compare = Step::Compare { file: target.join("file"), hash: Hash::of(&contents) };
        let outcome = helper::run(vec![Step::Erofs { erofs, target: target.clone() }, compare]).await;
        crate::mount::remove(&target)?;
        outcome.context("the self-test failed").map(drop)
    };
    let outcome = outcome.await;
    std::fs::remove_file(metadata).ok();
    // The kernel lets go a moment after the unmount. What it still holds now goes with the next culling.
    for key in [data_key, metadata_key] {
        blobs.cull(key).ok();
    }
    outcome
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
