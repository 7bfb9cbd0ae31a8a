//! How long one client's costly requests hold up another client.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use headrace_client::{Bytes, Claim, JobSpec, WorkerSpec};
use tokio::time::sleep;

use super::enqueue_all;
use super::shapes::with_shape;
use crate::load::Shape;
use crate::report::Recorder;
use crate::settings::Settings;
use crate::system::{Durability, Server, System};

const CLAIMS: u64 = 300;
const LOCK: &str = "deploy";
/// The engine may go on with a request's work after it has answered.
const AFTERMATH: Duration = Duration::from_millis(200);

pub(super) async fn measure(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    for _ in 0..settings.runs {
        let ms = claims_among_shapes(settings).await?;
        out.add("pipelined claims among many shapes", "another client", &[("max_ms", ms)]);
        let ms = lock_that_blocks_many(settings).await?;
        out.add("a lock that blocks many jobs", "another client", &[("max_ms", ms)]);
    }
    Ok(())
}

async fn claims_among_shapes(settings: &Settings) -> Result<f64> {
    let server = System::Headrace.start(settings, Durability::Unsynced).await?;
    let (_, queue) = server.headrace_load(Shape(1, 1)).await?;
    let shapes = settings.size(50_000).max(CLAIMS);
    enqueue_all(queue.client(), (0..shapes).map(|serial| with_shape(queue.job(serial), serial)))
        .await?;
    let claim = claim_from(queue.queue());
    longest_ping_ms(&server, async {
        let replies = try_join_all((0..CLAIMS).map(|_| queue.client().claim(&claim))).await?;
        ensure!(replies.iter().all(|jobs| jobs.len() == 1), "a claim found no job");
        sleep(AFTERMATH).await;
        Ok(())
    })
    .await
}

async fn lock_that_blocks_many(settings: &Settings) -> Result<f64> {
    let server = System::Headrace.start(settings, Durability::Unsynced).await?;
    let (_, queue) = server.headrace_load(Shape(1, 1)).await?;
    let client = queue.client();
    let blocked = |serial| with_lock(queue.job(serial), serial).blocked_by(vec![LOCK.into()]);
    enqueue_all(client, (0..settings.size(100_000)).map(blocked)).await?;
    client.enqueue(JobSpec::default().queue(LOCK).lock(LOCK)).await?;
    let claim_blocked = claim_from(queue.queue());
    longest_ping_ms(&server, async {
        let holder = client.claim(&claim_from(LOCK)).await?.pop().context("the lock is taken")?;
        ensure!(client.claim(&claim_blocked).await?.is_empty(), "a blocked job was handed out");
        sleep(AFTERMATH).await;
        client.complete(holder.lease, Bytes::new()).await?;
        let freed = client.claim(&claim_blocked.clone().wait(Duration::from_secs(60))).await?;
        ensure!(freed.len() == 1, "the jobs stay blocked once the lock is free");
        sleep(AFTERMATH).await;
        Ok(())
    })
    .await
}

/// Gives the job a lock that no other `number` has.
pub(super) fn with_lock(job: JobSpec, number: u64) -> JobSpec {
    job.lock(format!("resource-{number}"))
}

fn claim_from(queue: &str) -> Claim {
    Claim::default().worker(WorkerSpec::default().queue(queue)).ttl(Duration::from_hours(1))
}

/// Sends one ping after another, on a connection of its own, for as long as `work` takes.
async fn longest_ping_ms(server: &Server, work: impl Future<Output = Result<()>>) -> Result<f64> {
    let (client, is_done) = (server.options().connect().await?, Cell::new(false));
    server.process.settle().await?;
    let pings = async {
        let mut longest = Duration::ZERO;
        while !is_done.get() {
            let sent = Instant::now();
            client.ping().await?;
            longest = longest.max(sent.elapsed());
        }
        anyhow::Ok(longest)
    };
    let (longest, ()) = tokio::try_join!(pings, async { work.await.map(|()| is_done.set(true)) })?;
    Ok(longest.as_secs_f64() * 1000.0)
}
