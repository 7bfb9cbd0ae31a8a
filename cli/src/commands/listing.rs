//! The commands that go through many jobs: `list` and `rerun --failed`.

use clap::Args;
use futures_util::future::join_all;
use headrace_client::{Client, JobInfo, ListQuery, State};
use headrace_http::views;
use headrace_workflow::values;

use super::jobs::print_status;
use crate::error::{CliError, CliResult};
use crate::output::{Printer, print_stderr};

const PAGE_JOBS: usize = 1000;
/// A table's columns line up over this many rows, and no more are held in memory.
const TABLE_ROWS: usize = 10_000;

#[derive(Args)]
struct FilterFlags {
    /// Only jobs in this queue
    #[arg(long, value_name = "Q")]
    queue: Option<String>,
    /// Only jobs in this set
    #[arg(long, value_name = "NAME")]
    set: Option<String>,
    /// Only jobs in this group
    #[arg(long, value_name = "G")]
    group: Option<String>,
    /// Only jobs that this worker runs, or ran last
    #[arg(long, value_name = "NAME")]
    worker: Option<String>,
    /// Only jobs whose id or attribute values contain this text
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
}

impl FilterFlags {
    fn query(self) -> ListQuery {
        ListQuery::default()
            .queue(self.queue.unwrap_or_default())
            .set(self.set.unwrap_or_default())
            .group(self.group.unwrap_or_default())
            .worker(self.worker.unwrap_or_default())
            .search(self.search.unwrap_or_default())
    }
}

#[derive(Args)]
pub(crate) struct ListArgs {
    /// Only jobs in this state
    #[arg(long, value_parser = values::state)]
    state: Option<State>,
    #[command(flatten)]
    filter: FilterFlags,
    /// Most jobs to print [default: all]
    #[arg(long, value_name = "N")]
    max: Option<usize>,
}

#[derive(Args)]
pub(crate) struct RerunArgs {
    /// The job's id
    #[arg(required_unless_present = "failed", conflicts_with_all = ["failed", "FilterFlags"])]
    id: Option<String>,
    /// Rerun every failed job that the other flags admit, oldest first
    #[arg(long)]
    failed: bool,
    #[command(flatten)]
    filter: FilterFlags,
}

/// The pages of a listing.
pub(super) struct JobPages<'a> {
    client: &'a Client,
    query: Option<ListQuery>,
}

impl<'a> JobPages<'a> {
    pub(super) fn new(client: &'a Client, query: ListQuery) -> Self {
        Self { client, query: Some(query.max(PAGE_JOBS as u32)) }
    }

    pub(super) async fn next(&mut self) -> headrace_client::Result<Option<Vec<JobInfo>>> {
        let Some(query) = self.query.clone() else { return Ok(None) };
        let page = self.client.list(query.clone()).await?;
        self.query = page.next.map(|cursor| query.cursor(cursor));
        Ok(Some(page.jobs))
    }
}

pub(crate) async fn list(args: ListArgs, client: &Client, out: Printer) -> CliResult {
    const COLUMNS: &[&str] = &["id", "queue", "state", "attempt", "worker", "created_at", "reason"];
    let mut pages = JobPages::new(client, args.filter.query().state(args.state));
    let (max, mut count, mut rows) = (args.max.unwrap_or(usize::MAX), 0, Vec::new());
    while count < max
        && let Some(mut jobs) = pages.next().await?
    {
        jobs.truncate(max - count);
        count += jobs.len();
        rows.extend(jobs.iter().map(views::job_summary));
        if out.json || rows.len() >= TABLE_ROWS {
            out.table(COLUMNS, rows.drain(..))?;
        }
    }
    if count == 0 {
        out.note("No job matches.");
    }
    out.table(COLUMNS, rows)
}

pub(crate) async fn rerun(args: RerunArgs, client: &Client, out: Printer) -> CliResult {
    if let Some(id) = args.id {
        return print_status(&client.rerun(id).await?, out);
    }
    // List them all first, so that one that fails again at once is not rerun twice.
    let mut pages = JobPages::new(client, args.filter.query().state(State::Failed));
    let mut failed = Vec::new();
    while let Some(jobs) = pages.next().await? {
        failed.extend(jobs.into_iter().map(|job| (job.created_ms, job.spec.id)));
    }
    failed.sort_by_key(|&(created_ms, _)| created_ms);
    let mut refused = 0;
    for chunk in failed.chunks(PAGE_JOBS) {
        let replies = join_all(chunk.iter().map(|(_, id)| client.rerun(id))).await;
        for ((_, id), reply) in chunk.iter().zip(replies) {
            match reply {
                // A reader that has gone must not leave the work half done.
                Ok(job) => _ = print_status(&job, out),
                Err(error) if error.refusal_kind().is_none() => return Err(error.into()),
                Err(error) => {
                    print_stderr(format_args!("{id}: {error}"));
                    refused += 1;
                }
            }
        }
    }
    if refused > 0 {
        return Err(CliError::new(format!("{refused} of {} jobs were not rerun", failed.len())));
    }
    out.note(format_args!("Jobs rerun: {}.", failed.len()));
    Ok(())
}
