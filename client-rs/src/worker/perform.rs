//! The task of one job.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use headrace_wire::{Claimed, Outcome, Report};
use tokio::sync::watch;

use super::stopping::stop_handler;
use super::{Failure, Job, LeaseGuard};

/// What the jobs of a worker share.
pub(super) struct Performer<H> {
    handler: H,
    grace_period: Duration,
    evicted: watch::Sender<bool>,
}

impl<H, F> Performer<H>
where
    H: Fn(Job) -> F,
    F: Future<Output = Result<Bytes, Failure>>,
{
    pub(super) fn new(handler: H, grace_period: Duration) -> Self {
        Self { handler, grace_period, evicted: watch::Sender::new(false) }
    }

    pub(super) fn evict(&self) {
        self.evicted.send_replace(true);
    }

    /// Gives `None` if there is nothing to report, because the lease is lost.
    pub(super) async fn perform(
        self: Arc<Self>,
        job: Claimed,
        guard: LeaseGuard,
    ) -> Option<Finished> {
        let hooks = &guard.client.session().options.hooks;
        let outcome = if let Err(veto) = hooks.iter().try_for_each(|hook| hook.before_perform(&job))
        {
            Err(Failure::fatal(veto.to_string()))
        } else {
            let for_hooks = (!hooks.is_empty()).then(|| Box::new(job.clone()));
            let outcome = 'handler: {
                let held = Arc::clone(&guard.held);
                let mut work = pin!((self.handler)(Job { claimed: job, held }));
                // A handler that is done at its first poll never pays for the other two.
                let cause = tokio::select! {
                    biased;
                    outcome = &mut work => break 'handler outcome,
                    loss = guard.held.lost() => Failure::retry(loss.to_string()),
                    () = self.evicted() => {
                        Failure::new(Outcome::Shutdown, "the worker is stopping".into())
                    }
                };
                stop_handler(work, &guard.held, self.grace_period, cause).await
            };
            if let Some(job) = for_hooks {
                hooks.iter().rev().for_each(|hook| hook.after_perform(&job, outcome.as_ref()));
            }
            outcome
        };
        let report = match (outcome, guard.held.loss()) {
            (Ok(result), _) => Report::default().result(result),
            (Err(_), Some(loss)) => {
                tracing::warn!(job = guard.lease().id, %loss, "stopped a job whose lease is lost");
                return None;
            }
            (Err(Failure { outcome, reason, result, after }), None) => {
                Report::default().outcome(outcome).reason(reason).result(result).after(after)
            }
        };
        Some(Finished { guard, report: Some(report) })
    }

    async fn evicted(&self) {
        let _ = self.evicted.subscribe().wait_for(|evicted| *evicted).await;
    }
}

/// A job's outcome on its way to the worker's next frame. Its lease is still being renewed.
pub(super) struct Finished {
    guard: LeaseGuard,
    report: Option<Report>,
}

impl Finished {
    pub(super) fn timeout(&self) -> Duration {
        self.guard.report_timeout()
    }

    /// Gives `None` for an invalid report, in which case the guard fails the attempt.
    pub(super) fn into_report(mut self) -> Option<Report> {
        self.take_report()
    }

    fn take_report(&mut self) -> Option<Report> {
        let report = self.guard.end_with(self.report.take()?);
        let id = &self.guard.lease().id;
        report
            .inspect_err(|error| tracing::warn!(job = id, %error, "the job's report is invalid"))
            .ok()
    }
}

/// Work that is done still counts if the worker is dropped.
impl Drop for Finished {
    fn drop(&mut self) {
        if let Some(report) = self.take_report() {
            self.guard.client.session().calls().report_in_background(&report, self.timeout());
        }
    }
}
