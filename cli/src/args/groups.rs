//! Every command, in the group of those who use it. A doc comment on a group would become the
//! help of `headrace` itself.

use clap::{CommandFactory, Subcommand};

use super::{Cli, examples};
use crate::commands::{
    bench, claim, cluster, data, enqueue, events, jobs, lease, listing, ping, queues, rules,
    schedule, sets, workers, workflow,
};
use crate::connection::{NoArgs, WithConnection, block_on};
use crate::error::CliResult;
use crate::output::{Printer, write_raw};
use crate::{servers, top, work};

#[derive(Subcommand)]
pub(super) enum ServerCommand {
    /// Run an engine, a gateway and an executor in one process
    #[command(after_help = examples!("up", "up --data /var/lib/headrace --slots 16"))]
    Up(Box<servers::UpArgs>),
    /// Serve the queue
    #[command(after_help = examples!(
        "engine --data /var/lib/headrace/engine --config headrace.toml",
        "engine --node 1 --peer 1=127.0.0.1:7420 --peer 2=127.0.0.1:7430 --peer 3=127.0.0.1:7440"
    ))]
    Engine(servers::EngineArgs),
    /// Serve the Remote Execution API and its cache
    #[command(after_help = examples!("gateway --engine 127.0.0.1:7420 --grpc 127.0.0.1:8980"))]
    Gateway(servers::GatewayArgs),
    /// Run build actions
    #[command(after_help = examples!("executor --cas grpc://127.0.0.1:8980 --slots 8 --property gpu=1"))]
    Executor(Box<servers::ExecutorArgs>),
}

impl ServerCommand {
    pub(super) fn run(self, out: Printer) -> CliResult {
        match self {
            Self::Up(args) => servers::up(*args, out),
            Self::Engine(args) => servers::engine(args, out),
            Self::Gateway(args) => servers::gateway(args, out),
            Self::Executor(args) => servers::executor(*args, out),
        }
    }
}

#[derive(Subcommand)]
pub(super) enum BuildCommand {
    /// Run a command on an executor, and exit with its status
    #[command(after_help = examples!("run -- uname -a", "run --input src --output app -- cc -o app src/main.c"))]
    Run(Box<crate::run::RunArgs>),
}

impl BuildCommand {
    pub(super) fn run(self, out: Printer) -> CliResult {
        match self {
            Self::Run(args) => block_on(crate::run::run(*args, out)),
        }
    }
}

#[derive(Subcommand)]
pub(super) enum ProducerCommand {
    /// Add a job, or a file of jobs as one atomic batch
    #[command(after_help = examples!(
        "enqueue --queue mail --payload hello",
        "enqueue --id deploy-7 --after test-7 --lock production --collapse",
        "enqueue --file jobs.jsonl --set nightly"
    ))]
    Enqueue(Box<WithConnection<enqueue::EnqueueArgs>>),
    /// Run, schedule or check a workflow file
    Workflow(workflow::WorkflowArgs),
    /// List jobs
    #[command(after_help = examples!("list --state failed", "list --queue mail --search invoice"))]
    List(WithConnection<listing::ListArgs>),
    /// Describe a job: its state and the reason, its definition and its attempts
    #[command(after_help = examples!("show deploy-7", "show deploy-7 --raw result > out.txt"))]
    Show(WithConnection<jobs::ShowArgs>),
    /// Follow a job to its end, and exit by its outcome
    #[command(after_help = examples!("watch deploy-7 && echo deployed"))]
    Watch(WithConnection<jobs::JobIdArgs>),
    /// Follow state changes
    #[command(after_help = examples!("events --queue mail", "events --after 1042 --json"))]
    Events(WithConnection<events::EventsArgs>),
    /// Cancel a job, queued or running
    #[command(after_help = examples!("cancel deploy-7"))]
    Cancel(WithConnection<jobs::JobIdArgs>),
    /// Queue a finished job again, or all failed ones
    #[command(after_help = examples!("rerun deploy-7", "rerun --failed --queue mail"))]
    Rerun(WithConnection<listing::RerunArgs>),
    /// Change a job's priority
    #[command(after_help = examples!("priority deploy-7 highest", "priority deploy-7 -10"))]
    Priority(WithConnection<jobs::PriorityArgs>),
    /// Show, follow, seal, cancel or prioritize a job set
    Set(WithConnection<sets::SetArgs>),
}

impl ProducerCommand {
    pub(super) fn run(self, out: Printer) -> CliResult {
        match self {
            Self::Enqueue(args) => args.run(enqueue::run, out),
            Self::Workflow(args) => block_on(workflow::run(args, out)),
            Self::List(args) => args.run(listing::list, out),
            Self::Show(args) => args.run(jobs::show, out),
            Self::Watch(args) => args.run(jobs::watch, out),
            Self::Events(args) => args.run(events::run, out),
            Self::Cancel(args) => args.run(jobs::cancel, out),
            Self::Rerun(args) => args.run(listing::rerun, out),
            Self::Priority(args) => args.run(jobs::prioritize, out),
            Self::Set(args) => args.run(sets::run, out),
        }
    }
}

#[derive(Subcommand)]
pub(super) enum WorkerCommand {
    /// Run a program on each job of some queues
    #[command(after_help = examples!("work --queue mail -- ./send-mail", "work --queue ci --slots 4 --script -- sh -e"))]
    Work(work::WorkArgs),
    /// Lease jobs, to report on them yourself
    #[command(after_help = examples!(
        "claim --queue mail --wait 30s --json",
        "claim --selector 'urgency=high' --property cores=8 --max 4"
    ))]
    Claim(WithConnection<claim::ClaimArgs>),
    /// Extend a lease
    #[command(after_help = examples!("renew deploy-7 --lease 12 --ttl 5m"))]
    Renew(WithConnection<lease::RenewArgs>),
    /// Report that a job is done
    #[command(after_help = examples!("complete deploy-7 --lease 12 --result ok"))]
    Complete(WithConnection<lease::CompleteArgs>),
    /// Report that a job failed, for good or for this attempt
    #[command(after_help = examples!("fail deploy-7 --lease 12 --retry --reason 'registry is down'"))]
    Fail(WithConnection<lease::FailArgs>),
    /// Give a job back with no attempt spent
    #[command(after_help = examples!("release deploy-7 --lease 12"))]
    Release(WithConnection<lease::ReleaseArgs>),
    /// Give a job back to wait for a time, with no attempt spent
    #[command(after_help = examples!("snooze deploy-7 --lease 12 --for 10m"))]
    Snooze(WithConnection<lease::SnoozeArgs>),
    /// Pick pending jobs that fit a worker at random, and lease none
    #[command(after_help = examples!("sample --queue mail --max 20"))]
    Sample(WithConnection<claim::SampleArgs>),
    /// Follow the jobs offered to a worker, to claim them by id
    #[command(after_help = examples!("offers --worker builder-3 --queue ci"))]
    Offers(WithConnection<claim::WorkerFlags>),
    /// Print those of some jobs that are pending
    #[command(after_help = examples!("still-pending deploy-7 deploy-8"))]
    StillPending(WithConnection<claim::StillPendingArgs>),
    /// Keep a worker in the registry
    #[command(after_help = examples!("heartbeat --worker builder-3 --property gpu=1"))]
    Heartbeat(WithConnection<claim::WorkerFlags>),
}

impl WorkerCommand {
    pub(super) fn run(self, out: Printer) -> CliResult {
        match self {
            Self::Work(args) => block_on(work::run(args, out)),
            Self::Claim(args) => args.run(claim::claim, out),
            Self::Renew(args) => args.run(lease::renew, out),
            Self::Complete(args) => args.run(lease::complete, out),
            Self::Fail(args) => args.run(lease::fail, out),
            Self::Release(args) => args.run(lease::release, out),
            Self::Snooze(args) => args.run(lease::snooze, out),
            Self::Sample(args) => args.run(claim::sample, out),
            Self::Offers(args) => args.run(claim::offers, out),
            Self::StillPending(args) => args.run(claim::still_pending, out),
            Self::Heartbeat(args) => args.run(claim::heartbeat, out),
        }
    }
}

#[derive(Subcommand)]
pub(super) enum OperatorCommand {
    /// Check that the engine answers
    #[command(after_help = examples!("ping --engine 127.0.0.1:7420"))]
    Ping(WithConnection<NoArgs>),
    /// Count the jobs of each queue
    #[command(after_help = examples!("stats --json"))]
    Stats(WithConnection<NoArgs>),
    /// Watch the queues and workers live
    #[command(after_help = examples!("top", "top --sort rate --max 10 --json"))]
    Top(WithConnection<top::TopArgs>),
    /// List the workers
    #[command(after_help = examples!("workers"))]
    Workers(WithConnection<NoArgs>),
    /// Stop a queue from handing out jobs
    #[command(after_help = examples!("pause mail"))]
    Pause(WithConnection<queues::QueueArgs>),
    /// Let a paused queue hand out jobs again
    #[command(after_help = examples!("resume mail"))]
    Resume(WithConnection<queues::QueueArgs>),
    /// Hand a worker no more jobs, or lift that
    #[command(after_help = examples!("quarantine builder-3", "quarantine builder-3 --lift"))]
    Quarantine(WithConnection<workers::QuarantineArgs>),
    /// Free a job from its delay, dependencies and windows, though not from locks
    #[command(after_help = examples!("force deploy-7"))]
    Force(WithConnection<jobs::JobIdArgs>),
    /// Enqueue jobs at each tick of a cron pattern
    Schedule(schedule::ScheduleArgs),
    /// Show where a job would go, and why, without an engine
    #[command(after_help = examples!("explain --config headrace.toml --property gpu=1 --attr urgency=high"))]
    Explain(rules::ExplainArgs),
    /// Check a config file
    #[command(subcommand)]
    Config(rules::ConfigCommand),
    /// Make the engine read its config file again
    #[command(after_help = examples!("reload"))]
    Reload(WithConnection<NoArgs>),
    /// Route the queued jobs again under the rules now in force
    #[command(after_help = examples!("migrate --dry-run"))]
    Migrate(WithConnection<rules::MigrateArgs>),
    /// Show a cluster of engines, change its members or move its lead
    Cluster(cluster::ClusterArgs),
    /// Measure how fast an engine enqueues, claims and completes jobs
    #[command(after_help = examples!("bench", "bench --job real --batch 64 --pipeline 8", "bench --mode steady --connections 64 --pipeline 1", "bench --rate 10000"))]
    Bench(bench::BenchArgs),
}

impl OperatorCommand {
    pub(super) fn run(self, out: Printer) -> CliResult {
        match self {
            Self::Ping(args) => args.run(ping::ping, out),
            Self::Stats(args) => args.run(queues::stats, out),
            Self::Top(args) => args.run(top::run, out),
            Self::Workers(args) => args.run(workers::list, out),
            Self::Pause(args) => args.run(queues::pause, out),
            Self::Resume(args) => args.run(queues::resume, out),
            Self::Quarantine(args) => args.run(workers::quarantine, out),
            Self::Force(args) => args.run(jobs::force, out),
            Self::Schedule(args) => block_on(schedule::run(args, out)),
            Self::Explain(args) => rules::explain(args, out),
            Self::Config(command) => rules::config(command, out),
            Self::Reload(args) => args.run(rules::reload, out),
            Self::Migrate(args) => args.run(rules::migrate, out),
            Self::Cluster(args) => block_on(cluster::run(args, out)),
            Self::Bench(args) => block_on(bench::run(args, out)),
        }
    }
}

#[derive(Subcommand)]
pub(super) enum DataCommand {
    /// Copy an engine's data, while it runs or not, to a new folder
    #[command(after_help = examples!("backup --data /var/lib/headrace/engine /backups/monday"))]
    Backup(data::BackupArgs),
    /// Fill an empty data folder from a backup
    #[command(after_help = examples!("restore --data /var/lib/headrace/engine /backups/monday"))]
    Restore(data::BackupArgs),
    /// Verify, print or repair the log of a stopped engine
    #[command(subcommand)]
    Log(data::LogCommand),
}

impl DataCommand {
    pub(super) fn run(self, out: Printer) -> CliResult {
        match self {
            Self::Backup(args) => data::backup(args, out),
            Self::Restore(args) => data::restore(args, out),
            Self::Log(command) => data::log(command, out),
        }
    }
}

#[derive(Subcommand)]
pub(super) enum OtherCommand {
    /// Print a shell's completion script
    #[command(after_help = examples!("completions bash > /etc/bash_completion.d/headrace"))]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl OtherCommand {
    pub(super) fn run(self) -> CliResult {
        match self {
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "headrace", &mut script);
                write_raw(&script)
            }
        }
    }
}
