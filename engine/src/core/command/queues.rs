//! Queues as wholes: counts, pausing, and moving jobs between them after the rules change.

use std::collections::BTreeMap;
use std::time::Duration;

use compact_str::CompactString;
use headrace_wire::{Migrate, Migrated, Move, QueueStats, Refusal, State, check_name, view};

use super::REPLY_BYTES;
use crate::core::state::Event;
use crate::core::{Txn, View};

/// Slots that one request of a migration looks at.
const MIGRATION_STRETCH: u64 = 2048;

impl View<'_> {
    pub(in crate::core) fn stats(self) -> Vec<QueueStats> {
        let (queues, mut bytes) = (&self.state.queues, 0);
        // Past a size, only the queues that are in use are listed.
        let is_listed = |&id: &u32| {
            bytes += queues.name(id).len() as u64 + 32;
            bytes <= 2 * REPLY_BYTES || queues[id].paused || queues[id].counts.unfinished() > 0
        };
        queues.ids_by_name().into_iter().filter(is_listed).map(|id| self.queue_stats(id)).collect()
    }

    fn queue_stats(self, id: u32) -> QueueStats {
        let queue = &self.state.queues[id];
        let (counts, held_back) = (&queue.counts, self.scheduler.wait_lists.held_back(id));
        let wait_times = self.scheduler.wait_times.get(id);
        let oldest_since_ms = wait_times.and_then(|wait_times| wait_times.oldest_since_ms());
        let oldest_ms =
            oldest_since_ms.map_or(0, |since| self.env.clock.wall_ms.saturating_sub(since));
        QueueStats::default()
            .queue(&**self.state.queues.name(id))
            .waiting(counts.waiting + held_back)
            .pending(counts.pending - held_back)
            .running(counts.running)
            .completed(counts.finals.completed)
            .failed(counts.finals.failed)
            .cancelled(counts.finals.cancelled)
            .collapsed(counts.finals.collapsed)
            .expired(counts.finals.expired)
            .paused(queue.paused)
            .oldest_pending(Duration::from_millis(oldest_ms))
            .claims(wait_times.map_or(0, |wait_times| wait_times.claims))
            .claims_waited(Duration::from_millis(
                wait_times.map_or(0, |wait_times| wait_times.waited_ms),
            ))
    }
}

impl Txn<'_> {
    /// A queue may be paused before its first job.
    pub(in crate::core) fn pause(
        &mut self,
        queue: String,
        paused: bool,
    ) -> Result<QueueStats, Refusal> {
        check_name("queue", &queue)?;
        let known = self.state().queues.find(&queue);
        if known.is_none() && !paused {
            return Err(Refusal::new(
                headrace_wire::RefusalKind::NotFound,
                format!("there is no queue {queue:?}"),
            ));
        }
        self.view().check_new_queues(u64::from(known.is_none()))?;
        self.commit(Event::Paused { queue: queue.clone(), paused });
        let id = self.state().queues.find(&queue).expect("pausing makes the queue");
        let (state, scheduler, _) = self.split();
        scheduler.matcher.set_paused(state, id);
        Ok(self.view().queue_stats(id))
    }

    /// A moved job keeps its priority and sequence number, and so its order.
    pub(in crate::core) fn migrate(&mut self, request: &Migrate) -> Migrated {
        self.scheduler.steps += MIGRATION_STRETCH as usize;
        let end = u64::from(self.state().jobs.end());
        let until = request.cursor.saturating_add(MIGRATION_STRETCH).min(end);
        let (mut moves, mut unroutable) = (BTreeMap::<(String, CompactString), u64>::new(), 0);
        let mut scratch = Vec::new();
        for slot in (request.cursor..until).map(|slot| slot as u32) {
            let queued = |state| matches!(state, State::Waiting | State::Pending);
            let Some(job) =
                self.state().get(slot).filter(|job| job.is_routed() && queued(job.state))
            else {
                continue;
            };
            let rules = job.encode_rules(&mut scratch);
            let queue = self.env.policy.route_job(&view::Job { rules, ..Default::default() }).ok();
            let can_exist = |name: &str| {
                self.state().queues.find(name).is_some() || self.view().check_new_queues(1).is_ok()
            };
            let Some(queue) = queue.filter(|name| can_exist(name)).map(CompactString::from) else {
                unroutable += 1;
                continue;
            };
            if queue != self.state().queue_of(job) {
                *moves.entry((self.state().queue_of(job).into(), queue.clone())).or_default() += 1;
                if !request.dry_run {
                    self.commit(Event::Moved { slot, queue });
                }
            }
        }
        let moves = moves
            .into_iter()
            .map(|((from, to), jobs)| Move::default().from(from).to(to.as_str()).jobs(jobs));
        Migrated::default()
            .moves(moves.collect::<Vec<_>>())
            .unroutable(unroutable)
            .next((until < end).then_some(until))
    }
}
