//! Running programs, and waiting for things.

use std::process::{Child, Command};
use std::sync::LazyLock;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// Generous, because the virtual machine is emulated. No test asserts a speed.
/// A row of `tests/suites` can allow more seconds, as for a cluster, where a kubelet that has failed once backs off.
static TIMEOUT: LazyLock<Duration> = LazyLock::new(|| {
    Duration::from_secs(std::env::var("LAZULI_TEST_PATIENCE").map_or(90, |seconds| seconds.parse().unwrap()))
});

/// The output of a command that must succeed.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [out, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?} failed ({}):\n{out}{errors}", output.status);
    out.into()
}

/// The complaint of a command that must fail, with its causes and hints joined into one line.
#[track_caller]
pub fn fail(command: &mut Command) -> String {
    complaint(command).replace("\n  Caused by: ", ": ").replace("\nhint: ", "; ")
}

/// What a command that must fail prints on standard error.
#[track_caller]
pub fn complaint(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success(), "{command:?} succeeded: {}", String::from_utf8_lossy(&output.stdout));
    String::from_utf8_lossy(&output.stderr).into()
}

#[track_caller]
pub fn shell(script: &str) -> String {
    succeed(Command::new("bash").args(["-eo", "pipefail", "-c", script]))
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}

#[track_caller]
pub fn eventually(what: &str, holds: impl FnMut() -> bool) {
    assert!(holds_in_time(holds), "gave up waiting until {what}");
}

pub fn holds_in_time(mut holds: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !holds() {
        if started.elapsed() >= *TIMEOUT {
            return false;
        }
        std::thread::sleep((started.elapsed() / 8).clamp(Duration::from_millis(2), Duration::from_millis(200)));
    }
    true
}

/// The result of a thread that must not hang.
#[track_caller]
pub fn finish<T>(what: &str, thread: JoinHandle<T>) -> T {
    eventually(what, || thread.is_finished());
    thread.join().unwrap()
}

/// Asserts that a command succeeds, and does not hang.
#[track_caller]
pub fn succeed_in_time(command: &mut Command) {
    let mut running = Running::spawn(command.stdout(std::process::Stdio::null()));
    eventually(&format!("{command:?} has ended"), || running.0.try_wait().unwrap().is_some());
    assert!(running.0.wait().unwrap().success(), "{command:?} failed");
}

/// Asserts that something stays true. That nothing happens can only be shown by waiting.
#[track_caller]
pub fn throughout(time: Duration, what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while started.elapsed() < time {
        std::thread::sleep(time / 10);
        assert!(holds(), "it is no longer true that {what}");
    }
}

/// How many bytes a process and its finished children have read from files, pipes and sockets.
pub fn bytes_read(pid: u32) -> u64 {
    let counts = std::fs::read_to_string(format!("/proc/{pid}/io")).unwrap();
    counts.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse().unwrap()
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid.cast_signed()).unwrap(), signal).ok();
}

/// Whether any of its threads has yet to exit.
pub fn is_running(pid: u32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    !(status.is_empty() || status.contains("State:\tZ") && status.contains("Threads:\t1\n"))
}

/// A number from `/proc/PID/status`.
pub fn status_field(pid: impl std::fmt::Display, name: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.split_whitespace().next()?.parse().ok())
        .unwrap_or(0)
}

pub fn drop_page_cache() {
    rustix::fs::sync();
    std::fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
}

/// A child that is killed when this is dropped.
pub struct Running(pub Child);

impl Running {
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")))
    }

    /// Appends the child's output to `log`.
    pub fn logged(command: &mut Command, log: &std::path::Path) -> Self {
        let log = std::fs::File::options().create(true).append(true).open(log).unwrap();
        Self::spawn(command.stdin(std::process::Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

/// Shows the end of a log if the test is failing.
pub fn show_on_failure(log: &std::path::Path) {
    if std::thread::panicking() {
        let text = std::fs::read_to_string(log).unwrap_or_default();
        let lines: Vec<_> = text.lines().collect();
        eprintln!("--- {}\n{}", log.display(), lines[lines.len().saturating_sub(15)..].join("\n"));
    }
}
