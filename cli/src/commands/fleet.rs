//! The commands about queues and workers.

use std::time::{Duration, Instant};

use clap::Args;
use headrace_client::{Client, QueueStats};
use headrace_http::views;
use serde_json::json;

use crate::connection::NoArgs;
use crate::failure::Outcome;
use crate::output::Printer;

#[derive(Args)]
pub(crate) struct Queue {
    /// The queue's name
    queue: String,
}

#[derive(Args)]
pub(crate) struct Quarantine {
    /// The worker's name
    worker: String,
    /// Hand it jobs again
    #[arg(long)]
    lift: bool,
}

pub(crate) async fn stats(_: NoArgs, client: &Client, out: Printer) -> Outcome {
    let queues = client.stats().await?;
    if queues.is_empty() {
        out.note("No queue has had a job yet.");
    }
    print_queues(&queues, out)
}

pub(crate) async fn pause(args: Queue, client: &Client, out: Printer) -> Outcome {
    print_queues(&[client.pause(args.queue).await?], out)
}

pub(crate) async fn resume(args: Queue, client: &Client, out: Printer) -> Outcome {
    print_queues(&[client.resume(args.queue).await?], out)
}

fn print_queues(queues: &[QueueStats], out: Printer) -> Outcome {
    let states = headrace_client::State::ALL.iter().map(|state| state.as_str());
    let columns: Vec<_> = ["queue"].into_iter().chain(states).chain(["oldest", "paused"]).collect();
    let row = |stats: &QueueStats| {
        let mut row = views::queue(stats);
        // The JSON stays the same for as long as the jobs do, so that scripts can compare it.
        if !out.json && stats.pending > 0 {
            let age = Duration::from_secs(stats.oldest_pending.as_secs());
            row["oldest"] = humantime::format_duration(age).to_string().into();
        }
        row
    };
    out.table(&columns, queues.iter().map(row))
}

pub(crate) async fn workers(_: NoArgs, client: &Client, out: Printer) -> Outcome {
    let workers = client.workers().await?;
    if workers.is_empty() {
        out.note("No worker is registered.");
    }
    let columns = ["worker", "running", "queues", "free", "silent_ms", "quarantined", "properties"];
    out.table(&columns, workers.iter().map(views::worker))
}

pub(crate) async fn quarantine(args: Quarantine, client: &Client, out: Printer) -> Outcome {
    let Quarantine { worker, lift } = args;
    client.quarantine(&worker, !lift).await?;
    let effect = if lift { "gets jobs again" } else { "gets no more jobs" };
    out.line(json!({"worker": worker, "quarantined": !lift}), format_args!("{worker} {effect}."))
}

pub(crate) async fn ping(_: NoArgs, client: &Client, out: Printer) -> Outcome {
    let start = Instant::now();
    client.ping().await?;
    let ms = start.elapsed().as_micros() as f64 / 1000.0;
    out.line(json!({"round_trip_ms": ms}), format_args!("The engine answered in {ms} ms."))
}
