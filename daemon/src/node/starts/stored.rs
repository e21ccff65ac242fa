//! A trace on the disk: one line of JSON that `lazuli ls` reads, and one with the pages.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::time::SystemTime;

use anyhow::Result;
use erofs_blob::Hash;
use erofs_blob::pack::Run;
use lazuli_registry::Digest;
use serde::{Deserialize, Serialize};

use crate::api::StartInfo;
use crate::root::{self, Dir, Durability, Root};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Head {
    #[serde(flatten)]
    pub info: StartInfo,
    #[serde(with = "humantime_serde")]
    pub began: SystemTime,
    pub blobs: Vec<Hash>,
    /// Those from whose mounts nothing else had run.
    pub own_blobs: Vec<Hash>,
}

pub struct Stored {
    pub head: Head,
    pub runs: Vec<Run>,
    /// The files of the image's C runtime.
    pub runtime: Vec<Run>,
}

/// A blob's position in the head's list, a run's first page, and its end.
type Short = (usize, u32, u32);

impl Head {
    /// A trace that is damaged counts as none, and the next start replaces it.
    pub fn read(root: &Root, image: Digest) -> Option<Self> {
        serde_json::from_str(&lines(root, image)?.next()?).ok()
    }
}

impl Stored {
    pub fn read(root: &Root, image: Digest) -> Option<Self> {
        let mut lines = lines(root, image)?;
        let head: Head = serde_json::from_str(&lines.next()?).ok()?;
        let long = |(blob, start, end): Short| Some(Run { blob: *head.blobs.get(blob)?, pages: start..end });
        let lists: [Vec<Short>; 2] = serde_json::from_str(&lines.next()?).ok()?;
        let [runs, runtime] = lists.map(|runs| runs.into_iter().filter_map(long).collect());
        Some(Self { head, runs, runtime })
    }

    pub fn write(&self, root: &Root, image: Digest) -> Result<()> {
        let short = |Run { blob, pages }: &Run| -> Option<Short> {
            Some((self.head.blobs.iter().position(|own| own == blob)?, pages.start, pages.end))
        };
        let lists = [&self.runs, &self.runtime].map(|runs| Vec::from_iter(runs.iter().filter_map(short)));
        let text = format!("{}\n{}\n", serde_json::to_string(&self.head)?, serde_json::to_string(&lists)?);
        // A sync would compete with the start.
        let durability = if self.head.info.finished { Durability::PowerLoss } else { Durability::Crash };
        root::write(&root.entry(Dir::Traces, image.hex()), text.as_bytes(), durability)
    }
}

fn lines(root: &Root, image: Digest) -> Option<impl Iterator<Item = String>> {
    Some(BufReader::new(File::open(root.entry(Dir::Traces, image.hex())).ok()?).lines().map_while(Result::ok))
}
