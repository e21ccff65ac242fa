//! Unpacking a layer that has no index, into a data file and an EROFS image.
//!
//! Nobody has vouched for such a layer. So each is read by a process of its own, the `child`, which has no rights and a limit
//! on its memory and its time. An [`Unpacker`] is the daemon's handle of one. It can begin while the layer is still arriving,
//! through `follow`.
//!
//! The output goes to files that have no name until it is complete, so a failure or a crash leaves nothing behind.
//! `write_behind` brings the data to disk, and `hashing` later makes its files available for reuse.

pub mod child;
mod follow;
mod hashing;
mod messages;
mod write_behind;

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use erofs_blob::Hash;
use lazuli_registry::text;
use rustix::fs::{AtFlags, CWD, Mode, OFlags};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};

pub use self::hashing::hash_files;
pub use self::messages::Summary;
use self::messages::{LowerHeader, Order, Report};
pub use self::write_behind::WriteBehind;
use crate::catalog::UnpackedLayer;
use crate::sys::path_of;
use crate::timers::SpeedUp;

/// A report is a line of JSON with at most one name from the layer in it.
const MAX_REPORT: u64 = 64 << 10;

/// A layer to unpack.
#[derive(Clone, Copy, PartialEq)]
pub struct Job {
    pub size: u64,
    /// How many layers lie below it. With `None`, no EROFS image is made.
    pub depth: Option<usize>,
}

/// A layer below the one that is unpacked, as far as its EROFS image goes.
pub struct Lower {
    pub metadata: PathBuf,
    pub data_key: Hash,
    pub pages: u32,
}

/// A layer that is being unpacked. Dropping this ends that, and frees its disk space.
pub struct Unpacker {
    pub job: Job,
    child: Child,
    source: Arc<File>,
    /// containerd syncs a layer after its last byte, and the pull waits for that. This leaves it little to do.
    _source_written: Option<WriteBehind>,
    output: Output,
}

/// The files of an unpacked layer, before they have names.
pub struct Output {
    pub key: Hash,
    pub write_behind: WriteBehind,
    data: Arc<File>,
    metadata: File,
    file_list: File,
}

impl Unpacker {
    /// Begins to read `source`, which may still be growing. The output goes to the filesystem of `directory`. It blocks.
    pub fn start(job: Job, source: File, directory: &Path) -> Result<Self> {
        let create = || {
            let file =
                rustix::fs::open(directory, OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR);
            file.map(File::from).with_context(|| format!("cannot create a file in {}", directory.display()))
        };
        let key = Hash(std::array::from_fn(|_| fastrand::u8(..)));
        let data = Arc::new(create()?);
        let output = Output {
            key,
            write_behind: WriteBehind::start(data.clone()),
            data,
            metadata: create()?,
            file_list: create()?,
        };
        let order = Order {
            size: job.size,
            depth: job.depth,
            key,
            source: path_of(&source),
            data: path_of(&output.data),
            metadata: path_of(&output.metadata),
            file_list: path_of(&output.file_list),
        };
        let mut command = Command::new("/proc/self/exe");
        command.arg0("lazuli-unpack").arg(child::ARGUMENT).arg(serde_json::to_string(&order)?).env_clear();
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true);
        let child = command.spawn().context("cannot start the process that unpacks")?;
        let source = Arc::new(source);
        let is_arriving = source.metadata()?.len() < job.size && SpeedUp::SourceWriteBehind.is_on();
        Ok(Self {
            job,
            child,
            _source_written: is_arriving.then(|| WriteBehind::start(source.clone())),
            source,
            output,
        })
    }

    /// Whether its process still takes memory.
    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Whether it reads this very file.
    pub fn reads(&self, file: &File) -> bool {
        let identity = |file: &File| file.metadata().ok().map(|file| (file.dev(), file.ino()));
        identity(&self.source).is_some_and(|own| Some(own) == identity(file))
    }

    /// Returns once the output is complete. Only its EROFS image is on disk by then. `lowers` go from the bottom up, with `None` for one that is not EROFS.
    pub async fn finish(mut self, lowers: &[Option<Lower>]) -> Result<(Summary, Output)> {
        let mut reports = BufReader::new(self.child.stdout.take().context("it has no output")?);
        loop {
            let mut line = String::new();
            (&mut reports).take(MAX_REPORT).read_line(&mut line).await?;
            match serde_json::from_str(&line) {
                Ok(Report::Done(summary)) => return Ok((summary, self.output)),
                Ok(Report::Failed(reason)) => bail!(text::escape(&reason)),
                Ok(Report::NeedsLower(position)) => {
                    let lower = lowers.get(position).and_then(Option::as_ref);
                    let lower = lower.context("it implies directories of a layer that containerd has unpacked")?;
                    self.send(lower).await.context("cannot pass on a layer below it")?;
                }
                Err(_) => {
                    self.child.start_kill().ok();
                    return Err(anyhow!(child::explain_exit(self.child.wait().await?)));
                }
            }
        }
    }

    async fn send(&mut self, lower: &Lower) -> Result<()> {
        let mut metadata = tokio::fs::File::open(&lower.metadata).await?;
        let header =
            LowerHeader { data_key: lower.data_key, pages: lower.pages, len: metadata.metadata().await?.len() };
        let input = self.child.stdin.as_mut().context("it has no input")?;
        input.write_all((serde_json::to_string(&header)? + "\n").as_bytes()).await?;
        tokio::io::copy(&mut metadata, input).await?;
        Ok(())
    }
}

impl Output {
    /// Gives the files their names. Those last only once their directory has been synced. It blocks.
    pub fn link(&self, layer: &UnpackedLayer) -> Result<()> {
        link(&self.metadata, &layer.metadata)?;
        self.link_data(layer)
    }

    /// The same without the EROFS image.
    pub fn link_data(&self, layer: &UnpackedLayer) -> Result<()> {
        link(&self.data, &layer.data)?;
        link(&self.file_list, &layer.file_list)
    }
}

/// Gives an open file a further name, in place of any file that has it.
pub fn link(file: &File, path: &Path) -> Result<()> {
    std::fs::remove_file(path).ok();
    let linked = rustix::fs::linkat(CWD, path_of(file), CWD, path, AtFlags::SYMLINK_FOLLOW);
    linked.with_context(|| format!("cannot create {}", path.display()))
}
