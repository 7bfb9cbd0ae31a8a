//! The commands that take one job by its id.

use clap::{Args, ValueEnum};
use headrace_client::{Client, JobInfo, JobStatus, State};
use headrace_http::views;
use headrace_workflow::values::Priority;

use crate::error::{CliError, CliResult, ExitReason};
use crate::output::{Printer, printable, write_raw};

#[derive(Args)]
pub(crate) struct JobIdArgs {
    /// The job's id
    id: String,
}

#[derive(Args)]
pub(crate) struct ShowArgs {
    /// The job's id
    id: String,
    /// Print only this, byte for byte, in place of the description or its JSON
    #[arg(long, value_name = "PART")]
    raw: Option<RawField>,
}

#[derive(Clone, Copy, ValueEnum)]
enum RawField {
    Payload,
    Result,
}

#[derive(Args)]
pub(crate) struct PriorityArgs {
    /// The job's id
    id: String,
    /// Lower runs first: a number, or highest (-3), very-high, high, medium (0), low, very-low, lowest (3)
    #[arg(allow_negative_numbers = true)]
    priority: Priority,
}

pub(super) fn print_status(job: &JobStatus, out: Printer) -> CliResult {
    out.line(views::status(job), format_args!("{} is {}.", job.id, job.state))
}

pub(crate) async fn show(args: ShowArgs, client: &Client, out: Printer) -> CliResult {
    let job = client.show(args.id).await?;
    let bytes = match args.raw {
        None => return out.record(views::job(&job)),
        Some(RawField::Payload) => job.spec.payload,
        Some(RawField::Result) => job.result,
    };
    if std::io::IsTerminal::is_terminal(&std::io::stdout()) {
        let text = String::from_utf8_lossy(&bytes);
        write_raw(text.lines().map(|line| printable(line) + "\n").collect::<String>().as_bytes())
    } else {
        write_raw(&bytes)
    }
}

pub(crate) async fn watch(args: JobIdArgs, client: &Client, out: Printer) -> CliResult {
    let mut watch = client.watch(args.id).await?;
    let mut last = JobInfo::default();
    while let Some(job) = watch.next().await? {
        if job != last {
            let progress = String::from_utf8_lossy(&job.progress);
            let detail = if job.reason.is_empty() { &*progress } else { &job.reason };
            // The exit status is the job's outcome, whether or not anyone still reads.
            _ = out.line(views::job(&job), format!("{:9}  {detail}", job.state).trim_end());
            last = job;
        }
    }
    let ended = CliError::new(format!("{} is {}", last.spec.id, last.state));
    match last.state {
        State::Completed => Ok(()),
        State::Collapsed => Err(ended.status(ExitReason::Collapsed)),
        _ => Err(ended),
    }
}

pub(crate) async fn cancel(args: JobIdArgs, client: &Client, out: Printer) -> CliResult {
    print_status(&client.cancel(args.id).await?, out)
}

pub(crate) async fn force(args: JobIdArgs, client: &Client, out: Printer) -> CliResult {
    print_status(&client.force(args.id).await?, out)
}

pub(crate) async fn prioritize(args: PriorityArgs, client: &Client, out: Printer) -> CliResult {
    print_status(&client.prioritize(args.id, args.priority.0).await?, out)
}
