//! Checking an action, and handing it to the engine.

use std::time::Duration;

use headrace_cas::job::ActionJob;
use headrace_cas::proto::reapi::{Action, Command, Platform};
use headrace_cas::store::{Hold, Usage};
use headrace_cas::{Digest, Error};
use headrace_client::{Client, Enqueued, EnqueuedAs, JobSpec};
use humantime_serde::re::humantime::format_duration;
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::engine_status;
use crate::service::Service;

const MIN_ENGINE_TIMEOUT: Duration = Duration::from_secs(30);
const ROOM_PAUSE: Duration = Duration::from_millis(20);
const MAX_ROOM_WAIT: Duration = Duration::from_mins(10);

/// An action that is well formed, and whose inputs are in the store.
pub(super) struct Admitted {
    pub(super) job: ActionJob,
    pub(super) platform: Platform,
    pub(super) hold: Hold,
}

impl Service {
    pub(super) async fn admit(&self, instance: &str, digest: Digest) -> Result<Admitted, Error> {
        let (action, action_blob) = self.cas.read_message_and_blob::<Action>(digest).await?;
        let job = ActionJob::new(instance, digest, &action, self.timeout(&action)?)?;
        let hold = self.hold_leaving_room(&job).await?;
        let (command, command_blob) =
            self.cas.read_message_and_blob::<Command>(job.command).await?;
        if command.arguments.is_empty() {
            return Err(Error::Invalid(format!("command {} has no arguments", job.command)));
        }
        #[expect(deprecated, reason = "Buck2 and old Bazel fill only the command's platform")]
        let platform = action
            .platform
            .filter(|platform| !platform.properties.is_empty())
            .or(command.platform)
            .unwrap_or_default();
        Ok(Admitted { job: job.with_inline(action_blob).with_inline(command_blob), platform, hold })
    }

    pub(super) async fn hold_inputs(&self, job: &ActionJob) -> Result<Hold, Error> {
        self.store.hold(job.input_root, &[job.action, job.command]).await
    }

    /// Were queued actions to hold the whole store, no running one could store its outputs. So past
    /// three quarters of it, an action waits until others have ended.
    async fn hold_leaving_room(&self, job: &ActionJob) -> Result<Hold, Error> {
        let try_hold = async || {
            let before = self.store.usage().held_bytes;
            let hold = self.hold_inputs(job).await?;
            let Usage { held_bytes, max_bytes, .. } = self.store.usage();
            Ok((before == 0 || held_bytes <= max_bytes / 4 * 3).then_some(hold))
        };
        if let Some(hold) = try_hold().await? {
            return Ok(hold);
        }
        let in_turn = async {
            let _turn = self.room_turns.lock().await;
            loop {
                sleep(ROOM_PAUSE).await;
                if let Some(outcome) = try_hold().await.transpose() {
                    return outcome;
                }
            }
        };
        let cause =
            "the inputs of live actions leave the store no room; raise gateway.max_store_size";
        timeout(MAX_ROOM_WAIT, in_turn).await.unwrap_or_else(|_| Err(Error::Full(cause.into())))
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

    /// Waits out an outage for as long as an open stream would: Buck2 does not try again.
    pub(super) fn patient_engine(&self) -> Client {
        self.engine.with_timeout(self.config.engine_grace.max(MIN_ENGINE_TIMEOUT))
    }

    /// Enqueues a job that has an id.
    pub(super) async fn enqueue(&self, spec: &JobSpec) -> Result<Enqueued, Status> {
        let engine = self.patient_engine();
        let enqueued = match engine.enqueue(spec.clone()).await {
            // The id makes a repeat harmless, and an action may run twice in any case.
            Err(headrace_client::Error::OutcomeUnknown(_)) => engine.enqueue(spec.clone()).await,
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
