//! The limit and rate of a whole queue, and the upkeep of the starts that rates count.
//!
//! Every job of a queue has the same condition, so the matcher applies it to whole classes.

use headrace_wire::view::Rule;

use crate::core::background::TIMERS_PER_TURN;
use crate::core::clock::millis;
use crate::core::state::{Event, Slot, queue_of_rate_key, queue_rate_key};
use crate::core::{Txn, View};

/// How often a queue whose rate cannot be logged yet looks at the feature level.
const LEVEL_CHECK_MS: u64 = 1000;

/// Why a queue hands out no job.
pub(super) enum QueueBlocker {
    Limit(u64),
    Rate {
        until_ms: u64,
    },
    /// Feature level 1 cannot log starts, and a rate is never ignored.
    Level,
}

impl View<'_> {
    pub(super) fn queue_blocker(self, queue: u32) -> Option<QueueBlocker> {
        let name = self.state.queues.name(queue);
        let limits = self.env.policy.queue_limits(name)?;
        let running = self.state.queues[queue].counts.running;
        if let Some(max) = limits.max_running.filter(|&max| running >= max) {
            return Some(QueueBlocker::Limit(max));
        }
        let rate = limits.rate.as_ref()?;
        if self.env.level < 2 {
            return Some(QueueBlocker::Level);
        }
        let starts = self.state.starts.by_key.named(&queue_rate_key(name))?;
        let until_ms = starts.next_start_ms(rate.max, millis(rate.span))?;
        (until_ms > self.env.clock.wall_ms).then_some(QueueBlocker::Rate { until_ms })
    }

    /// A job that waits, or a new config, may have a longer span than the jobs that started.
    fn starts_needed_until_ms(self, id: u32) -> u64 {
        let (key, starts) = (self.state.starts.by_key.name(id), &self.state.starts.by_key[id]);
        let limits = queue_of_rate_key(key).and_then(|queue| self.env.policy.queue_limits(queue));
        let needed_ms = match limits.and_then(|limits| limits.rate.as_ref()) {
            Some(rate) => starts.next_start_ms(1, millis(rate.span)),
            None => self.scheduler.wait_lists.rate_changes_ms(key),
        };
        starts.expires_ms().max(needed_ms.unwrap_or(0))
    }
}

impl Txn<'_> {
    /// Runs after any change that can fill a queue or give it room.
    pub(in crate::core) fn follow_queue(&mut self, queue: u32) {
        let blocker = self.view().queue_blocker(queue);
        let timers = &mut self.scheduler.deadlines.queue_rates;
        match blocker {
            Some(QueueBlocker::Rate { until_ms }) => timers.set(queue, until_ms),
            Some(QueueBlocker::Level) => timers.set(queue, self.env.clock.wall_ms + LEVEL_CHECK_MS),
            _ => {}
        }
        self.scheduler.matcher.set_full(queue, blocker.is_some());
    }

    pub(in crate::core) fn follow_all_queues(&mut self) {
        self.state().queues.table().ids().into_iter().for_each(|queue| self.follow_queue(queue));
    }

    /// Has the starts forgotten in time that a job's new lease was the first of.
    pub(super) fn watch_new_starts(&mut self, slot: Slot, has_queue_rate: bool) {
        let (state, scheduler, _) = self.split();
        let (job, starts) = (state.job(slot), &state.starts.by_key);
        let of_queue = has_queue_rate.then(|| queue_rate_key(state.queue_of(job)));
        let keys = job.distinct_quotas(Rule::Rates).map(|(key, ..)| key).chain(of_queue.as_deref());
        for id in keys.filter_map(|key| starts.find(key)).filter(|&id| starts[id].total == 1) {
            scheduler.deadlines.starts.insert(starts[id].expires_ms(), id);
        }
    }

    pub(in crate::core) fn fire_rate_timers(&mut self) {
        let now_ms = self.env.clock.wall_ms;
        self.repeat(TIMERS_PER_TURN, |tx| {
            let queue = tx.scheduler.deadlines.queue_rates.pop_due(now_ms)?;
            if tx.state().queues.contains(queue) {
                tx.follow_queue(queue);
            }
            Some(())
        });
        self.repeat(8 * TIMERS_PER_TURN, |tx| {
            let id = tx.scheduler.deadlines.starts.pop_due(now_ms)?;
            let starts = &tx.state().starts.by_key;
            match tx.view().starts_needed_until_ms(id) {
                at_ms if at_ms > now_ms => tx.scheduler.deadlines.starts.insert(at_ms, id),
                _ => tx.commit(Event::StartsForgotten { key: starts.name(id).to_string() }),
            }
            Some(())
        });
    }
}
