//! A worker's settings, and its life until it has drained.

use std::time::Duration;

use bytes::Bytes;
use headrace_wire::limits::MAX_DURATION;
use headrace_wire::{Claim, WorkerSpec};
use tokio::time::timeout;

use super::slots::Slots;
use super::{Failure, Job};
use crate::{Client, Result};

const CLAIM_WAIT: Duration = Duration::from_secs(20);
/// How long a stopping worker tries to hand its jobs back. After that their leases expire.
const HAND_BACK_TIMEOUT: Duration = Duration::from_secs(10);

/// Claims jobs and runs a handler on each, several at a time.
///
/// ```
/// use headrace_client::{Client, Job, JobSpec, Worker, WorkerSpec};
///
#[doc = include_str!("../example_start.md")]
/// let client = Client::connect(address).await?;
/// client.enqueue(JobSpec::default().id("greeting").queue("shout").payload("hello")).await?;
///
/// let shout = async |job: Job| Ok(str::from_utf8(&job.payload)?.to_uppercase().into());
/// // A real worker would stop on a signal.
/// let stop = async { drop(client.wait("greeting").await) };
/// Worker::new(client.clone(), WorkerSpec::default().queue("shout")).slots(8).run(shout,
/// stop).await?;
///
/// assert_eq!(client.show("greeting").await?.result, "HELLO");
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Worker {
    client: Client,
    claim: Claim,
    slots: u32,
    drain_timeout: Duration,
    grace_period: Duration,
}

impl Worker {
    /// A worker with one slot.
    pub fn new(client: Client, spec: WorkerSpec) -> Self {
        let claim = Claim::default().worker(spec).wait(CLAIM_WAIT);
        Self {
            client,
            claim,
            slots: 1,
            drain_timeout: Duration::from_secs(30),
            grace_period: Duration::ZERO,
        }
    }

    /// How many jobs run at once; at least one.
    pub fn slots(mut self, slots: u32) -> Self {
        self.slots = slots.max(1);
        self
    }

    /// How long a job stays with this worker if it dies. 30 s by default.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.claim.ttl = ttl;
        self
    }

    /// How long running jobs may go on after the signal to stop. 30 s by default.
    pub fn drain_timeout(mut self, timeout: Duration) -> Self {
        self.drain_timeout = timeout.min(MAX_DURATION);
        self
    }

    /// How long a handler may go on after [`Job::stop_requested`] resolves, before its future is
    /// dropped. It keeps its slot meanwhile. Zero by default.
    pub fn grace_period(mut self, period: Duration) -> Self {
        self.grace_period = period.min(MAX_DURATION);
        self
    }

    /// Works until `stop` resolves, then drains: it claims no more, lets running jobs finish, and
    /// hands back those that outlast the [drain timeout](Self::drain_timeout), with no attempt
    /// spent.
    ///
    /// Each job runs as its own task, and the handler's future is dropped if the lease is lost,
    /// after the [grace period](Self::grace_period). A panic fails the attempt. The worker waits
    /// out any outage; it drains and returns an error only if the engine refuses its claims for
    /// good.
    pub async fn run<H, F>(self, handler: H, stop: impl Future<Output = ()>) -> Result<()>
    where
        H: Fn(Job) -> F + Send + Sync + 'static,
        F: Future<Output = Result<Bytes, Failure>> + Send + 'static,
    {
        let mut slots =
            Slots::new(&self.client, self.claim, self.slots, self.grace_period, handler);
        let outcome = tokio::select! {
            biased;
            () = stop => Ok(()),
            refusal = slots.serve() => Err(refusal),
        };
        let _ = timeout(self.drain_timeout, slots.drain()).await;
        slots.evict();
        let hand_back = async {
            slots.drain().await;
            self.client.flush().await
        };
        if !matches!(timeout(self.grace_period + HAND_BACK_TIMEOUT, hand_back).await, Ok(Ok(()))) {
            tracing::warn!("the engine did not confirm that the worker has stopped");
        }
        outcome
    }
}
