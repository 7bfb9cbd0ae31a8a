//! `set`: job sets, and following one to its end.

use std::collections::BTreeMap;
use std::time::Duration;

use clap::{Args, Subcommand};
use headrace_client::{ChangeFilter, Client, Event, ListQuery, SetInfo, State};
use headrace_http::views;
use headrace_workflow::values::Priority;
use serde_json::json;

use super::listing::JobPages;
use crate::args::examples;
use crate::error::{CliError, CliResult, ExitReason};
use crate::output::Printer;

const RETRY_PAUSE: Duration = Duration::from_millis(250);

#[derive(Args)]
#[command(after_help = examples!("set show nightly", "set watch nightly", "set priority nightly high"))]
pub(crate) struct SetArgs {
    #[command(subcommand)]
    command: SetCommand,
}

#[derive(Subcommand)]
enum SetCommand {
    /// Count its jobs by state
    Show { name: String },
    /// Follow it until every job has ended, and exit by the outcome
    Watch { name: String },
    /// Close it to new jobs
    Seal { name: String },
    /// Seal it and cancel its unfinished jobs
    Cancel { name: String },
    /// Change the priority of its unfinished jobs
    Priority {
        name: String,
        #[arg(allow_negative_numbers = true)]
        priority: Priority,
    },
}

pub(crate) async fn run(args: SetArgs, client: &Client, out: Printer) -> CliResult {
    let set = match args.command {
        SetCommand::Show { name } => client.show_set(name).await?,
        SetCommand::Seal { name } => client.seal_set(name).await?,
        SetCommand::Cancel { name } => client.cancel_set(name).await?,
        SetCommand::Priority { name, priority } => client.prioritize_set(name, priority.0).await?,
        SetCommand::Watch { name } => return follow(client, &name, out).await,
    };
    out.record(views::set(&set))
}

/// Prints each change of a set's jobs until all have ended. It goes on across restarts of the engine.
pub(crate) async fn follow(client: &Client, set: &str, out: Printer) -> CliResult {
    // Subscribing before listing leaves no moment in which a change is missed.
    let filter = ChangeFilter::Set(set.into());
    let mut feed = retry_transient(async || client.subscribe(filter.clone(), None).await).await?;
    let mut follower = SetFollower { client, set, out, states: BTreeMap::new(), finished: 0 };
    let mut event = Event::Gap;
    let counts = loop {
        let maybe_resolved = match event {
            Event::Gap => follower.list().await.map(|()| true)?,
            Event::Change(change) => {
                follower.on_change(change.id, change.state).await;
                change.set_resolved
            }
        };
        if maybe_resolved && let Some(counts) = follower.final_counts().await? {
            break counts;
        }
        event = feed.next().await?;
    };

    let total = follower.states.len();
    let mut summary = views::set(&counts);
    let unsuccessful = counts.failed + counts.cancelled + counts.expired;
    let outcome = match (unsuccessful, counts.collapsed) {
        (0, 0) => "completed",
        (0, _) => "collapsed",
        _ => "failed",
    };
    summary["outcome"] = outcome.into();
    _ = out.line(summary, format_args!("{set}: {} of {total} jobs completed.", counts.completed));
    match outcome {
        "completed" => Ok(()),
        "collapsed" => Err(CliError::new("A newer run took over.").status(ExitReason::Collapsed)),
        _ => Err(CliError::new(format!("{set} did not complete"))
            .hint("`headrace show ID` has a job's reason, attempts and result")),
    }
}

struct SetFollower<'a> {
    client: &'a Client,
    set: &'a str,
    out: Printer,
    states: BTreeMap<String, State>,
    finished: usize,
}

impl SetFollower<'_> {
    /// `None` while a job is unfinished.
    async fn final_counts(&mut self) -> CliResult<Option<SetInfo>> {
        if !self.states.is_empty() && self.finished == self.states.len() {
            // Retention may drop the set as soon as it ends; what was seen of it stands.
            let count = |state| self.states.values().filter(|&&seen| seen == state).count() as u64;
            let seen = (SetInfo::default().name(self.set))
                .completed(count(State::Completed))
                .failed(count(State::Failed))
                .cancelled(count(State::Cancelled))
                .collapsed(count(State::Collapsed))
                .expired(count(State::Expired));
            let counts = self.client.show_set(self.set).await.unwrap_or(seen);
            return Ok(Some(counts).filter(SetInfo::is_resolved));
        }
        let counts = retry_transient(async || self.client.show_set(self.set).await).await?;
        if counts.is_resolved() {
            self.list().await?;
        }
        Ok(Some(counts).filter(SetInfo::is_resolved))
    }

    async fn list(&mut self) -> CliResult {
        let mut pages = JobPages::new(self.client, ListQuery::default().set(self.set));
        let mut jobs = Vec::new();
        while let Some(page) = retry_transient(async || pages.next().await).await? {
            jobs.extend(page.into_iter().map(|job| (job.spec.id, job.state, job.reason)));
        }
        let total = jobs.len();
        for (id, state, reason) in jobs {
            if self.record(&id, state) {
                self.print(&id, state, &reason, total);
            }
        }
        Ok(())
    }

    async fn on_change(&mut self, id: String, state: State) {
        if !self.record(&id, state) {
            return;
        }
        let mut reason = String::new();
        if !matches!(state, State::Pending | State::Running | State::Completed)
            && let Ok(job) = self.client.show(&id).await
            && job.state == state
        {
            reason = job.reason;
        }
        self.print(&id, state, &reason, self.states.len());
    }

    /// Whether the state differs from the last one seen.
    fn record(&mut self, id: &str, state: State) -> bool {
        let before = self.states.insert(id.into(), state);
        self.finished += usize::from(state.is_final());
        self.finished -= usize::from(before.is_some_and(State::is_final));
        before != Some(state)
    }

    fn print(&self, id: &str, state: State, reason: &str, total: usize) {
        let name = id.strip_prefix(self.set).and_then(|rest| rest.strip_prefix('/')).unwrap_or(id);
        let text = format!("[{}/{total}] {state:9}  {name}  {reason}", self.finished);
        let object = json!({"id": id, "state": state.as_str(), "reason": reason});
        // The exit status is the set's outcome, whether or not anyone still reads.
        _ = self.out.line(object, text.trim_end());
    }
}

/// Repeats a request that is safe to repeat for as long as the engine is unreachable.
async fn retry_transient<T>(
    mut request: impl AsyncFnMut() -> headrace_client::Result<T>,
) -> CliResult<T> {
    loop {
        match request().await {
            Err(error) if error.is_transient() => tokio::time::sleep(RETRY_PAUSE).await,
            reply => return Ok(reply?),
        }
    }
}
