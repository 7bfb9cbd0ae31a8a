//! The loop that keeps a worker's slots filled.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use headrace_wire::limits::MAX_DURATION;
use headrace_wire::{Claim, Claimed, Outcome, Report, WorkerSpec};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{Failure, Job, LeaseGuard};
use crate::{Client, Result};

const CLAIM_WAIT: Duration = Duration::from_secs(20);
/// Renewals do not say what a busy worker offers, which an engine forgets when it restarts.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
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
}

impl Worker {
    /// A worker with one slot.
    pub fn new(client: Client, spec: WorkerSpec) -> Self {
        let claim = Claim::default().worker(spec).wait(CLAIM_WAIT);
        Self { client, claim, slots: 1, drain_timeout: Duration::from_secs(30) }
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

    /// Works until `stop` resolves, then drains: it claims no more, lets running jobs finish, and
    /// hands back those that outlast the [drain timeout](Self::drain_timeout), with no attempt
    /// spent.
    ///
    /// Each job runs as its own task, and the handler's future is dropped if the lease is lost. A
    /// panic fails the attempt. The worker waits out any outage; it drains and returns an error
    /// only if the engine refuses its claims for good.
    pub async fn run<H, F>(mut self, handler: H, stop: impl Future<Output = ()>) -> Result<()>
    where
        H: Fn(Job) -> F + Send + Sync + 'static,
        F: Future<Output = Result<Bytes, Failure>> + Send + 'static,
    {
        let handler = Arc::new(handler);
        let (evict, evicted) = watch::channel(false);
        let mut running = JoinSet::new();
        let mut stop = pin!(stop);
        let outcome = loop {
            let claimed = tokio::select! {
                biased;
                () = &mut stop => break Ok(()),
                claimed = self.claim_for_free_slots(&mut running) => claimed,
            };
            let jobs = match claimed {
                Ok(jobs) => jobs,
                Err(error) => break Err(error),
            };
            for job in jobs {
                let guard = self.client.hold(&job);
                let slot = Slot { client: self.client.clone(), guard, evicted: evicted.clone() };
                running.spawn(slot.perform(job, Arc::clone(&handler)));
            }
        };

        let _ = timeout(self.drain_timeout, join_all(&mut running)).await;
        evict.send_replace(true);
        let hand_back = async {
            join_all(&mut running).await;
            self.client.flush().await
        };
        if !matches!(timeout(HAND_BACK_TIMEOUT, hand_back).await, Ok(Ok(()))) {
            tracing::warn!("the engine did not confirm that the worker has stopped");
        }
        outcome
    }

    async fn claim_for_free_slots(&mut self, running: &mut JoinSet<()>) -> Result<Vec<Claimed>> {
        while running.len() >= self.slots as usize {
            if timeout(HEARTBEAT_INTERVAL, running.join_next()).await.is_err() {
                let _ =
                    timeout(RETRY_PAUSE, self.client.heartbeat(self.claim.worker.clone())).await;
            }
        }
        while running.try_join_next().is_some() {}
        self.claim.max = self.slots.saturating_sub(running.len() as u32);
        match self.client.claim(&self.claim).await {
            Err(error) if error.is_transient() => {
                tracing::warn!(%error, "cannot claim jobs for now");
                sleep(RETRY_PAUSE).await;
                Ok(Vec::new())
            }
            claimed => claimed,
        }
    }
}

async fn join_all(running: &mut JoinSet<()>) {
    while running.join_next().await.is_some() {}
}

struct Slot {
    client: Client,
    guard: LeaseGuard,
    evicted: watch::Receiver<bool>,
}

impl Slot {
    async fn perform<F>(mut self, job: Claimed, handler: Arc<impl Fn(Job) -> F>)
    where
        F: Future<Output = Result<Bytes, Failure>>,
    {
        let hooks = &self.client.session().options.hooks;
        let outcome = if let Err(veto) = hooks.iter().try_for_each(|hook| hook.before_perform(&job))
        {
            Err(Failure::fatal(veto.to_string()))
        } else {
            let work = handler(Job { claimed: job.clone(), progress: self.guard.progress.clone() });
            let outcome = tokio::select! {
                biased;
                outcome = work => outcome,
                loss = self.guard.lost() => Err(Failure::retry(loss.to_string())),
                _ = self.evicted.wait_for(|evicted| *evicted) => {
                    Err(Failure::new(Outcome::Shutdown, "the worker is stopping".into()))
                }
            };
            hooks.iter().rev().for_each(|hook| hook.after_perform(&job, outcome.as_ref()));
            outcome
        };
        let report = match outcome {
            Ok(result) => Report::default().result(result),
            Err(_) if self.guard.loss().is_some() => return,
            Err(Failure { outcome, reason, result }) => {
                Report::default().outcome(outcome).reason(reason).result(result)
            }
        };
        if let Err(error) = self.guard.report(report).await {
            tracing::warn!(job = job.lease.id, %error, "the job's report was not accepted");
        }
    }
}
