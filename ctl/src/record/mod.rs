//! `lazuli record`: runs an image once on a daemon of its own, which sees just the pages that the start needs.

mod container;
mod from_node;
mod mounts;
mod recorder;
mod spec;
mod subject;
mod user;

use std::io::BufReader;
use std::process::ExitCode;

use anyhow::{Context as _, Result, ensure};
use erofs_blob::{PAGE_SIZE, pack};
use lazuli_registry::Reference;
use lazuli_registry::artifact::inherited_pages;

use self::container::Container;
use self::recorder::Recorder;
use self::subject::Subject;
use crate::arguments;
use crate::context::Context;
use crate::indexer::packs;
use crate::indexer::published::Published;
use crate::interrupt::Interrupts;
use crate::output::size;

pub async fn run(context: &Context, arguments: arguments::Record) -> Result<ExitCode> {
    match &arguments.reference {
        Some(reference) if !arguments.from_node => {
            record(context, reference, &arguments).await.map(|()| ExitCode::SUCCESS)
        }
        _ => from_node::run(context, &arguments).await,
    }
}

async fn record(context: &Context, reference: &Reference, arguments: &arguments::Record) -> Result<()> {
    ensure!(rustix::process::geteuid().is_root(), "recording runs a container, so it needs root");
    let subject = Subject::find(context, reference, arguments.to.as_ref()).await?;
    let Subject { source, target: remote, artifact, .. } = &subject;
    // An inherited recording is replaced. What it knows of the files that have changed stays good.
    let (earlier, changed) = match &artifact.pack {
        Some(pack) if !arguments.replace && inherited_pages(pack).is_none() => packs::download(remote, pack)
            .await
            .context("cannot merge with the earlier recording; --replace discards it")?,
        Some(pack) => (Vec::new(), packs::download(remote, pack).await.unwrap_or_default().1),
        None => Default::default(),
    };

    let mut interrupts = Interrupts::catch()?;
    let record = async {
        let recorder = Recorder::start(context, remote.repository()).await?;
        let layers = recorder.mount(reference.repository.at(source.image.digest())).await?;
        let config = source.image.parse_config(&source.config)?;
        let ending = Container::create(recorder.directory(), &layers, &config, arguments)?.run(arguments).await?;
        Ok((ending, recorder.pack(&earlier, &changed).await?))
    };
    let (ending, file) = interrupts.unless_interrupted(record).await.context("nothing was published")?;

    let pages = packs::count(&pack::read_recording(BufReader::new(file.reopen()?))?);
    let publish = async {
        let index = Published::download(remote, &artifact.layers).await?;
        subject.publish(packs::push(remote, &index, &file, &changed).await?, None).await
    };
    let pack = interrupts.unless_interrupted(publish).await?;
    let report = serde_json::json!({ "reference": reference, "pack": pack.digest, "pack_bytes": pack.size, "pages": pages, "ended_by": ending });
    context.output.print(&report, || {
        format!(
            "recorded {reference} until its {ending}: {} of pages in a pack of {}",
            size((pages * PAGE_SIZE) as u64),
            size(pack.size)
        )
    })
}
