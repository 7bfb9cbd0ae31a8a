//! What a client is told of a job that has ended.
//!
//! Bazel runs an action again, five times by default, on every code but FAILED_PRECONDITION and a
//! few others. So an ending that another run would only repeat has that code, without details.

use std::time::Duration;

use headrace_cas::Error;
use headrace_cas::job::{ActionJob, read_result};
use headrace_cas::proto::reapi::{ActionResult, ExecuteResponse};
use headrace_cas::proto::{self, Code};
use headrace_client::{AttemptEnd, JobInfo, State};
use tokio::time::{sleep, timeout};

use super::OperationName;
use super::operation::failure;
use crate::service::Service;

/// How long the executor of a cancelled action has to store its output. An older one never does.
const OUTPUT_WAIT: Duration = Duration::from_secs(2);
const OUTPUT_PAUSE: Duration = Duration::from_millis(20);
const ATTEMPTS_SEARCHED: usize = 5;

impl Service {
    /// How a job in a final state ended.
    pub(super) async fn response(&self, name: &OperationName, job: &JobInfo) -> ExecuteResponse {
        if job.result.is_empty() {
            let reason = if job.reason.is_empty() { "it has no result" } else { &job.reason };
            let message = format!("job {} {}: {reason}", job.spec.id, job.state);
            let status = Some(proto::status(self.code(name, job), &message));
            let result = self.output_so_far(job, ATTEMPTS_SEARCHED).await;
            return ExecuteResponse { result, status, message, ..Default::default() };
        }
        let (code, message) = match read_result(&self.cas, &job.result).await {
            Ok(mut response) => {
                // This is how the first release's executors report a limit.
                let status = response.status.as_mut();
                if let Some(status) = status.filter(|it| it.code == Code::ResourceExhausted as i32)
                {
                    status.code = Code::FailedPrecondition as i32;
                }
                return response;
            }
            Err(Error::Missing(_)) => {
                (Code::Unavailable, "the result was evicted; execute the action again".into())
            }
            Err(Error::Unavailable(cause)) => (Code::Unavailable, cause),
            Err(Error::Invalid(cause)) => (Code::FailedPrecondition, cause),
            Err(error) => (Code::Internal, error.to_string()),
        };
        failure(proto::status(code, message))
    }

    /// Never DEADLINE_EXCEEDED, which Bazel would take for the command's own timeout.
    fn code(&self, name: &OperationName, job: &JobInfo) -> Code {
        // A client that comes back after its action was given up should run it again.
        let abandoned = job.reason.starts_with(JobInfo::ABANDONED);
        // CancelOperation promises CANCELLED, but to Bazel that would undo the call.
        let asked =
            || self.waiters.was_cancelled(name) && !job.spec.attrs.contains("tool", "bazel");
        if job.state == State::Cancelled && (abandoned || asked()) {
            Code::Cancelled
        } else {
            Code::FailedPrecondition
        }
    }

    /// What the latest attempt that left any output had printed.
    async fn output_so_far(&self, job: &JobInfo, attempts: usize) -> Option<ActionResult> {
        let action = ActionJob::decode(&job.spec.payload).ok()?;
        for attempt in job.history.iter().rev().take(attempts) {
            let key = action.output_key(&job.spec.id, attempt.lease);
            if let Ok(Some(result)) = self.cached_result(&action.instance, key).await {
                return Some(result);
            }
        }
        None
    }

    /// The executor of a job hears of its cancellation no sooner than the gateway does.
    pub(super) async fn await_output(&self, job: &JobInfo) {
        let was_running =
            job.history.last().is_some_and(|it| it.end == Some(AttemptEnd::Cancelled));
        if job.state == State::Cancelled && was_running {
            let stored = async {
                while self.output_so_far(job, 1).await.is_none() {
                    sleep(OUTPUT_PAUSE).await;
                }
            };
            let _ = timeout(OUTPUT_WAIT, stored).await;
        }
    }
}
