//! Whether a graph of jobs takes time linear in its size.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use headrace_client::{Bytes, Claim, JobSpec, WorkerSpec};
use headrace_load::{HeadraceConnection, Tally};
use tokio::task::JoinSet;

use super::cost;
use crate::load::Shape;
use crate::report::Recorder;
use crate::settings::Settings;
use crate::system::{Durability, System};

/// Jobs that one claim takes, so that round trips hide less of the engine's own cost.
const CLAIM_JOBS: u32 = 256;

/// The serial numbers that a job depends on, given its own and the graph's size.
type Parents = fn(u64, u64) -> std::ops::Range<u64>;

const GRAPHS: [(&str, Parents); 3] = [
    ("chain", |serial, _| serial.saturating_sub(1)..serial),
    ("fan-out", |serial, _| 0..serial.min(1)),
    ("fan-in", |serial, jobs| 0..if serial + 1 == jobs { serial } else { 0 }),
];

pub(super) async fn measure(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    for _ in 0..settings.runs {
        for (case, parents) in GRAPHS {
            for jobs in [10_000, 100_000].map(|jobs| settings.size(jobs)) {
                let server = System::Headrace.start(settings, Durability::Unsynced).await?;
                let (_, queue) = server.headrace_load(Shape(1, 1)).await?;
                let job = |serial| {
                    let after = parents(serial, jobs).map(|parent| queue.job(parent).id);
                    queue.job(serial).after(after.collect::<Vec<_>>())
                };
                let graph = (0..jobs).map(job).collect();
                let (rounds, cost) = cost(&server, jobs, run(&queue, graph)).await?;

                let mut tally = Tally::default();
                tally.issue(jobs);
                let mut round_of = vec![0; jobs as usize];
                for (round, serial) in rounds {
                    tally.complete(serial)?;
                    round_of[serial as usize] = round;
                }
                queue.check(&tally).await?;
                for (serial, round) in (0..).zip(&round_of) {
                    let early = |parent| round_of[parent as usize] >= *round;
                    ensure!(!parents(serial, jobs).any(early), "job {serial} ran too early");
                }
                cost.record(case, &format!("{jobs} jobs"), out);
            }
        }
    }
    Ok(())
}

/// Submits the graph and works it off. Returns each job's round of claiming and serial number.
async fn run(queue: &HeadraceConnection, graph: Vec<JobSpec>) -> Result<Vec<(u64, u64)>> {
    let (client, jobs) = (queue.client(), graph.len());
    client.enqueue_batch(graph).await?;
    let worker = WorkerSpec::default().queue(queue.queue());
    let claim = Claim::default().worker(worker).max(CLAIM_JOBS).wait(Duration::from_secs(30));
    let mut rounds = Vec::with_capacity(jobs);
    for round in 0.. {
        if rounds.len() >= jobs {
            break;
        }
        let claimed = client.claim(&claim).await?;
        claimed.first().context("the graph is stuck")?;
        let mut completions = JoinSet::new();
        for job in claimed {
            rounds.push((round, queue.serial(&job.lease.id)?));
            let client = client.clone();
            completions.spawn(async move { client.complete(job.lease, Bytes::new()).await });
        }
        for completion in completions.join_all().await {
            completion?;
        }
    }
    Ok(rounds)
}
