//! `work`: any program as a worker.

mod process_group;
mod program;
mod script;

use std::ffi::OsString;
use std::sync::{Arc, OnceLock};

use clap::Args;
use headrace_client::{Job, Worker};
use headrace_workflow::values::HumanDuration;
use serde_json::json;
use tokio::sync::{Notify, watch};

use crate::commands::claim::WorkerFlags;
use crate::connection::ConnectionFlags;
use crate::error::{CliError, CliResult};
use crate::logging::LogFlags;
use crate::output::Printer;
use crate::signals::StopSignals;
use program::{Program, ProgramOutcome};

#[derive(Args)]
pub(crate) struct WorkArgs {
    /// How many jobs run at once
    #[arg(long, env = "HEADRACE_SLOTS", value_name = "N", default_value = "1")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=100_000))]
    slots: u32,
    /// Run each payload as a script: CMD gets its file as the last argument, and an empty stdin
    #[arg(long)]
    script: bool,
    /// Retry after any failure, not only after status 75 or a signal
    #[arg(long)]
    retry: bool,
    /// End a run that takes longer than this
    #[arg(long, value_name = "D")]
    timeout: Option<HumanDuration>,
    /// How long a program that must end has between SIGTERM and SIGKILL
    #[arg(long, value_name = "D", default_value = "10s")]
    grace: HumanDuration,
    /// How long a job stays with this worker if it dies
    #[arg(long, value_name = "D", default_value = "30s")]
    ttl: HumanDuration,
    /// How long running jobs may go on after SIGTERM or Ctrl-C, before they are handed back
    #[arg(long, value_name = "D", default_value = "30s")]
    drain: HumanDuration,
    #[command(flatten)]
    connection: ConnectionFlags,
    #[command(flatten)]
    logging: LogFlags,
    #[command(flatten)]
    worker: WorkerFlags,
    /// The program and its arguments. It gets the payload on stdin, unless --script is given; its
    /// stdout becomes the result
    #[arg(last = true, required = true, value_name = "CMD")]
    command: Vec<OsString>,
}

pub(crate) async fn run(args: WorkArgs, out: Printer) -> CliResult {
    args.logging.start(out.json);
    script::check(&args.command, args.script)?;
    let mut signals = StopSignals::listen()?;
    let mut spec = args.worker.spec();
    if spec.name.is_empty() {
        spec.name = format!("{}-{}", crate::host::name(), std::process::id());
    }
    tracing::info!(worker = spec.name, "waiting for jobs");
    let client = args.connection.options()?.connect_lazy()?;
    // A program runs as the same user, and could otherwise read the token from `/proc`.
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
    let worker = Worker::new(client, spec).slots(args.slots).ttl(args.ttl.0);
    let handler = Arc::new(JobHandler {
        program: Program {
            command: args.command,
            script: args.script,
            grace: args.grace.0,
            private_variables: args.connection.credentials.private_variables()?,
            timeout: args.timeout.map(|timeout| timeout.0),
            retry: args.retry,
            stdout_to_stderr: out.json,
        },
        out,
        unstartable: OnceLock::new(),
        stop: Notify::new(),
        drain_cut_short: watch::Sender::new(false),
    });
    let (stopping, stopped) = tokio::sync::oneshot::channel::<()>();
    let shared = Arc::clone(&handler);
    let working = worker
        .drain_timeout(args.drain.0)
        .grace_period(handler.program.time_to_stop())
        .run(move |job| Arc::clone(&shared).handle(job), async { _ = stopped.await });
    let interrupted_thrice = async {
        tokio::select! {
            () = signals.next() => tracing::info!("draining; signal again to stop the running jobs"),
            () = handler.stop.notified() => {}
        }
        drop(stopping);
        signals.next().await;
        tracing::info!("stopping the running jobs; signal again to kill them");
        handler.drain_cut_short.send_replace(true);
        signals.next().await;
    };
    tokio::select! {
        outcome = working => outcome?,
        // Ending the runtime drops each run, which kills its processes.
        () = interrupted_thrice => {}
    }
    match handler.unstartable.get() {
        Some(cause) => Err(CliError::new(cause).hint("the job went back to its queue")),
        None => Ok(()),
    }
}

struct JobHandler {
    program: Program,
    out: Printer,
    /// Why the program cannot start. That is no fault of a job, so the worker stops.
    unstartable: OnceLock<String>,
    stop: Notify,
    drain_cut_short: watch::Sender<bool>,
}

impl JobHandler {
    async fn handle(
        self: Arc<Self>,
        job: Job,
    ) -> Result<headrace_client::Bytes, headrace_client::Failure> {
        tracing::info!(job = job.id(), attempt = job.attempt, "started");
        let mut drain_cut_short = self.drain_cut_short.subscribe();
        let stop = async {
            tokio::select! {
                () = job.stop_requested() => {}
                _ = drain_cut_short.wait_for(|is_cut| *is_cut) => {}
            }
        };
        let (failure, outcome) = match self.program.run(&job, stop).await {
            ProgramOutcome::Succeeded(result) => {
                self.log_outcome(&job, "completed", "");
                return Ok(result);
            }
            ProgramOutcome::Failed(failure)
                if failure.outcome == headrace_client::Outcome::Fail =>
            {
                (failure, "failed")
            }
            ProgramOutcome::Failed(failure) => (failure, "retry"),
            ProgramOutcome::Stopped => {
                // If the lease is lost, the worker logs that and reports nothing.
                let mut failure = headrace_client::Failure::retry("the worker is stopping");
                failure.outcome = headrace_client::Outcome::Shutdown;
                return Err(failure);
            }
            ProgramOutcome::Unstartable(cause) => {
                _ = self.unstartable.set(cause.clone());
                self.stop.notify_one();
                let mut failure = headrace_client::Failure::retry(cause);
                failure.outcome = headrace_client::Outcome::Release;
                (failure, "released")
            }
        };
        self.log_outcome(&job, outcome, &failure.reason);
        Err(failure)
    }

    fn log_outcome(&self, job: &Job, outcome: &str, reason: &str) {
        tracing::info!(
            job = job.id(),
            reason = (!reason.is_empty()).then_some(reason),
            "{outcome}"
        );
        if self.out.json {
            _ = self.out.record(json!({
                "id": job.id(),
                "queue": job.queue,
                "attempt": job.attempt,
                "outcome": outcome,
                "reason": reason,
            }));
        }
    }
}
