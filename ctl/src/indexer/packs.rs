//! Making a pack from an image in a registry, pushing it with its outline, and reading the recording back.

use std::collections::HashMap;
use std::io::BufReader;
use std::os::unix::fs::FileExt;

use anyhow::{Context as _, Result};
use erofs_blob::pack::{self, Layout, Outline, Run};
use erofs_blob::{Sample, limits};
use lazuli_registry::Remote;
use lazuli_registry::artifact::{LayerBlobs, OUTLINE, PACK, SAMPLE_ANNOTATION, attach, attached};
use lazuli_registry::manifest::{Descriptor, Platform};
use tokio::task::block_in_place;

use super::build::push_file;
use super::pages::LayerPages;
use super::published::Published;
use crate::temporary::Temporary;

const SAMPLE_PAGES: u32 = 16;
/// The architectures on which one image meets kernels with several page sizes.
const WITH_LARGE_PAGES: [&str; 2] = ["arm64", "ppc64le"];

/// Pushes a pack of these `requests` to `target`, which has the index. Its pages are from the layers in `origin`.
pub async fn make(
    origin: &Remote,
    target: &Remote,
    layers: &[LayerBlobs],
    index: &Published,
    requests: Vec<Run>,
    changed: &[Run],
    platform: Option<&Platform>,
) -> Result<Descriptor> {
    let (tables, file, mut spans) = (index.tables(), Temporary::new()?, HashMap::new());
    let mut layout = Layout::new(requests, changed, &tables);
    if platform.is_some_and(|platform| WITH_LARGE_PAGES.contains(&platform.architecture.as_str())) {
        layout = layout.for_large_pages();
    }
    for (key, wanted) in layout.spans() {
        let position = index.position(key).context("the image lacks a layer")?;
        let pages = LayerPages { origin, target, blobs: &layers[position], table: &index.layers[position].table };
        spans.insert(key, pages.fetch(&wanted).await?);
    }
    block_in_place(|| layout.write(&file.0, |key, pages, at| spans[&key].0.read_exact_at(pages, at)))?;
    push(target, index, &file, changed).await
}

/// `changed` is what the pack was laid out with.
async fn push(remote: &Remote, index: &Published, file: &Temporary, changed: &[Run]) -> Result<Descriptor> {
    let mut pack = push_file(remote, PACK, file).await?;
    let reader = BufReader::new(file.reopen()?);
    let bytes = block_in_place(|| Outline::encode(reader, &index.tables(), changed))?;
    if let Some(sample) = sample(&Outline::decode(&bytes)?, index) {
        let mut outline = Descriptor::of(OUTLINE, &bytes);
        outline.annotations.insert(SAMPLE_ANNOTATION.into(), sample.to_string());
        remote.push_blob(outline.digest, bytes.into()).await?;
        attach(&mut pack, &outline);
    }
    Ok(pack)
}

/// Pages that an earlier build has as well. If those are under a third of the pack, no node would gain by the outline.
fn sample(outline: &Outline, index: &Published) -> Option<Sample> {
    let recorded = &outline.runs[..outline.recorded];
    let unchanged = recorded.iter().zip(&outline.is_changed).filter(|(_, is_changed)| !**is_changed);
    let pages = Vec::from_iter(unchanged.flat_map(|(run, _)| run.pages.clone().map(move |page| (run, page))));
    if pages.is_empty() || 3 * pages.len() < count(recorded) {
        return None;
    }
    let name = |position: u32| {
        let (run, page) = pages[position as usize];
        index.layers[index.position(run.blob)?].page(page)
    };
    Sample::positions(SAMPLE_PAGES, pages.len().try_into().ok()?).map(name).collect::<Option<_>>().map(Sample)
}

/// How many different pages some runs have.
pub fn count_distinct(runs: &[Run]) -> usize {
    pack::page_sets(runs).values().flat_map(|pages| pages.iter()).map(ExactSizeIterator::len).sum()
}

pub fn count(runs: &[Run]) -> usize {
    runs.iter().map(|run| run.pages.len()).sum()
}

/// What a published pack's start read, and which of that its frames keep apart as changed.
pub async fn download(remote: &Remote, pack: &Descriptor) -> Result<(Vec<Run>, Vec<Run>)> {
    if let Some(outline) = attached(pack)
        && let Ok(bytes) = remote.blob(&outline, limits::INDEX.max).await
        && let Ok(outline) = Outline::decode(&bytes)
    {
        return Ok(([&outline.runs[..outline.recorded], &outline.long_runs].concat(), outline.changed()));
    }
    Ok((pack::read_recording(&remote.blob(pack, limits::INDEX.max).await?[..])?, Vec::new()))
}
