//! The loads. Each request in flight has a task, which sends one request after another.

mod task;
mod workers;

use std::num::NonZeroU32;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use self::task::{LoadTask, len};
use crate::{Connection, Error, Pacer, Result, Summary, Tally};

/// A task claims only when a job is there for it, so a queue that stays empty has lost one.
const LOST_JOB_TIMEOUT: Duration = Duration::from_secs(10);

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
    batch: usize,
    tally: Tally,
}

impl<C: Connection> Generator<C> {
    /// A generator with `pipeline` requests in flight on each connection.
    pub fn new(connections: Vec<C>, pipeline: usize) -> Self {
        let connections = connections.into_iter().map(Arc::new).collect();
        Self { connections, pipeline, batch: 1, tally: Tally::default() }
    }

    /// Puts this many jobs in each request, at each of the three steps. One by default.
    #[must_use]
    pub fn batch(self, jobs: usize) -> Self {
        Self { batch: jobs.max(1), ..self }
    }

    /// What the server should count by now.
    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// Enqueues a backlog.
    pub async fn preload(&mut self, jobs: u64) -> Result<()> {
        self.phases(jobs).enqueue().await
    }

    /// Claims and completes the whole backlog.
    pub async fn work_off(&mut self) -> Result<()> {
        let mut run = self.phases_of(0..self.tally.unfinished());
        run.work_off().await?;
        run.finish().map(drop)
    }

    /// Takes `jobs` jobs through the cycle.
    pub async fn run(&mut self, mode: Mode, jobs: u64) -> Result<Summary> {
        let mut run = self.phases(jobs);
        // Now, so that the time is not that of the generator's page faults.
        let share = (jobs as usize + jobs as usize / 8).div_ceil(run.tasks.len().max(1));
        for task in &mut run.tasks {
            (task.claimed, task.latencies_us) = (touched(share), touched(3 * share / run.batch));
        }
        match mode {
            Mode::Phased => {
                run.enqueue().await?;
                run.claim().await?;
                run.complete().await?;
            }
            Mode::Steady => run.cycle().await?,
            Mode::FixedRate(rate) => run.paced_cycle(Arc::new(Pacer::start(jobs, rate)?)).await?,
        }
        run.finish()
    }

    /// A phased run whose phases the caller starts one by one.
    pub fn phases(&mut self, jobs: u64) -> Phases<'_, C> {
        let first = self.tally.issue(jobs);
        self.phases_of(first..first + jobs)
    }

    fn phases_of(&mut self, serials: Range<u64>) -> Phases<'_, C> {
        let batch = self.batch;
        let places = (0..self.pipeline).flat_map(|_| &self.connections);
        let tasks = places.map(|connection| LoadTask::new(Arc::clone(connection), batch)).collect();
        Phases { tasks, serials, batch, elapsed: Duration::ZERO, tally: &mut self.tally }
    }
}

/// A run under way.
pub struct Phases<'a, C: Connection> {
    tasks: Vec<LoadTask<C>>,
    serials: Range<u64>,
    batch: usize,
    elapsed: Duration,
    tally: &'a mut Tally,
}

impl<C: Connection> Phases<'_, C> {
    /// Enqueues the jobs.
    pub async fn enqueue(&mut self) -> Result<()> {
        self.on_every_task(|mut task, counter| async move {
            while let Some(serials) = counter.take() {
                task.enqueue(serials).await?;
            }
            Ok(task)
        })
        .await
    }

    /// Claims as many jobs.
    pub async fn claim(&mut self) -> Result<()> {
        self.on_every_task(|mut task, counter| async move {
            while let Some(serials) = counter.take() {
                task.claim(len(&serials)).await?;
            }
            Ok(task)
        })
        .await
    }

    /// Completes the claimed jobs, each on the connection that claimed it.
    pub async fn complete(&mut self) -> Result<()> {
        self.on_every_task(|mut task, _| async move { task.complete().await.map(|()| task) }).await
    }

    async fn cycle(&mut self) -> Result<()> {
        self.on_every_task(|mut task, counter| async move {
            while let Some(serials) = counter.take() {
                task.cycle(serials).await?;
            }
            Ok(task)
        })
        .await
    }

    async fn paced_cycle(&mut self, pacer: Arc<Pacer>) -> Result<()> {
        let first = self.serials.start;
        self.on_every_task(|mut task, counter| {
            let pacer = Arc::clone(&pacer);
            async move {
                while let Some(serials) = counter.take() {
                    task.paced_cycle(&pacer, first, serials).await?;
                }
                Ok(task)
            }
        })
        .await
    }

    async fn work_off(&mut self) -> Result<()> {
        self.on_every_task(|mut task, counter| async move {
            while let Some(serials) = counter.take() {
                task.claim(len(&serials)).await?;
                task.complete().await?;
            }
            Ok(task)
        })
        .await
    }

    /// Checks that as many distinct jobs completed as were enqueued.
    pub fn finish(self) -> Result<Summary> {
        self.finish_with(&[])
    }

    /// `others` are the jobs that no task completed.
    fn finish_with(self, others: &[u64]) -> Result<Summary> {
        let before = self.tally.completed();
        let mut serials = self.tasks.iter().flat_map(LoadTask::completed).chain(others);
        serials.try_for_each(|&serial| self.tally.complete(serial))?;
        let (completed, jobs) = (self.tally.completed() - before, len(&self.serials) as u64);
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
        let Range { start: next, end } = self.serials;
        let counter = Arc::new(JobCounter { next: next.into(), end, batch: self.batch as u64 });
        let start = Instant::now();
        let mut running = JoinSet::new();
        for mut task in self.tasks.drain(..) {
            task.last_reply = Some(start);
            running.spawn(work(task, Arc::clone(&counter)));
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
    end: u64,
    batch: u64,
}

impl JobCounter {
    /// The serial numbers for one request.
    fn take(&self) -> Option<Range<u64>> {
        let start = self.next.fetch_add(self.batch, Ordering::Relaxed);
        (start < self.end).then(|| start..self.end.min(start + self.batch))
    }
}

#[cfg(test)]
mod tests;
