//! `events`: the feed of state changes.

use clap::Args;
use headrace_client::{Change, ChangeFilter, ChangeQuery, Client, Event};
use headrace_http::views;
use serde_json::json;

use crate::error::CliResult;
use crate::output::Printer;

#[derive(Args)]
pub(crate) struct EventsArgs {
    /// Only changes of this job
    #[arg(long, value_name = "ID", group = "filter")]
    job: Option<String>,
    /// Only changes in this set
    #[arg(long, value_name = "NAME", group = "filter")]
    set: Option<String>,
    /// Only changes in this queue
    #[arg(long, value_name = "Q", group = "filter")]
    queue: Option<String>,
    /// Resume after the change with this cursor; 0 is the oldest held [default: from now]
    #[arg(long, value_name = "CURSOR", visible_alias = "cursor")]
    after: Option<u64>,
    /// Stop after this many changes
    #[arg(long, value_name = "N")]
    max: Option<usize>,
    /// Stop at the present
    #[arg(long, requires = "after")]
    no_follow: bool,
}

pub(crate) async fn run(args: EventsArgs, client: &Client, out: Printer) -> CliResult {
    let filter = (args.job.map(ChangeFilter::Job))
        .or(args.set.map(ChangeFilter::Set))
        .or(args.queue.map(ChangeFilter::Queue))
        .unwrap_or_default();
    let mut left = args.max.unwrap_or(usize::MAX);
    if let (true, Some(after)) = (args.no_follow, args.after) {
        return replay(client, filter, after, left, out).await;
    }
    let mut feed = client.subscribe(filter, args.after).await?;
    while left > 0 {
        match feed.next().await? {
            Event::Gap => print_gap(out)?,
            Event::Change(change) => {
                print_change(&change, out)?;
                left -= 1;
            }
        }
    }
    Ok(())
}

async fn replay(
    client: &Client,
    filter: ChangeFilter,
    mut cursor: u64,
    mut left: usize,
    out: Printer,
) -> CliResult {
    let query = ChangeQuery::default().filter(filter);
    let present = client.changes(query.clone()).await?.cursor;
    while cursor < present && left > 0 {
        let batch = client.changes(query.clone().after(cursor)).await?;
        if batch.gap {
            print_gap(out)?;
        }
        for change in batch.changes.iter().take(left) {
            print_change(change, out)?;
            left -= 1;
        }
        cursor = batch.cursor;
    }
    Ok(())
}

fn print_gap(out: Printer) -> CliResult {
    out.line(json!({"gap": true}), "(the engine no longer holds some changes that belong here)")
}

fn print_change(change: &Change, out: Printer) -> CliResult {
    let Change { cursor, state, id, queue, .. } = change;
    let resolved = change.set_resolved.then(|| format!("  (set {} is resolved)", change.set));
    let (at, resolved) = (views::time(change.at_ms), resolved.unwrap_or_default());
    out.line(
        views::change(change),
        format_args!("{cursor}  {at}  {state:9}  {queue}  {id}{resolved}"),
    )
}
