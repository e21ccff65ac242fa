//! `lazuli record`: runs an image once on a daemon of its own, which sees every page that the start needs.
//!
//! The node's own daemon would not do: the kernel does not tell it of pages that are cached already.

mod container;
mod mounts;
mod recorder;
mod spec;
mod user;

use std::io::BufReader;

use anyhow::{Context as _, Result, ensure};
use erofs_blob::{PAGE_SIZE, pack};
use lazuli_registry::artifact::{Artifact, Series, inherited_pages};
use lazuli_registry::manifest::Platform;

use self::container::Container;
use self::recorder::Recorder;
use crate::index::published::Published;
use crate::index::{self, packs, source::Images};
use crate::interrupt::Interrupts;
use crate::output::size;
use crate::{Context, arguments};

pub async fn run(context: &Context, arguments: arguments::Record) -> Result<()> {
    ensure!(rustix::process::geteuid().is_root(), "recording runs a container, so it needs root");
    let reference = &arguments.reference;
    let origin = context.registries.remote(&reference.repository);
    let Images { sources, .. } = Images::find(context, &origin, &reference.selector(), &[Platform::host()]).await?;
    let source = sources.first().context("the image has no manifest")?;
    let (remote, found) = index::locate(context, &origin, arguments.to.as_ref(), source).await?;
    // A mirror may have an older pack than the one that this will replace.
    let artifact = remote.replaceable_artifact(source.image.digest()).await?.unwrap_or(found);
    // An inherited recording is replaced. What it knows of the files that have changed stays good.
    let (earlier, changed) = match &artifact.pack {
        Some(pack) if !arguments.replace && inherited_pages(pack).is_none() => packs::download(&remote, pack)
            .await
            .context("cannot merge with the earlier recording; --replace discards it")?,
        Some(pack) => (Vec::new(), packs::download(&remote, pack).await.unwrap_or_default().1),
        None => Default::default(),
    };

    let mut interrupts = Interrupts::catch()?;
    let record = async {
        let recorder = Recorder::start(context, remote.repository()).await?;
        let layers = recorder.mount(reference.repository.at(source.image.digest())).await?;
        let config = source.image.parse_config(&source.config)?;
        let ending = Container::create(recorder.directory(), &layers, &config, &arguments)?.run(&arguments).await?;
        Ok((ending, recorder.pack(&earlier, &changed).await?))
    };
    let (ending, file) = interrupts.unless_interrupted(record).await.context("nothing was published")?;

    let pages = packs::count(&pack::read_recording(BufReader::new(file.reopen()?))?);
    let publish = async {
        let series = Series::new(origin.repository(), remote.repository(), source.built_for().as_ref());
        let mut pack =
            packs::push(&remote, &Published::download(&remote, &artifact.layers).await?, &file, &changed).await?;
        series.mark(&mut pack, None);
        let artifact = Artifact { pack: Some(pack.clone()), ..artifact };
        remote.note_recorded(&series, remote.push_artifact(&source.image.document.descriptor, &artifact).await?).await;
        Ok(pack)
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
