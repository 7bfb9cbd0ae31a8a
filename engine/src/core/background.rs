//! Work that no request asks for: timers, and what a command leaves to follow it.
//!
//! Each kind gets a bounded share of a turn, so that a mass expiry or a job with 100,000
//! dependents delays no reply for long.

use super::clock::Now;
use super::scheduler::{Grace, WallTimer};
use super::sessions::{Replies, Sessions};
use super::{Core, Txn, View};

/// Timers of one kind that fire in a turn.
pub(super) const TIMERS_PER_TURN: usize = 512;
const STEPS_PER_TURN: usize = 2048;
/// Steps that follow a request even in a turn whose share is spent, so that the consequences of a
/// small command are always logged with it.
const STEPS_PER_REQUEST: usize = 32;
/// Bounds how long a jump of the wall clock goes unseen.
const MAX_SLEEP_MS: u64 = 1000;

impl Core {
    /// Starts a turn: sets the time and does a bounded slice of what is due. Of the time since the
    /// last turn, `stalled_ms` went by without the engine hearing or answering its clients.
    pub(crate) fn advance(&mut self, now: Now, stalled_ms: u64, out: &mut dyn Replies) {
        let wall_before_ms = self.env.clock.wall_ms;
        self.env.clock.set(now, stalled_ms);
        let (mut tx, sessions) = self.parts();
        let clock = tx.env.clock;
        if clock.wall_ms < wall_before_ms {
            let (state, scheduler, env) = tx.split();
            scheduler.correct_timers(state, env);
            tx.await_all_ticks();
            tx.log_time_if_put_back();
            tx.follow_all_queues();
        }
        let (state, scheduler, _) = tx.split();
        scheduler.backlog.steps_left = STEPS_PER_TURN;
        // First: no job may be handed out inside a window that has closed.
        scheduler.wait_lists.set_time(clock.wall_ms);
        scheduler.refresh_wait_lists(state);
        tx.forget_what_is_due();
        tx.fire_timers();
        tx.fire_rate_timers();
        tx.fire_schedules();
        tx.follow_up(sessions, out);
        for _ in 0..TIMERS_PER_TURN {
            let Some(reply_to) = sessions.timeouts.pop_due(clock.mono_ms) else { break };
            sessions.end_request(&mut tx, reply_to, out);
        }
        sessions.publish_changes(&mut tx, out);
    }

    /// The monotonic time by which [`Self::advance`] should run again.
    pub(crate) fn next_wake_ms(&self) -> u64 {
        let (view, clock) = (self.view(), &self.env.clock);
        if view.has_steps_to_take() {
            return clock.mono_ms;
        }
        let (scheduler, deadlines) = (view.scheduler, &view.scheduler.deadlines);
        let wall = [
            deadlines.wall.next_ms(),
            deadlines.schedules.next_ms(),
            scheduler.wait_lists.next_change_ms(),
            deadlines.queue_rates.next_ms(),
            deadlines.starts.next_ms(),
            view.next_forgetting_ms(),
        ];
        let timers = [
            scheduler.leases.next_expiry().map(|(at_ms, _)| at_ms),
            scheduler.matcher.next_timer_ms(),
            deadlines.graces.next_ms(),
            view.next_trim_ms(),
        ];
        let wall = wall.into_iter().flatten().map(|at_ms| at_ms.saturating_sub(clock.wall_ms));
        let timers = timers.into_iter().flatten().map(|at_ms| at_ms.saturating_sub(clock.timer_ms));
        let wake_ms = clock.mono_ms + wall.chain(timers).fold(MAX_SLEEP_MS, u64::min);
        self.sessions.timeouts.next_ms().map_or(wake_ms, |at_ms| at_ms.min(wake_ms))
    }
}

impl View<'_> {
    #[inline]
    fn has_steps_to_take(self) -> bool {
        let (scheduler, matcher) = (self.scheduler, &self.scheduler.matcher);
        !(self.state.signals.is_empty()
            && (matcher.shapes_to_serve.is_empty() && matcher.workers_to_serve.is_empty())
            && (scheduler.backlog.sweeps.is_empty() && !scheduler.wait_lists.has_round()))
    }
}

impl Txn<'_> {
    fn fire_timers(&mut self) {
        let clock = self.env.clock;
        self.repeat(TIMERS_PER_TURN, |tx| {
            match tx.scheduler.deadlines.wall.pop_due(clock.wall_ms)? {
                (slot, WallTimer::Deadline) => tx.expire(slot),
                (slot, WallTimer::Due) => tx.ready_if_due(slot),
            }
            Some(())
        });
        self.repeat(TIMERS_PER_TURN, |tx| {
            let expiry = tx.scheduler.leases.next_expiry();
            expiry
                .filter(|&(at_ms, _)| at_ms <= clock.heard_ms)
                .map(|(_, slot)| tx.expire_lease(slot))
        });
        self.repeat(TIMERS_PER_TURN, |tx| {
            match tx.scheduler.deadlines.graces.pop_due(clock.timer_ms)? {
                (slot, Grace::Unwatched) => tx.cancel_unwatched(slot),
                (slot, Grace::Unmatched) => tx.fail_if_unmatched(slot),
                (slot, Grace::Timeout) => tx.time_out(slot),
                (slot, Grace::Corrected(WallTimer::Deadline)) => tx.expire(slot),
                (slot, Grace::Corrected(WallTimer::Due)) => tx.ready_if_due(slot),
            }
            Some(())
        });
        self.repeat(TIMERS_PER_TURN, |tx| {
            let (state, scheduler, env) = tx.split();
            scheduler.matcher.remove_unused(state, env)
        });
    }

    #[inline]
    pub(super) fn follow_up_request(&mut self, sessions: &mut Sessions, out: &mut dyn Replies) {
        let backlog = &mut self.scheduler.backlog;
        backlog.steps_left = backlog.steps_left.max(STEPS_PER_REQUEST);
        if self.view().has_steps_to_take() || !self.scheduler.news.is_empty() {
            self.follow_up(sessions, out);
        }
    }

    /// Waiting claims get a share of their own, so that a long cascade does not idle the workers.
    fn follow_up(&mut self, sessions: &mut Sessions, out: &mut dyn Replies) {
        let share = self.scheduler.backlog.steps_left;
        self.sweep_sets();
        self.signal_dependents();
        while self.scheduler.wait_lists.has_round() && self.scheduler.backlog.spend() {
            self.step_round();
        }
        let left = std::mem::replace(&mut self.scheduler.backlog.steps_left, share);
        // A worker must hear that it lost a lease before it is handed the same job again.
        sessions.push_revoked(self, out);
        sessions.serve_waiters(self, out);
        self.scheduler.backlog.steps_left = self.scheduler.backlog.steps_left.min(left);
        sessions.make_offers(self, out);
        sessions.notify_watchers(self, out);
    }

    /// Brings one more of the wait lists up to date that a key has left stale.
    pub(super) fn step_round(&mut self) {
        let (state, scheduler, _) = self.split();
        scheduler.wait_lists.step_round();
        scheduler.refresh_wait_lists(state);
    }

    pub(super) fn repeat(&mut self, most: usize, mut step: impl FnMut(&mut Self) -> Option<()>) {
        (0..most).try_for_each(|_| step(self));
    }
}
