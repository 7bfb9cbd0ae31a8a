//! The durable job cycle on every system.

use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::Result;
use headrace_load::{JobKind, Mode, Summary};

use super::cost;
use crate::load::{Load, Shape, Workload};
use crate::peers::valkey::BATCH_JOBS;
use crate::report::Recorder;
use crate::settings::{Settings, name};
use crate::system::{Durability, System};

const RUN_SECONDS: u64 = 3;
const ARRIVALS_PER_SECOND: [u32; 3] = [1000, 10_000, 100_000];
const PHASED: (&str, Mode) = ("phased", Mode::Phased);
const STEADY: (&str, Mode) = ("steady", Mode::Steady);
const BATCHED_SHAPE: Shape = Shape(16, 8);

/// What a case compares: a name, and a load on a system.
type Subject = (String, System, Workload);

pub(super) async fn throughput(
    settings: &Settings,
    shape: Shape,
    out: &mut Recorder<'_>,
) -> Result<()> {
    // With one request in flight there is nothing to batch.
    let systems = settings.systems().iter();
    let systems = systems.filter(|&&system| shape.1 > 1 || system != System::ValkeyBatched);
    let subjects: Vec<_> = systems.map(|system| (name(system), *system, shape.into())).collect();
    compare(settings, &[PHASED, STEADY], &subjects, out).await
}

pub(super) async fn batched(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let workload = Workload { batch: BATCH_JOBS, ..BATCHED_SHAPE.into() };
    // With whole batches to send, the two ways of driving Valkey are one.
    let is_chosen = |system| {
        let chosen = settings.systems();
        chosen.contains(&system)
            || system == System::Valkey && chosen.contains(&System::ValkeyBatched)
    };
    let systems = [System::Headrace, System::Valkey].into_iter().filter(|&it| is_chosen(it));
    let subjects: Vec<_> = systems.map(|system| (name(&system), system, workload)).collect();
    compare(settings, &[PHASED, STEADY], &subjects, out).await
}

pub(super) async fn against_plain(
    settings: &Settings,
    jobs: (&str, JobKind),
    out: &mut Recorder<'_>,
) -> Result<()> {
    let subjects = [jobs, ("plain jobs", JobKind::Plain)].map(|(name, job)| {
        (name.into(), System::Headrace, Workload { job, ..Shape::PIPELINED.into() })
    });
    compare(settings, &[PHASED, STEADY], &subjects, out).await
}

pub(super) async fn worker(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let subjects = [("Worker", true), ("single requests", false)].map(|(name, on_workers)| {
        (name.into(), System::Headrace, Workload { on_workers, ..Shape::PIPELINED.into() })
    });
    compare(settings, &[STEADY], &subjects, out).await
}

async fn compare(
    settings: &Settings,
    cases: &[(&str, Mode)],
    subjects: &[Subject],
    out: &mut Recorder<'_>,
) -> Result<()> {
    let duration = settings.duration(RUN_SECONDS);
    for _ in 0..settings.runs {
        for &(case, mode) in cases {
            for &(ref subject, system, workload) in subjects {
                let server = system.start(settings, Durability::Synced).await?;
                let mut load = server.load(workload).await?;
                let rate = warm_up(&mut load, mode, workload, duration).await?;
                let jobs = ((rate * duration.as_secs_f64()) as u64).max(workload.jobs_in_flight());
                let (summary, cost) = cost(&server, jobs, load.run(mode, jobs)).await?;
                load.check().await?;
                let [p50, p99, ..] = percentiles(&summary);
                let figures = [
                    ("jobs_per_second", summary.jobs_per_second()),
                    p50,
                    p99,
                    ("server_cpu_us", cost.server_cpu_us),
                    ("generator_cpu_us", cost.generator_cpu_us),
                    ("jobs", jobs as f64),
                ];
                out.add(case, subject, &figures);
            }
        }
    }
    Ok(())
}

pub(super) async fn latency(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let duration = settings.duration(RUN_SECONDS);
    for _ in 0..settings.runs {
        for system in settings.systems() {
            let server = system.start(settings, Durability::Synced).await?;
            let mut load = server.load(Shape::PIPELINED).await?;
            let capacity =
                warm_up(&mut load, Mode::Steady, Shape::PIPELINED.into(), duration).await?;
            // Past its capacity a system's latency says only how long the run was.
            let rates = ARRIVALS_PER_SECOND.into_iter().filter(|&rate| f64::from(rate) < capacity);
            for rate in rates.filter_map(NonZeroU32::new) {
                let jobs = (f64::from(rate.get()) * duration.as_secs_f64()).ceil() as u64;
                let summary = load.run(Mode::FixedRate(rate), jobs).await?;
                out.add(&format!("{rate} jobs a second"), &name(system), &percentiles(&summary));
            }
            load.check().await?;
        }
    }
    Ok(())
}

/// Runs ever more jobs until a run takes a fair part of `duration`, and returns that run's rate.
/// The systems differ a hundredfold, so no one number of jobs would suit them all.
async fn warm_up(
    load: &mut Load,
    mode: Mode,
    workload: Workload,
    duration: Duration,
) -> Result<f64> {
    let mut jobs = workload.jobs_in_flight().max(64);
    loop {
        let summary = load.run(mode, jobs).await?;
        if summary.elapsed >= duration / 10 {
            return Ok(summary.jobs_per_second());
        }
        jobs *= 2;
    }
}

fn percentiles(summary: &Summary) -> [(&'static str, f64); 4] {
    [("p50_ms", 0.5), ("p99_ms", 0.99), ("p999_ms", 0.999), ("max_ms", 1.0)]
        .map(|(metric, quantile)| (metric, summary.latency_ms(quantile)))
}
