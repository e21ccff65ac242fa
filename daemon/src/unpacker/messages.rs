//! What the daemon and the process that unpacks tell each other, as JSON.

use std::path::PathBuf;

use erofs_blob::Hash;
use serde::{Deserialize, Serialize};

/// The child's argument.
#[derive(Serialize, Deserialize)]
pub struct Order {
    pub size: u64,
    /// How many layers lie below. `None` if the layer has its EROFS image already.
    pub depth: Option<usize>,
    pub key: Hash,
    pub source: PathBuf,
    pub data: PathBuf,
    pub metadata: PathBuf,
    pub file_list: PathBuf,
}

/// A line of the child's output.
#[derive(Serialize, Deserialize)]
pub enum Report {
    /// A directory that has no entry of its own takes its attributes from below. This is a position from the bottom.
    NeedsLower(usize),
    Done(Summary),
    Failed(String),
}

/// The answer to [`Report::NeedsLower`]: this line, and then that layer's EROFS image.
#[derive(Serialize, Deserialize)]
pub struct LowerHeader {
    pub data_key: Hash,
    pub pages: u32,
    pub len: u64,
}

/// A layer that has been unpacked.
#[derive(Serialize, Deserialize)]
pub struct Summary {
    pub diff_id: Hash,
    pub tar_size: u64,
    pub was_compressed: bool,
    pub pages: u32,
}
