//! `workflow`: a file of stages, run as one job set.

mod file;
mod matrix;
mod plan;

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use headrace_client::{JobSpec, Windows};
use serde_json::json;

use crate::args::examples;
use crate::commands::schedule::Ticks;
use crate::commands::sets;
use crate::connection::Connection;
use crate::failure::Outcome;
use crate::input::Source;
use crate::input::values::pair;
use crate::output::{Printer, views};
use plan::Workflow;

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
    connection: Connection,
}

#[derive(Subcommand)]
enum WorkflowCommand {
    /// Trigger a workflow, follow it, and exit by its outcome
    Run {
        #[command(flatten)]
        trigger: Trigger,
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
        trigger: Trigger,
        #[command(flatten)]
        ticks: Ticks,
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
struct Trigger {
    /// The workflow file (YAML); - is stdin
    file: PathBuf,
    /// Start at the stage of this job, which may be detached
    #[arg(long, value_name = "JOB")]
    from: Option<String>,
    /// An attribute for every job, such as the commit; repeatable
    #[arg(long, value_name = "K=V", value_parser = pair)]
    attr: Vec<(String, String)>,
}

impl Trigger {
    fn jobs(&self, workflow: &Workflow, set: &str, prefix: &str) -> Outcome<Vec<JobSpec>> {
        workflow.trigger(self.from.as_deref(), &self.attr.iter().cloned().collect(), set, prefix)
    }
}

pub(crate) async fn run(args: WorkflowArgs, out: Printer) -> Outcome {
    match args.command {
        WorkflowCommand::Run { trigger, id, force, no_wait } => {
            let workflow = read(&trigger.file)?;
            let client = args.connection.open().await?;
            let run = id.unwrap_or_else(|| format!("{}-{}", workflow.name, client.new_job_id()));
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
            let jobs = trigger.jobs(&workflow, &workflow.name, "")?;
            let client = args.connection.open().await?;
            ticks.put(name.unwrap_or(workflow.name), zone, jobs, &client, out).await
        }
        WorkflowCommand::Check { file } => {
            let workflow = read(&file)?;
            let rows = workflow.jobs().map(|(stage, detached, job)| {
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

fn read(path: &Path) -> Outcome<Workflow> {
    Workflow::parse(&Source::read(path)?)
}
