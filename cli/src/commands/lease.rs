//! The commands with which a lease's holder reports.

use std::path::PathBuf;

use clap::Args;
use headrace_client::{Bytes, Client, Lease, Outcome, Renew, Report, Size};
use headrace_workflow::values::HumanDuration;

use super::jobs::print_status;
use crate::error::CliResult;
use crate::input::read_bytes;
use crate::output::Printer;

#[derive(Args)]
struct LeaseFlags {
    /// The job's id
    id: String,
    /// The lease that `claim` printed
    #[arg(long)]
    lease: u64,
}

impl LeaseFlags {
    fn lease(self) -> Lease {
        Lease::default().id(self.id).token(self.lease)
    }

    fn report(self, outcome: Outcome) -> Report {
        Report::default().lease(self.lease()).outcome(outcome)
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
    fn bytes(self) -> CliResult<Bytes> {
        Ok(match self.result_file {
            Some(path) => read_bytes(&path)?.into(),
            None => self.result.unwrap_or_default().into(),
        })
    }
}

#[derive(Args)]
pub(crate) struct RenewArgs {
    #[command(flatten)]
    held: LeaseFlags,
    /// The lease's length from now on [default: as it is]
    #[arg(long, value_name = "D")]
    ttl: Option<HumanDuration>,
    /// Text for those who watch the job
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    progress: Option<String>,
}

#[derive(Args)]
pub(crate) struct CompleteArgs {
    #[command(flatten)]
    held: LeaseFlags,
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
pub(crate) struct FailArgs {
    #[command(flatten)]
    held: LeaseFlags,
    /// Run the job again after a backoff, if it has attempts left
    #[arg(long)]
    retry: bool,
    /// Wait this long before the retry, in place of the backoff
    #[arg(long, value_name = "D", requires = "retry")]
    after: Option<HumanDuration>,
    /// Why it failed
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    reason: Option<String>,
    #[command(flatten)]
    result: ResultFlags,
}

#[derive(Args)]
pub(crate) struct ReleaseArgs {
    #[command(flatten)]
    held: LeaseFlags,
    /// Record that the worker is stopping
    #[arg(long)]
    shutdown: bool,
}

#[derive(Args)]
pub(crate) struct SnoozeArgs {
    #[command(flatten)]
    held: LeaseFlags,
    /// How long the job waits
    #[arg(long = "for", value_name = "D")]
    wait: HumanDuration,
}

pub(crate) async fn renew(args: RenewArgs, client: &Client, out: Printer) -> CliResult {
    let renew = Renew::default()
        .lease(args.held.lease())
        .ttl(args.ttl.map(|ttl| ttl.0).unwrap_or_default())
        .progress(args.progress.unwrap_or_default());
    print_status(&client.renew(renew).await?, out)
}

pub(crate) async fn complete(args: CompleteArgs, client: &Client, out: Printer) -> CliResult {
    let used = Size::default()
        .memory_bytes(args.used_memory.unwrap_or(0))
        .cpu_millis(args.used_cpu.unwrap_or(0));
    let report = args.held.report(Outcome::Complete).result(args.result.bytes()?).used(used);
    print_status(&client.report(report).await?, out)
}

pub(crate) async fn fail(args: FailArgs, client: &Client, out: Printer) -> CliResult {
    let report = args.held.report(if args.retry { Outcome::Retry } else { Outcome::Fail });
    let report = report.after(args.after.map(|wait| wait.0));
    let report = report.reason(args.reason.unwrap_or_default()).result(args.result.bytes()?);
    print_status(&client.report(report).await?, out)
}

pub(crate) async fn release(args: ReleaseArgs, client: &Client, out: Printer) -> CliResult {
    let report = args.held.report(if args.shutdown { Outcome::Shutdown } else { Outcome::Release });
    print_status(&client.report(report).await?, out)
}

pub(crate) async fn snooze(args: SnoozeArgs, client: &Client, out: Printer) -> CliResult {
    let report = args.held.report(Outcome::Release).after(args.wait.0);
    print_status(&client.report(report).await?, out)
}
