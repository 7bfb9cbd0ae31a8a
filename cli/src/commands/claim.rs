//! The commands with which a worker finds jobs.

use clap::Args;
use headrace_client::{Claim, Client, Offer, Sample, WorkerSpec};
use headrace_http::views;
use headrace_workflow::values::HumanDuration;
use serde_json::{Value, json};

use crate::error::{CliError, CliResult, ExitReason};
use crate::input::{pair, resource};
use crate::output::Printer;

const WORKER: &str = "What the worker takes";

#[derive(Args)]
pub(crate) struct WorkerFlags {
    /// The worker's name; leases under one name share its cores, memory and resources
    #[arg(long, env = "HEADRACE_WORKER", value_name = "NAME", help_heading = WORKER)]
    worker: Option<String>,
    /// A queue to take from; repeatable [default: each whose required properties it offers]
    #[arg(long, value_name = "Q", help_heading = WORKER)]
    queue: Vec<String>,
    /// Take only jobs that match this query, such as 'urgency=high&tags!=slow'
    #[arg(long, value_name = "QUERY", help_heading = WORKER)]
    selector: Option<String>,
    /// Something that it offers; cores=N and max-mem=BYTES state its size; repeatable
    #[arg(long, value_name = "K=V", value_parser = pair, help_heading = WORKER)]
    property: Vec<(String, String)>,
    /// How many it has of what jobs ask for as resource:NAME; repeatable
    #[arg(long, value_name = "NAME=N", value_parser = resource, help_heading = WORKER)]
    resource: Vec<(String, u64)>,
    /// Also take jobs with properties that it does not mention
    #[arg(long, help_heading = WORKER)]
    allow_unmatched: bool,
    /// The kind of job that it runs
    #[arg(long, help_heading = WORKER)]
    kind: Option<String>,
}

impl WorkerFlags {
    pub(crate) fn spec(self) -> WorkerSpec {
        let mut spec = WorkerSpec::default()
            .name(self.worker.unwrap_or_default())
            .queues(self.queue)
            .selector(self.selector.unwrap_or_default())
            .allow_unmatched(self.allow_unmatched)
            .kind(self.kind.unwrap_or_default());
        spec.properties = self.property.into_iter().collect();
        spec.resources = self.resource.into_iter().collect();
        spec
    }
}

#[derive(Args)]
pub(crate) struct SampleArgs {
    /// Most jobs to return
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..))]
    max: u32,
    #[command(flatten)]
    worker: WorkerFlags,
}

#[derive(Args)]
pub(crate) struct ClaimArgs {
    /// Take this job only, out of turn
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    id: Option<String>,
    /// How long to wait while no job fits
    #[arg(long, value_name = "D", default_value = "0s")]
    wait: HumanDuration,
    /// How long each lease lasts without a renewal
    #[arg(long, value_name = "D", default_value = "30s")]
    ttl: HumanDuration,
    #[command(flatten)]
    matching: SampleArgs,
}

#[derive(Args)]
pub(crate) struct StillPendingArgs {
    /// The jobs' ids
    #[arg(required = true, value_name = "ID")]
    ids: Vec<String>,
}

pub(crate) async fn claim(args: ClaimArgs, client: &Client, out: Printer) -> CliResult {
    let claim = Claim::default()
        .worker(args.matching.worker.spec())
        .max(args.matching.max)
        .id(args.id.unwrap_or_default())
        .wait(args.wait.0)
        .ttl(args.ttl.0);
    let jobs = client.claim(&claim).await?;
    if jobs.is_empty() {
        return Err(CliError::new("Nothing to claim.").status(ExitReason::NothingToClaim));
    }
    out.table(&["id", "queue", "lease", "attempt", "payload"], jobs.iter().map(views::claimed))
}

pub(crate) async fn sample(args: SampleArgs, client: &Client, out: Printer) -> CliResult {
    let offers = client.sample(Sample::default().worker(args.worker.spec()).max(args.max)).await?;
    if offers.is_empty() {
        out.note("No pending job fits.");
    }
    out.table(&["id", "queue", "group", "priority"], offers.iter().map(offer))
}

pub(crate) async fn offers(worker: WorkerFlags, client: &Client, out: Printer) -> CliResult {
    let mut offers = client.offers(worker.spec()).await?;
    loop {
        for job in offers.next().await? {
            out.line(offer(&job), format_args!("{}  {}", job.id, job.queue))?;
        }
    }
}

pub(crate) async fn still_pending(
    args: StillPendingArgs,
    client: &Client,
    out: Printer,
) -> CliResult {
    out.table(&["id"], client.still_pending(args.ids).await?.iter().map(|id| json!({"id": id})))
}

pub(crate) async fn heartbeat(worker: WorkerFlags, client: &Client, out: Printer) -> CliResult {
    let spec = worker.spec();
    let name = spec.name.clone();
    if name.is_empty() {
        return Err(CliError::new("a heartbeat needs a name").hint("give it with --worker"));
    }
    client.heartbeat(spec).await?;
    out.line(json!({"worker": name}), format_args!("{name} is in the registry."))
}

fn offer(job: &Offer) -> Value {
    json!({"id": job.id, "queue": job.queue, "group": job.group, "priority": job.priority})
}
