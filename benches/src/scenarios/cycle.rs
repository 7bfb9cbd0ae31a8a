//! The durable job cycle on every system.

use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::Result;
use headrace_load::{Mode, Summary};

use super::cost;
use crate::report::Recorder;
use crate::settings::{Settings, name};
use crate::system::{Durability, Load, Shape, System};

const RUN_SECONDS: u64 = 3;
const ARRIVALS_PER_SECOND: [u32; 3] = [1000, 10_000, 100_000];

pub(super) async fn throughput(
    settings: &Settings,
    shape: Shape,
    out: &mut Recorder<'_>,
) -> Result<()> {
    let duration = settings.duration(RUN_SECONDS);
    // With one request in flight there is nothing to batch.
    let systems = settings.systems().iter();
    let systems = systems.filter(|&&system| shape.1 > 1 || system != System::ValkeyBatched);
    for _ in 0..settings.runs {
        for (case, mode) in [("phased", Mode::Phased), ("steady", Mode::Steady)] {
            for system in systems.clone() {
                let server = system.start(settings, Durability::Synced).await?;
                let mut load = server.load(shape).await?;
                let rate = warm_up(&mut load, mode, shape, duration).await?;
                let jobs = ((rate * duration.as_secs_f64()) as u64).max(tasks(shape));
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
                out.add(case, &name(system), &figures);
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
            let capacity = warm_up(&mut load, Mode::Steady, Shape::PIPELINED, duration).await?;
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

fn tasks(Shape(connections, pipeline): Shape) -> u64 {
    (connections * pipeline) as u64
}

/// Runs ever more jobs until a run takes a fair part of `duration`, and returns that run's rate.
/// The systems differ a hundredfold, so no one number of jobs would suit them all.
async fn warm_up(load: &mut Load, mode: Mode, shape: Shape, duration: Duration) -> Result<f64> {
    let mut jobs = tasks(shape).max(64);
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
