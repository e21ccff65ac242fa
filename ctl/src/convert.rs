//! `lazuli convert`: the same tar streams as zstd in many frames, which any runtime can pull and which need no
//! windows, with each layer's index bound into the manifest.

use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::sync::Arc;

use anyhow::{Context as _, Result, ensure};
use erofs_blob::{Compression, Hash, Layer, limits};
use lazuli_registry::artifact::BINDING_ANNOTATION;
use lazuli_registry::manifest::{Descriptor, ImageIndex, Manifest, OCI_CONFIG, OCI_MANIFEST};
use lazuli_registry::{Document, Remote};
use sha2::{Digest, Sha256};

use crate::arguments;
use crate::context::Context;
use crate::indexer::Event;
use crate::indexer::build::{Builder, Scanned, push_file};
use crate::indexer::source::{self, Images, PlatformImage};
use crate::output::size;
use crate::temporary::Temporary;

const LAYER_TYPE: &str = "application/vnd.oci.image.layer.v1.tar+zstd";
/// Tar bytes in a frame. A miss decodes one; smaller ones compress worse.
const FRAME_SIZE: u64 = 512 << 10;

pub async fn run(context: &Context, arguments: arguments::Convert) -> Result<()> {
    let (from, to) = (&arguments.source, &arguments.destination);
    ensure!(to.digest.is_none(), "the copy gets a digest of its own, so name it with a tag");
    let (origin, target) = (context.registries.remote(&from.repository), context.registries.remote(&to.repository));
    let Images { top, sources, left_out, lacks_a_platform } =
        Images::find(&origin, &from.selector(), &arguments.platforms.only, &context.output.show_events("converting"))
            .await
            .with_context(|| format!("cannot convert {from}"))?;
    ensure!(!lacks_a_platform, "the copy would lack a platform; hint: name those that you want with --platform");

    let (mut entries, mut last, mut bytes) = (Vec::new(), top.clone(), 0);
    for source in &sources {
        let converted = convert(context, &origin, &target, source, arguments.level).await;
        let (document, layer_bytes) = converted.with_context(|| format!("cannot convert {from}"))?;
        entries.push(Descriptor { platform: source.platform.clone(), ..document.descriptor.clone() });
        (last, bytes) = (document, bytes + layer_bytes);
    }
    // Attestations are left behind: they speak of the original's digest.
    let top = match top.index()? {
        Some(original) => Document::of(&ImageIndex { annotations: original.annotations, ..ImageIndex::new(entries) })?,
        None => last,
    };
    target.push_document_if_new(&to.selector(), &top).await?;
    let report = serde_json::json!({ "reference": to, "digest": top.descriptor.digest, "image_bytes": bytes, "left_out": left_out });
    context.output.print(&report, || format!("converted {from} to {to}@{} ({})", top.descriptor.digest, size(bytes)))
}

async fn convert(
    context: &Context,
    origin: &Remote,
    target: &Remote,
    source: &PlatformImage,
    level: i32,
) -> Result<(Document, u64)> {
    let on_event = context.output.show_events("converting");
    on_event(Event::Began(source.image.download_size()));
    let (mut builder, mut layers) = (Builder::default(), Vec::new());
    for &layer in &source.layers {
        let file = source::read_layer(origin, layer, &on_event, move |blob| recompress(layer, blob, level)).await?;
        let mut descriptor = push_file(target, LAYER_TYPE, &file).await?;
        let converted = Layer { digest: Hash(descriptor.digest.0), size: descriptor.size, ..layer };
        let scanned = tokio::task::block_in_place(|| Scanned::read(converted, file.reopen()?))?;
        builder.add(target, &Arc::new(scanned)).await?;
        descriptor
            .annotations
            .extend(builder.layers.last().map(|blobs| (BINDING_ANNOTATION.into(), blobs.index.digest.into())));
        layers.push(descriptor);
    }
    let (original, bytes) = (&source.image.manifest, layers.iter().map(|layer| layer.size).sum());
    target.push_blob(original.config.digest, source.config.to_vec().into()).await?;
    let config = Descriptor::of(OCI_CONFIG, &source.config);
    let document = Document::of(&Manifest {
        media_type: Some(OCI_MANIFEST.into()),
        config,
        layers,
        subject: None,
        ..original.clone()
    })?;
    target.push_document_if_new(&document.descriptor.digest.to_string(), &document).await?;
    let existing = target.replaceable_artifact(document.descriptor.digest).await?;
    target.push_artifact(&document.descriptor, &builder.finish(target, target, source, existing, false).await?).await?;
    Ok((document, bytes))
}

fn recompress(layer: Layer, blob: impl Read, level: i32) -> Result<Temporary> {
    let mut blob = BufReader::with_capacity(1 << 18, blob);
    let mut start = Vec::new();
    (&mut blob).take(4).read_to_end(&mut start)?;
    let blob: Box<dyn BufRead> = Box::new(start.as_slice().chain(blob));
    let mut tar: Box<dyn Read> = match Compression::detect(&start) {
        Compression::None => blob,
        Compression::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(blob)),
        Compression::Zstd => Box::new(zstd::Decoder::with_buffer(blob)?),
    };
    let (file, mut diff_id, mut total) = (Temporary::new()?, Sha256::new(), 0);
    let (mut out, threads) = (BufWriter::new(&file.0), std::thread::available_parallelism()?.get());
    loop {
        let mut frames = vec![Vec::new(); 4 * threads];
        for frame in &mut frames {
            (&mut tar)
                .take(FRAME_SIZE)
                .read_to_end(frame)
                .map_err(|error| erofs_blob::Error::Corrupt(error.to_string()))?;
            diff_id.update(&frame);
            total += frame.len();
        }
        limits::expansion(layer.size).check(total)?;
        frames.retain(|frame| !frame.is_empty());
        if frames.is_empty() {
            break;
        }
        let compress = |frames: &[Vec<u8>]| {
            frames.iter().map(|frame| zstd::bulk::compress(frame, level)).collect::<Result<Vec<_>, _>>()
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = frames.chunks(4).map(|frames| scope.spawn(move || compress(frames))).collect();
            workers.into_iter().try_for_each(|worker| {
                anyhow::Ok(out.write_all(&worker.join().ok().context("zstd failed")??.concat())?)
            })
        })?;
    }
    out.flush()?;
    drop(out);
    if diff_id.finalize()[..] != layer.diff_id.0 {
        return Err(
            erofs_blob::Error::Layer("wrong diff ID: the layer is not what the image's config says".into()).into()
        );
    }
    Ok(file)
}
