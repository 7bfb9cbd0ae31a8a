//! What the generator needs of a queue server.

use headrace_client::Bytes;

use crate::Result;

/// One connection that many tasks use at once. Jobs are known by serial numbers, from zero.
pub trait Connection: Send + Sync + 'static {
    /// What it takes to complete a claimed job.
    type Lease: Send + 'static;

    /// Enqueues one job.
    fn enqueue(&self, serial: u64) -> impl Future<Output = Result<()>> + Send;

    /// Claims one job, if there is one, and checks its payload.
    fn claim(&self) -> impl Future<Output = Result<Option<(u64, Self::Lease)>>> + Send;

    /// Completes a job that this connection claimed.
    fn complete(&self, lease: Self::Lease) -> impl Future<Output = Result<()>> + Send;
}

/// A payload that does not compress, the same in every run.
pub fn filler(payload_bytes: usize) -> Bytes {
    let mut payload = vec![0; payload_bytes];
    fastrand::Rng::with_seed(1).fill(&mut payload);
    payload.into()
}
