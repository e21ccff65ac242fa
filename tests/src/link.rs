//! A slow link on loopback: a TCP proxy with one shared rate and a fixed round trip. It uses threads, since the async
//! runtime's timers are too coarse for a gigabit.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A connection has its turn on the link for this long, so that several share it fairly.
const TURN: Duration = Duration::from_millis(1);

/// What TCP may send in its first round trip.
const INITIAL_WINDOW: usize = 14_600;

#[derive(Clone, Copy)]
pub struct Shape {
    pub name: &'static str,
    pub bytes_per_second: u32,
    pub round_trip: Duration,
    /// The round trips that a new connection pays.
    pub handshakes: u32,
    /// The most bytes a second on one connection, which then also begins with TCP's slow start.
    pub connection_limit: Option<u32>,
}

pub const FAR: Shape = Shape {
    name: "far",
    bytes_per_second: 100_000_000 / 8,
    round_trip: Duration::from_millis(50),
    handshakes: 1,
    connection_limit: None,
};
pub const NEAR: Shape =
    Shape { name: "near", bytes_per_second: 1_000_000_000 / 8, round_trip: Duration::from_millis(20), ..FAR };
/// An object store: one connection is slow, and many are fast.
pub const CLOUD: Shape = Shape {
    name: "cloud",
    bytes_per_second: 2_000_000_000 / 8,
    handshakes: 2,
    connection_limit: Some(400_000_000 / 8),
    ..NEAR
};

impl Shape {
    pub fn transfer_seconds(&self, bytes: u64) -> f64 {
        bytes as f64 / f64::from(self.bytes_per_second)
    }
}

/// The sender's side of one connection that has a limit of its own.
struct Congestion {
    bytes_per_second: u32,
    round_trip: Duration,
    window: usize,
    round_start: Instant,
    sent_in_round: usize,
    free_at: Instant,
}

impl Congestion {
    fn new(bytes_per_second: u32, round_trip: Duration, now: Instant) -> Self {
        Self { bytes_per_second, round_trip, window: INITIAL_WINDOW, round_start: now, sent_in_round: 0, free_at: now }
    }

    /// How many bytes may be sent at once. The window grows by what the last round has sent.
    fn room(&mut self, now: Instant) -> usize {
        let round_end = self.round_start + self.round_trip;
        if self.sent_in_round >= self.window || now >= round_end {
            self.window += std::mem::take(&mut self.sent_in_round);
            self.round_start = now.max(round_end);
        }
        self.window - self.sent_in_round
    }

    /// When `len` bytes, for which there is room, have been sent.
    fn send(&mut self, len: usize, now: Instant) -> Instant {
        if self.sent_in_round == 0 {
            self.round_start = self.round_start.max(now);
        }
        self.sent_in_round += len;
        self.free_at = self.free_at.max(self.round_start).max(now) + transfer_time(len, self.bytes_per_second);
        self.free_at
    }
}

fn transfer_time(len: usize, bytes_per_second: u32) -> Duration {
    Duration::from_secs_f64(len as f64 / f64::from(bytes_per_second))
}

struct Shared {
    shape: Shape,
    /// When the link will have sent all that it has accepted.
    free_at: Mutex<Instant>,
    delivered: AtomicU64,
    closed: AtomicBool,
}

pub struct Link {
    pub host: String,
    shared: Arc<Shared>,
}

impl Link {
    pub fn to(upstream: String, shape: Shape) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let shared =
            Arc::new(Shared { shape, free_at: Instant::now().into(), delivered: 0.into(), closed: false.into() });
        let link = Self { host: listener.local_addr().unwrap().to_string(), shared: shared.clone() };
        spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.closed.load(Relaxed)) {
                let established = Instant::now() + shape.handshakes * shape.round_trip;
                let server = TcpStream::connect(&upstream).unwrap();
                relay(client.try_clone().unwrap(), server.try_clone().unwrap(), established, shared.clone(), false);
                relay(server, client, established, shared.clone(), true);
            }
        });
        link
    }

    /// The bytes that have reached clients.
    pub fn delivered(&self) -> u64 {
        self.shared.delivered.load(Relaxed)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.shared.closed.store(true, Relaxed);
        TcpStream::connect(&self.host).ok();
    }
}

fn sleep_until(time: Instant) {
    sleep(time.saturating_duration_since(Instant::now()));
}

fn relay(mut from: TcpStream, mut to: TcpStream, established: Instant, shared: Arc<Shared>, is_download: bool) {
    let (shape, link) = (shared.shape, shared.clone());
    let (sender, under_way) = mpsc::sync_channel::<(Instant, Vec<u8>)>(256);
    to.set_nodelay(true).unwrap();
    spawn(move || {
        let mut buffer =
            vec![0; (u128::from(shape.bytes_per_second) * TURN.as_micros() / 1_000_000).try_into().unwrap()];
        let limit = shape.connection_limit.filter(|_| is_download);
        let mut congestion = limit.map(|limit| Congestion::new(limit, shape.round_trip, established));
        loop {
            let room = congestion.as_mut().map_or(usize::MAX, |own| own.room(Instant::now())).min(buffer.len());
            let Ok(len @ 1..) = from.read(&mut buffer[..room]) else { break };
            let now = Instant::now().max(established);
            let mut sent = congestion.as_mut().map_or(now, |own| own.send(len, now));
            if is_download {
                let mut free_at = link.free_at.lock();
                *free_at = now.max(*free_at) + transfer_time(len, shape.bytes_per_second);
                sent = sent.max(*free_at);
            }
            if sender.send((sent + shape.round_trip / 2, buffer[..len].to_vec())).is_err() {
                break;
            }
            // Waking a little early keeps the link full although sleeps overshoot.
            sleep_until(sent - 2 * TURN);
        }
    });
    spawn(move || {
        for (arrival, bytes) in under_way {
            sleep_until(arrival);
            if to.write_all(&bytes).is_err() {
                break;
            }
            shared.delivered.fetch_add(if is_download { bytes.len() as u64 } else { 0 }, Relaxed);
        }
        to.shutdown(Shutdown::Both).ok();
    });
}
