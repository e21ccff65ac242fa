//! Deciding what to fetch. A plan is a function over plain values: it has no lock, task, socket or clock.
//!
//! Each plan looks at a [`View`] of one blob and adds requests to it. The caller then carries them out: `blob` against
//! a registry, and `replay` against a simulated link.
//!
//! | Plan | Decides |
//! |---|---|
//! | `miss`, `pack` | how a waiting reader gets its pages, and whether it waits for a pack |
//! | `readahead`, `large_file` | what follows a sequential reader, and the rest of a model that is being loaded |
//! | `guess`, `start` | what a start without a pack is likely to read, and what it is known to read |
//! | `bulk` | the next request of a prefetch or of background work |
//! | `parts`, `frame` | how a pack or an index is divided among connections, and which of a pack's frames are fetched |
//!
//! `link` is the estimate of the link, from which they all take their sizes.

pub mod bulk;
pub mod frame;
pub mod guess;
pub mod large_file;
pub mod link;
pub mod miss;
pub mod pack;
pub mod parts;
pub mod readahead;
pub mod start;
mod view;

pub use self::view::{History, InProgress, Request, View};
