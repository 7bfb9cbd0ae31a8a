//! What a worker does: claim, renew and report.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use headrace_client::{Bytes, Claim, Lease, Outcome, Properties, Renew, Report, Size, WorkerSpec};
use headrace_workflow::values::{
    HumanDuration, Payload, from_scalar, one_or_many, properties_from_table,
};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::error::{ApiError, ApiResult};
use crate::request::{ApiRequest, wait};
use crate::views;

/// A heartbeat takes the same body, so that a worker can send one object to both.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ClaimBody {
    worker: String,
    #[serde(alias = "queue", deserialize_with = "one_or_many")]
    queues: Vec<String>,
    selector: String,
    #[serde(deserialize_with = "properties_from_table")]
    properties: Properties,
    resources: BTreeMap<String, u64>,
    allow_unmatched: bool,
    kind: String,
    id: String,
    max: Option<usize>,
    wait: Option<HumanDuration>,
    ttl: Option<HumanDuration>,
}

fn parse_claim(request: &ApiRequest) -> ApiResult<Claim> {
    let body: ClaimBody = request.json()?;
    // The engine would name it after the connection, which all HTTP workers share.
    let name = if body.worker.is_empty() { format!("http-{}", request.peer) } else { body.worker };
    let mut worker = WorkerSpec::default().name(name).queues(body.queues).selector(body.selector);
    (worker.properties, worker.resources) = (body.properties, body.resources);
    Ok(Claim::default()
        .worker(worker.allow_unmatched(body.allow_unmatched).kind(body.kind))
        .id(body.id)
        .max(super::page_size(body.max.or(Some(1)))? as u32)
        .wait(wait(body.wait)?)
        .ttl(body.ttl.map(|ttl| ttl.0).unwrap_or_default()))
}

pub(crate) async fn claim(request: ApiRequest) -> ApiResult {
    let jobs = request.engine().claim(&parse_claim(&request)?).await?;
    Ok(json!({"jobs": jobs.iter().map(views::claimed).collect::<Value>()}))
}

pub(crate) async fn heartbeat(request: ApiRequest) -> ApiResult {
    let worker = parse_claim(&request)?.worker;
    let reply = json!({"worker": worker.name});
    request.engine().heartbeat(worker).await?;
    Ok(reply)
}

fn lease(request: &ApiRequest, token: u64) -> Lease {
    Lease::default().id(&*request.name).token(token)
}

fn result(text: Option<Payload>, base64: Option<String>) -> ApiResult<Bytes> {
    match (text, base64) {
        (text, None) => Ok(text.map(|text| text.0).unwrap_or_default().into()),
        (_, Some(encoded)) => (BASE64_STANDARD.decode(encoded).map(Bytes::from))
            .map_err(|cause| ApiError::invalid(format!("bad base64 result: {cause}"))),
    }
}

async fn report(request: &ApiRequest, token: u64, report: Report) -> ApiResult {
    Ok(views::status(&request.engine().report(report.lease(lease(request, token))).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RenewBody {
    #[serde(deserialize_with = "from_scalar")]
    lease: u64,
    ttl: Option<HumanDuration>,
    progress: Option<Payload>,
}

pub(crate) async fn renew(request: ApiRequest) -> ApiResult {
    let body: RenewBody = request.json()?;
    let renew = Renew::default()
        .lease(lease(&request, body.lease))
        .ttl(body.ttl.map(|ttl| ttl.0).unwrap_or_default())
        .progress(result(body.progress, None)?);
    Ok(views::status(&request.engine().renew(renew).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CompleteBody {
    #[serde(deserialize_with = "from_scalar")]
    lease: u64,
    result: Option<Payload>,
    result_base64: Option<String>,
    used_memory: Option<u64>,
    used_cpu: Option<u64>,
}

pub(crate) async fn complete(request: ApiRequest) -> ApiResult {
    let body: CompleteBody = request.json()?;
    let used = Size::default().memory_bytes(body.used_memory.unwrap_or(0));
    let details = Report::default().used(used.cpu_millis(body.used_cpu.unwrap_or(0)));
    report(&request, body.lease, details.result(result(body.result, body.result_base64)?)).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FailBody {
    #[serde(deserialize_with = "from_scalar")]
    lease: u64,
    #[serde(default)]
    retry: bool,
    after: Option<HumanDuration>,
    reason: Option<String>,
    result: Option<Payload>,
    result_base64: Option<String>,
}

pub(crate) async fn fail(request: ApiRequest) -> ApiResult {
    let body: FailBody = request.json()?;
    let outcome = if body.retry { Outcome::Retry } else { Outcome::Fail };
    let details = Report::default().outcome(outcome).reason(body.reason.unwrap_or_default());
    let details = details.after(body.after.map(|wait| wait.0));
    report(&request, body.lease, details.result(result(body.result, body.result_base64)?)).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ReleaseBody {
    #[serde(deserialize_with = "from_scalar")]
    lease: u64,
    #[serde(default)]
    shutdown: bool,
}

pub(crate) async fn release(request: ApiRequest) -> ApiResult {
    let body: ReleaseBody = request.json()?;
    let outcome = if body.shutdown { Outcome::Shutdown } else { Outcome::Release };
    report(&request, body.lease, Report::default().outcome(outcome)).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SnoozeBody {
    #[serde(deserialize_with = "from_scalar")]
    lease: u64,
    #[serde(rename = "for")]
    wait: HumanDuration,
}

pub(crate) async fn snooze(request: ApiRequest) -> ApiResult {
    let body: SnoozeBody = request.json()?;
    report(&request, body.lease, Report::default().outcome(Outcome::Release).after(body.wait.0))
        .await
}
