//! A slow link on loopback: a TCP proxy with one shared rate and a fixed round trip, which a new connection pays
//! once more. It uses threads, since the async runtime's timers are too coarse for a gigabit.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A connection has its turn on the link for this long, so that several share it fairly.
const TURN: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
pub struct Shape {
    pub name: &'static str,
    pub bytes_per_second: u32,
    pub round_trip: Duration,
}

pub const FAR: Shape = Shape { name: "far", bytes_per_second: 100_000_000 / 8, round_trip: Duration::from_millis(50) };
pub const NEAR: Shape =
    Shape { name: "near", bytes_per_second: 1_000_000_000 / 8, round_trip: Duration::from_millis(20) };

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
                let (server, established) = (TcpStream::connect(&upstream).unwrap(), Instant::now() + shape.round_trip);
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
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            let mut sent = Instant::now().max(established);
            if is_download {
                let mut free_at = link.free_at.lock();
                *free_at = sent.max(*free_at) + Duration::from_secs_f64(len as f64 / f64::from(shape.bytes_per_second));
                sent = *free_at;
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
