//! Where a job stands in the indexes.
//!
//! A job is indexed in three nested layers: while it is retained, while it is unfinished, and for
//! its present state. An event takes the job out of the layers that it affects, changes the state,
//! and puts the job back, so no command has to keep an index right by itself.

use std::time::Duration;

use headrace_wire::State as JobState;
use headrace_wire::view::{Rule, RuleSet};

use super::{Grace, Rank, Scheduler, WaitLists, WallTimer};
use crate::core::Env;
use crate::core::clock::millis;
use crate::core::state::{Job, Slot, State};

const TIMED: RuleSet = RuleSet::of(&[Rule::Deadline, Rule::UnwatchedGrace, Rule::UnmatchedGrace]);

fn finished_bytes(job: Job<'_>) -> u64 {
    job.definition_bytes() + job.progress().result.len() as u64
}

/// When a job's wall timer was set, and when it fires.
fn span_ms(job: Job<'_>, timer: WallTimer) -> (u64, u64) {
    let progress = job.progress();
    match timer {
        // A time that the producer named stays what it is, whatever the clock said then.
        WallTimer::Due if job.value::<u64>(Rule::RunAt) == progress.due_ms => (0, progress.due_ms),
        WallTimer::Due => {
            (progress.runs.last().map_or(job.created_ms, |run| run.ended_ms), progress.due_ms)
        }
        WallTimer::Deadline => {
            let length_ms = job.value::<Option<Duration>>(Rule::Deadline).map_or(0, millis);
            let at_ms = progress.deadline_ms.unwrap_or(0);
            (at_ms.saturating_sub(length_ms), at_ms)
        }
    }
}

impl Scheduler {
    #[inline]
    pub(in crate::core) fn index(&mut self, state: &State, env: &Env, slot: Slot) {
        let job = state.job(slot);
        self.keys.ids.insert(job.id().as_bytes(), slot);
        if let Some(set) = state.set_of(job) {
            self.keys.set_members.insert((set, job.seq, slot));
        }
        if !job.state.is_final() {
            self.admit(state, env, slot);
        }
        self.enter_state(state, env, slot);
    }

    #[inline]
    pub(in crate::core) fn unindex(&mut self, state: &State, env: &Env, slot: Slot) {
        let job = state.job(slot);
        if job.state.is_final() {
            self.keys.finished_bytes -= finished_bytes(job);
        } else {
            self.leave_state(state, env, slot);
            self.retire(state, env, slot);
        }
        self.keys.ids.remove(job.id().as_bytes(), slot);
        if let Some(set) = state.set_of(job) {
            self.keys.set_members.remove(&(set, job.seq, slot));
        }
    }

    #[inline]
    fn admit(&mut self, state: &State, env: &Env, slot: Slot) {
        let job = state.job(slot);
        self.matcher.assign(state, env, slot);
        self.wait_lists.set_unfinished(slot, job, true);
        if job.has(Rule::Unique) {
            self.keys.uniques.insert(job.text(Rule::Unique).as_bytes(), slot);
        }
        if job.progress().deadline_ms.is_some() {
            self.set_wall_timer(job, env, slot, WallTimer::Deadline);
        }
        if let Some(grace) = job.value::<Option<Duration>>(Rule::UnmatchedGrace) {
            self.deadlines.graces.set((slot, Grace::Unmatched), env.clock.timer_ms + millis(grace));
        }
        if job.has(Rule::UnwatchedGrace) {
            self.restart_unwatched_grace(state, env, slot);
        }
    }

    #[inline]
    pub(in crate::core) fn retire(&mut self, state: &State, env: &Env, slot: Slot) {
        let job = state.job(slot);
        self.matcher.unassign(env, slot);
        self.wait_lists.set_unfinished(slot, job, false);
        if job.has(Rule::Unique) {
            self.keys.uniques.remove(job.text(Rule::Unique).as_bytes(), slot);
        }
        if let Some(deadline_ms) = job.progress().deadline_ms {
            self.clear_wall_timer(deadline_ms, slot, WallTimer::Deadline);
        }
        if !job.rules().among(TIMED).is_empty() {
            self.deadlines.graces.clear((slot, Grace::Unmatched));
            self.deadlines.graces.clear((slot, Grace::Unwatched));
        }
    }

    pub(in crate::core) fn enter_state(&mut self, state: &State, env: &Env, slot: Slot) {
        let job = state.job(slot);
        if job.state.is_final() {
            self.keys.finished_bytes += finished_bytes(job);
            return self.keys.finished.push_back((slot, job.seq));
        }
        if job.has(Rule::Lock) {
            self.locks.enter(slot, job);
        }
        if let Some(run) = job.live_run() {
            let worker = self.matcher.hold(&run.worker, slot);
            let spent_ms = run.graced_ms.map_or(0, |since| env.clock.wall_ms.saturating_sub(since));
            let expires_ms = env.clock.timer_ms.saturating_add(run.ttl_ms.saturating_sub(spent_ms));
            self.leases.insert(slot, run, worker, expires_ms);
            self.wait_lists.count_running(state, job, true);
            if job.has(Rule::Timeout) {
                let run_ms = env.clock.wall_ms.saturating_sub(run.started_ms);
                let left_ms = millis(job.value(Rule::Timeout)).saturating_sub(run_ms);
                self.deadlines.graces.set((slot, Grace::Timeout), env.clock.timer_ms + left_ms);
            }
        } else if job.state == JobState::Waiting {
            self.wait_lists.reserve(job, true);
            if job.progress().due_ms > 0 {
                self.set_wall_timer(job, env, slot, WallTimer::Due);
            }
        } else if WaitLists::applies_to(job) {
            self.wait_lists.add(slot, job, self.matcher.shape_of(slot));
        } else {
            self.expose(state, Rank::of(slot, job));
        }
    }

    pub(in crate::core) fn leave_state(&mut self, state: &State, env: &Env, slot: Slot) {
        let job = state.job(slot);
        if job.has(Rule::Lock) {
            self.locks.leave(slot, job);
        }
        match job.state {
            JobState::Running => {
                self.matcher.release(env, self.leases.remove(slot), slot);
                self.wait_lists.count_running(state, job, false);
                if job.has(Rule::Timeout) {
                    self.deadlines.graces.clear((slot, Grace::Timeout));
                }
            }
            JobState::Waiting => {
                self.wait_lists.reserve(job, false);
                self.clear_wall_timer(job.progress().due_ms, slot, WallTimer::Due);
            }
            _ => {
                let rank = Rank::of(slot, job);
                if !WaitLists::applies_to(job) || self.wait_lists.remove(rank) {
                    self.conceal(state, rank);
                }
            }
        }
    }

    #[inline]
    pub(in crate::core) fn refresh_wait_lists(&mut self, state: &State) {
        while self.wait_lists.may_be_stale(&self.locks)
            && let Some(swap) = self.wait_lists.refresh_next(state, &mut self.locks)
        {
            self.steps += 1;
            swap.withdraw.into_iter().for_each(|rank| self.conceal(state, rank));
            swap.expose.into_iter().for_each(|rank| self.expose(state, rank));
        }
    }

    #[inline]
    fn expose(&mut self, state: &State, rank: Rank) {
        let job = state.job(rank.slot);
        self.wait_times.add(job);
        self.matcher.expose(rank, job.group, state.groups[job.group].turn);
        if self.news.claimable.len() < self.news.wanted_offers {
            self.news.claimable.push(rank.slot);
        }
    }

    #[inline]
    fn conceal(&mut self, state: &State, rank: Rank) {
        let job = state.job(rank.slot);
        self.wait_times.remove(job);
        self.matcher.withdraw(rank, job.group);
    }

    /// Selectors see other attributes now, so jobs that looked alike may differ.
    pub(in crate::core) fn reshape_jobs(&mut self, state: &State, env: &Env) {
        for slot in state.jobs.slots_from(0) {
            let job = state.job(slot);
            if job.state.is_final() || !job.has(Rule::Attrs) {
                continue;
            }
            let is_pending = job.state == JobState::Pending;
            if is_pending {
                self.leave_state(state, env, slot);
            }
            self.matcher.unassign(env, slot);
            self.matcher.assign(state, env, slot);
            if is_pending {
                self.enter_state(state, env, slot);
            }
            self.refresh_wait_lists(state);
        }
    }
}

/// Timers.
impl Scheduler {
    pub(in crate::core) fn restart_unwatched_grace(
        &mut self,
        state: &State,
        env: &Env,
        slot: Slot,
    ) {
        let job = state.job(slot);
        if let Some(grace) = job.value::<Option<Duration>>(Rule::UnwatchedGrace)
            && !job.state.is_final()
            && !self.news.watched.contains(&slot)
        {
            self.deadlines.graces.set((slot, Grace::Unwatched), env.clock.timer_ms + millis(grace));
        }
    }

    fn set_wall_timer(&mut self, job: Job<'_>, env: &Env, slot: Slot, timer: WallTimer) {
        self.deadlines.wall.insert(span_ms(job, timer).1, (slot, timer));
        self.correct_timer(job, env, slot, timer);
    }

    fn clear_wall_timer(&mut self, at_ms: u64, slot: Slot, timer: WallTimer) {
        self.deadlines.wall.remove(at_ms, (slot, timer));
        self.deadlines.graces.clear((slot, Grace::Corrected(timer)));
    }

    /// A timer that was set in the future was set by a clock that has been put back since. It runs
    /// its whole length from now, which is never early, whichever of the two clocks was right.
    fn correct_timer(&mut self, job: Job<'_>, env: &Env, slot: Slot, timer: WallTimer) {
        let (set_ms, at_ms) = span_ms(job, timer);
        if set_ms > env.clock.wall_ms {
            let at_ms = env.clock.timer_ms.saturating_add(at_ms.saturating_sub(set_ms));
            self.deadlines.graces.set((slot, Grace::Corrected(timer)), at_ms);
        }
    }

    /// Runs when the wall clock has been put back.
    pub(in crate::core) fn correct_timers(&mut self, state: &State, env: &Env) {
        for (slot, timer) in self.deadlines.wall.keys().collect::<Vec<_>>() {
            self.correct_timer(state.job(slot), env, slot, timer);
        }
    }

    /// Whether a waiting job's delay or backoff is over.
    pub(in crate::core) fn is_due(&self, job: Job<'_>, env: &Env, slot: Slot) -> bool {
        let ((set_ms, at_ms), now_ms) = (span_ms(job, WallTimer::Due), env.clock.wall_ms);
        let stand_in = (slot, Grace::Corrected(WallTimer::Due));
        at_ms <= now_ms || (set_ms > now_ms && !self.deadlines.graces.contains(stand_in))
    }
}
