//! What a large backlog costs: snapshots, restarts and throughput.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use headrace_load::Mode;

use crate::load::{Load, Shape};
use crate::process::files;
use crate::report::Recorder;
use crate::settings::Settings;
use crate::system::{Durability, Server, System};

const MILLION: u64 = 1_000_000;
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(600);

async fn engine_with_backlog(settings: &Settings, jobs: u64) -> Result<(Server, Load)> {
    let server = System::Headrace.start(settings, Durability::Synced).await?;
    let mut load = server.load(Shape::PIPELINED).await?;
    load.preload(jobs).await?;
    server.process.settle().await?;
    Ok((server, load))
}

/// Works on a second queue, in short rounds, until the log has grown enough for a snapshot.
pub(super) async fn snapshot(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    const ROUND_JOBS: u64 = 2000;
    for _ in 0..settings.runs {
        let (server, backlog) = engine_with_backlog(settings, settings.size(MILLION)).await?;
        let snapshots = || -> Result<Vec<String>> {
            let names = files(&server.data)?.into_iter().map(|(name, _)| name);
            Ok(names.filter(|name| name.starts_with("snapshot-")).collect())
        };
        let mut churn = server.load(Shape(4, 16)).await?;
        let mut longest_ms = async || -> Result<f64> {
            Ok(churn.run(Mode::Steady, ROUND_JOBS).await?.latency_ms(1.0))
        };
        let (old, started) = (snapshots()?, Instant::now());
        let (mut before, mut during) = (Vec::new(), Vec::new());
        loop {
            let round_ms = longest_ms().await?;
            let now = snapshots()?;
            if now == old { &mut before } else { &mut during }.push(round_ms);
            // It is over when the draft has its name and the one that it replaces is gone.
            if matches!(&now[..], [only] if only.ends_with(".snap") && now != old) {
                break;
            }
            ensure!(started.elapsed() < SNAPSHOT_TIMEOUT, "the engine took no snapshot");
        }
        // The state is captured before the file appears, and old logs are deleted after.
        during.extend(before.pop());
        for _ in 0..during.len() {
            during.push(longest_ms().await?);
        }
        churn.check().await?;
        backlog.check().await?;
        for (subject, rounds) in [("during a snapshot", during), ("before it", before)] {
            let longest = rounds.into_iter().reduce(f64::max).map(|ms| ("max_ms", ms));
            out.add("longest request", subject, longest.as_slice());
        }
    }
    Ok(())
}

pub(super) async fn restart(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    for _ in 0..settings.runs {
        let jobs = settings.size(MILLION);
        let (mut server, mut load) = engine_with_backlog(settings, jobs).await?;
        server.process.kill();
        let started = Instant::now();
        server.start_again().await?;
        let stats = server.options().connect().await?.stats().await?;
        let seconds = started.elapsed().as_secs_f64();
        let pending: u64 = stats.iter().map(|queue| queue.pending).sum();
        ensure!(pending == jobs, "{pending} of {jobs} jobs are pending after the restart");
        load.run(Mode::Steady, 1000).await?;
        load.check().await?;
        out.add("after a kill", "headrace", &[("seconds", seconds)]);
    }
    Ok(())
}

pub(super) async fn throughput(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    for _ in 0..settings.runs {
        for backlog in [100_000, 10 * MILLION].map(|jobs| settings.size(jobs)) {
            let (_server, mut load) = engine_with_backlog(settings, backlog).await?;
            let summary = load.run(Mode::Steady, settings.size(2 * MILLION)).await?;
            load.check().await?;
            let figures = [
                ("jobs_per_second", summary.jobs_per_second()),
                ("p99_ms", summary.latency_ms(0.99)),
            ];
            out.add("steady", &format!("{backlog} pending"), &figures);
        }
    }
    Ok(())
}
