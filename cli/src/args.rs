//! The list of commands.

use clap::{CommandFactory, Parser, Subcommand};

use crate::commands::{
    bench, claim, cluster, data, enqueue, events, jobs, lease, listing, ping, queues, rules,
    schedule, sets, workers, workflow,
};
use crate::connection::{NoArgs, WithConnection, block_on};
use crate::error::CliResult;
use crate::output::{Printer, write_raw};
use crate::{servers, top, work};

macro_rules! examples {
    ($($line:literal),+) => { concat!("Examples:", $("\n  headrace ", $line),+) };
}
pub(crate) use examples;

/// A durable job queue, and remote execution for Bazel on top of it
#[derive(Parser)]
#[command(name = "headrace", version, max_term_width = 100)]
#[command(after_help = concat!(
    examples!("up", "enqueue --queue mail --payload hello", "work --queue mail -- cat", "stats"),
    "\n\nExit status: 0 done, 1 refused or failed, 2 wrong usage, 3 nothing to claim, 4 lease lost, \
     5 collapsed into a newer job."
))]
pub(crate) struct Cli {
    /// Print one JSON object a line, and nothing else, on standard output
    #[arg(long, global = true, env = "HEADRACE_JSON", display_order = 901)]
    #[arg(value_parser = clap::builder::FalseyValueParser::new())]
    json: bool,
    /// Check the command line, and do nothing
    #[arg(long)]
    check_usage: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run an engine, a gateway and an executor in one process
    #[command(after_help = examples!("up", "up --data /var/lib/headrace --slots 16"))]
    Up(Box<servers::UpArgs>),
    /// Serve the queue
    #[command(after_help = examples!(
        "engine --data /var/lib/headrace --config headrace.toml",
        "engine --node 1 --peer 1=127.0.0.1:7420 --peer 2=127.0.0.1:7430 --peer 3=127.0.0.1:7440"
    ))]
    Engine(servers::EngineArgs),
    /// Serve the Remote Execution API and its cache
    #[command(after_help = examples!("gateway --engine 127.0.0.1:7420 --grpc 127.0.0.1:8980"))]
    Gateway(servers::GatewayArgs),
    /// Run build actions
    #[command(after_help = examples!("executor --cas grpc://127.0.0.1:8980 --slots 8 --property gpu=1"))]
    Executor(Box<servers::ExecutorArgs>),

    /// Run a command on an executor, and exit with its status
    #[command(after_help = examples!("run -- uname -a", "run --input src --output app -- cc -o app src/main.c"))]
    Run(Box<crate::run::RunArgs>),
    /// Add a job, or a file of jobs as one atomic batch
    #[command(after_help = examples!(
        "enqueue --queue mail --payload hello",
        "enqueue --id deploy-7 --after test-7 --lock production --collapse",
        "enqueue --file jobs.jsonl --set nightly"
    ))]
    Enqueue(Box<WithConnection<enqueue::EnqueueArgs>>),
    /// Run a program on each job of some queues
    #[command(after_help = examples!("work --queue mail -- ./send-mail", "work --queue ci --slots 4 -- sh -e"))]
    Work(work::WorkArgs),
    /// Run, schedule or check a workflow file
    Workflow(workflow::WorkflowArgs),

    /// Count the jobs of each queue
    #[command(after_help = examples!("stats --json"))]
    Stats(WithConnection<NoArgs>),
    /// Watch the queues and workers live
    #[command(after_help = examples!("top", "top --sort rate --max 10 --json"))]
    Top(WithConnection<top::TopArgs>),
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
    /// List the workers
    #[command(after_help = examples!("workers"))]
    Workers(WithConnection<NoArgs>),

    /// Cancel a job, queued or running
    #[command(after_help = examples!("cancel deploy-7"))]
    Cancel(WithConnection<jobs::JobIdArgs>),
    /// Queue a finished job again, or all failed ones
    #[command(after_help = examples!("rerun deploy-7", "rerun --failed --queue mail"))]
    Rerun(WithConnection<listing::RerunArgs>),
    /// Free a job from its delay, dependencies and windows, though not from locks
    #[command(after_help = examples!("force deploy-7"))]
    Force(WithConnection<jobs::JobIdArgs>),
    /// Change a job's priority
    #[command(after_help = examples!("priority deploy-7 highest", "priority deploy-7 -10"))]
    Priority(WithConnection<jobs::PriorityArgs>),
    /// Show, follow, seal, cancel or prioritize a job set
    Set(WithConnection<sets::SetArgs>),
    /// Enqueue jobs at each tick of a cron pattern
    Schedule(schedule::ScheduleArgs),
    /// Stop a queue from handing out jobs
    #[command(after_help = examples!("pause mail"))]
    Pause(WithConnection<queues::QueueArgs>),
    /// Let a paused queue hand out jobs again
    #[command(after_help = examples!("resume mail"))]
    Resume(WithConnection<queues::QueueArgs>),
    /// Hand a worker no more jobs, or lift that
    #[command(after_help = examples!("quarantine builder-3", "quarantine builder-3 --lift"))]
    Quarantine(WithConnection<workers::QuarantineArgs>),

    /// Show a cluster of engines, change its members or move its lead
    Cluster(cluster::ClusterArgs),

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

    /// Copy an engine's data, while it runs or not, to a new folder
    #[command(after_help = examples!("backup --data /var/lib/headrace /backups/monday"))]
    Backup(data::BackupArgs),
    /// Fill an empty data folder from a backup
    #[command(after_help = examples!("restore --data /var/lib/headrace /backups/monday"))]
    Restore(data::BackupArgs),
    /// Verify, print or repair the log of a stopped engine
    #[command(subcommand)]
    Log(data::LogCommand),

    /// Check that the engine answers
    #[command(after_help = examples!("ping --engine 127.0.0.1:7420"))]
    Ping(WithConnection<NoArgs>),
    /// Measure how fast an engine enqueues, claims and completes jobs
    #[command(after_help = examples!("bench", "bench --mode steady --connections 64 --pipeline 1", "bench --rate 10000"))]
    Bench(bench::BenchArgs),
    /// Print a shell's completion script
    #[command(after_help = examples!("completions bash > /etc/bash_completion.d/headrace"))]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Cli {
    pub(crate) fn run(self) -> CliResult {
        if self.check_usage {
            return Ok(());
        }
        let out = Printer { json: self.json };
        match self.command {
            Command::Up(args) => servers::up(*args, out),
            Command::Engine(args) => servers::engine(args, out),
            Command::Gateway(args) => servers::gateway(args, out),
            Command::Executor(args) => servers::executor(*args, out),

            Command::Run(args) => block_on(crate::run::run(*args, out)),
            Command::Enqueue(args) => args.run(enqueue::run, out),
            Command::Work(args) => block_on(work::run(args, out)),
            Command::Workflow(args) => block_on(workflow::run(args, out)),

            Command::Stats(args) => args.run(queues::stats, out),
            Command::Top(args) => args.run(top::run, out),
            Command::List(args) => args.run(listing::list, out),
            Command::Show(args) => args.run(jobs::show, out),
            Command::Watch(args) => args.run(jobs::watch, out),
            Command::Events(args) => args.run(events::run, out),
            Command::Workers(args) => args.run(workers::list, out),

            Command::Cancel(args) => args.run(jobs::cancel, out),
            Command::Rerun(args) => args.run(listing::rerun, out),
            Command::Force(args) => args.run(jobs::force, out),
            Command::Priority(args) => args.run(jobs::prioritize, out),
            Command::Set(args) => args.run(sets::run, out),
            Command::Schedule(args) => block_on(schedule::run(args, out)),
            Command::Pause(args) => args.run(queues::pause, out),
            Command::Resume(args) => args.run(queues::resume, out),
            Command::Quarantine(args) => args.run(workers::quarantine, out),

            Command::Cluster(args) => block_on(cluster::run(args, out)),

            Command::Explain(args) => rules::explain(args, out),
            Command::Config(command) => rules::config(command, out),
            Command::Reload(args) => args.run(rules::reload, out),
            Command::Migrate(args) => args.run(rules::migrate, out),

            Command::Claim(args) => args.run(claim::claim, out),
            Command::Renew(args) => args.run(lease::renew, out),
            Command::Complete(args) => args.run(lease::complete, out),
            Command::Fail(args) => args.run(lease::fail, out),
            Command::Release(args) => args.run(lease::release, out),
            Command::Sample(args) => args.run(claim::sample, out),
            Command::Offers(args) => args.run(claim::offers, out),
            Command::StillPending(args) => args.run(claim::still_pending, out),
            Command::Heartbeat(args) => args.run(claim::heartbeat, out),

            Command::Backup(args) => data::backup(args, out),
            Command::Restore(args) => data::restore(args, out),
            Command::Log(command) => data::log(command, out),

            Command::Ping(args) => args.run(ping::ping, out),
            Command::Bench(args) => block_on(bench::run(args, out)),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "headrace", &mut script);
                write_raw(&script)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, Parser};

    use super::Cli;

    #[test]
    fn every_example_in_the_help_parses() {
        Cli::command().debug_assert();
        let mut commands = vec![Cli::command()];
        let mut examples = 0;
        while let Some(command) = commands.pop() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            for line in help.lines().filter(|line| line.starts_with("  headrace ")) {
                let words = shlex::split(line).unwrap().into_iter();
                let parsed =
                    Cli::try_parse_from(words.take_while(|word| word != ">" && word != "&&"));
                assert_eq!(parsed.err().map(|error| error.to_string()), None, "{line}");
                examples += 1;
            }
            commands.extend(command.get_subcommands().cloned());
        }
        assert!(examples > 40);
    }
}
