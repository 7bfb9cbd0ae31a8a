//! Whether matching costs the same however many jobs or workers do not match.

use std::time::Duration;

use anyhow::{Result, ensure};
use headrace_client::{Bytes, Claim, Client, WorkerSpec};
use headrace_load::{HeadraceConnection, Tally};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{cost, enqueue_all};
use crate::load::Shape;
use crate::report::Recorder;
use crate::settings::Settings;
use crate::system::{Durability, Server, System};

/// As many connections carry the few workers as the many, so that only matching differs.
const WORKER_CONNECTIONS: u64 = 10;
const TIMEOUT: Duration = Duration::from_secs(120);

/// Why the jobs ahead of a claim cannot be taken.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Obstacle {
    Unfit,
    FullKey,
}

pub(super) async fn behind(
    settings: &Settings,
    obstacle: Obstacle,
    out: &mut Recorder<'_>,
) -> Result<()> {
    let jobs = settings.size(200_000);
    for _ in 0..settings.runs {
        for unfit in [1000, 1_000_000].map(|jobs| settings.size(jobs)) {
            let server = System::Headrace.start(settings, Durability::Unsynced).await?;
            let (mut generator, spare) = server.headrace_load(Shape::PIPELINED).await?;
            // In the same queue and group, older and more urgent: ahead in every order.
            let job = |serial| match (spare.job(serial).id("").priority(-1), obstacle) {
                (job, Obstacle::Unfit) => job.property("gpu", "1"),
                (job, Obstacle::FullKey) => job.limit("full", 1),
            };
            if obstacle == Obstacle::FullKey {
                spare.client().enqueue(job(0).queue("holder")).await?;
                let held = spare.client().claim(&Claim::default().ttl(10 * TIMEOUT)).await?;
                ensure!(held.len() == 1, "the key was not filled");
            }
            enqueue_all(spare.client(), (0..unfit).map(job)).await?;
            let mut phases = generator.phases(jobs);
            phases.enqueue().await?;
            server.process.settle().await?;
            let ((), cost) = cost(&server, jobs, phases.claim()).await?;
            phases.complete().await?;
            phases.finish()?;
            let left: u64 = spare
                .client()
                .stats()
                .await?
                .iter()
                .map(|queue| queue.pending + queue.waiting)
                .sum();
            ensure!(left == unfit, "{left} of {unfit} unfit jobs are left");
            cost.record("claim", &format!("{unfit} unfit jobs"), out);
        }
    }
    Ok(())
}

pub(super) async fn idle(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    for _ in 0..settings.runs {
        for workers in [WORKER_CONNECTIONS, settings.size(10_000).max(2 * WORKER_CONNECTIONS)] {
            let subject = format!("{workers} idle workers");
            let server = System::Headrace.start(settings, Durability::Unsynced).await?;
            let (_, queue) = server.headrace_load(Shape(1, 1)).await?;
            let (_working, mut completions) = start_workers(&server, &queue, workers).await?;

            let (jobs, mut tally) = (settings.size(30_000), Tally::default());
            tally.issue(jobs);
            // One job at a time, so that each finds the workers idle.
            let hand_offs = async {
                for serial in 0..jobs {
                    queue.client().enqueue(queue.job(serial)).await?;
                    let id = completions.recv().await.transpose()?.unwrap_or_default();
                    tally.complete(queue.serial(&id)?)?;
                }
                anyhow::Ok(())
            };
            let (outcome, hand_off) = cost(&server, jobs, timeout(TIMEOUT, hand_offs)).await?;
            outcome?;
            queue.check(&tally).await?;
            hand_off.record("enqueue that wakes one", &subject, out);

            let unwanted = settings.size(200_000);
            let ((), cost) = cost(&server, unwanted, enqueue_unfit(&queue, unwanted)).await?;
            ensure!(completions.is_empty(), "a worker took a job that does not fit it");
            cost.record("enqueue that fits none", &subject, out);
        }
    }
    Ok(())
}

async fn enqueue_unfit(queue: &HeadraceConnection, jobs: u64) -> Result<()> {
    const TASKS: u64 = 256;
    let mut tasks = JoinSet::new();
    for task in 0..TASKS {
        let queue = queue.clone();
        tasks.spawn(async move {
            for serial in (task..jobs).step_by(TASKS as usize) {
                queue.client().enqueue(queue.job(serial).id("").property("gpu", "1")).await?;
            }
            anyhow::Ok(())
        });
    }
    tasks.join_all().await.into_iter().collect()
}

type Completions = mpsc::Receiver<headrace_client::Result<String>>;

/// Returns once every worker's claim waits in the engine.
async fn start_workers(
    server: &Server,
    queue: &HeadraceConnection,
    workers: u64,
) -> Result<(JoinSet<()>, Completions)> {
    let (completed, completions) = mpsc::channel(1);
    let mut working = JoinSet::new();
    for connection in 0..WORKER_CONNECTIONS {
        let client = server.options().connect().await?;
        for number in (connection..workers).step_by(WORKER_CONNECTIONS as usize) {
            let worker = WorkerSpec::default().name(format!("w{number}")).queue(queue.queue());
            let claim = Claim::default().worker(worker).wait(Duration::from_secs(3600));
            let (client, completed) = (client.clone(), completed.clone());
            working.spawn(async move {
                while completed.send(complete_one(&client, &claim).await).await.is_ok() {}
            });
        }
    }
    let all_waiting = async {
        loop {
            let registry = queue.client().workers().await?;
            if registry.iter().map(|worker| worker.waiting_claims).sum::<u64>() == workers {
                return anyhow::Ok(());
            }
            sleep(Duration::from_millis(50)).await;
        }
    };
    timeout(TIMEOUT, all_waiting).await??;
    Ok((working, completions))
}

/// Waits for a job, completes it, and returns its id.
async fn complete_one(client: &Client, claim: &Claim) -> headrace_client::Result<String> {
    loop {
        if let Some(job) = client.claim(claim).await?.pop() {
            return Ok(client.complete(job.lease, Bytes::new()).await?.id);
        }
    }
}
