//! Queues and their history.

use std::cmp::Reverse;

use headrace_client::QueueStats;
use headrace_workflow::values::HumanDuration;
use serde::Deserialize;
use serde_json::{Value, json};

use super::PageQuery;
use crate::error::{ApiError, ApiResult};
use crate::history::{History, Series, now_ms};
use crate::rates::QueueCounts;
use crate::request::ApiRequest;
use crate::views;

const TREND_MS: u64 = 120_000;
const DEFAULT_SPAN_MS: u64 = 600_000;

fn queue_view(stats: &QueueStats, history: &History) -> Value {
    let series = history.queues.get(&stats.queue);
    let trend = series.into_iter().flat_map(|series| series.points(TREND_MS));
    let mut view = views::queue(stats);
    view["rates"] = json!(series.map(Series::rates));
    view["pending_trend"] = trend.map(|point| point.pending).collect();
    view
}

/// Those with unfinished jobs come first, and the deepest of those by order of magnitude, so
/// that rows do not trade places at every reading.
pub(crate) async fn list(request: ApiRequest) -> ApiResult {
    let (query, all) = (request.query::<PageQuery>()?, request.app.queues(request.engine()).await?);
    let mut ranked: Vec<_> = all.iter().collect();
    ranked.sort_by_key(|it| Reverse((it.waiting + it.pending + it.running).checked_ilog10()));
    let history = request.app.history();
    let mut page = query.page("queues", ranked, |it| &it.queue, |it| queue_view(it, &history))?;
    let total = QueueCounts::of(&*all);
    page["total"] = json!({
        "waiting": total.waiting,
        "pending": total.pending,
        "running": total.running,
        "oldest_pending_ms": total.oldest_pending_ms,
        "rates": history.total.rates(),
    });
    Ok(page)
}

pub(crate) async fn show(request: ApiRequest) -> ApiResult {
    let all = request.app.queues(request.engine()).await?;
    let stats =
        all.binary_search_by(|stats| stats.queue.cmp(&request.name)).ok().map(|at| &all[at]);
    let unknown = || ApiError::not_found(format!("there is no queue {:?}", request.name));
    Ok(queue_view(stats.ok_or_else(unknown)?, &request.app.history()))
}

pub(crate) async fn pause(request: ApiRequest) -> ApiResult {
    changed_queue(&request, request.engine().pause(&request.name).await?).await
}

pub(crate) async fn resume(request: ApiRequest) -> ApiResult {
    changed_queue(&request, request.engine().resume(&request.name).await?).await
}

async fn changed_queue(request: &ApiRequest, stats: QueueStats) -> ApiResult {
    request.app.queues.invalidate().await;
    Ok(queue_view(&stats, &request.app.history()))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct HistoryQuery {
    queue: Option<String>,
    span: Option<HumanDuration>,
}

pub(crate) async fn history(request: ApiRequest) -> ApiResult {
    let HistoryQuery { queue, span } = request.query()?;
    let span_ms = span.map_or(DEFAULT_SPAN_MS, |span| span.0.as_millis() as u64);
    let history = request.app.history();
    let series = queue.map_or(Some(&history.total), |queue| history.queues.get(&queue));
    let points = series.map(|series| series.points(span_ms)).unwrap_or_default();
    Ok(json!({"now_ms": now_ms(), "span_ms": span_ms, "points": points}))
}
