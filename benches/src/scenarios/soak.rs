//! Many workers that come and go under steady load: memory and disk must level off.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use headrace_client::{Bytes, Claim, Options, WorkerSpec, limits};
use headrace_load::{HeadraceConnection, Pacer, Tally};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, interval, sleep, timeout_at};

use crate::load::Shape;
use crate::process::{allow_open_files, files};
use crate::report::Recorder;
use crate::settings::Settings;
use crate::system::{Durability, System};

const JOBS_PER_SECOND: u64 = 5000;
const PRODUCERS: u64 = 64;
const SAMPLES: u32 = 300;
const TTL: Duration = Duration::from_secs(5);
/// One in this many workers leaves with a job in its hands, whose lease must expire.
const DESERTER_ODDS: u32 = 10;
const DRAIN_TIMEOUT: Duration = Duration::from_secs(120);
const MIB: f64 = (1 << 20) as f64;

pub(super) async fn measure(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let (workers, duration) = (settings.size(10_000), settings.duration(600));
    allow_open_files(workers + workers / 4 + 256)?;
    let server = System::Headrace.start(settings, Durability::Synced).await?;
    let (_, queue) = server.headrace_load(Shape(1, 1)).await?;
    let rate = NonZeroU32::new(settings.size(JOBS_PER_SECOND).try_into()?).context("no load")?;
    let jobs = (f64::from(rate.get()) * duration.as_secs_f64()).ceil() as u64;

    let mut tasks = JoinSet::new();
    let (completed, mut completions) = mpsc::channel(1024);
    for _ in 0..workers {
        let (options, queue) = (server.options(), queue.queue().to_owned());
        tasks.spawn(come_and_go(options, queue, duration, completed.clone()));
    }
    let pacer = Arc::new(Pacer::start(jobs, rate)?);
    for producer in 0..PRODUCERS {
        tasks.spawn(produce(queue.clone(), Arc::clone(&pacer), producer..jobs));
    }

    let mut tally = Tally::default();
    tally.issue(jobs);
    let (started, mut ticks) = (Instant::now(), interval(duration / SAMPLES));
    let (mut memory, mut disk) = (Vec::new(), Vec::new());
    while tally.unfinished() > 0 {
        tokio::select! {
            Some(id) = completions.recv() => tally.complete(queue.serial(&id)?)?,
            Some(ended) = tasks.join_next() => ended??,
            _ = ticks.tick() => {
                let elapsed = started.elapsed();
                if elapsed > duration + DRAIN_TIMEOUT {
                    bail!("{} jobs never completed", tally.unfinished());
                } else if elapsed <= duration {
                    let seconds = elapsed.as_secs_f64();
                    let disk_bytes: u64 = files(&server.data)?.iter().map(|file| file.1).sum();
                    memory.push((seconds, server.process.resident_bytes()? as f64 / MIB));
                    disk.push((seconds, disk_bytes as f64 / MIB));
                }
            }
        }
    }
    queue.check(&tally).await?;

    for (case, points) in [("memory", memory), ("disk", disk)] {
        let third = points.len() / 3;
        for (subject, part) in
            [("middle third", &points[third..2 * third]), ("last third", &points[2 * third..])]
        {
            let peak = part.iter().map(|point| point.1).reduce(f64::max);
            out.add(case, subject, &[("peak_mib", peak.context("too few samples")?)]);
        }
        out.add_timeline(&format!("{case}_mib"), points);
    }
    Ok(())
}

async fn produce(
    queue: HeadraceConnection,
    pacer: Arc<Pacer>,
    serials: std::ops::Range<u64>,
) -> Result<()> {
    for serial in serials.step_by(PRODUCERS as usize) {
        pacer.turn().await;
        // However many deserters take it, the job must complete in the end.
        queue.client().enqueue(queue.job(serial).attempts(limits::MAX_ATTEMPTS)).await?;
    }
    Ok(())
}

/// One worker after another, each with a new name, session and connection.
async fn come_and_go(
    options: Options,
    queue: String,
    duration: Duration,
    completed: mpsc::Sender<String>,
) -> Result<()> {
    let (mean_life, load_ends) = (duration / 10, Instant::now() + duration);
    sleep(mean_life.mul_f64(fastrand::f64() / 4.0)).await;
    loop {
        let client = options.clone().connect().await?;
        let worker = WorkerSpec::default().name(client.new_job_id()).queue(&queue);
        let claim = Claim::default().worker(worker).ttl(TTL).wait(Duration::from_secs(20));
        let leaves = Instant::now() + mean_life.mul_f64(0.5 + fastrand::f64());
        while let Ok(claimed) = timeout_at(leaves, client.claim(&claim)).await {
            for job in claimed? {
                match client.complete(job.lease, Bytes::new()).await {
                    Ok(status) => completed.send(status.id).await?,
                    // The machine stalled, and the job has gone to another worker.
                    Err(error) if error.is_lease_lost() => {}
                    Err(error) => return Err(error.into()),
                }
            }
        }
        // Deserters that went on waiting after the load would take the last jobs again and again.
        if fastrand::u32(..DESERTER_ODDS) == 0 && Instant::now() < load_ends {
            client.claim(&claim.wait(mean_life / 10)).await?;
        }
    }
}
