//! Repeated runs, and their median.

use std::process::Command;
use std::time::Instant;

use lazuli_tests::process::succeed;
use lazuli_tests::program;
use lazuli_tests::registry::Registry;

/// A run that takes longer is bound by the link, and varies little.
const LONG_SECONDS: f64 = 8.0;
/// On a virtual machine, a run is made again if the hypervisor took more than this share of the processors' time.
const MOST_STOLEN: f64 = 0.02;
const ATTEMPTS_PER_RUN: usize = 4;

struct Run {
    seconds: f64,
    bytes: u64,
    stolen: f64,
}

pub struct Samples {
    /// The least disturbed runs, ordered by time.
    kept: Vec<Run>,
    /// The seconds of every run, in order of time.
    all: Vec<f64>,
}

impl Samples {
    /// `run` returns its seconds and bytes. The least disturbed runs are kept, whatever their times.
    pub fn take(mut run: impl FnMut() -> (f64, u64)) -> Self {
        let mut attempt = || {
            let (before, (seconds, bytes), after) = (ticks(), run(), ticks());
            Run { seconds, bytes, stolen: (after.0 - before.0) / (after.1 - before.1).max(1.0) }
        };
        let (mut runs, usual) = (vec![attempt()], lazuli_tests::setting("LAZULI_BENCH_RUNS").parse().unwrap());
        loop {
            let wanted = if runs.iter().all(|run| run.seconds > LONG_SECONDS) { 1 } else { usual };
            let quiet = runs.iter().filter(|run| run.stolen <= MOST_STOLEN).count();
            if quiet >= wanted || runs.len() >= wanted * ATTEMPTS_PER_RUN {
                let mut all = Vec::from_iter(runs.iter().map(|run| run.seconds));
                all.sort_by(f64::total_cmp);
                runs.sort_by(|left, right| left.stolen.total_cmp(&right.stolen));
                runs.truncate(wanted);
                runs.sort_by(|left, right| left.seconds.total_cmp(&right.seconds));
                return Self { kept: runs, all };
            }
            runs.push(attempt());
        }
    }

    pub fn exactly(seconds: f64, bytes: u64) -> Self {
        Self { kept: vec![Run { seconds, bytes, stolen: 0.0 }], all: vec![seconds] }
    }

    pub fn seconds(&self) -> f64 {
        self.median().seconds
    }

    pub fn describe(&self) -> String {
        let spread = match &self.kept[..] {
            [first, .., last] => format!("{:.2}-{:.2}", first.seconds, last.seconds),
            _ => "one".into(),
        };
        let &Run { seconds, bytes, stolen } = self.median();
        let (megabytes, percent) = (bytes as f64 / 1e6, stolen * 100.0);
        let (count, of_all) = (self.all.len(), self.all[self.all.len() / 2]);
        format!(
            "{seconds:6.2} s  ({spread:^9})  {megabytes:6.1} MB  {percent:2.0}% stolen  {of_all:6.2} s of all {count:2}"
        )
    }

    fn median(&self) -> &Run {
        &self.kept[self.kept.len() / 2]
    }
}

/// The processors' time that was stolen, and all of it.
fn ticks() -> (f64, f64) {
    let text = std::fs::read_to_string("/proc/stat").unwrap();
    let fields = Vec::from_iter(text.split_whitespace().skip(1).take(8).map(|field| field.parse::<f64>().unwrap()));
    (fields[7], fields.iter().sum())
}

/// Whether a row is to be measured. `LAZULI_BENCH_ONLY` leaves out all but one, for a profile.
pub fn is_wanted(method: &str) -> bool {
    !std::env::var("LAZULI_BENCH_ONLY").is_ok_and(|only| only != method)
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

/// Runs `lazuli`, and returns its output, its seconds, and the peak memory in MB of it or any of its children.
pub fn timed(registry: &Registry, arguments: &[&str]) -> (String, f64, f64) {
    let (figures, mut command) = (registry.scratch.path("time"), Command::new("/usr/bin/time"));
    command.args(["-f", "%e %M", "-o"]).arg(&figures).arg(program("lazuli"));
    let output = succeed(command.args(["--config", "/dev/null"]).args(arguments));
    let figures = std::fs::read_to_string(figures).unwrap();
    let numbers = Vec::from_iter(figures.split_whitespace().map(|number| number.parse::<f64>().unwrap()));
    (output, numbers[0], numbers[1] * 1024.0 / 1e6)
}
