//! The commands that the daemon carries out.

use std::path::{Path, absolute};
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use lazuli_registry::{Reference, text};
use lazulid::Failure;
use lazulid::api::{
    Advice, CollectRequest, Collected, CompleteRequest, Completed, FullStatus, ImageReport, ListedImage, MountInfo,
    MountRequest, PrefetchRequest, Progress, Recording, UnmountRequest, UnpinRequest, Warned,
};

use crate::arguments;
use crate::context::Context;
use crate::output::{count, size, table};

pub async fn mount(context: &Context, reference: Reference, directory: &Path, no_background: bool) -> Result<()> {
    let request = MountRequest { reference, target: absolute(directory)?, no_background };
    let answer: Warned<MountInfo> =
        context.daemon.telling_of_retries(context.output, context.daemon.post("/v1/mount", &request)).await?;
    context.output.warn(answer.warning.as_deref());
    context.output.print(&answer, || format!("mounted {} on {}", answer.value.reference, answer.value.target.display()))
}

pub async fn unmount(context: &Context, directory: &Path) -> Result<()> {
    let info: MountInfo = context.daemon.post("/v1/umount", &UnmountRequest { target: absolute(directory)? }).await?;
    context.output.print(&info, || format!("unmounted {} from {}", info.reference, info.target.display()))
}

pub async fn prefetch(context: &Context, reference: Reference, pin: bool, paths: Vec<String>) -> Result<()> {
    let request = PrefetchRequest { reference, paths, pin };
    let bar = context.output.progress("fetching", 0);
    let prefetch = context.daemon.post_with_progress("/v1/prefetch", &request, bar);
    let done: Warned<Progress> = context.daemon.telling_of_retries(context.output, prefetch).await?;
    context.output.warn(done.warning.as_deref());
    let action = if pin { "cached and pinned" } else { "cached" };
    context.output.print(&done, || format!("{action} {} of {}", size(done.value.cached_bytes), request.reference))
}

pub async fn complete(context: &Context, arguments: arguments::Complete) -> Result<ExitCode> {
    let request = CompleteRequest {
        namespace: arguments.containerd.namespace,
        references: arguments.references.iter().map(ToString::to_string).collect(),
        all: arguments.all,
        address: arguments
            .containerd
            .address
            .map(|address| address.strip_prefix("unix://").map_or_else(|_| absolute(&address), |_| Ok(address.clone())))
            .transpose()?,
    };
    let bar = context.output.progress("completing", 0);
    let mut done: Completed = context.daemon.post_with_progress("/v1/complete", &request, bar).await?;
    let mut lines = String::new();
    for image in &done.images {
        let name = text::escape(&image.reference);
        match (&image.error, image.downloaded_bytes) {
            (Some(error), _) => {
                context.output.partial_failure(&anyhow!("{error}").context(format!("cannot complete {name}")))
            }
            (None, 0) => lines += &format!("{name} is complete\n"),
            (None, bytes) => lines += &format!("completed {name}, downloading {}\n", size(bytes)),
        }
    }
    for error in done.images.iter_mut().filter_map(|image| image.error.as_mut()) {
        *error = Failure::of(&anyhow!("{error}")).one_line();
    }
    if done.images.is_empty() {
        lines = format!("Lazuli has no image in the namespace {}", done.namespace);
    }
    if context.output.json || !lines.is_empty() {
        context.output.print(&done, || lines)?;
    }
    Ok(if done.images.iter().all(|image| image.error.is_none()) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub async fn unpin(context: &Context, reference: Reference) -> Result<()> {
    let answer: UnpinRequest = context.daemon.post("/v1/unpin", &UnpinRequest { reference }).await?;
    context.output.print(&answer, || format!("unpinned {}", answer.reference))
}

pub async fn list(context: &Context) -> Result<()> {
    let images: Vec<ImageReport> = context.daemon.get("/v1/images").await?;
    let row = |report @ ImageReport { listed, kept_by, .. }: &ImageReport| {
        let ListedImage { info: image, complete, index_mismatch, reused_bytes, .. } = listed;
        let mut notes =
            Vec::from_iter(index_mismatch.then(|| "FALSE INDEX: remove the image and pull it again".to_owned()));
        notes.extend((*complete == Some(true)).then(|| "complete".to_owned()));
        notes.extend(image.pinned.then(|| "pinned".to_owned()));
        notes.extend((*reused_bytes > 0).then(|| format!("{} reused", size(*reused_bytes))));
        notes.extend(image.mounts.iter().map(|target| format!("on {}", target.display())));
        notes.extend(unpacking_note(report));
        notes.extend(image.reason.clone());
        notes.extend(start_notes(listed));
        let percent = (image.cached_bytes * 100).checked_div(image.size_bytes).unwrap_or(100);
        let [contents, cached] = if image.lazy || image.size_bytes > 0 {
            [size(image.size_bytes), format!("{percent}%")]
        } else {
            ["-", "-"].map(String::from)
        };
        let lazy = if image.lazy { "yes" } else { "no" }.into();
        let kept_by = if kept_by.is_empty() { "-".into() } else { kept_by.join(",") };
        [
            text::escape(&image.reference),
            image.digest.hex()[..12].into(),
            lazy,
            contents,
            cached,
            kept_by,
            notes.join(", "),
        ]
    };
    let head = ["IMAGE", "DIGEST", "LAZY", "SIZE", "CACHED", "KEPT BY", "NOTES"].map(String::from);
    context.output.print(&images, || table([head].into_iter().chain(images.iter().map(row))))
}

fn unpacking_note(ImageReport { listed, unpacked_by, unpack_refusal, .. }: &ImageReport) -> Option<String> {
    let why = unpack_refusal
        .as_ref()
        .filter(|_| *unpack_refusal != listed.info.reason)
        .map(|reason| format!(" (Lazuli left a layer to it: {reason})"))
        .unwrap_or_default();
    let names = unpacked_by.join(" and ").replace("lazuli", "Lazuli");
    (!names.is_empty()).then(|| format!("unpacked by {names}{why}"))
}

fn start_notes(ListedImage { recording, start, advice, .. }: &ListedImage) -> impl Iterator<Item = String> {
    let recording = recording.map(|recording| match recording {
        Recording::None => "not recorded".into(),
        Recording::Inherited => "inherited recording".into(),
        Recording::Own => "recorded".into(),
    });
    let advice = advice.and_then(|advice| match advice {
        // The reason has the steps, of which indexing is only the first.
        Advice::Index => None,
        Advice::Record => Some("record"),
        Advice::RecordFromNode => Some("record --from-node"),
        Advice::Prefetch => Some("prefetch"),
    });
    let waited = start.as_ref().map(|start| format!("start waited {:.1} s", start.waited_seconds));
    [recording, waited, advice.map(|command| format!("faster with `lazuli {command}`"))].into_iter().flatten()
}

pub async fn status(context: &Context) -> Result<()> {
    let answer: FullStatus = context.daemon.get("/v1/status").await?;
    let FullStatus { status, reused_bytes } = &answer;
    context.output.print(&answer, || {
        let mut rows = vec![("version", status.version.clone()), ("frontend", status.frontend.to_string())];
        rows.extend(status.passed_over.iter().map(|(kind, reason)| ("", format!("not {kind}: {reason}"))));
        rows.extend([
            ("pid", status.pid.to_string()),
            ("cache", format!("{} in {}", size(status.cache_bytes), status.root.display())),
            ("fetched", size(status.fetched_bytes)),
            ("reused", size(*reused_bytes)),
            ("misses", format!("{}, of which {} failed", status.misses, status.failed_reads)),
        ]);
        rows.extend(
            status.mounts.iter().map(|mount| ("mounted", format!("{} on {}", mount.reference, mount.target.display()))),
        );
        rows.extend(
            status
                .lost
                .iter()
                .map(|image| ("LOST", format!("restart whatever ran from {image} before this daemon started"))),
        );
        table(rows.into_iter().map(|(name, value)| [name.into(), value]))
    })
}

pub async fn collect(context: &Context, all: bool) -> Result<()> {
    let done: Collected = context.daemon.post("/v1/gc", &CollectRequest { all }).await?;
    context.output.print(&done, || {
        let images = count(done.images, "unused image");
        match (done.blobs, done.images) {
            (0, 0) => "nothing was left to free; `lazuli ls` shows what is kept, and why".into(),
            (0, _) => format!("removed {images}, of which nothing was cached"),
            (_, 0) => format!("freed {}", size(done.freed_bytes)),
            _ => format!("freed {}, and removed {images}", size(done.freed_bytes)),
        }
    })
}
