//! Job sets. A run of a workflow is one.

use std::collections::HashMap;

use headrace_client::ListQuery;
use serde_json::{Value, json};

use super::PageQuery;
use super::jobs::PriorityBody;
use crate::error::ApiResult;
use crate::request::ApiRequest;
use crate::views;

/// As many as a workflow may have.
const MAX_GRAPH_JOBS: usize = 1000;

pub(crate) async fn list(request: ApiRequest) -> ApiResult {
    let (query, all) = (request.query::<PageQuery>()?, request.app.sets(request.engine()).await?);
    let view = |(set, created_ms): &(_, u64)| {
        let mut view = views::set(set);
        view["created_at"] = views::time(*created_ms).into();
        view
    };
    query.page("sets", &*all, |(set, _)| &set.name, view)
}

pub(crate) async fn show(request: ApiRequest) -> ApiResult {
    Ok(views::set(&request.engine().show_set(&request.name).await?))
}

pub(crate) async fn seal(request: ApiRequest) -> ApiResult {
    Ok(views::set(&request.engine().seal_set(&request.name).await?))
}

pub(crate) async fn cancel(request: ApiRequest) -> ApiResult {
    Ok(views::set(&request.engine().cancel_set(&request.name).await?))
}

pub(crate) async fn prioritize(request: ApiRequest) -> ApiResult {
    let PriorityBody { priority } = request.json()?;
    Ok(views::set(&request.engine().prioritize_set(&request.name, priority.0).await?))
}

/// Every job of a stage has the same dependencies, so each distinct list is sent once.
pub(crate) async fn graph(request: ApiRequest) -> ApiResult {
    let set = request.engine().show_set(&request.name).await?;
    let (mut jobs, mut next) = (Vec::new(), Some(0));
    while let Some(cursor) = next.filter(|_| jobs.len() < MAX_GRAPH_JOBS) {
        let query = ListQuery::default().set(&*request.name).cursor(cursor);
        let page = request.engine().list(query.max((MAX_GRAPH_JOBS - jobs.len()) as u32)).await?;
        jobs.extend(page.jobs);
        next = page.next;
    }
    let indexes: HashMap<_, _> = jobs.iter().map(|job| &job.spec.id).zip(0_usize..).collect();
    let (mut lists, mut known, mut nodes) = (Vec::new(), HashMap::new(), Vec::new());
    for job in &jobs {
        let ids = job.spec.after.iter().chain(&job.spec.after_resolved);
        let mut after: Vec<_> = ids.filter_map(|id| indexes.get(id).copied()).collect();
        after.sort_unstable();
        let list = *known.entry(after).or_insert_with_key(|after| {
            lists.push(Value::from(after.clone()));
            lists.len() - 1
        });
        let mut node = views::job_summary(job);
        node["started_at"] = job.history.last().map(|last| views::time(last.started_ms)).into();
        node["dependency_list"] = list.into();
        nodes.push(node);
    }
    let (set, truncated) = (views::set(&set), next.is_some());
    Ok(json!({"set": set, "jobs": nodes, "dependency_lists": lists, "truncated": truncated}))
}
