//! Queues as wholes: counts, pausing, and moving jobs between them after the rules change.

use std::collections::BTreeMap;
use std::time::Duration;

use compact_str::CompactString;
use headrace_wire::{Migrate, Migrated, Move, QueueStats, Refusal, State, check_name};

use crate::core::db::Event;
use crate::core::{Core, full};

const MAX_QUEUES: usize = 100_000;
/// Slots that one request of a migration looks at.
const MIGRATION_STRETCH: u64 = 2048;

impl Core {
    pub(in crate::core) fn stats(&self) -> Vec<QueueStats> {
        self.db.queues.iter().map(|(id, _)| self.queue_stats(id)).collect()
    }

    fn queue_stats(&self, id: u32) -> QueueStats {
        let queue = &self.db.queues[id];
        let (counts, held_back) = (&queue.counts, self.wait_lists.held_back(id));
        let wait_times = self.wait_times.get(id);
        let oldest_since_ms = wait_times.and_then(|wait_times| wait_times.oldest_since_ms());
        let oldest_ms = oldest_since_ms.map_or(0, |since| self.clock.wall_ms.saturating_sub(since));
        QueueStats::default()
            .queue(&**self.db.queues.name(id))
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

    pub(super) fn check_queue_count(&self, new_queues: usize) -> Result<(), Refusal> {
        if new_queues > 0 && self.db.queues.len() + new_queues > MAX_QUEUES {
            return Err(full(format!("the engine has its limit of {MAX_QUEUES} queues")));
        }
        Ok(())
    }

    /// A queue may be paused before its first job.
    pub(in crate::core) fn pause(
        &mut self,
        queue: String,
        paused: bool,
    ) -> Result<QueueStats, Refusal> {
        check_name("queue", &queue)?;
        let known = self.db.queues.find(&queue);
        if known.is_none() && !paused {
            return Err(Refusal::new(
                headrace_wire::RefusalKind::NotFound,
                format!("there is no queue {queue:?}"),
            ));
        }
        self.check_queue_count(usize::from(known.is_none()))?;
        self.commit(Event::Paused { queue: queue.clone(), paused });
        let id = self.db.queues.find(&queue).expect("pausing makes the queue");
        let shapes = self.shapes.table.iter().filter(|(_, shape)| shape.key.queue == id);
        for shape in shapes.map(|(id, _)| id).collect::<Vec<_>>() {
            if paused {
                self.stop_draining_for(shape);
            } else {
                self.pending_work.shapes.insert(shape);
            }
        }
        Ok(self.queue_stats(id))
    }

    /// A moved job keeps its priority and sequence number, and so its order.
    pub(in crate::core) fn migrate(&mut self, request: &Migrate) -> Migrated {
        let end = u64::from(self.db.jobs.end());
        let until = request.cursor.saturating_add(MIGRATION_STRETCH).min(end);
        let (mut moves, mut unroutable) = (BTreeMap::<(String, CompactString), u64>::new(), 0);
        for slot in (request.cursor..until).map(|slot| slot as u32) {
            let queued = |state| matches!(state, State::Waiting | State::Pending);
            let Some(job) = self.db.jobs.get(slot).filter(|job| job.routed && queued(job.state))
            else {
                continue;
            };
            let queue = self.policy.route("", &job.rules().properties, &job.rules().attrs).ok();
            let can_exist = |name: &str| {
                self.db.queues.find(name).is_some() || self.check_queue_count(1).is_ok()
            };
            let Some(queue) = queue.filter(|name| can_exist(name)).map(CompactString::from) else {
                unroutable += 1;
                continue;
            };
            if queue != self.queue_of(job) {
                *moves.entry((self.queue_of(job).into(), queue.clone())).or_default() += 1;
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
