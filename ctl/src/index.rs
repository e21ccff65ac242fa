//! `lazuli index`.

use anyhow::{Context as _, Result};
use erofs_blob::PAGE_SIZE;
use lazuli_registry::text;

use crate::arguments;
use crate::context::Context;
use crate::indexer::source::Images;
use crate::indexer::{Indexed, Inherit, Inherited, Options, Report};
use crate::output::{count, size};

pub async fn run(context: &Context, arguments: arguments::Index) -> Result<()> {
    let reference = arguments.reference.clone();
    let report = index(context, arguments).await.with_context(|| format!("cannot index {reference}"))?;
    context.output.print(&report, || report.images.iter().map(describe).collect())
}

async fn index(context: &Context, arguments: arguments::Index) -> Result<Report> {
    let arguments::Index { reference, to, platforms, force, inherit, no_inherit } = arguments;
    let indexer = context.indexer("indexing");
    let origin = context.registries.remote(&reference.repository);
    let images = Images::find(&origin, &reference.selector(), &platforms.only, &indexer.on_event).await?;
    let inherit = match inherit {
        Some(parent) => Inherit::From(parent),
        None if no_inherit => Inherit::Nothing,
        None => Inherit::Closest,
    };
    let options = Options { reference, to, has_named_platforms: !platforms.only.is_empty(), force, inherit };
    indexer.index(&options, images).await
}

fn describe(image: &Indexed) -> String {
    let platform = image.platform.as_ref().map(|platform| format!(" ({})", text::escape(platform)));
    format!(
        "indexed {}{}: {} for an image of {}; a node fetches {} to mount it\n{}",
        image.digest,
        platform.unwrap_or_default(),
        size(image.index_bytes),
        size(image.image_bytes),
        size(image.metadata_bytes),
        image.inherited.as_ref().map(describe_inherited).unwrap_or_default()
    )
}

fn describe_inherited(inherited: &Inherited) -> String {
    format!(
        "inherited the recording of {}: {} of pages in a pack of {}, from {} ({} changed, {} more gone)\n",
        inherited.from,
        size((inherited.pages * PAGE_SIZE) as u64),
        size(inherited.pack_bytes),
        count(inherited.files, "file"),
        inherited.changed_files,
        inherited.lost_files
    )
}
