//! How fast queues move, computed from their counts at two times.

use headrace_client::QueueStats;
use serde::Serialize;

/// The counts of one queue, or of all, at one time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct QueueCounts {
    /// Jobs that may not be claimed yet.
    pub waiting: u64,
    /// Jobs that a worker may claim.
    pub pending: u64,
    /// Jobs that a worker holds.
    pub running: u64,
    /// How long the oldest pending job has waited.
    pub oldest_pending_ms: u64,
    completed: u64,
    failed: u64,
    claims: u64,
    waited_ms: u64,
}

/// What happened between two readings.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Rates {
    /// Jobs that completed.
    pub completed_per_second: f64,
    /// Jobs that failed or expired.
    pub failed_per_second: f64,
    /// How long the jobs that were claimed had been pending, if any was claimed.
    pub mean_wait_ms: Option<u64>,
}

impl QueueCounts {
    /// The sum of these queues.
    pub fn of<'a>(queues: impl IntoIterator<Item = &'a QueueStats>) -> Self {
        queues.into_iter().fold(Self::default(), |sum, queue| Self {
            waiting: sum.waiting + queue.waiting,
            pending: sum.pending + queue.pending,
            running: sum.running + queue.running,
            oldest_pending_ms: sum.oldest_pending_ms.max(queue.oldest_pending.as_millis() as u64),
            completed: sum.completed + queue.completed,
            failed: sum.failed + queue.failed + queue.expired,
            claims: sum.claims + queue.claims,
            waited_ms: sum.waited_ms.saturating_add(queue.claims_waited.as_millis() as u64),
        })
    }

    /// The rates since `earlier`. A counter that fell, as some do when the engine restarts, counts
    /// as unchanged.
    pub fn since(&self, earlier: &Self, elapsed_ms: u64) -> Rates {
        let per_second = |now: u64, then| {
            (now.saturating_sub(then) as f64 * 1e5 / elapsed_ms.max(1) as f64).round() / 100.0
        };
        let waited_ms = self.waited_ms.saturating_sub(earlier.waited_ms);
        Rates {
            completed_per_second: per_second(self.completed, earlier.completed),
            failed_per_second: per_second(self.failed, earlier.failed),
            mean_wait_ms: waited_ms.checked_div(self.claims.saturating_sub(earlier.claims)),
        }
    }
}
