//! `headrace bench`: the job cycle under load, against a running engine.

use std::num::NonZeroU32;

use clap::{Args, ValueEnum, value_parser};
use headrace_client::limits::{MAX_PAYLOAD_BYTES, MAX_WORK_PARTS};
use headrace_load::{Error, Generator, HeadraceConnection, JobKind, Mode};
use serde_json::json;

use crate::connection::ConnectionFlags;
use crate::error::{CliError, CliResult};
use crate::output::Printer;

/// Each job in flight takes memory in this process.
const MAX_IN_FLIGHT: u64 = 1_000_000;

#[derive(Args)]
pub(crate) struct BenchArgs {
    /// How the jobs arrive [default: phased]
    #[arg(long)]
    mode: Option<BenchMode>,
    /// Instead, start this many jobs a second, and time each from when it was due to its completion
    #[arg(long, value_name = "N", conflicts_with = "mode")]
    rate: Option<NonZeroU32>,
    /// What each job has
    #[arg(long, value_name = "KIND", default_value = "plain")]
    job: BenchJob,
    /// Jobs in each request, at each of the three steps
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u32).range(1..=MAX_WORK_PARTS as i64))]
    batch: u32,
    /// Connections to open
    #[arg(long, value_name = "C", default_value_t = 16)]
    #[arg(value_parser = value_parser!(u32).range(1..=50_000))]
    connections: u32,
    /// Requests in flight on each connection
    #[arg(long, value_name = "D", default_value_t = 64)]
    #[arg(value_parser = value_parser!(u32).range(1..=50_000))]
    pipeline: u32,
    /// Jobs to enqueue, claim and complete
    #[arg(long, value_name = "N", default_value_t = 200_000)]
    #[arg(value_parser = value_parser!(u64).range(1..=100_000_000))]
    jobs: u64,
    /// Size of each job's payload
    #[arg(long, value_name = "B", default_value_t = 256)]
    #[arg(value_parser = value_parser!(u32).range(0..=MAX_PAYLOAD_BYTES as i64))]
    payload_bytes: u32,
    #[command(flatten)]
    connection: ConnectionFlags,
}

#[derive(Clone, Copy, ValueEnum)]
enum BenchMode {
    /// Enqueue all jobs, then claim all, then complete all
    Phased,
    /// Enqueue, claim and complete side by side
    Steady,
}

#[derive(Clone, Copy, ValueEnum)]
enum BenchJob {
    /// An id, a queue and a payload
    Plain,
    /// Also a unique key, a group, two properties and two attributes
    Real,
}

pub(crate) async fn run(args: BenchArgs, out: Printer) -> CliResult {
    let BenchArgs { connections, pipeline, batch, jobs, payload_bytes, .. } = args;
    let in_flight = u64::from(connections) * u64::from(pipeline) * u64::from(batch);
    if in_flight > MAX_IN_FLIGHT {
        return Err(CliError::new(format!(
            "--connections times --pipeline times --batch is over the limit of {MAX_IN_FLIGHT}"
        )));
    }
    let (kind, kind_name) = match args.job {
        BenchJob::Plain => (JobKind::Plain, "plain"),
        BenchJob::Real => (JobKind::Real, "real"),
    };
    let (mode, mode_name) = match (args.rate, args.mode) {
        (Some(rate), _) => (Mode::FixedRate(rate), "fixed-rate"),
        (None, Some(BenchMode::Steady)) => (Mode::Steady, "steady"),
        (None, Some(BenchMode::Phased) | None) => (Mode::Phased, "phased"),
    };
    // Only --batch says how many jobs share a frame.
    let options = args.connection.options()?.merge_requests(false);
    let options = options.max_in_flight((pipeline * batch) as usize);
    let opened =
        HeadraceConnection::open_for(kind, &options, connections as usize, payload_bytes as usize);
    let opened = opened.await.map_err(failure)?;
    let first = opened[0].clone();
    out.note(format_args!("Running {jobs} jobs through the queue {}.", first.queue()));

    let mut generator = Generator::new(opened, pipeline as usize).batch(batch as usize);
    let summary = generator.run(mode, jobs).await.map_err(failure)?;
    first.check(generator.tally()).await.map_err(failure)?;
    let rounded = |value: f64| (value * 1000.0).round() / 1000.0;
    out.record(json!({
        "jobs_per_second": rounded(summary.jobs_per_second()),
        "p50_ms": summary.latency_ms(0.5),
        "p99_ms": summary.latency_ms(0.99),
        "max_ms": summary.latency_ms(1.0),
        "seconds": rounded(summary.elapsed.as_secs_f64()),
        "mode": mode_name,
        "job": kind_name,
        "batch": batch,
        "jobs": jobs,
        "connections": connections,
        "pipeline": pipeline,
        "payload_bytes": payload_bytes,
        "queue": first.queue(),
    }))
}

fn failure(error: Error) -> CliError {
    match error {
        // Unwrapped, it gets the hint that every other command gives.
        Error::Client(error) => error.into(),
        other => other.into(),
    }
}
