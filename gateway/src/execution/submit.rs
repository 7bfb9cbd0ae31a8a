//! Checking an action, and handing it to the engine.

use std::time::Duration;

use headrace_cas::job::ActionJob;
use headrace_cas::proto::reapi::{Action, Command, Platform};
use headrace_cas::store::Hold;
use headrace_cas::{Digest, Error};
use headrace_client::{Enqueued, EnqueuedAs, JobSpec};
use humantime_serde::re::humantime::format_duration;
use tonic::Status;

use super::engine_status;
use crate::service::Service;

/// An action that is well formed, and whose inputs are in the store.
pub(super) struct Admitted {
    pub(super) job: ActionJob,
    pub(super) platform: Platform,
    pub(super) hold: Hold,
}

impl Service {
    pub(super) async fn admit(&self, instance: &str, digest: Digest) -> Result<Admitted, Error> {
        let action: Action = self.cas.read_message(digest).await?;
        let job = ActionJob::new(instance, digest, &action, self.timeout(&action)?)?;
        let hold = self.hold_inputs(&job).await?;
        let command: Command = self.cas.read_message(job.command).await?;
        if command.arguments.is_empty() {
            return Err(Error::Invalid(format!("command {} has no arguments", job.command)));
        }
        #[expect(deprecated, reason = "Buck2 and old Bazel fill only the command's platform")]
        let platform = action
            .platform
            .filter(|platform| !platform.properties.is_empty())
            .or_else(|| command.platform.clone())
            .unwrap_or_default();
        Ok(Admitted { job: job.with_command(command), platform, hold })
    }

    pub(super) async fn hold_inputs(&self, job: &ActionJob) -> Result<Hold, Error> {
        self.store.hold(job.input_root, &[job.command]).await
    }

    fn timeout(&self, action: &Action) -> Result<Duration, Error> {
        let asked = action.timeout.unwrap_or_default();
        let (Ok(seconds), Ok(nanos @ ..1_000_000_000)) =
            (asked.seconds.try_into(), asked.nanos.try_into())
        else {
            return Err(Error::Invalid("the action's timeout is negative or malformed".into()));
        };
        match Duration::new(seconds, nanos) {
            Duration::ZERO => Ok(self.config.default_timeout),
            asked if asked <= self.config.max_timeout => Ok(asked),
            asked => Err(Error::Invalid(format!(
                "the action's timeout of {} is over gateway.max_timeout, which is {}",
                format_duration(asked),
                format_duration(self.config.max_timeout)
            ))),
        }
    }

    /// Enqueues a job that has an id.
    pub(super) async fn enqueue(&self, spec: &JobSpec) -> Result<Enqueued, Status> {
        let enqueued = match self.engine.enqueue(spec.clone()).await {
            // The id makes a repeat harmless, and an action may run twice in any case.
            Err(headrace_client::Error::OutcomeUnknown(_)) => {
                self.engine.enqueue(spec.clone()).await
            }
            outcome => outcome,
        };
        let enqueued = enqueued.map_err(engine_status)?;
        if enqueued.outcome == EnqueuedAs::Merged {
            self.hurry(&enqueued.id, spec.priority).await;
        }
        Ok(enqueued)
    }

    /// An urgent request must not wait at the priority of the twin that it joined.
    async fn hurry(&self, id: &str, priority: i32) {
        if let Ok(twin) = self.engine.show(id).await
            && priority < twin.spec.priority
            && let Err(error) = self.engine.prioritize(id, priority).await
        {
            tracing::debug!(id, %error, "cannot raise the priority of a merged action");
        }
    }
}
