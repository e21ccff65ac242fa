//! What a command prints: text for people or JSON for scripts, and progress bars only on a terminal.

use std::io::Write;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use indicatif::{ProgressBar, ProgressStyle};
use lazulid::Failure;
use parking_lot::Mutex;

use crate::indexer::{Event, OnEvent};

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    pub fn print(self, value: &impl serde::Serialize, text: impl FnOnce() -> String) -> Result<()> {
        let text = if self.json { serde_json::to_string_pretty(value)? } else { text() };
        match writeln!(std::io::stdout(), "{}", text.trim_end()) {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(()),
        }
    }

    pub fn warn(self, warning: Option<&str>) {
        if let Some(warning) = warning {
            let warning = Failure::of(&anyhow!(lazuli_registry::text::escape(warning)));
            eprintln!("warning: {}", warning.problem());
            warning.hints().iter().for_each(|hint| eprintln!("hint: {hint}"));
        }
    }

    /// Reports the error that ends a command.
    pub fn failure(self, error: &anyhow::Error) {
        self.partial_failure(error);
        if self.json {
            // The error is on standard error already, in case this cannot be written.
            self.print(&error_object(error), String::new).ok();
        }
    }

    /// Like [`Output::failure`], for a command whose JSON is one object a line.
    pub fn failure_in_one_line(self, error: &anyhow::Error) {
        self.partial_failure(error);
        if self.json {
            writeln!(std::io::stdout(), "{}", error_object(error)).ok();
        }
    }

    /// Reports an error about one of several images, after which the command goes on.
    pub fn partial_failure(self, error: &anyhow::Error) {
        eprintln!("{}", Failure::of(error));
    }

    /// A bar that counts bytes. indicatif hides it where standard error is no terminal.
    pub fn progress(self, action: &'static str, total: u64) -> ProgressBar {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}");
        let bar = if self.json { ProgressBar::hidden() } else { ProgressBar::new(total) };
        bar.with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
            .with_message(action)
            .with_finish(indicatif::ProgressFinish::AndClear)
    }

    /// Shows an indexer's warnings, and a bar for each image.
    pub fn show_events(self, action: &'static str) -> OnEvent {
        let bar = Mutex::new(ProgressBar::hidden());
        Arc::new(move |event| match event {
            Event::Began(bytes) => *bar.lock() = self.progress(action, bytes),
            Event::Advanced(bytes) => bar.lock().inc(bytes),
            Event::Repeats(bytes) => bar.lock().inc_length(bytes),
            Event::Warning(warning) => bar.lock().suspend(|| self.warn(Some(&warning))),
        })
    }
}

fn error_object(error: &anyhow::Error) -> serde_json::Value {
    serde_json::json!({ "error": Failure::of(error).one_line() })
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().si().to_string()
}

/// "1 layer", "2 layers".
pub fn count(number: usize, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}

/// Aligns rows in columns.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or_default();
    let line =
        |row: &[String; N]| (0..N).map(|column| format!("{:1$}  ", row[column], width(column))).collect::<String>();
    rows.iter().map(|row| line(row).trim_end().to_owned() + "\n").collect()
}
