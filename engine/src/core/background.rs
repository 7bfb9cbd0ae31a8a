//! Work that no request asks for: timers, and what a command leaves to follow it.
//!
//! Each kind gets a bounded share of a turn, so that a mass expiry or a job with 100,000
//! dependents delays no reply for long.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use headrace_wire::State;

use super::Core;
use super::clock::Now;
use super::db::{Event, Slot};
use super::index::{ShapeId, WorkerId};

/// Timers of one kind that fire in a turn.
const TIMERS_PER_TURN: usize = 512;
/// Finished jobs forgotten in a turn: more than a turn's requests usually finish.
const FORGOTTEN_PER_TURN: usize = 4096;
const STEPS_PER_TURN: usize = 2048;
/// Steps that follow a request even in a turn whose share is spent, so that the consequences of a
/// small command are always logged with it.
const STEPS_PER_REQUEST: usize = 32;
const HOUSEKEEPING_MS: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum WallTimer {
    Deadline,
    Due,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Grace {
    Unwatched,
    Unmatched,
}

/// Work that is known to be left.
#[derive(Default)]
pub(super) struct PendingWork {
    /// Shapes that may have jobs for waiting claims.
    pub(super) shapes: BTreeSet<ShapeId>,
    /// Workers whose waiting claims may now have room.
    pub(super) workers: BTreeSet<WorkerId>,
    /// Sets under a sweep, and the sequence number that each has reached.
    pub(super) sweeps: BTreeMap<Arc<str>, u64>,
    steps_left: usize,
    housekeeping_ms: u64,
}

impl PendingWork {
    pub(super) fn is_spent(&self) -> bool {
        self.steps_left == 0
    }

    /// Takes one step from the turn's share, if any is left.
    pub(super) fn spend(&mut self) -> bool {
        let allowed = self.steps_left > 0;
        self.steps_left -= usize::from(allowed);
        allowed
    }
}

impl Core {
    /// Starts a turn: sets the time and does a bounded slice of what is due.
    pub(crate) fn advance(&mut self, now: Now) {
        self.clock.set(now);
        let (wall_ms, mono_ms) = (self.clock.wall_ms, self.clock.mono_ms);
        self.pending_work.steps_left = STEPS_PER_TURN;
        // First, and in full: no job may be handed out inside a window that has closed.
        self.wait_lists.turn_windows(wall_ms);
        self.refresh_wait_lists();
        self.repeat(FORGOTTEN_PER_TURN, Self::forget_oldest);
        self.repeat(TIMERS_PER_TURN, |core| {
            match core.wall_timers.pop_due(wall_ms)? {
                (slot, WallTimer::Deadline) => core.expire(slot),
                (slot, WallTimer::Due) => core.ready_if_due(slot),
            }
            Some(())
        });
        self.repeat(TIMERS_PER_TURN, |core| {
            let (_, slot) = core.leases.next_expiry().filter(|&(at_ms, _)| at_ms <= mono_ms)?;
            core.expire_lease(slot);
            Some(())
        });
        self.repeat(TIMERS_PER_TURN, |core| {
            match core.graces.pop_due(mono_ms)? {
                (slot, Grace::Unwatched) => core.cancel_unwatched(slot),
                (slot, Grace::Unmatched) => core.fail_if_unmatched(slot),
            }
            Some(())
        });
        self.fire_schedules();
        self.follow_up();
        self.repeat(TIMERS_PER_TURN, |core| {
            core.clients.timeouts.pop_due(mono_ms).map(|reply_to| core.end_request(reply_to))
        });
        if mono_ms >= self.pending_work.housekeeping_ms {
            self.pending_work.housekeeping_ms = mono_ms + HOUSEKEEPING_MS;
            self.drop_silent_workers();
            self.profiles.sweep(&mut self.shapes);
        }
    }

    /// The monotonic time by which [`Self::advance`] should run again.
    pub(crate) fn next_wake_ms(&self) -> Option<u64> {
        if self.has_steps_to_take() {
            return Some(self.clock.mono_ms);
        }
        let wall = [
            self.wall_timers.next_ms(),
            self.wait_lists.next_window_change_ms(),
            self.schedules.next_ms(),
            self.next_forgetting_ms(),
        ];
        let mono = [
            self.leases.next_expiry().map(|(at_ms, _)| at_ms),
            self.graces.next_ms(),
            self.clients.timeouts.next_ms(),
            // This also bounds how long a jump of the wall clock goes unseen.
            Some(self.pending_work.housekeeping_ms),
        ];
        let wall = wall.into_iter().flatten().map(|wall_ms| self.clock.mono_at(wall_ms));
        wall.chain(mono.into_iter().flatten()).min()
    }

    fn has_steps_to_take(&self) -> bool {
        let PendingWork { shapes, workers, sweeps, .. } = &self.pending_work;
        !(self.db.signals.is_empty()
            && (shapes.is_empty() && workers.is_empty() && sweeps.is_empty()))
    }

    #[inline]
    pub(super) fn follow_up_request(&mut self) {
        self.pending_work.steps_left = self.pending_work.steps_left.max(STEPS_PER_REQUEST);
        if self.has_steps_to_take() || self.offer_state.has_news() || self.watches.has_news() {
            self.follow_up();
        }
    }

    /// Waiting claims get a share of their own, so that a long cascade does not idle the workers.
    fn follow_up(&mut self) {
        let share = self.pending_work.steps_left;
        self.sweep_sets();
        self.signal_dependents();
        let left = std::mem::replace(&mut self.pending_work.steps_left, share);
        self.serve_waiters();
        self.pending_work.steps_left = self.pending_work.steps_left.min(left);
        self.make_offers();
        self.notify_watchers();
    }

    fn repeat(&mut self, most: usize, mut step: impl FnMut(&mut Self) -> Option<()>) {
        (0..most).try_for_each(|_| step(self));
    }

    /// Makes a waiting job pending once neither a time nor a dependency holds it.
    pub(super) fn ready_if_due(&mut self, slot: Slot) {
        let job = &self.db.jobs[slot];
        let progress = job.progress();
        if job.state == State::Waiting
            && progress.unmet_dependencies == 0
            && progress.due_ms <= self.clock.wall_ms
        {
            self.commit(Event::Readied(slot));
        }
    }

    /// The wall time at which the oldest finished job goes.
    fn next_forgetting_ms(&self) -> Option<u64> {
        let &(slot, seq) = self.finished.front()?;
        let tuning = self.policy.tuning();
        // Finished jobs make way well before an enqueue would be refused for memory.
        let crowded = self.finished.len() as u64 > tuning.retention_jobs
            || self.db.bytes > tuning.max_memory_bytes - tuning.max_memory_bytes / 8;
        Some(match self.db.jobs.get(slot) {
            Some(job) if job.seq == seq && !crowded => {
                job.progress().finished_ms.saturating_add(tuning.retention_ms)
            }
            _ => 0,
        })
    }

    /// Jobs are cold by the time they are forgotten. Each step here reads what the one before it
    /// fetched a few jobs earlier.
    fn prefetch_forgetting(&self) -> Option<()> {
        let job_at = |ahead| self.db.jobs.get(self.finished.get(ahead)?.0);
        self.ids.prefetch(job_at(2)?.body.id_bytes());
        job_at(6)?.prefetch();
        self.db.jobs.prefetch(self.finished.get(10)?.0);
        Some(())
    }

    fn forget_oldest(&mut self) -> Option<()> {
        self.next_forgetting_ms().filter(|&at_ms| at_ms <= self.clock.wall_ms)?;
        let (slot, seq) = self.finished.pop_front()?;
        self.prefetch_forgetting();
        if self.db.jobs.get(slot).is_some_and(|job| job.seq == seq) {
            self.commit(Event::Forgotten(slot));
        }
        Some(())
    }
}
