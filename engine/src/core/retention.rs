//! Dropping what is no longer needed: finished jobs, old marks, and unused queues.

use super::background::TIMERS_PER_TURN;
use super::command::KEPT_QUEUES;
use super::state::Event;
use super::{Txn, View};

/// Finished jobs forgotten in a turn, beside as many as the last turn finished.
const FORGOTTEN_PER_TURN: usize = 4096;
/// Queues looked at in a turn while there are too many, beside two for each new one.
const QUEUES_PER_TURN: usize = 256;
/// The least time for which a resend gets its first outcome.
const MARK_RETENTION_MS: u64 = 10 * 60_000;

impl View<'_> {
    /// The wall time at which the oldest finished job goes.
    #[inline]
    pub(super) fn next_forgetting_ms(self) -> Option<u64> {
        let &(slot, seq) = self.scheduler.keys.finished.front()?;
        Some(match self.state.get(slot) {
            Some(job) if !self.is_crowded() && job.seq == seq => {
                job.progress().finished_ms.saturating_add(self.env.policy.tuning().retention_ms)
            }
            _ => 0,
        })
    }

    /// Finished jobs make way well before an enqueue would be refused for memory. On a full disk
    /// they go as long as that frees a share worth having.
    #[inline]
    fn is_crowded(self) -> bool {
        let (keys, tuning) = (&self.scheduler.keys, self.env.policy.tuning());
        keys.finished.len() as u64 > tuning.retention_jobs
            || self.memory_bytes() > tuning.max_memory_bytes - tuning.max_memory_bytes / 8
            || (self.env.disk_full && keys.finished_bytes >= self.state.stored_bytes() / 16)
    }

    /// Marks have memory of their own, so that short sessions cannot keep jobs out.
    pub(super) fn max_mark_bytes(self) -> u64 {
        (self.env.policy.tuning().max_memory_bytes / 16).max(16 << 20)
    }

    /// When the oldest mark is trimmed, on the timers' clock.
    pub(super) fn next_trim_ms(self) -> Option<u64> {
        let &(at_ms, ..) = self.scheduler.deadlines.marks.front()?;
        Some(if self.state.marks.size_bytes() > self.max_mark_bytes() { 0 } else { at_ms })
    }

    /// Jobs are cold by the time they are forgotten. Each step here reads what the one before it
    /// fetched a few jobs earlier.
    #[inline]
    fn prefetch_forgetting(self) -> Option<()> {
        let finished = &self.scheduler.keys.finished;
        let job_at = |ahead| self.state.get(finished.get(ahead)?.0);
        self.scheduler.keys.ids.prefetch(job_at(3)?.id().as_bytes());
        job_at(7)?.prefetch_head();
        self.state.jobs.prefetch(finished.get(11)?.0);
        Some(())
    }
}

impl Txn<'_> {
    pub(super) fn forget_what_is_due(&mut self) {
        let newly_finished =
            self.scheduler.keys.finished.len() - self.scheduler.backlog.finished_before;
        self.repeat(FORGOTTEN_PER_TURN + newly_finished, Self::forget_oldest_job);
        let finished = &mut self.scheduler.keys.finished;
        if finished.capacity() > 4 * finished.len().max(FORGOTTEN_PER_TURN) {
            finished.shrink_to(2 * finished.len());
        }
        self.scheduler.backlog.finished_before = finished.len();
        self.repeat(TIMERS_PER_TURN, Self::trim_oldest_mark);
        let new_queues = self.state().queues.len() - self.scheduler.backlog.queues_before;
        self.repeat(QUEUES_PER_TURN + 2 * new_queues, Self::forget_next_queue);
        self.scheduler.backlog.queues_before = self.state().queues.len();
    }

    fn forget_oldest_job(&mut self) -> Option<()> {
        self.view().next_forgetting_ms().filter(|&at_ms| at_ms <= self.env.clock.wall_ms)?;
        let (slot, seq) = self.scheduler.keys.finished.pop_front()?;
        self.view().prefetch_forgetting();
        if self.state().get(slot).is_some_and(|job| job.seq == seq) {
            self.commit(Event::Forgotten(slot));
        }
        Some(())
    }

    /// Has all that a session's mark holds now trimmed once it is old enough.
    pub(super) fn schedule_trim(&mut self, session: u64) {
        if let Some(last_id) = self.state().marks.last_id(session) {
            let at_ms = self.env.clock.timer_ms + MARK_RETENTION_MS;
            self.scheduler.deadlines.marks.push_back((at_ms, session, last_id));
        }
    }

    fn trim_oldest_mark(&mut self) -> Option<()> {
        self.view().next_trim_ms().filter(|&at_ms| at_ms <= self.env.clock.timer_ms)?;
        let (_, session, up_to) = self.scheduler.deadlines.marks.pop_front()?;
        self.commit(Event::MarkTrimmed { session, up_to });
        self.schedule_trim(session);
        Some(())
    }

    fn forget_next_queue(&mut self) -> Option<()> {
        let (state, scheduler, env) = self.split();
        if env.level < 2 || state.queues.len() <= KEPT_QUEUES {
            return None;
        }
        let queues = state.queues.table();
        let (id, row) =
            queues.iter_from(scheduler.backlog.next_queue).chain(queues.iter()).next()?;
        scheduler.backlog.next_queue = id + 1;
        if state.is_unused(id) && scheduler.matcher.shapes.of_queue(id).next().is_none() {
            scheduler.wait_times.forget(id);
            let queue = row.name.to_string();
            self.commit(Event::QueueForgotten { queue });
        }
        Some(())
    }
}
