//! The loads. Each request in flight has a task, which sends one request after another.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use crate::{Connection, Error, Pacer, Result, Summary, Tally};

/// A task claims only when a job is there for it, so a queue that stays empty has lost one.
const EMPTY_QUEUE_TIMEOUT: Duration = Duration::from_secs(10);

/// How jobs arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Enqueue all jobs, then claim all, then complete all. Latency is that of a request.
    Phased,
    /// Each task enqueues, claims and completes in turn. Latency is that of a request.
    Steady,
    /// The same, with this many jobs due each second. Latency runs from the moment at which a job
    /// was due to its completion, so a stall counts against every job that it holds up.
    FixedRate(NonZeroU32),
}

/// Puts load on one queue, and keeps the tally over all of its runs.
pub struct Generator<C> {
    connections: Vec<Arc<C>>,
    pipeline: usize,
    tally: Tally,
}

impl<C: Connection> Generator<C> {
    /// A generator with `pipeline` requests in flight on each connection.
    pub fn new(connections: Vec<C>, pipeline: usize) -> Self {
        let connections = connections.into_iter().map(Arc::new).collect();
        Self { connections, pipeline, tally: Tally::default() }
    }

    /// What the server should count by now.
    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// Enqueues a backlog.
    pub async fn preload(&mut self, jobs: u64) -> Result<()> {
        self.phases(jobs).enqueue().await
    }

    /// Takes `jobs` jobs through the cycle.
    pub async fn run(&mut self, mode: Mode, jobs: u64) -> Result<Summary> {
        let mut run = self.phases(jobs);
        // Now, so that the time is not that of the generator's page faults.
        let share = (jobs as usize + jobs as usize / 8).div_ceil(run.tasks.len().max(1));
        for task in &mut run.tasks {
            (task.completed, task.latencies_us) = (touched(share), touched(3 * share));
        }
        match mode {
            Mode::Phased => {
                run.enqueue().await?;
                run.claim().await?;
                run.complete().await?;
            }
            Mode::Steady => run.cycle(None).await?,
            Mode::FixedRate(rate) => run.cycle(Some(Arc::new(Pacer::start(jobs, rate)?))).await?,
        }
        run.finish()
    }

    /// A phased run whose phases the caller starts one by one.
    pub fn phases(&mut self, jobs: u64) -> Phases<'_, C> {
        let tasks = (0..self.pipeline).flat_map(|_| &self.connections).map(|connection| LoadTask {
            connection: Arc::clone(connection),
            leases: Vec::new(),
            completed: Vec::new(),
            latencies_us: Vec::new(),
            last_reply: Instant::now(),
        });
        let (tasks, first) = (tasks.collect(), self.tally.issue(jobs));
        Phases { tasks, first, jobs, elapsed: Duration::ZERO, tally: &mut self.tally }
    }
}

/// A run under way.
pub struct Phases<'a, C: Connection> {
    tasks: Vec<LoadTask<C>>,
    first: u64,
    jobs: u64,
    elapsed: Duration,
    tally: &'a mut Tally,
}

impl<C: Connection> Phases<'_, C> {
    /// Enqueues the jobs.
    pub async fn enqueue(&mut self) -> Result<()> {
        let first = self.first;
        self.on_every_task(|mut task, counter| async move {
            while let Some(index) = counter.take() {
                task.connection.enqueue(first + index).await?;
                task.time_request();
            }
            Ok(task)
        })
        .await
    }

    /// Claims as many jobs.
    pub async fn claim(&mut self) -> Result<()> {
        self.on_every_task(|mut task, counter| async move {
            while counter.take().is_some() {
                let claimed = claim_one(&*task.connection).await?;
                task.leases.push(claimed);
                task.time_request();
            }
            Ok(task)
        })
        .await
    }

    /// Completes the claimed jobs, each on the connection that claimed it.
    pub async fn complete(&mut self) -> Result<()> {
        self.on_every_task(|mut task, _| async move {
            for (serial, lease) in std::mem::take(&mut task.leases) {
                task.connection.complete(lease).await?;
                task.completed.push(serial);
                task.time_request();
            }
            Ok(task)
        })
        .await
    }

    async fn cycle(&mut self, pacer: Option<Arc<Pacer>>) -> Result<()> {
        let first = self.first;
        self.on_every_task(|mut task, counter| {
            let pacer = pacer.clone();
            async move {
                while let Some(index) = counter.take() {
                    match &pacer {
                        Some(pacer) => task.paced_cycle(pacer, first, index).await?,
                        None => task.cycle(first + index).await?,
                    }
                }
                Ok(task)
            }
        })
        .await
    }

    /// Checks that as many distinct jobs completed as were enqueued.
    pub fn finish(self) -> Result<Summary> {
        let before = self.tally.completed();
        let mut serials = self.tasks.iter().flat_map(|task| &task.completed);
        serials.try_for_each(|&serial| self.tally.complete(serial))?;
        let (completed, jobs) = (self.tally.completed() - before, self.jobs);
        if completed != jobs {
            return Err(Error::Inconsistent(format!("{completed} of {jobs} jobs completed")));
        }
        let latencies_us = self.tasks.into_iter().flat_map(|task| task.latencies_us).collect();
        Ok(Summary::new(jobs, self.elapsed, latencies_us))
    }

    async fn on_every_task<F>(
        &mut self,
        work: impl Fn(LoadTask<C>, Arc<JobCounter>) -> F,
    ) -> Result<()>
    where
        F: Future<Output = Result<LoadTask<C>>> + Send + 'static,
    {
        let counter = Arc::new(JobCounter { next: AtomicU64::new(0), count: self.jobs });
        let start = Instant::now();
        let mut running = JoinSet::new();
        for task in self.tasks.drain(..) {
            running.spawn(work(LoadTask { last_reply: start, ..task }, Arc::clone(&counter)));
        }
        while let Some(task) = running.join_next().await {
            self.tasks.push(task.map_err(|error| Error::Aborted(error.to_string()))??);
        }
        self.elapsed += start.elapsed();
        Ok(())
    }
}

/// An empty list whose memory has been written to.
fn touched<T: Clone + From<u8>>(capacity: usize) -> Vec<T> {
    let mut list = std::hint::black_box(vec![T::from(1); capacity]);
    list.clear();
    list
}

/// Shares out the jobs of a phase among the tasks.
struct JobCounter {
    next: AtomicU64,
    count: u64,
}

impl JobCounter {
    fn take(&self) -> Option<u64> {
        Some(self.next.fetch_add(1, Ordering::Relaxed)).filter(|&index| index < self.count)
    }
}

struct LoadTask<C: Connection> {
    connection: Arc<C>,
    leases: Vec<(u64, C::Lease)>,
    completed: Vec<u64>,
    latencies_us: Vec<u32>,
    last_reply: Instant,
}

impl<C: Connection> LoadTask<C> {
    async fn cycle(&mut self, serial: u64) -> Result<()> {
        self.connection.enqueue(serial).await?;
        self.time_request();
        let (claimed, lease) = claim_one(&*self.connection).await?;
        self.time_request();
        self.connection.complete(lease).await?;
        self.time_request();
        self.completed.push(claimed);
        Ok(())
    }

    async fn paced_cycle(&mut self, pacer: &Pacer, first: u64, index: u64) -> Result<()> {
        pacer.turn().await;
        self.connection.enqueue(first + index).await?;
        let (claimed, lease) = claim_one(&*self.connection).await?;
        self.connection.complete(lease).await?;
        // A job from a backlog was never due, so it stands in for the one just enqueued.
        self.record(pacer.due(claimed.checked_sub(first).unwrap_or(index)).elapsed());
        self.completed.push(claimed);
        Ok(())
    }

    /// Each request starts as the last one ends, so one look at the clock serves both.
    fn time_request(&mut self) {
        let started = std::mem::replace(&mut self.last_reply, Instant::now());
        self.record(self.last_reply - started);
    }

    fn record(&mut self, latency: Duration) {
        self.latencies_us.push(latency.as_micros().try_into().unwrap_or(u32::MAX));
    }
}

async fn claim_one<C: Connection>(connection: &C) -> Result<(u64, C::Lease)> {
    let mut empty_since = None;
    loop {
        if let Some(claimed) = connection.claim().await? {
            return Ok(claimed);
        }
        let since = empty_since.get_or_insert_with(tokio::time::Instant::now);
        if since.elapsed() > EMPTY_QUEUE_TIMEOUT {
            return Err(Error::Inconsistent("an enqueued job cannot be claimed".into()));
        }
    }
}

#[cfg(test)]
mod tests;
