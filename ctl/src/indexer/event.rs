//! What the indexer tells its caller while it works.

use std::sync::Arc;

pub enum Event {
    /// The layers of the next image, which have this many bytes, are about to be read.
    Began(u64),
    /// This many bytes were read, or need not be.
    Advanced(u64),
    /// This many bytes were wrong, and are read once more.
    Repeats(u64),
    /// Something is left out or falls short, but the work goes on.
    Warning(String),
}

/// The caller's callback. Several tasks call it.
pub type OnEvent = Arc<dyn Fn(Event) + Send + Sync>;
