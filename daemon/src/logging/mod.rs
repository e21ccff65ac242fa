//! Logs, on standard error. The daemon's leaves out `repeats`.

mod repeats;

use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

pub use self::repeats::{sum_up, sum_up_regularly};
use crate::config::{Level, Log};

/// The target of the registry client's notice that it is retrying.
const RETRYING: &str = "lazuli_registry::retrying";

pub fn start(&Log { level, json }: &Log) {
    let level = match level {
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
    };
    // Only our own events: those of the HTTP libraries can hold signed URLs.
    let ours = Targets::new().with_target("lazuli", level);
    // A log that cannot be written, as on a full disk, must not be an error of its own.
    let lines =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let lines = if json { lines.json().flatten_event(true).boxed() } else { lines.boxed() };
    let repeats = (level != LevelFilter::DEBUG).then_some(repeats::LeaveOutRepeats);
    tracing_subscriber::registry().with(lines).with(repeats).with(ours).init();
}

/// For the command line: warnings only, and none about each request that is tried again.
pub fn show_warnings() {
    show_events(false);
}

/// Like [`show_warnings`]. If `is_verbose`, it shows every request too.
pub fn show_events(is_verbose: bool) {
    let ours = Targets::new().with_target(RETRYING, LevelFilter::TRACE);
    let ours = match is_verbose {
        true => ours.with_target("lazuli", LevelFilter::DEBUG),
        false => ours.with_target("lazuli", LevelFilter::WARN).with_target("lazuli_registry::client", LevelFilter::OFF),
    };
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).event_format(ForPeople);
    tracing_subscriber::registry().with(lines).with(ours).init();
}

/// Lines that begin as the command line's own do.
struct ForPeople;

impl<S, N> FormatEvent<S, N> for ForPeople
where
    S: tracing::Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &tracing::Event<'_>,
    ) -> std::fmt::Result {
        let is_warning = *event.metadata().level() <= tracing::Level::WARN || event.metadata().target() == RETRYING;
        write!(writer, "{}: ", if is_warning { "warning" } else { "debug" })?;
        context.format_fields(writer.by_ref(), event)?;
        writeln!(writer)
    }
}
