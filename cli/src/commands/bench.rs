//! `headrace bench`: the job cycle under load, against a running engine.

use std::num::NonZeroU32;

use clap::{Args, ValueEnum, value_parser};
use headrace_client::limits::MAX_PAYLOAD_BYTES;
use headrace_load::{Error, Generator, HeadraceConnection, Mode};
use serde_json::json;

use crate::connection::ConnectionFlags;
use crate::error::{CliError, CliResult};
use crate::output::Printer;

/// Each request in flight is a task in this process.
const MAX_IN_FLIGHT: u32 = 1_000_000;

#[derive(Args)]
pub(crate) struct BenchArgs {
    /// How the jobs arrive [default: phased]
    #[arg(long)]
    mode: Option<BenchMode>,
    /// Instead, start this many jobs a second, and time each from when it was due to its completion
    #[arg(long, value_name = "N", conflicts_with = "mode")]
    rate: Option<NonZeroU32>,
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

pub(crate) async fn run(args: BenchArgs, out: Printer) -> CliResult {
    let BenchArgs { connections, pipeline, jobs, payload_bytes, .. } = args;
    if connections * pipeline > MAX_IN_FLIGHT {
        let cause = format!("--connections times --pipeline is over the limit of {MAX_IN_FLIGHT}");
        return Err(CliError::new(cause));
    }
    let (mode, mode_name) = match (args.rate, args.mode) {
        (Some(rate), _) => (Mode::FixedRate(rate), "fixed-rate"),
        (None, Some(BenchMode::Steady)) => (Mode::Steady, "steady"),
        (None, Some(BenchMode::Phased) | None) => (Mode::Phased, "phased"),
    };
    let options = args.connection.options()?.max_in_flight(pipeline as usize);
    let opened = HeadraceConnection::open(&options, connections as usize, payload_bytes as usize);
    let opened = opened.await.map_err(failure)?;
    let first = opened[0].clone();
    out.note(format_args!("Running {jobs} jobs through the queue {}.", first.queue()));

    let mut generator = Generator::new(opened, pipeline as usize);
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
