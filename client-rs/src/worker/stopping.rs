//! Tells a handler that its job must stop, and gives it time to clean up.

use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;

use super::leases::HeldLease;
use super::{Failure, Job};

impl Job {
    /// Resolves when the worker wants the handler to stop: the lease is lost, as by a cancel, or
    /// the drain is over. The handler then has the [grace period](crate::Worker::grace_period) to
    /// return.
    pub async fn stop_requested(&self) {
        self.held.stop_requested().await;
    }
}

/// Work that is done within `grace` still counts. Any other ending is put down to `cause`.
pub(super) async fn stop_handler(
    work: Pin<&mut impl Future<Output = Result<Bytes, Failure>>>,
    held: &HeldLease,
    grace: Duration,
    cause: Failure,
) -> Result<Bytes, Failure> {
    held.request_stop();
    if grace.is_zero() {
        return Err(cause);
    }
    // Boxed, so that the task of every job does not carry a timer.
    match Box::pin(tokio::time::timeout(grace, work)).await {
        Ok(Ok(result)) => Ok(result),
        Ok(Err(_)) | Err(_) => Err(cause),
    }
}
