//! A job that holds a build action: its command, its outcome and what it printed.

use std::time::Duration;

use headrace_cas::job::{ActionJob, KIND, LiveReader, Stream, read_result};
use headrace_cas::proto::reapi::{self, ActionResult, ExecutedActionMetadata};
use headrace_cas::{Digest, Error};
use headrace_client::{JobInfo, RefusalKind, State};
use headrace_executor::ResourceUsage;
use serde_json::{Value, json};

use super::builds::gateway;
use crate::GatewayHandle;
use crate::error::{ApiError, ApiResult};
use crate::request::ApiRequest;

/// Of a longer stream, only this much of the end is sent.
const MAX_OUTPUT_BYTES: usize = 256 << 10;
const MAX_LISTED_FILES: usize = 200;

pub(crate) async fn show(request: ApiRequest) -> ApiResult {
    let job = request.engine().show(&request.name).await?;
    if job.spec.kind != KIND {
        return Err(ApiError::not_found(format!("job {:?} holds no action", request.name)));
    }
    describe(gateway(&request)?, &job).await.map_err(|error| {
        let malformed = matches!(error, Error::Invalid(_));
        let kind = if malformed { RefusalKind::Conflict } else { RefusalKind::Unavailable };
        ApiError::refused(kind, error)
    })
}

async fn describe(gateway: &GatewayHandle, job: &JobInfo) -> Result<Value, Error> {
    let action = ActionJob::decode(&job.spec.payload)?;
    let command = unless_evicted(action.load_command(&gateway.cas).await)?;
    let mut response = None;
    if job.state.is_final() && !job.result.is_empty() {
        response = unless_evicted(read_result(&gateway.cas, &job.result).await)?;
    }
    let (status, mut result) = response.map_or((None, None), |it| (it.status, it.result));
    if let Some(last) = job.history.last().filter(|_| job.state.is_final() && job.result.is_empty())
    {
        let key = action.output_key(&job.spec.id, last.lease);
        result = gateway.store.result(&action.instance, key).await?;
    }
    let files = result.iter().flat_map(|result| &result.output_files).take(MAX_LISTED_FILES);
    let file = |file: &reapi::OutputFile| json!({"path": file.path, "size_bytes": file.digest.as_ref().map_or(0, |it| it.size_bytes)});
    let metadata = result.as_ref().and_then(|result| result.execution_metadata.as_ref());
    let mut view = json!({
        "action": action.action.to_string(),
        "instance": action.instance,
        "timeout_ms": action.timeout.as_millis() as u64,
        "arguments": command.map(|command| command.arguments),
        "exit_code": result.as_ref().map(|result| result.exit_code),
        "error": status.map(|status| status.message).unwrap_or_default(),
        "output_files": files.map(file).collect::<Value>(),
        "phases": metadata.map(phases),
        "peak_memory_bytes": metadata.and_then(ResourceUsage::find).map(|it| it.peak_memory_bytes),
    });
    for (key, stream) in [("stdout", Stream::Stdout), ("stderr", Stream::Stderr)] {
        let end = match &result {
            Some(result) => unless_evicted(stored_tail(gateway, &action, result, stream).await)?,
            None if job.state == State::Running => {
                unless_evicted(live_tail(gateway, job, stream).await)?
            }
            None => None,
        };
        let output =
            |(bytes, size)| json!({"text": String::from_utf8_lossy(bytes), "size_bytes": size});
        view[key] = end.as_ref().map(|(bytes, size)| output((&bytes[..], *size))).into();
    }
    Ok(view)
}

fn unless_evicted<T>(read: Result<T, Error>) -> Result<Option<T>, Error> {
    match read {
        Err(Error::Missing(_)) => Ok(None),
        read => read.map(Some),
    }
}

/// The end of a stream, and its whole size.
type OutputTail = (Vec<u8>, u64);

async fn stored_tail(
    gateway: &GatewayHandle,
    action: &ActionJob,
    result: &ActionResult,
    stream: Stream,
) -> Result<OutputTail, Error> {
    let named =
        if stream == Stream::Stdout { &result.stdout_digest } else { &result.stderr_digest };
    let Some(digest) = named else { return Ok(OutputTail::default()) };
    let digest = Digest::from_proto(action.action.function(), digest)?;
    let (size_bytes, max_bytes) = (digest.size_bytes(), MAX_OUTPUT_BYTES as u64);
    let reader = gateway.store.reader(digest).await?;
    Ok((reader.read_at(size_bytes.saturating_sub(max_bytes), max_bytes).await?, size_bytes))
}

/// The first call asks the executor for the output, and later ones see it.
async fn live_tail(
    gateway: &GatewayHandle,
    job: &JobInfo,
    stream: Stream,
) -> Result<OutputTail, Error> {
    let mut reader = LiveReader::follow(gateway.cas.clone(), &job.spec.id, stream, 0).await?;
    reader.catch_up(&job.progress).await?;
    let (mut end, mut size_bytes) = OutputTail::default();
    while let Some(piece) = reader.next().await? {
        size_bytes += piece.len() as u64;
        end.extend_from_slice(&piece);
        end.drain(..end.len().saturating_sub(MAX_OUTPUT_BYTES));
    }
    Ok((end, size_bytes))
}

fn phases(times: &ExecutedActionMetadata) -> Value {
    let ms = |start: Option<_>, end: Option<_>| {
        let since_epoch = |time: headrace_cas::proto::protobuf::Timestamp| {
            let nanos = Duration::from_nanos(time.nanos.try_into().ok()?);
            Duration::from_secs(time.seconds.try_into().ok()?).checked_add(nanos)
        };
        Some(since_epoch(end?)?.checked_sub(since_epoch(start?)?)?.as_millis() as u64)
    };
    json!({
        "inputs_ms": ms(times.input_fetch_start_timestamp, times.input_fetch_completed_timestamp),
        "command_ms": ms(times.execution_start_timestamp, times.execution_completed_timestamp),
        "outputs_ms":
            ms(times.output_upload_start_timestamp, times.output_upload_completed_timestamp),
    })
}
