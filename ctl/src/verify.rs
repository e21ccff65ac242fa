//! `lazuli verify`: does an index say what the layers hold, and can every span be got the way it says?

use std::fs::File;
use std::io::{self, Seek};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::{Context as _, Result, ensure};
use erofs_blob::pack::{Outline, Tables};
use erofs_blob::{FileHashes, Hash, Layer, LayerIndex, SpanDecoder, Table, Tree, limits, pack};
use lazuli_registry::Remote;
use lazuli_registry::artifact::{Artifact, attached};
use lazuli_registry::manifest::Descriptor;
use sha2::{Digest, Sha256};
use tokio::task::block_in_place;

use crate::arguments;
use crate::context::Context;
use crate::indexer::source::{self, Images, PlatformImage};
use crate::indexer::{Event, OnEvent};

pub async fn run(context: &Context, arguments: arguments::Verify) -> Result<()> {
    let reference = &arguments.reference;
    let verified = verify_all(context, &arguments).await.with_context(|| format!("cannot verify {reference}"));
    let Images { sources, left_out, .. } = verified?;
    let digests: Vec<_> = sources.iter().map(|source| source.image.digest()).collect();
    let report = serde_json::json!({ "reference": reference, "verified": digests, "left_out": left_out });
    context.output.print(&report, || {
        sources.iter().map(|source| format!("the index of {} matches its layers\n", source.name())).collect()
    })
}

async fn verify_all(context: &Context, arguments: &arguments::Verify) -> Result<Images> {
    let indexer = context.indexer("verifying");
    let origin = context.registries.remote(&arguments.reference.repository);
    let images =
        Images::find(&origin, &arguments.reference.selector(), &arguments.platforms.only, &indexer.on_event).await?;
    for source in &images.sources {
        let (remote, artifact) = indexer.locate(&origin, arguments.from.as_ref(), source).await?;
        let verified = verify(&origin, &remote, source, &artifact, &indexer.on_event).await;
        verified.with_context(|| {
            format!("the index of {} is not verified; hint: `lazuli index --force` makes it anew", source.name())
        })?;
    }
    Ok(images)
}

async fn verify(
    origin: &Remote,
    remote: &Remote,
    source: &PlatformImage,
    artifact: &Artifact,
    on_event: &OnEvent,
) -> Result<()> {
    on_event(Event::Began(source.image.download_size()));
    let mut trees = Vec::new();
    let mut tables = Tables::new();
    for (&layer, blobs) in source.layers.iter().zip(&artifact.layers) {
        let published = LayerIndex::decode(&remote.blob(&blobs.index, limits::INDEX.max).await?)?;
        let windows = match &blobs.windows {
            Some(windows) => download(remote, windows).await?,
            None => tempfile::tempfile()?,
        };
        let blob = source::read_layer(origin, layer, on_event, move |mut blob| {
            let mut file = tempfile::tempfile()?;
            io::copy(&mut blob, &mut file)?;
            Ok(file)
        });
        let blob = blob.await?;
        let verified = block_in_place(|| verify_layer(layer, &blob, &windows, &published, &trees));
        let (tree, hashes) = verified.with_context(|| format!("layer {}", blobs.layer))?;
        if let Some(blob) = attached(&blobs.index) {
            let is_same = remote.blob(&blob, limits::INDEX.max).await? == hashes.encode();
            ensure!(is_same, "layer {}: the hashes of its files are wrong", blobs.layer);
        }
        trees.push(tree);
        tables.insert(published.table.data_key(), published.table.into());
    }
    if let Some(descriptor) = &artifact.pack {
        let file = download(remote, descriptor).await?;
        let outline = match attached(descriptor) {
            Some(outline) => Some(remote.blob(&outline, limits::INDEX.max).await?),
            None => None,
        };
        block_in_place(|| verify_pack(&file, outline.as_deref(), &tables)).context("its pack")?;
    }
    Ok(())
}

/// Where spans and restart points lie is the indexer's choice, so the published ones are tried rather than compared.
fn verify_layer(
    layer: Layer,
    mut blob: &File,
    windows: &File,
    published: &LayerIndex,
    lowers: &[Tree],
) -> Result<(Tree, FileHashes)> {
    blob.rewind()?;
    let mut own_windows = tempfile::tempfile()?;
    let ((scan, hashes), table) = (erofs_blob::scan_with_hashes(layer, blob, &mut own_windows)?, &published.table);
    ensure!(table.layer() == &layer, "the index describes another layer");
    ensure!(table.has_layout_of(&scan.table), "the index puts the files' contents elsewhere");
    let tree = Tree::unpack(&scan.entries, &lowers.iter().collect::<Vec<_>>())?;
    ensure!(
        tree.to_erofs(table.data_key(), table.pages())? == published.metadata()?,
        "the index describes other files"
    );

    let contents = decode_all(table, blob, windows)?;
    let is_same = table.data_key() == scan.table.data_key() || contents == decode_all(&scan.table, blob, &own_windows)?;
    ensure!(is_same, "the index describes other contents");
    Ok((tree, hashes))
}

/// Decodes each segment by itself, as a miss would, and returns a hash of the whole data blob.
fn decode_all(table: &Table, blob: &File, windows: &File) -> Result<Hash> {
    let (shared, mut hasher) = (Arc::new(table.clone()), Sha256::new());
    let read = |file: &File, range: std::ops::Range<u64>| {
        let mut bytes = vec![0; usize::try_from(range.end - range.start)?];
        file.read_exact_at(&mut bytes, range.start).map(|()| bytes).context("a blob is shorter than the index says")
    };
    for (position, segment) in table.segments().iter().enumerate() {
        let mut decoder =
            SpanDecoder::new(shared.clone(), position..position + 1, &read(windows, segment.restart.window.clone())?)?;
        let range = table.layer_range(position..position + 1);
        for start in range.clone().step_by(1 << 20) {
            decoder.feed(&read(blob, start..range.end.min(start + (1 << 20)))?, |_, pages| {
                hasher.update(pages);
                Ok(())
            })?;
        }
        ensure!(decoder.remaining().is_empty(), "the range of segment {position} does not yield all its spans");
    }
    Ok(Hash(hasher.finalize().into()))
}

/// Only a pack with a table of frames has an outline.
fn verify_pack(mut file: &File, outline: Option<&[u8]>, tables: &Tables) -> Result<()> {
    file.rewind()?;
    let mut input = io::BufReader::new(file);
    for run in pack::read_long_runs(&mut input)? {
        let is_ours = tables.get(&run.blob).is_some_and(|table| run.pages.end <= table.pages());
        ensure!(is_ours, "it lists pages of another image");
    }
    if pack::FrameTable::read(&mut input)?.is_none() && outline.is_none() {
        let table_of = |run: &pack::Run| tables.get(&run.blob).context("it has pages of another image");
        let (mut reader, runs) = pack::Reader::open(input)?;
        return runs.iter().try_for_each(|run| Ok(reader.pages(run, table_of(run)?).map(drop)?));
    }
    input.rewind()?;
    let changed = outline.map(Outline::decode).transpose()?.map(|outline| outline.changed());
    let own = Outline::encode(input, tables, &changed.unwrap_or_default())?;
    ensure!(outline.is_none_or(|outline| outline == own), "its outline is another pack's");
    Ok(())
}

async fn download(remote: &Remote, blob: &Descriptor) -> Result<File> {
    let (mut reader, mut file) = (remote.read(blob.digest, blob.size, 0..blob.size), tempfile::tempfile()?);
    while let Some(chunk) = reader.next().await? {
        io::Write::write_all(&mut file, &chunk)?;
    }
    Ok(file)
}
