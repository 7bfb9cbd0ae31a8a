//! Queues, workers and the rules that route between them.

use std::cmp::Reverse;

use headrace_client::QueueStats;
use headrace_workflow::values::Span;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Slice;
use crate::call::Call;
use crate::error::{ApiError, Reply};
use crate::history::{History, Series, now_ms};
use crate::rates::Reading;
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
pub(crate) async fn queues(call: Call) -> Reply {
    let (slice, all) = (call.query::<Slice>()?, call.app.queues(call.engine()).await?);
    let mut ranked: Vec<_> = all.iter().collect();
    ranked.sort_by_key(|it| Reverse((it.waiting + it.pending + it.running).checked_ilog10()));
    let history = call.app.history();
    let mut page = slice.of("queues", ranked, |it| &it.queue, |it| queue_view(it, &history))?;
    let total = Reading::of(&*all);
    page["total"] = json!({
        "waiting": total.waiting,
        "pending": total.pending,
        "running": total.running,
        "oldest_pending_ms": total.oldest_pending_ms,
        "rates": history.total.rates(),
    });
    Ok(page)
}

pub(crate) async fn queue(call: Call) -> Reply {
    let all = call.app.queues(call.engine()).await?;
    let stats = all.binary_search_by(|stats| stats.queue.cmp(&call.name)).ok().map(|at| &all[at]);
    let unknown = || ApiError::not_found(format!("there is no queue {:?}", call.name));
    Ok(queue_view(stats.ok_or_else(unknown)?, &call.app.history()))
}

pub(crate) async fn pause(call: Call) -> Reply {
    changed_queue(&call, call.engine().pause(&call.name).await?).await
}

pub(crate) async fn resume(call: Call) -> Reply {
    changed_queue(&call, call.engine().resume(&call.name).await?).await
}

async fn changed_queue(call: &Call, stats: QueueStats) -> Reply {
    call.app.queues.forget().await;
    Ok(queue_view(&stats, &call.app.history()))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Past {
    queue: Option<String>,
    span: Option<Span>,
}

pub(crate) async fn history(call: Call) -> Reply {
    let Past { queue, span } = call.query()?;
    let span_ms = span.map_or(DEFAULT_SPAN_MS, |span| span.0.as_millis() as u64);
    let history = call.app.history();
    let series = queue.map_or(Some(&history.total), |queue| history.queues.get(&queue));
    let points = series.map(|series| series.points(span_ms)).unwrap_or_default();
    Ok(json!({"now_ms": now_ms(), "span_ms": span_ms, "points": points}))
}

pub(crate) async fn workers(call: Call) -> Reply {
    let (slice, all) = (call.query::<Slice>()?, call.app.workers(call.engine()).await?);
    let mut page = slice.of("workers", &*all, |it| &it.spec.name, views::worker)?;
    page["busy"] = all.iter().filter(|worker| worker.running > 0).count().into();
    Ok(page)
}

pub(crate) async fn worker(call: Call) -> Reply {
    let all = call.app.workers(call.engine()).await?;
    let worker = all.iter().find(|worker| worker.spec.name == call.name);
    let unknown = || ApiError::not_found(format!("no worker {:?} is registered", call.name));
    worker.map(views::worker).ok_or_else(unknown)
}

pub(crate) async fn quarantine(call: Call) -> Reply {
    set_quarantined(call, true).await
}

pub(crate) async fn lift_quarantine(call: Call) -> Reply {
    set_quarantined(call, false).await
}

async fn set_quarantined(call: Call, quarantined: bool) -> Reply {
    call.engine().quarantine(&call.name, quarantined).await?;
    call.app.workers.forget().await;
    Ok(json!({"worker": call.name, "quarantined": quarantined}))
}

pub(crate) async fn reload(call: Call) -> Reply {
    Ok(json!({"warnings": call.engine().reload().await?}))
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Migration {
    dry_run: bool,
}

pub(crate) async fn migrate(call: Call) -> Reply {
    let Migration { dry_run } = call.json()?;
    let migrated = call.engine().migrate_all(dry_run).await?;
    let moves: Value = migrated.moves.iter().map(views::queue_move).collect();
    Ok(json!({"moves": moves, "unroutable": migrated.unroutable}))
}
