//! A job as an `Operation` message.

use std::time::{Duration, SystemTime};

use headrace_cas::Digest;
use headrace_cas::job::{ActionJob, KIND, Stream};
use headrace_cas::proto::longrunning::{Operation, operation};
use headrace_cas::proto::reapi::execution_stage::Value as Stage;
use headrace_cas::proto::reapi::{
    ExecuteOperationMetadata, ExecuteResponse, ExecutedActionMetadata,
};
use headrace_cas::proto::{self, Code, rpc};
use headrace_client::{JobInfo, State};
use tonic::Status;

use super::OperationName;
use super::twins::id_fits;
use crate::service::Service;

const METADATA_TYPE: &str = "build.bazel.remote.execution.v2.ExecuteOperationMetadata";
const STATUS_TYPE: &str = "google.rpc.Status";
const RESPONSE_TYPE: &str = "build.bazel.remote.execution.v2.ExecuteResponse";

/// The action in a job. Jobs of other kinds, instances or actions are out of an operation's reach.
pub(super) fn action_of(name: &OperationName, job: &JobInfo) -> Result<ActionJob, Status> {
    let action =
        (job.spec.kind == KIND).then(|| ActionJob::decode(&job.spec.payload)).transpose()?;
    let own = name.own_job()?;
    let is_named = |job: &ActionJob| job.instance == name.instance && id_fits(own, job.action);
    action.filter(is_named).ok_or_else(|| name.unknown())
}

/// A job that has ever started counts as executing: a step back would cost Pants a retry.
pub(super) fn stage(job: &JobInfo) -> Stage {
    if job.history.is_empty() { Stage::Queued } else { Stage::Executing }
}

pub(super) async fn describe(
    service: &Service,
    name: &OperationName,
    action: Digest,
    job: &JobInfo,
) -> Operation {
    if job.state.is_final() {
        return done(name, action, &service.response(name, job).await);
    }
    let time = |ms| Some(proto::timestamp(SystemTime::UNIX_EPOCH + Duration::from_millis(ms)));
    let started = job.history.last().map(|attempt| ExecutedActionMetadata {
        worker: attempt.worker.clone(),
        queued_timestamp: time(job.created_ms),
        worker_start_timestamp: time(attempt.started_ms),
        ..Default::default()
    });
    let why = (job.state != State::Running && !job.reason.is_empty())
        .then(|| proto::any(STATUS_TYPE, &proto::status(Code::Ok, &job.reason)));
    let why = Vec::from_iter(why);
    let metadata = ExecuteOperationMetadata {
        stdout_stream_name: name.stream_name(Stream::Stdout),
        stderr_stream_name: name.stream_name(Stream::Stderr),
        partial_execution_metadata: (started.is_some() || !why.is_empty()).then(|| {
            ExecutedActionMetadata { auxiliary_metadata: why, ..started.unwrap_or_default() }
        }),
        ..metadata(stage(job), action)
    };
    let metadata = Some(proto::any(METADATA_TYPE, &metadata));
    Operation { name: name.to_string(), metadata, done: false, result: None }
}

/// Whatever went wrong is inside the response: clients do not expect `Operation.error`.
pub(super) fn done(name: &OperationName, action: Digest, response: &ExecuteResponse) -> Operation {
    Operation {
        name: name.to_string(),
        metadata: Some(proto::any(METADATA_TYPE, &metadata(Stage::Completed, action))),
        done: true,
        result: Some(operation::Result::Response(proto::any(RESPONSE_TYPE, response))),
    }
}

fn metadata(stage: Stage, action: Digest) -> ExecuteOperationMetadata {
    ExecuteOperationMetadata {
        stage: stage.into(),
        action_digest: Some(action.to_proto()),
        digest_function: action.function().to_proto(),
        ..Default::default()
    }
}

pub(super) fn failure(status: rpc::Status) -> ExecuteResponse {
    ExecuteResponse { status: Some(status), ..Default::default() }
}
