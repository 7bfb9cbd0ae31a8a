//! `workflow`: a file of stages, run as one job set.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use headrace_client::{JobSpec, Windows};
use headrace_engine::calendar::Calendar;
use headrace_http::views;
use headrace_workflow::{Trigger, TriggerError, Workflow};
use serde_json::json;

use crate::args::examples;
use crate::commands::schedule::CronFlags;
use crate::commands::sets;
use crate::connection::ConnectionFlags;
use crate::error::{CliError, CliResult};
use crate::input::{pair, read_text};
use crate::output::Printer;

#[derive(Args)]
#[command(after_help = examples!(
    "workflow run pipeline.yaml --attr commit=4f2a9c1",
    "workflow run pipeline.yaml --from rollback --force",
    "workflow schedule pipeline.yaml --cron 'H 3 * * *'",
    "workflow check pipeline.yaml"
))]
pub(crate) struct WorkflowArgs {
    #[command(subcommand)]
    command: WorkflowCommand,
    #[command(flatten)]
    connection: ConnectionFlags,
}

#[derive(Subcommand)]
enum WorkflowCommand {
    /// Trigger a workflow, follow it, and exit by its outcome
    Run {
        #[command(flatten)]
        trigger: TriggerFlags,
        /// Names the run and its job set; the same run again starts nothing [default: generated]
        #[arg(long, value_name = "RUN", value_parser = clap::builder::NonEmptyStringValueParser::new())]
        id: Option<String>,
        /// Ignore run and freeze windows
        #[arg(long)]
        force: bool,
        /// Return once the run is enqueued
        #[arg(long)]
        no_wait: bool,
    },
    /// Trigger a workflow at each tick of a cron pattern
    Schedule {
        #[command(flatten)]
        trigger: TriggerFlags,
        #[command(flatten)]
        ticks: CronFlags,
        /// The pattern's IANA time zone [default: UTC]
        #[arg(long)]
        zone: Option<String>,
        /// The schedule's name [default: the workflow's]
        #[arg(long)]
        name: Option<String>,
    },
    /// Check a workflow file and list its jobs, without an engine
    Check {
        /// The workflow file (YAML); - is stdin
        file: PathBuf,
    },
}

#[derive(Args)]
struct TriggerFlags {
    /// The workflow file (YAML); - is stdin
    file: PathBuf,
    /// Start at the stage of this job, which may be detached
    #[arg(long, value_name = "JOB")]
    from: Option<String>,
    /// An attribute for every job, such as the commit; repeatable
    #[arg(long, value_name = "K=V", value_parser = pair)]
    attr: Vec<(String, String)>,
}

impl TriggerFlags {
    fn jobs(&self, workflow: &Workflow, set: &str, prefix: &str) -> CliResult<Vec<JobSpec>> {
        let mut trigger = Trigger::new(set, prefix);
        (trigger.from, trigger.attrs) = (self.from.clone(), self.attr.iter().cloned().collect());
        workflow.plan(&trigger).map_err(|error| match &error {
            TriggerError::FirstJobDetached { job, .. } => {
                CliError::new(&error).hint(format!("start it with --from {job}"))
            }
            _ => error.into(),
        })
    }
}

pub(crate) async fn run(args: WorkflowArgs, out: Printer) -> CliResult {
    match args.command {
        WorkflowCommand::Run { trigger, id, force, no_wait } => {
            let workflow = read(&trigger.file)?;
            let client = args.connection.open().await?;
            let run = id.unwrap_or_else(|| format!("{}-{}", workflow.name(), client.new_job_id()));
            let mut jobs = trigger.jobs(&workflow, &run, &format!("{run}/"))?;
            if force {
                jobs.iter_mut().for_each(|job| job.windows = Windows::default());
            }
            let count = client.enqueue_batch(jobs).await?.len();
            let text = format!("Started {run}. It goes on if this command ends.");
            _ = out.line(json!({"set": run, "jobs": count}), text);
            if no_wait { Ok(()) } else { sets::follow(&client, &run, out).await }
        }
        WorkflowCommand::Schedule { trigger, ticks, zone, name } => {
            let workflow = read(&trigger.file)?;
            // At each tick the engine gives the ids and the set that tick's prefix.
            let jobs = trigger.jobs(&workflow, workflow.name(), "")?;
            let client = args.connection.open().await?;
            ticks
                .put(name.unwrap_or_else(|| workflow.name().into()), zone, jobs, &client, out)
                .await
        }
        WorkflowCommand::Check { file } => {
            let workflow = read(&file)?;
            let jobs = workflow.stages().iter().zip(1..).flat_map(|(stage, number)| {
                stage.jobs().iter().map(move |job| (number, stage.is_detached(), job))
            });
            let rows = jobs.map(|(stage, detached, job)| {
                let mut row = json!({
                    "stage": stage,
                    "job": job.id,
                    "after": job.after,
                    "queue": job.queue,
                    "lock": job.lock,
                    "detached": detached,
                    "properties": views::properties(&job.properties),
                });
                views::put_bytes(&mut row, "payload", &job.payload);
                row
            });
            out.table(&["stage", "job", "after", "queue", "lock", "detached", "properties"], rows)
        }
    }
}

fn read(path: &Path) -> CliResult<Workflow> {
    Ok(Workflow::parse(&read_text(path)?, Calendar::parse)?)
}
