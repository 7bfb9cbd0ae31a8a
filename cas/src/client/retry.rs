//! Deadlines and retries.

use std::time::Duration;

use crate::{Error, MAX_BATCH_BYTES, Result};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// A batch slower than this counts as stuck.
const MIN_BATCH_BYTES_PER_SECOND: u64 = 256 << 10;
/// A stream has a deadline for each message, so this only ends one that trickles. It also bounds
/// the wait for a gateway that moves the blob to or from its bucket, and shows no progress.
const MIN_STREAM_BYTES_PER_SECOND: u64 = 16 << 10;

/// The time that a transfer of this size gets, on top of any call's.
pub fn transfer_time(size_bytes: u64) -> Duration {
    let rate = match size_bytes <= MAX_BATCH_BYTES {
        true => MIN_BATCH_BYTES_PER_SECOND,
        false => MIN_STREAM_BYTES_PER_SECOND,
    };
    Duration::from_secs(size_bytes / rate)
}

/// How long a [`Cas`](crate::Cas) keeps trying.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RetryPolicy {
    /// How long one try may go without an answer or, in a stream, without progress.
    pub timeout: Duration,
    /// Tries of one call, the first included. The pause between them doubles from 0.1 s to 2 s.
    pub tries: u32,
}

impl Default for RetryPolicy {
    fn default() -> Self {
        Self::new(Duration::from_secs(20), 8)
    }
}

impl RetryPolicy {
    /// A policy with these fields.
    pub fn new(timeout: Duration, tries: u32) -> Self {
        Self { timeout, tries }
    }

    /// Runs a call that moves `size_bytes`, again while the store is unavailable.
    pub(super) async fn run<T, F: Future<Output = Result<T>>>(
        self,
        size_bytes: u64,
        mut call: impl FnMut() -> F,
    ) -> Result<T> {
        let transfer = transfer_time(size_bytes);
        let mut backoff = FIRST_BACKOFF;
        let mut tries = 1;
        loop {
            match within(self.timeout.saturating_add(transfer), call()).await.flatten() {
                Err(Error::Unavailable(cause)) if tries < self.tries => {
                    tracing::debug!(cause, tries, "calling the blob store again");
                }
                outcome => return outcome,
            }
            tokio::time::sleep(backoff.mul_f64(0.75 + fastrand::f64() / 2.0)).await;
            backoff = (backoff * 2).min(MAX_BACKOFF);
            tries += 1;
        }
    }
}

pub(super) async fn within<T>(limit: Duration, call: impl Future<Output = T>) -> Result<T> {
    tokio::time::timeout(limit, call).await.map_err(|_| silent_for(limit))
}

pub(super) fn silent_for(limit: Duration) -> Error {
    Error::Unavailable(format!("the blob store did not answer within {limit:?}"))
}
