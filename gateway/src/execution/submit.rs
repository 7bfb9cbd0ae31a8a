//! Checking an action, and handing it to the engine.

use std::time::Duration;

use headrace_cas::job::ActionJob;
use headrace_cas::job::platform::{Platform, has_secret};
use headrace_cas::proto::reapi::{Action, Command};
use headrace_cas::store::{Hold, Usage};
use headrace_cas::{Digest, Error};
use headrace_client::{Client, Enqueued, EnqueuedAs, JobInfo, JobSpec, RefusalKind};
use humantime_serde::re::humantime::format_duration;
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::{engine_status, twins};
use crate::caller::Caller;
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
    pub(super) async fn admit(
        &self,
        caller: &Caller,
        instance: &str,
        digest: Digest,
    ) -> Result<Admitted, Error> {
        let (action, action_blob) = self.cas.read_message_and_blob::<Action>(digest).await?;
        let own_timeout = self.own_timeout(&action)?;
        let mut job = ActionJob::new(instance, digest, &action, self.config.default_timeout)?;
        let hold = self.hold_leaving_room(&job).await;
        let hold = hold.inspect_err(|error| self.activity.room.note(error))?;
        let (command, command_blob) =
            self.cas.read_message_and_blob::<Command>(job.command).await?;
        if command.arguments.is_empty() {
            return Err(Error::Invalid(format!("command {} has no arguments", job.command)));
        }
        let platform = self.read_platform(caller, &action, &command);
        match (own_timeout, platform.settings.default_timeout) {
            (Some(own), _) => job.timeout = own,
            (None, Some(asked)) if !asked.is_zero() => {
                job.timeout = self.allowed("the platform's default-timeout", asked)?;
            }
            (None, _) => {}
        }
        #[expect(deprecated, reason = "Bazel fills the command's platform too")]
        for (blob, held) in [(action_blob, &action.platform), (command_blob, &command.platform)] {
            if !has_secret(held.as_ref()) {
                job = job.with_inline(blob);
            }
        }
        Ok(Admitted { job, platform, hold })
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
        let _waiting = self.activity.room.wait();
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

    fn own_timeout(&self, action: &Action) -> Result<Option<Duration>, Error> {
        let asked = action.timeout.unwrap_or_default();
        let (Ok(seconds), Ok(nanos @ ..1_000_000_000)) =
            (asked.seconds.try_into(), asked.nanos.try_into())
        else {
            return Err(Error::Invalid("the action's timeout is negative or malformed".into()));
        };
        let asked = Some(Duration::new(seconds, nanos)).filter(|asked| !asked.is_zero());
        asked.map(|asked| self.allowed("the action's timeout", asked)).transpose()
    }

    fn allowed(&self, what: &str, timeout: Duration) -> Result<Duration, Error> {
        if timeout <= self.config.max_timeout {
            return Ok(timeout);
        }
        Err(Error::Invalid(format!(
            "{what} of {} is over gateway.max_timeout, which is {}",
            format_duration(timeout),
            format_duration(self.config.max_timeout)
        )))
    }

    /// Waits out an outage for as long as an open stream would: Buck2 does not try again.
    pub(super) fn patient_engine(&self) -> Client {
        self.engine.with_timeout(self.config.engine_grace.max(MIN_ENGINE_TIMEOUT))
    }

    pub(super) fn new_job_id(&self, action: Digest) -> String {
        twins::job_id(&self.engine.new_job_id(), action)
    }

    /// Enqueues a job that has an id, or joins a twin of it.
    pub(super) async fn enqueue(&self, spec: &JobSpec) -> Result<Enqueued, Status> {
        if let Some(enqueued) = self.enqueue_or_join(spec).await? {
            return Ok(enqueued);
        }
        let spec = spec.clone().unique(twins::second_key(spec));
        match self.enqueue_or_join(&spec).await? {
            Some(enqueued) => Ok(enqueued),
            None => self.enqueue_surely(&spec.unique("")).await,
        }
    }

    /// `None` if the unique key belongs to a job that is not known to be a twin.
    async fn enqueue_or_join(&self, spec: &JobSpec) -> Result<Option<Enqueued>, Status> {
        let enqueued = self.enqueue_surely(spec).await?;
        if enqueued.outcome != EnqueuedAs::Merged {
            return Ok(Some(enqueued));
        }
        let shown = self.find_job(&enqueued.id).await?;
        let Some(twin) = shown.filter(|job| twins::is_twin(spec, &job.spec)) else {
            return Ok(None);
        };
        // An urgent request must not wait at the priority of the twin that it joined.
        if spec.priority < twin.spec.priority
            && let Err(error) = self.engine.prioritize(&enqueued.id, spec.priority).await
        {
            let id = &enqueued.id;
            tracing::debug!(id, %error, "cannot raise the priority of a merged action");
        }
        Ok(Some(enqueued))
    }

    pub(super) async fn find_job(&self, id: &str) -> Result<Option<JobInfo>, Status> {
        match self.patient_engine().show(id).await {
            Err(error) if error.refusal_kind() == Some(RefusalKind::NotFound) => Ok(None),
            shown => shown.map(Some).map_err(engine_status),
        }
    }

    async fn enqueue_surely(&self, spec: &JobSpec) -> Result<Enqueued, Status> {
        let engine = self.patient_engine();
        let enqueued = match engine.enqueue(spec.clone()).await {
            // The id makes a repeat harmless, and an action may run twice in any case.
            Err(headrace_client::Error::OutcomeUnknown(_)) => engine.enqueue(spec.clone()).await,
            outcome => outcome,
        };
        enqueued.map_err(engine_status)
    }
}
