//! Sparing a job's attempts when the executor's gateway is at fault.

use headrace_cas::Digest;
use headrace_cas::job::ActionJob;
use headrace_client::{Claimed, Outcome, Report};

use super::ActionRunner;
use crate::dispatch::Mark;
use crate::fault::{Fault, Result};

impl ActionRunner {
    /// The report of an attempt that a fault of the service has spoiled.
    pub(super) async fn spoiled(&self, job: &Claimed, began: Mark, cause: String) -> Report {
        let id = &job.lease.id;
        let is_astray = async {
            let Ok(action) = ActionJob::decode(&job.payload) else { return false };
            self.check_store(action.action).await.is_err()
        };
        let is_blameless = self.gateway.had_outage(began).await || is_astray.await;
        let outcome = if is_blameless && self.gateway.may_hand_back(id) {
            tracing::warn!(job = id, cause, "handing an action back");
            Outcome::Release
        } else {
            tracing::warn!(job = id, cause, "an attempt failed");
            Outcome::Retry
        };
        Report::default().outcome(outcome).reason(format!("executor {}: {cause}", self.spec.name))
    }

    /// Fails if the executor has failed over to a gateway whose store does not have `action`.
    pub(super) async fn check_store(&self, action: Digest) -> Result<(), String> {
        let wrong = self.unless_cut_off("looking for the action", async {
            Ok(self.gateway.wrong_store(action).await)
        });
        match wrong.await {
            Ok(None) => Ok(()),
            Ok(Some(cause)) | Err(Fault::Service(cause)) => Err(cause),
            Err(Fault::Action(status)) => Err(status.message),
        }
    }

    /// Gives up on `work` in a long outage, which the retries of a hung call would outlast.
    pub(super) async fn unless_cut_off<T>(
        &self,
        phase: &str,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::select! {
            biased;
            done = work => done,
            () = self.gateway.long_outage() => {
                Err(Fault::Service(format!("{phase} stopped, because no gateway works")))
            }
        }
    }
}
