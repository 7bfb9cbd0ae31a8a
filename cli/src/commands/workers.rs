//! The commands about workers.

use clap::Args;
use headrace_client::Client;
use headrace_http::views;
use serde_json::json;

use crate::connection::NoArgs;
use crate::error::CliResult;
use crate::output::Printer;

#[derive(Args)]
pub(crate) struct QuarantineArgs {
    /// The worker's name
    worker: String,
    /// Hand it jobs again
    #[arg(long)]
    lift: bool,
}

pub(crate) async fn list(_: NoArgs, client: &Client, out: Printer) -> CliResult {
    let workers = client.workers().await?;
    if workers.is_empty() {
        out.note("No worker is registered.");
    }
    let columns = ["worker", "running", "queues", "free", "silent_ms", "quarantined", "properties"];
    out.table(&columns, workers.iter().map(views::worker))
}

pub(crate) async fn quarantine(args: QuarantineArgs, client: &Client, out: Printer) -> CliResult {
    let QuarantineArgs { worker, lift } = args;
    client.quarantine(&worker, !lift).await?;
    let effect = if lift { "gets jobs again" } else { "gets no more jobs" };
    out.line(json!({"worker": worker, "quarantined": !lift}), format_args!("{worker} {effect}."))
}
