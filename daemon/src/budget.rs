//! Limiting the memory that work on an image's data takes at one time.

use std::sync::Arc;

use anyhow::Result;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// So many bytes of input may be worked on at once. A larger input is worked on alone.
pub struct Budget {
    bytes: u32,
    free: Arc<Semaphore>,
}

impl Budget {
    /// For indexes after decompression: those of 200,000 files, which take about 100 MB while they are decoded.
    pub fn for_decoding() -> Self {
        Self::new(16 << 20)
    }

    pub fn new(bytes: u32) -> Self {
        Self { bytes, free: Semaphore::new(bytes as usize).into() }
    }

    /// Waits until these bytes fit. They count until the result is dropped.
    pub async fn reserve(&self, bytes: u64) -> Result<OwnedSemaphorePermit> {
        let bytes = u32::try_from(bytes).map_or(self.bytes, |bytes| bytes.min(self.bytes));
        Ok(self.free.clone().acquire_many_owned(bytes).await?)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn small_inputs_share_it_and_a_large_one_has_it_alone() {
        let budget = Budget::new(10);
        let reserve = |bytes| budget.reserve(bytes).now_or_never();
        let small = [reserve(4), reserve(6)];
        assert!(small.iter().all(Option::is_some) && reserve(1).is_none() && reserve(u64::MAX).is_none());
        drop(small);
        let large = reserve(u64::MAX);
        assert!(large.is_some() && reserve(1).is_none());
    }
}
