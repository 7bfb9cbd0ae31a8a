//! Taking jobs, and reporting on them.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::codec::Batch;
use crate::record::record;
use crate::{Properties, WorkerSpec};

record! {
    /// Asks for leases on jobs that fit a worker.
    pub struct Claim {
        /// Who asks, and what it can run.
        pub worker: WorkerSpec,
        /// Most jobs to take. Zero means one.
        pub max: u32,
        /// How long the engine holds the request while nothing fits.
        pub wait: Duration,
        /// How long each lease lasts without a renewal. Zero means
        /// [`DEFAULT_TTL`](crate::limits::DEFAULT_TTL).
        pub ttl: Duration,
        /// Take this job only, out of turn. The reply is empty unless it is pending and fits.
        pub id: String,
    }

    /// The right to run a job and report on it.
    pub struct Lease {
        /// The job's id.
        pub id: String,
        /// The fencing token. It is higher than that of every earlier lease.
        pub token: u64,
    }

    /// A job that a claim took.
    pub struct Claimed {
        /// Names the job in renewals and reports.
        pub lease: Lease,
        /// The queue that it came from.
        pub queue: String,
        /// The producer's bytes.
        pub payload: Bytes,
        /// Counts from 1. A released lease does not raise it.
        pub attempt: u32,
        /// How long the lease lasts without a renewal.
        pub ttl: Duration,
        /// What the job asked of its worker.
        pub properties: Properties,
        /// The job's attributes.
        pub attrs: Properties,
    }

    /// Asks for a uniform random sample of the pending jobs that fit a worker.
    pub struct Sample {
        /// What the jobs must fit.
        pub worker: WorkerSpec,
        /// Most jobs to return. Zero means one.
        pub max: u32,
    }

    /// A pending job that a worker may claim by id. It reserves nothing.
    pub struct Offer {
        /// The job's id.
        pub id: String,
        /// The queue that holds it.
        pub queue: String,
        /// The producer's bytes, for fetching inputs ahead of the claim.
        pub payload: Bytes,
        /// Inside a group, lower should run first.
        pub priority: i32,
        /// The job's group.
        pub group: String,
    }

    /// Extends a lease, and directs pushes about it to the connection that asks.
    pub struct Renew {
        /// The lease.
        pub lease: Lease,
        /// Its length from now on. Zero keeps the length that it has.
        pub ttl: Duration,
        /// Shown to those who watch the job, unless empty. At most
        /// [`MAX_TEXT_BYTES`](crate::limits::MAX_TEXT_BYTES), and not durable.
        pub progress: Bytes,
    }

    /// Ends a lease. Repeating an accepted report succeeds and changes nothing.
    pub struct Report {
        /// The lease.
        pub lease: Lease,
        /// How the attempt went.
        pub outcome: Outcome,
        /// Kept with the job if this report ends it.
        pub result: Bytes,
        /// Why the attempt did not succeed.
        pub reason: String,
        /// What a completed run used, to size the next job with the same size key.
        pub used: Size,
        /// How long the job waits before it runs again. With [`Outcome::Retry`] it replaces the
        /// backoff, and with [`Outcome::Release`] it *snoozes* the job.
        pub after: Option<Duration>,
    }

    /// Several of a worker's requests in one frame. They take effect in the order of the fields,
    /// and each succeeds or is refused by itself.
    ///
    /// Each part has a request id of its own, counting up from the frame's. The reports and
    /// renewals are answered together, under the frame's id. The claim is answered under its own.
    pub struct Work {
        /// Leases to end.
        pub reports: Batch<Report>,
        /// Leases to extend.
        pub renewals: Batch<Renew>,
        /// Asks for the next jobs, which may take the room that the reports have freed.
        pub claim: Option<Claim>,
    }

    /// An amount of memory and CPU. Zero means unknown.
    #[derive(Copy)]
    pub struct Size {
        /// Peak memory.
        pub memory_bytes: u64,
        /// Mean CPU use, where 1000 is one core.
        pub cpu_millis: u64,
    }
}

/// How an attempt went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Outcome {
    /// The job is done.
    #[default]
    Complete,
    /// The job failed for good.
    Fail,
    /// The attempt failed. The job runs again after a backoff, if it has attempts left.
    Retry,
    /// The job goes back to its place in the queue, and no attempt is spent.
    Release,
    /// A release by a worker that is stopping.
    Shutdown,
}
