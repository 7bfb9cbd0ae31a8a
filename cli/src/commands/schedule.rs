//! `schedule`: jobs at each tick of a cron pattern.

use std::time::SystemTime;

use clap::{Args, Subcommand, ValueEnum};
use headrace_client::{Client, JobSpec, MissedTicks, Schedule, ScheduleInfo};
use headrace_engine::calendar::Cron;
use headrace_http::views;
use serde_json::json;

use super::enqueue::EnqueueArgs;
use crate::args::examples;
use crate::connection::ConnectionFlags;
use crate::error::CliResult;
use crate::output::{Printer, print_stderr};

#[derive(Args)]
#[command(after_help = examples!(
    "schedule put backup --cron 'H 2 * * *' --zone Europe/Paris --queue ops --payload backup",
    "schedule preview backup --cron 'H 2 * * *'",
    "schedule list"
))]
pub(crate) struct ScheduleArgs {
    #[command(subcommand)]
    command: ScheduleCommand,
    #[command(flatten)]
    connection: ConnectionFlags,
}

#[derive(Subcommand)]
enum ScheduleCommand {
    /// Add or replace a schedule; its jobs are given as to `enqueue`
    Put {
        /// The schedule's name, which also decides each H
        name: String,
        #[command(flatten)]
        ticks: CronFlags,
        #[command(flatten)]
        jobs: Box<EnqueueArgs>,
    },
    /// List the schedules
    List,
    /// Remove a schedule; the jobs that it made stay
    Delete { name: String },
    /// Print the next ticks of a pattern, without an engine
    Preview {
        /// The schedule's name, which decides each H
        name: String,
        /// Minute, hour, day of month, month and day of week
        #[arg(long)]
        cron: String,
        /// The pattern's IANA time zone
        #[arg(long, default_value = "UTC")]
        zone: String,
        /// How many ticks to print
        #[arg(long, value_name = "N", default_value = "5")]
        max: u16,
    },
}

#[derive(Args)]
pub(crate) struct CronFlags {
    /// Minute, hour, day of month, month and day of week; H picks a value from the name
    #[arg(long)]
    cron: String,
    /// Which of the ticks that passed while the engine was down to fire
    #[arg(long, value_name = "WHICH", default_value = "latest")]
    missed: Missed,
}

#[derive(Clone, Copy, ValueEnum)]
enum Missed {
    Latest,
    All,
    Skip,
}

impl CronFlags {
    pub(crate) async fn put(
        self,
        name: String,
        zone: Option<String>,
        jobs: Vec<JobSpec>,
        client: &Client,
        out: Printer,
    ) -> CliResult {
        let missed = match self.missed {
            Missed::Latest => MissedTicks::Latest,
            Missed::All => MissedTicks::All,
            Missed::Skip => MissedTicks::Skip,
        };
        let schedule =
            Schedule::default().name(name).cron(self.cron).zone(zone.unwrap_or_default());
        let info = client.put_schedule(schedule.jobs(jobs).missed(missed)).await?;
        warn_about(&info.schedule.cron);
        print(&[info], out)
    }
}

pub(crate) async fn run(args: ScheduleArgs, out: Printer) -> CliResult {
    let ScheduleArgs { command, connection } = args;
    match command {
        ScheduleCommand::Put { name, ticks, jobs } => {
            let zone = jobs.flags.zone.clone();
            ticks.put(name, zone, jobs.jobs()?, &connection.open().await?, out).await
        }
        ScheduleCommand::List => {
            let schedules = connection.open().await?.schedules().await?;
            if schedules.is_empty() {
                out.note("There is no schedule.");
            }
            print(&schedules, out)
        }
        ScheduleCommand::Delete { name } => {
            connection.open().await?.delete_schedule(&name).await?;
            out.line(json!({"name": name, "deleted": true}), format_args!("{name} is deleted."))
        }
        ScheduleCommand::Preview { name, cron, zone, max } => {
            // The flag's default gives way to a zone in the pattern.
            let zone = if zone == "UTC" { "" } else { &zone };
            let (plain, zone) = Cron::normalize(&cron, zone, &name)?;
            let cron = Cron::parse(&plain, &zone, &name)?;
            warn_about(&plain);
            let now_ms = SystemTime::UNIX_EPOCH.elapsed()?.as_millis() as u64;
            let ticks = std::iter::successors(cron.next_after(now_ms), |&ms| cron.next_after(ms));
            out.table(&["at"], ticks.take(max.into()).map(|ms| json!({"at": views::time(ms)})))
        }
    }
}

fn warn_about(pattern: &str) {
    if let Some(warning) = Cron::warning(pattern) {
        print_stderr(format_args!("warning: {warning}"));
    }
}

fn print(schedules: &[ScheduleInfo], out: Printer) -> CliResult {
    let columns = ["name", "cron", "zone", "jobs", "last_tick_at", "next_tick_at", "error"];
    out.table(&columns, schedules.iter().map(views::schedule))
}
