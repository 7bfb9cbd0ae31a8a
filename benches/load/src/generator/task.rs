//! One place in a connection's pipeline, which sends one request after another.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::LOST_JOB_TIMEOUT;
use crate::{Connection, Error, Pacer, Result};

pub(super) struct LoadTask<C: Connection> {
    connection: Arc<C>,
    /// Most jobs in a request.
    batch: usize,
    /// Of the jobs that it holds.
    leases: Vec<C::Lease>,
    /// The serial numbers of the jobs that it has claimed. All but those that it holds are complete.
    pub(super) claimed: Vec<u64>,
    pub(super) latencies_us: Vec<u32>,
    /// `None` when whole cycles are timed in place of requests.
    pub(super) last_reply: Option<Instant>,
}

impl<C: Connection> LoadTask<C> {
    pub(super) fn new(connection: Arc<C>, batch: usize) -> Self {
        let (leases, claimed, latencies_us) = Default::default();
        Self { connection, batch, leases, claimed, latencies_us, last_reply: None }
    }

    pub(super) fn completed(&self) -> &[u64] {
        &self.claimed[..self.claimed.len() - self.leases.len()]
    }

    pub(super) async fn enqueue(&mut self, serials: Range<u64>) -> Result<()> {
        if self.batch == 1 {
            self.connection.enqueue(serials.start).await?;
        } else {
            // Boxed, like the other calls for batches, to keep the tasks of single requests small.
            Box::pin(self.connection.enqueue_batch(serials)).await?;
        }
        self.time_request();
        Ok(())
    }

    /// Claims just so many jobs, which must have been enqueued.
    pub(super) async fn claim(&mut self, jobs: usize) -> Result<()> {
        let (goal, mut empty_since) = (self.leases.len() + jobs, None);
        while self.leases.len() < goal {
            let held = self.leases.len();
            if self.batch == 1 {
                let claimed = self.connection.claim().await?;
                self.hold(claimed);
            } else {
                let claimed = Box::pin(self.connection.claim_batch(goal - held)).await?;
                self.hold(claimed);
            }
            if self.leases.len() > held {
                empty_since = None;
                self.time_request();
            } else if empty_since.get_or_insert_with(tokio::time::Instant::now).elapsed()
                > LOST_JOB_TIMEOUT
            {
                return Err(Error::Inconsistent("an enqueued job cannot be claimed".into()));
            }
        }
        Ok(())
    }

    fn hold(&mut self, jobs: impl IntoIterator<Item = (u64, C::Lease)>) {
        for (serial, lease) in jobs {
            self.claimed.push(serial);
            self.leases.push(lease);
        }
    }

    /// Completes all the jobs that it holds, oldest first.
    pub(super) async fn complete(&mut self) -> Result<()> {
        self.leases.reverse();
        while let Some(lease) = self.leases.pop() {
            if self.batch == 1 {
                self.connection.complete(lease).await?;
            } else {
                let rest = self.leases.drain(self.leases.len().saturating_sub(self.batch - 1)..);
                let leases = std::iter::once(lease).chain(rest.rev()).collect();
                Box::pin(self.connection.complete_batch(leases)).await?;
            }
            self.time_request();
        }
        Ok(())
    }

    /// Enqueues the jobs, and then claims and completes as many.
    pub(super) async fn cycle(&mut self, serials: Range<u64>) -> Result<()> {
        let jobs = len(&serials);
        self.enqueue(serials).await?;
        self.claim(jobs).await?;
        self.complete().await
    }

    /// A cycle for jobs that are due by `pacer`, on whose timetable `first` comes first.
    pub(super) async fn paced_cycle(
        &mut self,
        pacer: &Pacer,
        first: u64,
        serials: Range<u64>,
    ) -> Result<()> {
        let before = self.claimed.len();
        self.last_reply = None;
        pacer.turns(len(&serials) as u32).await;
        self.cycle(serials.clone()).await?;
        let now = Instant::now();
        for (&claimed, enqueued) in self.claimed[before..].iter().zip(serials) {
            // A job from a backlog was never due, so it stands in for one just enqueued.
            let index = claimed.checked_sub(first).unwrap_or(enqueued - first);
            self.latencies_us.push(micros(now - pacer.due(index)));
        }
        Ok(())
    }

    /// Each request starts as the last one ends, so one look at the clock serves both.
    fn time_request(&mut self) {
        if let Some(last_reply) = &mut self.last_reply {
            let started = std::mem::replace(last_reply, Instant::now());
            self.latencies_us.push(micros(*last_reply - started));
        }
    }
}

pub(super) fn len(serials: &Range<u64>) -> usize {
    (serials.end - serials.start) as usize
}

fn micros(latency: Duration) -> u32 {
    latency.as_micros().try_into().unwrap_or(u32::MAX)
}
