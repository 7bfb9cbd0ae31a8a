//! Telling the client how its command went.

use std::time::SystemTime;

use bytesize::ByteSize;
use headrace_cas::proto::reapi::{ActionResult, ExecuteResponse, ExecutedActionMetadata};
use headrace_cas::proto::{self, Code, rpc};

use super::{CommandPlan, usage};
use crate::fault::{Fault, Result};
use crate::sandbox::{End, Finished};

/// When each phase of an attempt began.
pub(super) struct Times {
    pub(super) queued: SystemTime,
    pub(super) claimed: SystemTime,
    pub(super) started: SystemTime,
    pub(super) ended: SystemTime,
}

/// The status of a command that a limit ended. Clients would answer RESOURCE_EXHAUSTED by running
/// it again.
pub(super) fn breach(finished: &Finished, plan: &CommandPlan) -> Result<Option<rpc::Status>> {
    let run = &plan.run;
    let (code, cause) = match (finished.end, run.max_memory_bytes) {
        (End::Exited, _) => return Ok(None),
        (End::TimedOut, _) => {
            (Code::DeadlineExceeded, format!("the command timed out after {:?}", run.timeout))
        }
        (End::OutOfMemory, Some(limit)) => (
            Code::FailedPrecondition,
            format!("the command was killed: out of memory, at its limit of {}", ByteSize(limit)),
        ),
        (End::OutOfMemory, None) | (End::HostOutOfMemory, _) => {
            return Err(Fault::Service(
                "the command was killed: the host ran out of memory".into(),
            ));
        }
        (End::TooManyProcesses, _) => (
            Code::FailedPrecondition,
            format!("the command reached its limit of {} processes and threads", run.max_processes),
        ),
    };
    Ok(Some(proto::status(code, cause)))
}

/// Call it once the outputs are uploaded.
pub(super) fn metadata(worker: &str, times: &Times, finished: &Finished) -> ExecutedActionMetadata {
    // Another machine's clock stamped the first, and clients subtract each from the next.
    let mut latest = times.queued.min(times.claimed);
    let [queued, claimed, started, ended, now] =
        [latest, times.claimed, times.started, times.ended, SystemTime::now()].map(|time| {
            latest = latest.max(time);
            Some(proto::timestamp(latest))
        });
    ExecutedActionMetadata {
        worker: worker.into(),
        queued_timestamp: queued,
        worker_start_timestamp: claimed,
        input_fetch_start_timestamp: claimed,
        input_fetch_completed_timestamp: started,
        execution_start_timestamp: started,
        execution_completed_timestamp: ended,
        output_upload_start_timestamp: ended,
        output_upload_completed_timestamp: now,
        worker_completed_timestamp: now,
        virtual_execution_duration: None,
        auxiliary_metadata: vec![usage::for_client(finished)],
    }
}

pub(super) fn response(
    result: Option<ActionResult>,
    status: Option<rpc::Status>,
) -> ExecuteResponse {
    let message = status.as_ref().map(|status| status.message.clone()).unwrap_or_default();
    ExecuteResponse { result, status, message, ..Default::default() }
}
