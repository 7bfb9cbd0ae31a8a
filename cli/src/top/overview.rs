//! One reading of the farm, and its layout.

use std::cmp::Reverse;
use std::time::Instant;

use headrace_client::{Client, QueueStats, Result, WorkerInfo};
use headrace_http::rates::{QueueCounts, Rates};
use headrace_http::views;
use serde_json::{Value, json};

use super::SortOrder;
use crate::output::columns;

const QUEUE_COLUMNS: &[&str] =
    &["queue", "waiting", "pending", "running", "done/s", "failed/s", "wait", "oldest", "paused"];
const WORKER_COLUMNS: &[&str] = &["worker", "running", "cpu", "memory", "quarantined", "queues"];
/// The summary, two gaps and two headings.
const FIXED_ROWS: usize = 5;
/// A longer name would push the figures off the screen.
const MAX_NAME_CHARS: usize = 40;

#[derive(Default)]
pub(super) struct Overview {
    taken: Option<Instant>,
    /// By name. Rates need two readings.
    queues: Vec<(QueueStats, Option<Rates>)>,
    total: (QueueCounts, Option<Rates>),
    workers: Vec<WorkerInfo>,
}

pub(super) struct ScreenRow {
    pub(super) text: String,
    pub(super) is_heading: bool,
}

impl Overview {
    pub(super) async fn next(&self, client: &Client) -> Result<Self> {
        let (stats, mut workers) = tokio::try_join!(client.stats(), client.workers())?;
        workers.sort_by_key(|worker| Reverse(worker.running));
        let elapsed_ms = self.taken.map(|taken| taken.elapsed().as_millis() as u64);
        let total = QueueCounts::of(&stats);
        let with_rates = |queue: QueueStats| {
            let found = self.queues.binary_search_by(|(then, _)| then.queue.cmp(&queue.queue));
            let then = QueueCounts::of(found.ok().map(|at| &self.queues[at].0));
            let rates = elapsed_ms.map(|ms| QueueCounts::of([&queue]).since(&then, ms));
            (queue, rates)
        };
        Ok(Self {
            taken: Some(Instant::now()),
            queues: stats.into_iter().map(with_rates).collect(),
            total: (total, elapsed_ms.map(|ms| total.since(&self.total.0, ms))),
            workers,
        })
    }

    fn ordered(&self, order: SortOrder) -> Vec<&(QueueStats, Option<Rates>)> {
        let mut queues: Vec<_> = self.queues.iter().collect();
        queues.sort_by_key(|(queue, rates)| {
            Reverse(match order {
                SortOrder::Pending => (queue.pending, queue.running),
                SortOrder::Running => (queue.running, queue.pending),
                SortOrder::Rate => {
                    ((rates.unwrap_or_default().completed_per_second * 100.0) as u64, 0)
                }
                SortOrder::Oldest => (queue.oldest_pending.as_secs(), 0),
                SortOrder::Name => (0, 0),
            })
        });
        queues
    }

    pub(super) fn view(&self, order: SortOrder) -> Value {
        let queues = self.ordered(order).into_iter().map(|(queue, rates)| {
            let mut view = views::queue(queue);
            view["rates"] = json!(rates);
            view
        });
        let workers: Value = self.workers.iter().map(views::worker).collect();
        json!({"at": views::now(), "queues": queues.collect::<Value>(), "workers": workers})
    }

    /// Workers get a third of the rows, and what the queues leave.
    pub(super) fn lines(&self, order: SortOrder, rows: usize) -> Vec<ScreenRow> {
        let room = rows.saturating_sub(FIXED_ROWS);
        let queue_rows = self.queues.len().min(room - self.workers.len().min(room / 3));
        let queues = self.ordered(order).into_iter().take(queue_rows).map(queue_row);
        let workers = self.workers.iter().take(room - queue_rows).map(worker_row);

        let (total, rates) = &self.total;
        let summary = format!(
            "queues {}  workers {}  waiting {}  pending {}  running {}  done/s {}",
            self.queues.len(),
            self.workers.len(),
            total.waiting,
            total.pending,
            total.running,
            rates.map_or("-".into(), |rates| rate(rates.completed_per_second)),
        );
        let mut lines = vec![ScreenRow { text: summary, is_heading: true }];
        for table in [columns(QUEUE_COLUMNS, queues), columns(WORKER_COLUMNS, workers)] {
            let spaced = (!table.is_empty()).then(String::new).into_iter().chain(table);
            lines.extend(
                spaced.enumerate().map(|(at, text)| ScreenRow { text, is_heading: at == 1 }),
            );
        }
        lines
    }
}

fn queue_row((queue, rates): &(QueueStats, Option<Rates>)) -> Value {
    let mut row = views::queue(queue);
    row["queue"] = shorten(&queue.queue).into();
    row["done/s"] = rates.map(|rates| rate(rates.completed_per_second)).into();
    row["failed/s"] = rates.map(|rates| rate(rates.failed_per_second)).into();
    row["wait"] = rates.and_then(|rates| rates.mean_wait_ms).map(age).into();
    row["oldest"] =
        (queue.pending > 0).then(|| age(queue.oldest_pending.as_millis() as u64)).into();
    row
}

fn worker_row(worker: &WorkerInfo) -> Value {
    let mut row = views::worker(worker);
    row["worker"] = shorten(&worker.spec.name).into();
    for used in worker.resources.iter().filter(|used| used.total > 0) {
        let share = used.total.saturating_sub(used.free) as f64 / used.total as f64;
        let bar = "|".repeat((share * 10.0).ceil() as usize);
        row[&used.name] = format!("[{bar:10}] {:3.0}%", share * 100.0).into();
    }
    row
}

fn shorten(name: &str) -> String {
    match name.char_indices().nth(MAX_NAME_CHARS) {
        Some((end, _)) => format!("{}...", &name[..end]),
        None => name.into(),
    }
}

fn rate(per_second: f64) -> String {
    format!("{per_second:.*}", usize::from(per_second < 100.0))
}

fn age(ms: u64) -> String {
    match ms / 1000 {
        0 => format!("{ms}ms"),
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        seconds => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
    }
}
