//! What jobs take of the server's memory, and whether it gives that back and keeps to its limit.

use anyhow::{Result, ensure};
use headrace_client::{JobSpec, RefusalKind};
use headrace_load::{JobKind, Tally};
use tokio::time::sleep;

use super::shapes::with_shape;
use super::stalls::with_lock;
use crate::load::{Shape, Workload};
use crate::report::Recorder;
use crate::settings::{PAYLOAD_BYTES, Settings, name};
use crate::system::{Durability, System};

const MIB: u64 = 1 << 20;
/// An allocator gives memory back to the system only after it has lain unused for a while.
const RELEASE_SECONDS: u64 = 2;
const FILL_BATCH_JOBS: u64 = 256;

pub(super) async fn backlog(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let jobs = settings.size(1_000_000);
    let mut subjects = Vec::new();
    for &system in settings.systems() {
        match system {
            System::Headrace => subjects.extend([
                (name(&system), system, JobKind::Plain),
                ("headrace, real jobs".into(), system, JobKind::Real),
            ]),
            // NATS keeps jobs on disk, and neither batching nor replication changes what is stored.
            System::Nats | System::ValkeyBatched | System::HeadraceCluster => {}
            _ => subjects.push((name(&system), system, JobKind::Plain)),
        }
    }
    for _ in 0..settings.runs {
        for &(ref subject, system, job) in &subjects {
            let server = system.start(settings, Durability::Unsynced).await?;
            let mut load = server.load(Workload { job, ..Shape::PIPELINED.into() }).await?;
            let empty_bytes = server.process.resident_bytes()?;
            load.preload(jobs).await?;
            load.check().await?;
            server.process.settle().await?;
            let full_bytes = server.process.resident_bytes()?;
            let grown_bytes = full_bytes.saturating_sub(empty_bytes);
            let overhead = grown_bytes as f64 / jobs as f64 - PAYLOAD_BYTES as f64;
            out.add("beyond the payload", subject, &[("bytes_per_job", overhead)]);
            if system != System::Headrace {
                continue;
            }

            load.work_off().await?;
            load.check().await?;
            server.process.settle().await?;
            sleep(settings.duration(RELEASE_SECONDS)).await;
            let case = if job == JobKind::Real { "real backlog" } else { "plain backlog" };
            let left_bytes = server.process.resident_bytes()?;
            for (subject, bytes) in [("at its peak", full_bytes), ("worked off", left_bytes)] {
                out.add(case, subject, &[("resident_mib", bytes as f64 / MIB as f64)]);
            }
        }
    }
    Ok(())
}

/// Gives the job with this serial number what sets it apart.
type Variation = fn(JobSpec, u64) -> JobSpec;

const FILLINGS: [(&str, JobKind, Variation); 4] = [
    ("plain jobs", JobKind::Plain, |job, _| job),
    ("real jobs", JobKind::Real, |job, _| job),
    ("distinct locks", JobKind::Plain, with_lock),
    ("distinct shapes", JobKind::Plain, with_shape),
];

/// Enqueues until the engine refuses.
pub(super) async fn limit(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let limit_bytes = settings.size(200 * MIB);
    let config = format!("engine.max_memory = {limit_bytes}");
    for _ in 0..settings.runs {
        for (case, job, vary) in FILLINGS {
            let server = System::start_configured(settings, Durability::Unsynced, &config).await?;
            let (_, queue) = server.headrace_load(Workload { job, ..Shape(1, 1).into() }).await?;
            let mut tally = Tally::default();
            loop {
                let jobs = tally.unfinished();
                ensure!(jobs * PAYLOAD_BYTES as u64 <= 2 * limit_bytes, "the engine has no limit");
                let batch = (jobs..jobs + FILL_BATCH_JOBS).map(|it| vary(queue.job(it), it));
                match queue.client().enqueue_batch(batch.collect()).await {
                    Err(error) if error.refusal_kind() == Some(RefusalKind::Full) => break,
                    enqueued => tally.issue(enqueued?.len() as u64),
                };
            }
            queue.check(&tally).await?;
            server.process.settle().await?;
            let resident_bytes = server.process.resident_bytes()? as f64;
            let figures = [
                ("share_of_limit", resident_bytes / limit_bytes as f64),
                ("resident_mib", resident_bytes / MIB as f64),
                ("jobs", tally.unfinished() as f64),
            ];
            out.add(case, "headrace", &figures);
        }
    }
    Ok(())
}
