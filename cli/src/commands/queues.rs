//! The commands about queues.

use std::time::Duration;

use clap::Args;
use headrace_client::{Client, QueueStats};
use headrace_http::views;

use crate::connection::NoArgs;
use crate::error::CliResult;
use crate::output::Printer;

#[derive(Args)]
pub(crate) struct QueueArgs {
    /// The queue's name
    queue: String,
}

pub(crate) async fn stats(_: NoArgs, client: &Client, out: Printer) -> CliResult {
    let queues = client.stats().await?;
    if queues.is_empty() {
        out.note("No queue has had a job yet.");
    }
    print_queues(&queues, out)
}

pub(crate) async fn pause(args: QueueArgs, client: &Client, out: Printer) -> CliResult {
    print_queues(&[client.pause(args.queue).await?], out)
}

pub(crate) async fn resume(args: QueueArgs, client: &Client, out: Printer) -> CliResult {
    print_queues(&[client.resume(args.queue).await?], out)
}

fn print_queues(queues: &[QueueStats], out: Printer) -> CliResult {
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
