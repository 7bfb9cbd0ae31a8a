//! The commands with which a lease's holder reports.

use std::path::PathBuf;

use clap::Args;
use headrace_client::{Bytes, Client, Lease, Outcome as Ending, Renew, Report, Size};
use headrace_workflow::values::Span;

use super::jobs::print_status;
use crate::failure::Outcome;
use crate::input::read_bytes;
use crate::output::Printer;

#[derive(Args)]
struct Held {
    /// The job's id
    id: String,
    /// The lease that `claim` printed
    #[arg(long)]
    lease: u64,
}

impl Held {
    fn lease(self) -> Lease {
        Lease::default().id(self.id).token(self.lease)
    }

    fn report(self, ending: Ending) -> Report {
        Report::default().lease(self.lease()).outcome(ending)
    }
}

#[derive(Args)]
struct ResultFlags {
    /// Text to keep with the job
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    result: Option<String>,
    /// Take the result's bytes from this file; - is stdin
    #[arg(long, value_name = "F", conflicts_with = "result")]
    result_file: Option<PathBuf>,
}

impl ResultFlags {
    fn bytes(self) -> Outcome<Bytes> {
        Ok(match self.result_file {
            Some(path) => read_bytes(&path)?.into(),
            None => self.result.unwrap_or_default().into(),
        })
    }
}

#[derive(Args)]
pub(crate) struct Renewal {
    #[command(flatten)]
    held: Held,
    /// The lease's length from now on [default: as it is]
    #[arg(long, value_name = "D")]
    ttl: Option<Span>,
    /// Text for those who watch the job
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    progress: Option<String>,
}

#[derive(Args)]
pub(crate) struct Complete {
    #[command(flatten)]
    held: Held,
    #[command(flatten)]
    result: ResultFlags,
    /// The run's peak memory, to size later jobs with its --size-key
    #[arg(long, value_name = "BYTES")]
    used_memory: Option<u64>,
    /// The run's mean CPU use, where 1000 is one core
    #[arg(long, value_name = "MILLIS")]
    used_cpu: Option<u64>,
}

#[derive(Args)]
pub(crate) struct Fail {
    #[command(flatten)]
    held: Held,
    /// Run the job again after a backoff, if it has attempts left
    #[arg(long)]
    retry: bool,
    /// Why it failed
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    reason: Option<String>,
    #[command(flatten)]
    result: ResultFlags,
}

#[derive(Args)]
pub(crate) struct Release {
    #[command(flatten)]
    held: Held,
    /// Record that the worker is stopping
    #[arg(long)]
    shutdown: bool,
}

pub(crate) async fn renew(args: Renewal, client: &Client, out: Printer) -> Outcome {
    let renew = Renew::default()
        .lease(args.held.lease())
        .ttl(args.ttl.map(|ttl| ttl.0).unwrap_or_default())
        .progress(args.progress.unwrap_or_default());
    print_status(&client.renew(renew).await?, out)
}

pub(crate) async fn complete(args: Complete, client: &Client, out: Printer) -> Outcome {
    let used = Size::default()
        .memory_bytes(args.used_memory.unwrap_or(0))
        .cpu_millis(args.used_cpu.unwrap_or(0));
    let report = args.held.report(Ending::Complete).result(args.result.bytes()?).used(used);
    print_status(&client.report(report).await?, out)
}

pub(crate) async fn fail(args: Fail, client: &Client, out: Printer) -> Outcome {
    let report = args.held.report(if args.retry { Ending::Retry } else { Ending::Fail });
    let report = report.reason(args.reason.unwrap_or_default()).result(args.result.bytes()?);
    print_status(&client.report(report).await?, out)
}

pub(crate) async fn release(args: Release, client: &Client, out: Printer) -> Outcome {
    let report = args.held.report(if args.shutdown { Ending::Shutdown } else { Ending::Release });
    print_status(&client.report(report).await?, out)
}
