//! Enqueueing, finding and changing jobs.

use headrace_client::{ChangeFilter, ChangeQuery, JobSpec, ListQuery};
use headrace_workflow::job_file;
use headrace_workflow::values::{self, HumanDuration, Priority};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::page_size;
use crate::error::{ApiError, ApiResult};
use crate::request::{ApiRequest, wait};
use crate::views;

/// The engine looks at 32,768 jobs a page, so one request searches two million.
const MAX_PAGES: usize = 64;

pub(crate) async fn enqueue(request: ApiRequest) -> ApiResult {
    if request.body.trim_ascii().is_empty() {
        return Err(ApiError::invalid("the body is empty; send the job as a JSON object"));
    }
    let job = request.run_blocking(|| parse_job(&request, request.text()?))?;
    Ok(views::enqueued(&request.engine().enqueue(job).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BatchBody<'a> {
    #[serde(borrow)]
    jobs: Vec<&'a RawValue>,
}

pub(crate) async fn enqueue_batch(request: ApiRequest) -> ApiResult {
    let jobs = request.run_blocking(|| parse_jobs(&request, &request.json::<BatchBody>()?.jobs))?;
    let enqueued =
        if jobs.is_empty() { Vec::new() } else { request.engine().enqueue_batch(jobs).await? };
    Ok(request
        .run_blocking(|| json!({"jobs": enqueued.iter().map(views::enqueued).collect::<Value>()})))
}

fn parse_job(request: &ApiRequest, text: &str) -> ApiResult<JobSpec> {
    if !text.starts_with('{') {
        return Err(ApiError::invalid("a job is a JSON object"));
    }
    let job = job_file::parse_job(text, &JobSpec::default()).map_err(ApiError::invalid)?;
    Ok(if let Some(group) = request.caller.group() { job.group(group) } else { job })
}

pub(super) fn parse_jobs(request: &ApiRequest, jobs: &[&RawValue]) -> ApiResult<Vec<JobSpec>> {
    let max = headrace_client::limits::MAX_BATCH_JOBS;
    if jobs.len() > max {
        return Err(ApiError::invalid(format!("a batch is at most {max} jobs")));
    }
    let parse = |(index, job): (usize, &&RawValue)| {
        parse_job(request, job.get())
            .map_err(|error| ApiError::invalid(format!("jobs[{index}]: {}", error.message)))
    };
    jobs.iter().enumerate().map(parse).collect()
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct JobListQuery {
    queue: String,
    state: Option<String>,
    set: String,
    group: String,
    worker: String,
    search: String,
    max: Option<usize>,
    cursor: u64,
}

pub(crate) async fn list(request: ApiRequest) -> ApiResult {
    let JobListQuery { queue, state, set, group, worker, search, max, cursor } = request.query()?;
    let state = state.as_deref().map(values::state).transpose();
    let state = state.map_err(|cause| ApiError::invalid(format!("bad `state`: {cause}")))?;
    let query = ListQuery::default().queue(queue).state(state).set(set).group(group);
    let query = query.worker(worker).search(search);
    let (max, mut jobs, mut next) = (page_size(max)?, Vec::new(), Some(cursor));
    for _ in 0..MAX_PAGES {
        let Some(cursor) = next.filter(|_| jobs.len() < max) else { break };
        let rest = query.clone().cursor(cursor).max((max - jobs.len()) as u32);
        let page = request.engine().list(rest).await?;
        jobs.extend(page.jobs.iter().map(views::job_summary));
        next = page.next;
    }
    Ok(json!({"jobs": jobs, "next": next}))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ShowQuery {
    wait: Option<HumanDuration>,
}

pub(crate) async fn show(request: ApiRequest) -> ApiResult {
    let wait = wait(request.query::<ShowQuery>()?.wait)?;
    if !wait.is_zero()
        && let Ok(ended) = tokio::time::timeout(wait, request.engine().wait(&request.name)).await
    {
        ended?;
    }
    Ok(views::job(&request.engine().show(&request.name).await?))
}

pub(crate) async fn cancel(request: ApiRequest) -> ApiResult {
    Ok(views::status(&request.engine().cancel(&request.name).await?))
}

pub(crate) async fn rerun(request: ApiRequest) -> ApiResult {
    Ok(views::status(&request.engine().rerun(&request.name).await?))
}

pub(crate) async fn force(request: ApiRequest) -> ApiResult {
    Ok(views::status(&request.engine().force(&request.name).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PriorityBody {
    pub(super) priority: Priority,
}

pub(crate) async fn prioritize(request: ApiRequest) -> ApiResult {
    let PriorityBody { priority } = request.json()?;
    Ok(views::status(&request.engine().prioritize(&request.name, priority.0).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EventsQuery {
    job: Option<String>,
    set: Option<String>,
    queue: Option<String>,
    after: Option<u64>,
    max: Option<usize>,
    wait: Option<HumanDuration>,
}

pub(crate) async fn events(request: ApiRequest) -> ApiResult {
    let params: EventsQuery = request.query()?;
    let filter = match (params.job, params.set, params.queue) {
        (None, None, None) => ChangeFilter::All,
        (Some(job), None, None) => ChangeFilter::Job(job),
        (None, Some(set), None) => ChangeFilter::Set(set),
        (None, None, Some(queue)) => ChangeFilter::Queue(queue),
        _ => return Err(ApiError::invalid("give only one of `job`, `set` and `queue`")),
    };
    let query = ChangeQuery::default().filter(filter).after(params.after).wait(wait(params.wait)?);
    let batch = request.engine().changes(query.max(page_size(params.max)? as u32)).await?;
    let events: Value = batch.changes.iter().map(views::change).collect();
    Ok(json!({"events": events, "cursor": batch.cursor, "gap": batch.gap}))
}
