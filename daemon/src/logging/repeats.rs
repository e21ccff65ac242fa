//! Summing up warnings and errors that repeat, as they do many times a second while a registry is down.
//!
//! Lines are *alike* if they differ only in their numbers and hashes. The first few different ones pass. The others are
//! counted, and summed up once a minute for as long as they keep coming.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::Mutex;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

const INTERVAL: Duration = Duration::from_secs(60);
const DIFFERENT_LINES: usize = 3;
/// A registry chooses some of the words, so the kinds of line need a bound. Further kinds count as one.
const MAX_KINDS: usize = 256;

static SEEN: LazyLock<Mutex<Seen>> = LazyLock::new(Mutex::default);

#[derive(Default)]
struct Seen(HashMap<String, Alike>);

#[derive(Default)]
struct Alike {
    passed: Vec<String>,
    /// How many were left out since the last summary, and the latest of them.
    left_out: Option<(u64, String)>,
}

impl Seen {
    fn lets_pass(&mut self, line: String) -> bool {
        let mut kind = without_numbers(&line);
        if self.0.len() >= MAX_KINDS && !self.0.contains_key(&kind) {
            kind.clear();
        }
        let alike = self.0.entry(kind).or_default();
        if alike.passed.len() < DIFFERENT_LINES && !alike.passed.contains(&line) {
            alike.passed.push(line);
            return true;
        }
        let count = alike.left_out.as_ref().map_or(0, |(count, _)| *count);
        alike.left_out = Some((count + 1, line));
        false
    }

    /// Also forgets the kinds that have stopped coming, so that their next lines pass.
    fn take_summaries(&mut self) -> Vec<(u64, String)> {
        self.0.retain(|_, alike| alike.left_out.is_some());
        self.0.values_mut().filter_map(|alike| alike.left_out.take()).collect()
    }
}

fn without_numbers(line: &str) -> String {
    let words = line.split(|c: char| !c.is_alphanumeric());
    words.filter(|word| !word.contains(|c: char| c.is_ascii_digit())).flat_map(|word| [word, " "]).collect()
}

pub struct LeaveOutRepeats;

impl<S: Subscriber> Layer<S> for LeaveOutRepeats {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let metadata = event.metadata();
        if *metadata.level() > Level::WARN || metadata.target() == module_path!() {
            return true;
        }
        let mut line = String::new();
        event.record(&mut |field: &Field, value: &dyn std::fmt::Debug| {
            // Writing to a string cannot fail.
            match field.name() {
                "message" => write!(line, "{value:?}").ok(),
                name => write!(line, " {name}={value:?}").ok(),
            };
        });
        SEEN.lock().lets_pass(line)
    }
}

pub async fn sum_up_regularly() {
    loop {
        tokio::time::sleep(INTERVAL).await;
        sum_up();
    }
}

pub fn sum_up() {
    let summaries = SEEN.lock().take_summaries();
    for (repeats, line) in summaries {
        tracing::warn!(repeats, "left out lines like this: {line}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_that_are_alike_are_summed_up_until_they_stop() {
        let mut seen = Seen::default();
        let line = |page: u32| format!("a read fails blob=ab{page}f pages={page}..9");
        assert_eq!((0..100).filter(|&page| seen.lets_pass(line(page))).count(), DIFFERENT_LINES);
        assert!(seen.lets_pass("a fetch failed".into()));
        assert!(!seen.lets_pass("a fetch failed".into()));
        let mut summaries = seen.take_summaries();
        summaries.sort();
        assert_eq!(summaries, [(1, "a fetch failed".into()), (97, line(99))]);

        assert!(!seen.lets_pass(line(7)));
        assert_eq!(seen.take_summaries(), [(1, line(7))]);
        assert_eq!(seen.take_summaries(), []);
        assert!(seen.lets_pass(line(7)));
    }

    #[test]
    fn ever_new_words_take_bounded_memory() {
        let mut seen = Seen::default();
        (1..2000).for_each(|length| _ = seen.lets_pass("x".repeat(length)));
        assert_eq!(seen.0.len(), MAX_KINDS + 1);
    }
}
