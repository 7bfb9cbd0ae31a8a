//! What the generator needs of a queue server.

use std::ops::Range;

use headrace_client::Bytes;

use crate::{Error, Result};

/// One connection that many tasks use at once. Jobs are known by serial numbers, from zero.
pub trait Connection: Send + Sync + 'static {
    /// What it takes to complete a claimed job.
    type Lease: Send + 'static;

    /// Enqueues one job.
    fn enqueue(&self, serial: u64) -> impl Future<Output = Result<()>> + Send;

    /// Claims one job, if there is one, and checks it.
    fn claim(&self) -> impl Future<Output = Result<Option<(u64, Self::Lease)>>> + Send;

    /// Completes a job that this connection claimed.
    fn complete(&self, lease: Self::Lease) -> impl Future<Output = Result<()>> + Send;

    /// Enqueues jobs with one request.
    fn enqueue_batch(&self, _serials: Range<u64>) -> impl Future<Output = Result<()>> + Send {
        async { Err(no_batches()) }
    }

    /// Claims up to `max` jobs with one request, and checks them.
    fn claim_batch(
        &self,
        _max: usize,
    ) -> impl Future<Output = Result<Vec<(u64, Self::Lease)>>> + Send {
        async { Err(no_batches()) }
    }

    /// Completes jobs that this connection claimed, with one request.
    fn complete_batch(&self, _leases: Vec<Self::Lease>) -> impl Future<Output = Result<()>> + Send {
        async { Err(no_batches()) }
    }
}

fn no_batches() -> Error {
    Error::Aborted("this connection takes only one job a request".into())
}

/// A payload that does not compress, the same in every run.
pub fn filler(payload_bytes: usize) -> Bytes {
    let mut payload = vec![0; payload_bytes];
    fastrand::Rng::with_seed(1).fill(&mut payload);
    payload.into()
}
