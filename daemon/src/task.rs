//! Small helpers around the async runtime.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use anyhow::Result;
use parking_lot::Mutex;

/// Runs decoding, hashing or disk work where it holds up no request.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await?
}

/// Runs `work` to its end even if the caller stops waiting, as one does whose client hangs up.
pub async fn uncancelled<T: Send + 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    tokio::spawn(work).await?
}

/// A task that ends when this is dropped.
pub struct Owned(tokio::task::JoinHandle<()>);

impl Owned {
    pub fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(work))
    }

    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }

    /// Ends the task, and waits until it has let go of what it holds.
    pub async fn stop(mut self) {
        self.0.abort();
        // The error says that it was aborted, or repeats a panic that is in the log already.
        (&mut self.0).await.ok();
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// One lock for each key. A lock exists only while somebody holds it or waits for it.
pub struct Turns<K>(Mutex<HashMap<K, Weak<tokio::sync::Mutex<()>>>>);

impl<K> Default for Turns<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash> Turns<K> {
    pub fn of(&self, key: K) -> Arc<tokio::sync::Mutex<()>> {
        let mut locks = self.0.lock();
        locks.retain(|_, lock| lock.upgrade().is_some());
        let lock = locks.get(&key).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(key, Arc::downgrade(&lock));
        lock
    }
}

/// Counts those who take part in something.
#[derive(Default)]
pub struct Participants(Arc<AtomicUsize>);

/// One of some [`Participants`], until it is dropped.
pub struct Participant(Arc<AtomicUsize>);

impl Participants {
    pub fn join(&self) -> Participant {
        self.0.fetch_add(1, SeqCst);
        Participant(self.0.clone())
    }

    pub fn is_empty(&self) -> bool {
        self.0.load(SeqCst) == 0
    }
}

impl Drop for Participant {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}
