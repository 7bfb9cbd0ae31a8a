//! The metrics of queues, with a bound on their labels.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};

use headrace_client::QueueStats;

use super::text::PrometheusText;

const MAX_LABELS: usize = 500;

/// The queues that have a label. None loses it, so no counter falls.
#[derive(Default)]
pub(crate) struct QueueLabels(Mutex<HashSet<String>>);

impl QueueLabels {
    /// The labelled queues, and the sum of any others under the empty name, which no queue has.
    pub(super) fn bound(&self, queues: &[QueueStats]) -> Vec<QueueStats> {
        let mut labels = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if labels.len() < MAX_LABELS {
            let mut new: Vec<_> = queues.iter().filter(|it| !labels.contains(&it.queue)).collect();
            new.sort_by_key(|it| std::cmp::Reverse(it.pending + it.running + it.completed));
            new.truncate(MAX_LABELS - labels.len());
            labels.extend(new.into_iter().map(|queue| queue.queue.clone()));
        }
        let (mut labelled, mut others) = (Vec::new(), None);
        for queue in queues {
            if labels.contains(&queue.queue) {
                labelled.push(queue.clone());
            } else {
                add(others.get_or_insert_default(), queue);
            }
        }
        labelled.extend(others);
        labelled
    }
}

/// A paused queue's pending jobs count as waiting here, which keeps them out of the backlog.
fn add(sum: &mut QueueStats, queue: &QueueStats) {
    sum.waiting += queue.waiting;
    if queue.paused {
        sum.waiting += queue.pending;
    } else {
        sum.pending += queue.pending;
        sum.oldest_pending = sum.oldest_pending.max(queue.oldest_pending);
    }
    sum.running += queue.running;
    sum.completed += queue.completed;
    sum.failed += queue.failed;
    sum.cancelled += queue.cancelled;
    sum.collapsed += queue.collapsed;
    sum.expired += queue.expired;
    sum.claims += queue.claims;
    sum.claims_waited = sum.claims_waited.saturating_add(queue.claims_waited);
}

pub(super) fn write(text: &mut PrometheusText, queues: &[QueueStats], count: usize) {
    text.family("queues", "Queues, with a label of their own or not.").value(count);
    let mut by_state = |name, help, counts: fn(&QueueStats) -> Vec<(&str, u64)>| {
        text.family(name, help);
        for queue in queues {
            for (state, jobs) in counts(queue) {
                text.sample(&[("queue", &queue.queue), ("state", state)], jobs);
            }
        }
    };
    by_state("queue_jobs", "Unfinished jobs.", |it| {
        vec![("waiting", it.waiting), ("pending", it.pending), ("running", it.running)]
    });
    by_state("queue_finished_jobs_total", "Jobs that reached a final state.", |it| {
        vec![
            ("completed", it.completed),
            ("failed", it.failed),
            ("cancelled", it.cancelled),
            ("collapsed", it.collapsed),
            ("expired", it.expired),
        ]
    });
    let mut each = |name, help, value: fn(&QueueStats) -> f64| {
        text.family(name, help);
        for queue in queues {
            text.sample(&[("queue", &queue.queue)], value(queue));
        }
    };
    each("queue_backlog_jobs", "Jobs that have a worker or could use one now.", |it| {
        (it.running + if it.paused { 0 } else { it.pending }) as f64
    });
    each("queue_oldest_pending_seconds", "How long the oldest pending job has waited.", |it| {
        it.oldest_pending.as_secs_f64()
    });
    each("queue_paused", "Whether the queue is paused.", |it| u8::from(it.paused).into());
    each("queue_claims_total", "Leases granted.", |it| it.claims as f64);
    each("queue_wait_seconds_total", "Time for which the leased jobs had been pending.", |it| {
        it.claims_waited.as_secs_f64()
    });
}
