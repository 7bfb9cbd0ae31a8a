//! The recent past of the queues, in bounded memory, so that charts are full when a page opens.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use headrace_client::QueueStats;
use serde::Serialize;

use crate::AppState;
use crate::rates::{QueueCounts, Rates};

const INTERVAL: Duration = Duration::from_secs(2);
/// Each resolution keeps this many steps: ten minutes, two hours and a day.
const STEPS: usize = 300;
const STEP_MS: [u64; 3] = [2_000, 24_000, 288_000];
/// With more queues than this, those that were active last have a history.
const MAX_QUEUES: usize = 200;

#[derive(Serialize)]
pub(crate) struct Point {
    at_ms: u64,
    waiting: u64,
    pub(crate) pending: u64,
    running: u64,
    oldest_pending_ms: u64,
    #[serde(flatten)]
    rates: Rates,
}

#[derive(Default)]
pub(crate) struct Series {
    resolutions: [VecDeque<(u64, QueueCounts)>; 3],
    active_ms: u64,
}

impl Series {
    fn add(&mut self, at_ms: u64, reading: QueueCounts) {
        if reading.pending > 0 || self.resolutions[0].back().is_none_or(|last| last.1 != reading) {
            self.active_ms = at_ms;
        }
        for (readings, step_ms) in self.resolutions.iter_mut().zip(STEP_MS) {
            // After the clock was set back, readings from the future would block every new one.
            while readings.pop_back_if(|last| last.0 > at_ms).is_some() {}
            if readings.back().is_none_or(|last| last.0 / step_ms != at_ms / step_ms) {
                if readings.len() > STEPS {
                    readings.pop_front();
                }
                readings.push_back((at_ms, reading));
            }
        }
    }

    /// The points of the last `span_ms`, at the finest resolution that reaches so far back.
    pub(crate) fn points(&self, span_ms: u64) -> Vec<Point> {
        let finest = STEP_MS.iter().position(|step_ms| step_ms * STEPS as u64 >= span_ms);
        let readings = &self.resolutions[finest.unwrap_or(STEP_MS.len() - 1)];
        let from_ms = readings.back().map_or(0, |last| last.0.saturating_sub(span_ms));
        let pairs = readings.iter().zip(readings.iter().skip(1));
        (pairs.filter(|(_, now)| now.0 > from_ms))
            .map(|((then_ms, then), &(at_ms, now))| Point {
                at_ms,
                waiting: now.waiting,
                pending: now.pending,
                running: now.running,
                oldest_pending_ms: now.oldest_pending_ms,
                rates: now.since(then, at_ms - then_ms),
            })
            .collect()
    }

    /// Over the last five steps, which is steadier than one.
    pub(crate) fn rates(&self) -> Rates {
        let readings = &self.resolutions[0];
        match (readings.get(readings.len().saturating_sub(6)), readings.back()) {
            (Some(then), Some(now)) => now.1.since(&then.1, now.0 - then.0),
            _ => Rates::default(),
        }
    }
}

#[derive(Default)]
pub(crate) struct History {
    pub(crate) total: Series,
    pub(crate) queues: HashMap<String, Series>,
    /// The last reading, by name.
    last: Arc<[QueueStats]>,
}

impl History {
    fn add(&mut self, at_ms: u64, queues: Arc<[QueueStats]>) {
        self.total.add(at_ms, QueueCounts::of(&*queues));
        let last = std::mem::replace(&mut self.last, queues.clone());
        let (mut earlier, mut untracked) = (last.iter().peekable(), Vec::new());
        for queue in &*queues {
            while earlier.next_if(|then| then.queue < queue.queue).is_some() {}
            let claims =
                earlier.next_if(|then| then.queue == queue.queue).map_or(0, |it| it.claims);
            let load = queue.claims.saturating_sub(claims) + queue.pending + queue.running;
            match self.queues.get_mut(&queue.queue) {
                Some(series) => series.add(at_ms, QueueCounts::of([queue])),
                None if load > 0 || queues.len() <= MAX_QUEUES => untracked.push((load, queue)),
                None => {}
            }
        }
        untracked.sort_unstable_by_key(|&(load, _)| std::cmp::Reverse(load));
        for (_, queue) in untracked {
            if self.queues.len() == MAX_QUEUES {
                let idle = self.queues.iter().filter(|(_, series)| series.active_ms < at_ms);
                let Some((name, _)) = idle.min_by_key(|(_, series)| series.active_ms) else {
                    break;
                };
                self.queues.remove(&name.clone());
            }
            self.queues
                .entry(queue.queue.clone())
                .or_default()
                .add(at_ms, QueueCounts::of([queue]));
        }
    }
}

impl AppState {
    pub(crate) fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

/// Never returns. While the engine is unreachable, the history has a gap.
pub(crate) async fn record(app: Arc<AppState>) {
    loop {
        if let Ok(queues) = app.queues(&app.authorizer.engine).await {
            let mut history = app.history();
            // A list that was shared from the last reading would show a rate of zero.
            if queues.is_empty() || !Arc::ptr_eq(&queues, &history.last) {
                history.add(now_ms(), queues);
            }
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_span_has_the_true_rate_in_bounded_memory() {
        let mut history = History::default();
        for step in 0..50_000_u64 {
            let queue = QueueStats::default().queue("a").completed(step * 6).claims(step * 2);
            history
                .add(step * 2000, [queue.claims_waited(Duration::from_millis(step * 500))].into());
        }
        let series = &history.queues["a"];
        assert!(series.resolutions.iter().all(|readings| readings.len() == STEPS + 1));
        for span_ms in [600_000, 7_200_000, 86_400_000] {
            let points = series.points(span_ms);
            assert_eq!(points.len(), STEPS);
            assert!(points.iter().all(|point| point.rates.completed_per_second == 3.0));
            assert!(points.iter().all(|point| point.rates.mean_wait_ms == Some(250)));
        }
    }

    #[test]
    fn a_busy_queue_takes_the_history_of_an_idle_one() {
        let named = |index| QueueStats::default().queue(format!("q{index:04}"));
        let mut queues: Vec<_> = (0..MAX_QUEUES).map(named).collect();
        let mut history = History::default();
        history.add(2000, queues.clone().into());
        queues.extend((MAX_QUEUES..5000).map(named));
        queues[4000].claims = 9;
        history.add(4000, queues.into());
        assert_eq!(history.queues.len(), MAX_QUEUES);
        assert!(history.queues.contains_key("q4000"));
    }

    #[test]
    fn a_restart_or_a_clock_set_back_gives_no_wild_rate() {
        let mut series = Series::default();
        for (at_ms, claims) in [(2000, 50), (4000, 0), (9000, 0), (6000, 0)] {
            series.add(
                at_ms,
                QueueCounts::of([&QueueStats::default().claims(claims).completed(claims)]),
            );
        }
        let points = series.points(60_000);
        assert_eq!(points.iter().map(|point| point.at_ms).collect::<Vec<_>>(), [4000, 6000]);
        assert!(points.iter().all(|point| point.rates.completed_per_second == 0.0));
    }
}
