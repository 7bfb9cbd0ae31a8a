//! Whether a claim costs the same however many shapes or queues have jobs that it could take.
//!
//! A shape is what a job asks of a worker. Jobs that differ in `min-mem` have different shapes.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use headrace_client::{Bytes, Claim, Claimed, JobSpec, WorkerSpec};
use headrace_load::{HeadraceConnection, Tally};
use tokio::time::sleep;

use super::{cost, enqueue_all};
use crate::load::Shape;
use crate::report::Recorder;
use crate::settings::Settings;
use crate::system::{Durability, System};

const GIB: u64 = 1 << 30;
const WORKERS: usize = 256;
/// What each worker takes in a round.
const JOBS_PER_WORKER: usize = 4;
const ROUNDS: u64 = 40;
/// An engine whose claims are slow gets fewer rounds.
const MAX_DURATION: Duration = Duration::from_secs(3);
/// Linux adds up a thread's CPU time when it leaves the core, so the engine must be let go idle.
const IDLE_PAUSE: Duration = Duration::from_millis(2);

#[derive(Clone, Copy)]
enum Case {
    Shapes,
    /// Every job fits a worker, but only a few at a time.
    ShapesOnSmallWorkers,
    Queues,
}

impl Case {
    fn job(self, job: JobSpec, number: u64) -> JobSpec {
        match self {
            Self::Shapes | Self::ShapesOnSmallWorkers => with_shape(job, number),
            Self::Queues => job.queue(format!("queue-{number}")),
        }
    }

    /// The claims of one round. A small worker makes one more than it has room for.
    fn claims(self) -> Vec<Claim> {
        let claims = (0..WORKERS).flat_map(|number| {
            let worker = WorkerSpec::default().name(format!("w{number}"));
            let (worker, claims) = match self {
                Self::Shapes | Self::Queues => (worker, JOBS_PER_WORKER),
                Self::ShapesOnSmallWorkers => {
                    let memory = (JOBS_PER_WORKER as u64 + 1) * GIB - 1;
                    (worker.property("max-mem", memory.to_string()), JOBS_PER_WORKER + 1)
                }
            };
            std::iter::repeat_n(
                Claim::default().worker(worker).ttl(Duration::from_hours(1)),
                claims,
            )
        });
        claims.collect()
    }
}

/// Asks for an amount of memory that no other `number` does: from 1 to 1.2 GiB, up to 50,000.
pub(super) fn with_shape(job: JobSpec, number: u64) -> JobSpec {
    job.property("min-mem", (GIB + number * 4096).to_string())
}

pub(super) async fn measure(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    for _ in 0..settings.runs {
        for (title, case, noun, many) in [
            ("claim by a worker that states no memory", Case::Shapes, "shapes", 50_000),
            ("claim by a worker with room for four", Case::ShapesOnSmallWorkers, "shapes", 50_000),
            ("claim from every queue", Case::Queues, "queues", 5000),
        ] {
            for count in [500, many].map(|count| settings.size(count)) {
                let cpu_us = cpu_for_a_claim(settings, case, count).await?;
                out.add(title, &format!("{count} {noun}"), &[("server_cpu_us", cpu_us)]);
            }
        }
    }
    Ok(())
}

async fn cpu_for_a_claim(settings: &Settings, case: Case, count: u64) -> Result<f64> {
    let server = System::Headrace.start(settings, Durability::Unsynced).await?;
    let (_, queue) = server.headrace_load(Shape(1, 1)).await?;
    let (rounds, mut tally) = (settings.size(ROUNDS), Tally::default());
    // Each shape or queue has a job left at the end.
    let jobs = count + (rounds + 1) * (WORKERS * JOBS_PER_WORKER) as u64;
    tally.issue(jobs);
    enqueue_all(
        queue.client(),
        (0..jobs).map(|serial| case.job(queue.job(serial), serial % count)),
    )
    .await?;

    // The first round registers the workers, and is not counted.
    let claims = case.claims();
    complete(&queue, claim(&queue, &claims).await?, &mut tally).await?;
    server.process.settle().await?;
    let (started, mut costs_us) = (Instant::now(), Vec::new());
    while costs_us.len() < rounds as usize && started.elapsed() < MAX_DURATION {
        let (claimed, cost) = cost(&server, claims.len() as u64, claim(&queue, &claims)).await?;
        costs_us.push(cost.server_cpu_us);
        complete(&queue, claimed, &mut tally).await?;
    }

    let stats = queue.client().stats().await?;
    let pending = stats.iter().map(|queue| queue.pending).sum();
    tally.check(pending, stats.iter().map(|queue| queue.completed).sum())?;
    Ok(costs_us.iter().sum::<f64>() / costs_us.len() as f64)
}

async fn claim(queue: &HeadraceConnection, claims: &[Claim]) -> Result<Vec<Claimed>> {
    let replies = try_join_all(claims.iter().map(|claim| queue.client().claim(claim))).await?;
    let jobs: Vec<_> = replies.into_iter().flatten().collect();
    let (taken, room) = (jobs.len(), WORKERS * JOBS_PER_WORKER);
    ensure!(taken == room, "workers with room for {room} jobs took {taken}");
    sleep(IDLE_PAUSE).await;
    Ok(jobs)
}

async fn complete(queue: &HeadraceConnection, jobs: Vec<Claimed>, tally: &mut Tally) -> Result<()> {
    jobs.iter().try_for_each(|job| tally.complete(queue.check_job(job)?))?;
    try_join_all(jobs.into_iter().map(|job| queue.client().complete(job.lease, Bytes::new())))
        .await?;
    sleep(IDLE_PAUSE).await;
    Ok(())
}
