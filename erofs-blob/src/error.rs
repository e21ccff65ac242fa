//! What can go wrong with a layer or an index.

/// The result of any operation of this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// A failure, by what the caller can do about it.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The caller's reader or writer failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// Bytes do not decode, or do not match their hash. Fetching them again may help.
    #[error("{0}")]
    Corrupt(String),
    /// The layer is not a tar archive that containerd would unpack.
    #[error("{0}")]
    Layer(String),
    /// The index contradicts itself or the format.
    #[error("invalid index: {0}")]
    Index(String),
    /// The index was made by a later release.
    #[error("the index has format version {0}, which this release does not read; hint: upgrade Lazuli")]
    Version(u32),
    /// One of [`crate::limits`] was passed.
    #[error("over the limit on {name} ({max})")]
    Limit {
        /// What is limited.
        name: &'static str,
        /// The largest value allowed.
        max: u64,
    },
}

impl Error {
    pub(crate) fn index(problem: impl Into<String>) -> Self {
        Self::Index(problem.into())
    }

    /// Blames one entry of the layer. Its name is escaped and shortened, since the image's author chose it.
    pub(crate) fn entry(path: &[u8], problem: impl std::fmt::Display) -> Self {
        let shown = &path[..path.len().min(300)];
        let more = if shown.len() < path.len() { "..." } else { "" };
        Self::Layer(format!("tar entry \"{}{more}\": {problem}", shown.escape_ascii()))
    }
}
