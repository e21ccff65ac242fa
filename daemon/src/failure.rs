//! An error as a person reads it: what failed, each cause, and last what to do about it.
//!
//! A message carries its remedy after the words `; hint: `. That is plain text, and not a type, because errors cross the
//! control API, gRPC and the registry crate's released `Error` as one string each.

use std::fmt;

const HINT: &str = "; hint: ";
/// A context that adds only a remedy begins so.
const ONLY_A_HINT: &str = "hint: ";

/// An error, taken apart.
#[derive(Debug, PartialEq)]
pub struct Failure {
    /// What failed, and then its causes.
    chain: Vec<String>,
    /// The remedies, that of the deepest cause first.
    hints: Vec<String>,
}

impl Failure {
    /// Takes the hints out of every message of the error's chain.
    pub fn of(error: &anyhow::Error) -> Self {
        let mut this = Self { chain: Vec::new(), hints: Vec::new() };
        for cause in error.chain() {
            let text = cause.to_string();
            let (message, hints) = match text.strip_prefix(ONLY_A_HINT) {
                Some(hints) => ("", hints),
                None => text.split_once(HINT).unwrap_or((&text, "")),
            };
            this.hints.splice(..0, hints.split(HINT).filter(|hint| !hint.is_empty()).map(String::from));
            this.add(message);
        }
        this
    }

    fn add(&mut self, mut message: &str) {
        // An error from another process is one string. Its contexts can be told by their first word.
        while message.starts_with("cannot ")
            && let Some((context, cause)) = message.split_once(": ")
        {
            self.chain.push(context.into());
            message = cause;
        }
        // A registry's errors begin with the image's name, which the context has just given.
        if let Some((subject, cause)) = message.split_once(": ")
            && self.chain.last().is_some_and(|context| context.ends_with(&format!(" {subject}")))
        {
            message = cause;
        }
        if !message.is_empty() {
            self.chain.push(message.into());
        }
    }

    /// Its remedies.
    pub fn hints(&self) -> &[String] {
        &self.hints
    }

    /// What failed and why, in one line and with no remedy.
    pub fn problem(&self) -> String {
        self.chain.join(": ")
    }

    /// All of it in one line, as JSON has it.
    pub fn one_line(&self) -> String {
        self.hints.iter().fold(self.problem(), |line, hint| format!("{line}; {hint}"))
    }

    /// All of it in one line, from which [`Failure::of`] can take the hints again.
    pub fn for_client(&self) -> String {
        self.hints.iter().fold(self.problem(), |line, hint| format!("{line}{HINT}{hint}"))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Each part is escaped where it enters. This catches any that a library passed on as it came.
        let safe = |text: &String| text.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}");
        write!(f, "error: {}", Vec::from_iter(self.chain.iter().map(safe)).join("\n  Caused by: "))?;
        self.hints.iter().try_for_each(|hint| write!(f, "\nhint: {}", safe(hint)))
    }
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;

    use super::*;

    #[test]
    fn a_hint_comes_last_wherever_it_was_given_and_survives_the_control_api() {
        let error = anyhow!("r.example/a:1: No such file; it is gone")
            .context("cannot open r.example/a:1; hint: create it")
            .context("hint: or use --to")
            .context("cannot mount \x1b[2J");
        let failure = Failure::of(&error);
        let expected = "error: cannot mount \u{fffd}[2J\n  Caused by: cannot open r.example/a:1\n  \
                        Caused by: No such file; it is gone\nhint: create it\nhint: or use --to";
        assert_eq!(failure.to_string(), expected);
        assert!(failure.one_line().ends_with(": No such file; it is gone; create it; or use --to"));
        assert_eq!(Failure::of(&anyhow!(failure.for_client())), failure);
    }
}
