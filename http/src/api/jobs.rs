//! Making, finding and steering jobs.

use headrace_client::{ChangeFilter, ChangeQuery, JobSpec, ListQuery};
use headrace_workflow::job_file;
use headrace_workflow::values::{self, Priority, Span};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::page_size;
use crate::call::{Call, wait};
use crate::error::{ApiError, Reply};
use crate::views;

/// The engine looks at 32,768 jobs a page, so one request searches two million.
const MAX_PAGES: usize = 64;

pub(crate) async fn enqueue(call: Call) -> Reply {
    if call.body.trim_ascii().is_empty() {
        return Err(ApiError::invalid("the body is empty; send the job as a JSON object"));
    }
    let job = call.digest(|| parse_job(&call, call.text()?))?;
    Ok(views::enqueued(&call.engine().enqueue(job).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Batch<'a> {
    #[serde(borrow)]
    jobs: Vec<&'a RawValue>,
}

pub(crate) async fn enqueue_batch(call: Call) -> Reply {
    let jobs = call.digest(|| parse_jobs(&call, &call.json::<Batch>()?.jobs))?;
    let enqueued =
        if jobs.is_empty() { Vec::new() } else { call.engine().enqueue_batch(jobs).await? };
    Ok(call.digest(|| json!({"jobs": enqueued.iter().map(views::enqueued).collect::<Value>()})))
}

fn parse_job(call: &Call, text: &str) -> Reply<JobSpec> {
    if !text.starts_with('{') {
        return Err(ApiError::invalid("a job is a JSON object"));
    }
    let job = job_file::parse_job(text, &JobSpec::default()).map_err(ApiError::invalid)?;
    Ok(if let Some(group) = call.caller.group() { job.group(group) } else { job })
}

pub(super) fn parse_jobs(call: &Call, jobs: &[&RawValue]) -> Reply<Vec<JobSpec>> {
    let max = headrace_client::limits::MAX_BATCH_JOBS;
    if jobs.len() > max {
        return Err(ApiError::invalid(format!("a batch is at most {max} jobs")));
    }
    let parse = |(index, job): (usize, &&RawValue)| {
        parse_job(call, job.get())
            .map_err(|error| ApiError::invalid(format!("jobs[{index}]: {}", error.message)))
    };
    jobs.iter().enumerate().map(parse).collect()
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Search {
    queue: String,
    state: Option<String>,
    set: String,
    group: String,
    worker: String,
    search: String,
    max: Option<usize>,
    cursor: u64,
}

pub(crate) async fn list(call: Call) -> Reply {
    let Search { queue, state, set, group, worker, search, max, cursor } = call.query()?;
    let state = state.as_deref().map(values::state).transpose();
    let state = state.map_err(|cause| ApiError::invalid(format!("bad `state`: {cause}")))?;
    let query = ListQuery::default().queue(queue).state(state).set(set).group(group);
    let query = query.worker(worker).search(search);
    let (max, mut jobs, mut next) = (page_size(max)?, Vec::new(), Some(cursor));
    for _ in 0..MAX_PAGES {
        let Some(cursor) = next.filter(|_| jobs.len() < max) else { break };
        let rest = query.clone().cursor(cursor).max((max - jobs.len()) as u32);
        let page = call.engine().list(rest).await?;
        jobs.extend(page.jobs.iter().map(views::job_summary));
        next = page.next;
    }
    Ok(json!({"jobs": jobs, "next": next}))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Show {
    wait: Option<Span>,
}

pub(crate) async fn show(call: Call) -> Reply {
    let wait = wait(call.query::<Show>()?.wait)?;
    if !wait.is_zero()
        && let Ok(ended) = tokio::time::timeout(wait, call.engine().wait(&call.name)).await
    {
        ended?;
    }
    Ok(views::job(&call.engine().show(&call.name).await?))
}

pub(crate) async fn cancel(call: Call) -> Reply {
    Ok(views::status(&call.engine().cancel(&call.name).await?))
}

pub(crate) async fn rerun(call: Call) -> Reply {
    Ok(views::status(&call.engine().rerun(&call.name).await?))
}

pub(crate) async fn force(call: Call) -> Reply {
    Ok(views::status(&call.engine().force(&call.name).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NewPriority {
    pub(super) priority: Priority,
}

pub(crate) async fn prioritize(call: Call) -> Reply {
    let NewPriority { priority } = call.json()?;
    Ok(views::status(&call.engine().prioritize(&call.name, priority.0).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Feed {
    job: Option<String>,
    set: Option<String>,
    queue: Option<String>,
    after: Option<u64>,
    max: Option<usize>,
    wait: Option<Span>,
}

pub(crate) async fn events(call: Call) -> Reply {
    let feed: Feed = call.query()?;
    let filter = match (feed.job, feed.set, feed.queue) {
        (None, None, None) => ChangeFilter::All,
        (Some(job), None, None) => ChangeFilter::Job(job),
        (None, Some(set), None) => ChangeFilter::Set(set),
        (None, None, Some(queue)) => ChangeFilter::Queue(queue),
        _ => return Err(ApiError::invalid("give only one of `job`, `set` and `queue`")),
    };
    let query = ChangeQuery::default().filter(filter).after(feed.after).wait(wait(feed.wait)?);
    let batch = call.engine().changes(query.max(page_size(feed.max)? as u32)).await?;
    let events: Value = batch.changes.iter().map(views::change).collect();
    Ok(json!({"events": events, "cursor": batch.cursor, "gap": batch.gap}))
}
