//! `lazuli record`: publishes what a start reads as the image's pack.
//!
//! A *trace* lists the pages that one start read, in order. There are two ways to get one:
//!
//! - Run the image once. `recorder` starts a daemon with an empty cache, which sees every page that is needed.
//!   `container` runs the image on it with runc, as `spec`, `user` and `mounts` describe it.
//! - `from_node` asks this node's daemon for the trace of a start that has happened already.
//!
//! Either way, `subject` merges the trace with the image's recording, and makes the pack.

mod container;
pub mod from_node;
mod mounts;
mod recorder;
mod spec;
pub mod subject;
mod user;

use std::process::ExitCode;

use anyhow::{Context as _, Result, ensure};
use erofs_blob::PAGE_SIZE;
use lazuli_registry::Reference;
use lazuli_registry::artifact::inherited_pages;
use lazuli_registry::manifest::Platform;

use self::container::{Container, Ending};
use self::recorder::Recorder;
use self::subject::{Earlier, Recorded, Subject};
use crate::arguments;
use crate::context::Context;
use crate::indexer::packs;
use crate::interrupt::Interrupts;
use crate::output::size;

pub async fn run(context: &Context, arguments: arguments::Record) -> Result<ExitCode> {
    match &arguments.reference {
        Some(reference) if !arguments.from_node => {
            record(context, reference, &arguments).await.with_context(|| format!("cannot record {reference}"))?;
            Ok(ExitCode::SUCCESS)
        }
        _ => from_node::run(context, &arguments).await,
    }
}

async fn record(context: &Context, reference: &Reference, arguments: &arguments::Record) -> Result<()> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "recording runs a container, so it needs root; hint: run this as root"
    );
    let subject = Subject::find(context, reference, arguments.to.as_ref(), &[Platform::host()]).await?;
    let remote = &subject.target;
    // An inherited recording is replaced. What it knows of the files that have changed stays good.
    let (runs, changed) = match &subject.artifact.pack {
        Some(pack) if !arguments.replace && inherited_pages(pack).is_none() => packs::download(remote, pack)
            .await
            .context("cannot merge with the earlier recording; hint: --replace discards it")?,
        Some(pack) => (Vec::new(), packs::download(remote, pack).await.unwrap_or_default().1),
        None => Default::default(),
    };

    let mut interrupts = Interrupts::catch()?;
    let run = async {
        let recorder = Recorder::start(context, remote.repository()).await?;
        let layers = recorder.mount(reference.repository.at(subject.source.image.digest())).await?;
        let config = subject.source.image.parse_config(&subject.source.config)?;
        let ending = Container::create(recorder.directory(), &layers, &config, arguments)?.run(arguments).await?;
        Ok((ending, recorder.trace().await?))
    };
    let (ending, trace) =
        interrupts.unless_interrupted(run).await.context("the run did not end well, so nothing was published")?;
    let publish = subject.publish(trace, Earlier { runs, changed, pack: None });
    let Recorded { pack, pages, .. } = interrupts.unless_interrupted(publish).await?;

    let (ended_by, until) = match ending {
        Ending::Exit => ("exit", "until its command ended".into()),
        Ending::Port(port) => ("port", format!("until port {port} answered")),
        Ending::TimeLimit => ("time limit", format!("for {:?}", arguments.timeout)),
    };
    let report = serde_json::json!({
        "reference": reference, "pack": pack.digest, "pack_bytes": pack.size, "pages": pages, "ended_by": ended_by,
    });
    let pages = size((pages * PAGE_SIZE) as u64);
    context
        .output
        .print(&report, || format!("recorded {reference} {until}: {pages} of pages in a pack of {}", size(pack.size)))
}
