//! Logging the failures of work that is repeated for ever.

use anyhow::Result;
use lazulid::Failure;

/// Says each failure once, until the work succeeds or fails in another way.
#[derive(Default)]
pub struct Complaint(Option<String>);

impl Complaint {
    pub fn unless_ok<T>(&mut self, outcome: Result<T>) -> Option<T> {
        let message = outcome.as_ref().err().map(|error| Failure::of(error).one_line());
        if message != self.0
            && let Some(message) = &message
        {
            eprintln!("warning: {message}");
        }
        self.0 = message;
        outcome.ok()
    }
}
