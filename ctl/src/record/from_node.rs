//! `lazuli record --from-node`: the daemon says which pages a start read, and their contents come from the registry.

use std::collections::HashSet;
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use erofs_blob::PAGE_SIZE;
use erofs_blob::pack::Run;
use lazuli_registry::manifest::Platform;
use lazuli_registry::{Digest, Reference};
use lazulid::Failure;
use lazulid::api::{Advice, ListedImage};
use serde::Serialize;

use super::subject::{Recorded, Subject};
use crate::arguments;
use crate::context::Context;
use crate::output::size;

#[derive(Serialize)]
struct Learnt {
    reference: Reference,
    digest: Digest,
    pack: Digest,
    pack_bytes: u64,
    pages: usize,
    /// The pages that the image's recording lacked.
    new_pages: usize,
}

impl Learnt {
    fn describe(&self) -> String {
        let [pages, new] = [self.pages, self.new_pages].map(|pages| size((pages * PAGE_SIZE) as u64));
        let (reference, pack) = (&self.reference, size(self.pack_bytes));
        match self.new_pages {
            0 => format!("the recording of {reference} has all that its start on this node read\n"),
            _ => format!("recorded {reference} from this node: {pages} of pages in a pack of {pack}; {new} are new\n"),
        }
    }
}

fn named(image: &ListedImage) -> Option<Reference> {
    Some(Reference { digest: Some(image.info.digest), ..image.info.reference.parse::<Reference>().ok()? })
}

/// The images, each with its digest, whose start in a container is over and would make them faster.
pub fn worthwhile(images: &[ListedImage]) -> Vec<Reference> {
    let is_worthwhile = |image: &&ListedImage| {
        image.advice == Some(Advice::RecordFromNode)
            && image.start.as_ref().is_some_and(|start| start.container && start.finished)
    };
    let mut seen = HashSet::new();
    let references = images.iter().filter(is_worthwhile).filter_map(named);
    references.filter(|reference| seen.insert((reference.repository.clone(), reference.digest))).collect()
}

pub async fn run(context: &Context, arguments: &arguments::Record) -> Result<ExitCode> {
    let images: Vec<ListedImage> = context.daemon.get("/v1/images").await?;
    if let Some(reference) = &arguments.reference {
        // The tag may have moved since this node pulled it.
        let is_meant = |image: &&ListedImage| image.info.lazy && image.info.reference == reference.to_string();
        let own = images.iter().filter(is_meant).max_by_key(|image| image.start.is_some()).and_then(named);
        let learnt = learn(context, own.as_ref().unwrap_or(reference), arguments).await;
        let learnt = learnt.with_context(|| format!("cannot record {reference}"))?;
        let learnt = Learnt { reference: reference.clone(), ..learnt };
        return context.output.print(&learnt, || learnt.describe()).map(|()| ExitCode::SUCCESS);
    }

    let mut learnt = Vec::new();
    let mut failed = Vec::new();
    for reference in worthwhile(&images) {
        match learn(context, &reference, arguments).await {
            Ok(one) => learnt.push(one),
            Err(error) => {
                failed.push(serde_json::json!({ "reference": reference, "error": Failure::of(&error).one_line() }));
                context.output.partial_failure(&error.context(format!("cannot record {reference}")));
            }
        }
    }
    context.output.print(&serde_json::json!({ "images": learnt, "failed": failed }), || match learnt.is_empty() {
        true => "nothing was published".into(),
        false => learnt.iter().map(Learnt::describe).collect(),
    })?;
    Ok(if failed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn learn(context: &Context, reference: &Reference, arguments: &arguments::Record) -> Result<Learnt> {
    let subject = Subject::find(context, reference, arguments.to.as_ref(), &[Platform::host()]).await?;
    let digest = subject.source.image.digest();
    let trace: Vec<Run> = context.daemon.get(&format!("/v1/traces/{digest}")).await?;
    let Recorded { pack, pages, new_pages } = subject.add(trace).await?;
    context.daemon.post::<()>(&format!("/v1/traces/{digest}/published"), &()).await?;
    Ok(Learnt { reference: reference.clone(), digest, pack: pack.digest, pack_bytes: pack.size, pages, new_pages })
}
