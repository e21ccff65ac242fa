//! Deciding what to fetch. A plan is a function over plain values: it has no lock, task, socket or clock.
//!
//! Each plan looks at a [`View`] of one blob and adds requests to it. The caller then carries them out: `blob` against
//! a registry, and `replay` against a simulated link.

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
