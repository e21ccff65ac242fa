//! `lazuli index`.

use std::collections::BTreeSet;
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use erofs_blob::PAGE_SIZE;
use lazuli_registry::{Reference, text};
use lazulid::Failure;
use serde_json::json;

use crate::context::Context;
use crate::indexer::source::Images;
use crate::indexer::{Indexed, Inherit, Inherited, Options, Report};
use crate::output::{count, size};
use crate::{arguments, downloaded};

pub async fn run(context: &Context, arguments: arguments::Index) -> Result<ExitCode> {
    let Some(reference) = arguments.reference.clone() else { return from_node(context, arguments).await };
    let report =
        index(context, reference.clone(), arguments).await.with_context(|| format!("cannot index {reference}"))?;
    context.output.print(&report, || report.images.iter().map(describe).collect())?;
    Ok(ExitCode::SUCCESS)
}

/// An image that fails does not keep the others from being indexed.
async fn from_node(context: &Context, arguments: arguments::Index) -> Result<ExitCode> {
    let to = arguments.to.context("--from-node needs --to")?;
    if !context.config.index_repositories.contains(&to) {
        context.output.warn(Some(&format!("this node will not look in {to}, since `index_repositories` lacks it")));
    }
    let images: Vec<_> = context.daemon.get("/v1/images").await?;
    let is_wanted =
        |reference: &Reference| arguments.from_node.iter().any(|pattern| pattern.has(&reference.repository));
    let (wanted, others): (Vec<_>, Vec<_>) = downloaded::among(&images).into_iter().partition(is_wanted);

    let (mut indexed, mut known, mut failed, mut lines) = (Vec::new(), Vec::new(), Vec::new(), String::new());
    for reference in &wanted {
        let inherit = if arguments.no_inherit { Inherit::Nothing } else { Inherit::Closest };
        let name = Reference { digest: reference.digest.filter(|_| reference.tag.is_none()), ..reference.clone() };
        match downloaded::index(context, reference, &to, inherit).await {
            Ok(Some(report)) => {
                lines.extend(report.images.iter().map(|image| format!("{name}: {}", describe(image))));
                indexed.push(report);
            }
            Ok(None) => {
                lines += &format!("{name} has an index already\n");
                known.push(reference);
            }
            Err(error) => {
                failed.push(json!({ "reference": reference, "error": Failure::of(&error).one_line() }));
                context.output.partial_failure(&error.context(format!("cannot index {name}")));
            }
        }
    }
    if wanted.is_empty() {
        let repositories = BTreeSet::from_iter(others.iter().map(|reference| format!("\n  {}", reference.repository)));
        lines = match String::from_iter(repositories) {
            none if none.is_empty() => "no image was downloaded in full onto the snapshotter lazuli".into(),
            listed => format!("no pattern matches a repository that this node has downloaded from:{listed}"),
        };
    }
    let report = json!({ "indexed": indexed, "known": known, "failed": failed, "not_matched": others });
    if context.output.json || !lines.is_empty() {
        context.output.print(&report, || lines)?;
    }
    Ok(if failed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn index(context: &Context, reference: Reference, arguments: arguments::Index) -> Result<Report> {
    let arguments::Index { to, platforms, force, inherit, no_inherit, .. } = arguments;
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
