//! Endings that the engine decides, rather than a worker.

use std::time::Duration;

use headrace_wire::view::Rule;
use headrace_wire::{AttemptEnd, JobInfo, JobStatus, Lease, Refusal, State};

use crate::core::Txn;
use crate::core::clock::millis;
use crate::core::scheduler::Grace;
use crate::core::state::{Ending, Event, Finish, Slot, Sweep};

/// The least time between two searches of the registry for one job.
const MATCH_CHECK_MS: u64 = 100;
/// And between two warnings of an expired lease.
const WARNING_GAP_MS: u64 = 1000;

impl Txn<'_> {
    pub(in crate::core) fn cancel(&mut self, id: &str) -> Result<JobStatus, Refusal> {
        let slot = self.view().slot_of(id)?;
        self.end(slot, State::Cancelled, "cancelled on request".into());
        Ok(self.view().status(slot))
    }

    /// Gives a job a final state unless it has one, and tells the holder of its lease.
    pub(super) fn end(&mut self, slot: Slot, state: State, reason: String) {
        if self.state().job(slot).state.is_final() {
            return;
        }
        let end =
            if state == State::Expired { AttemptEnd::Deadline } else { AttemptEnd::Cancelled };
        let ending = self.revoke_lease(slot, end, &reason);
        self.commit(Event::Finished(Finish { slot, state, ending, reason, ..Finish::default() }));
    }

    /// Tells the holder of a job's lease, if it has one, that the lease is over.
    fn revoke_lease(&mut self, slot: Slot, end: AttemptEnd, reason: &str) -> Option<Ending> {
        let job = self.state().job(slot);
        let lease = Lease::default().id(job.id()).token(job.live_run()?.token);
        self.scheduler.news.revoked.push((
            self.scheduler.leases[slot].holder,
            lease,
            reason.into(),
        ));
        Some(Ending::by_engine(end, reason))
    }

    pub(in crate::core) fn expire(&mut self, slot: Slot) {
        self.end(slot, State::Expired, "its deadline passed".into());
    }

    /// Ends a pending job whose ending is due but has not had its turn yet. Returns whether it did.
    #[inline]
    pub(super) fn end_if_overdue(&mut self, slot: Slot) -> bool {
        let job = self.state().job(slot);
        if job.progress().deadline_ms.is_some_and(|at_ms| at_ms <= self.env.clock.wall_ms) {
            self.expire(slot);
        } else if self
            .state()
            .set_of(job)
            .is_some_and(|set| self.state().sets[set].sweep == Some(Sweep::Cancel))
        {
            self.cancel_with_set(slot);
        } else {
            return false;
        }
        true
    }

    pub(in crate::core) fn expire_lease(&mut self, slot: Slot) {
        let worker = self.scheduler.matcher.workers.name(self.scheduler.leases[slot].worker);
        let reason = format!("the lease of worker {worker} expired");
        self.warn_of_expiry(slot, &reason);
        if let Some(ending) = self.revoke_lease(slot, AttemptEnd::LeaseExpired, &reason) {
            self.forget_affinity(slot);
            // It is the worker that failed, so only a job that asks for waits gets one.
            let has_backoff = self.state().job(slot).has(Rule::Backoff);
            let wait_ms = if has_backoff { self.backoff_ms(slot) } else { 0 };
            self.retry(slot, ending, wait_ms, bytes::Bytes::new());
        }
    }

    pub(in crate::core) fn time_out(&mut self, slot: Slot) {
        let timeout = self.state().job(slot).value(Rule::Timeout);
        let reason = format!("it timed out after {}", humantime::format_duration(timeout));
        if let Some(ending) = self.revoke_lease(slot, AttemptEnd::Failed, &reason) {
            self.forget_affinity(slot);
            let wait_ms = self.backoff_ms(slot);
            self.retry(slot, ending, wait_ms, bytes::Bytes::new());
        }
    }

    fn warn_of_expiry(&mut self, slot: Slot, reason: &str) {
        let (state, scheduler, env) = self.split();
        let backlog = &mut scheduler.backlog;
        if env.clock.mono_ms < backlog.next_warning_ms {
            backlog.unlogged_expiries += 1;
            return;
        }
        backlog.next_warning_ms = env.clock.mono_ms + WARNING_GAP_MS;
        let earlier_unlogged = std::mem::take(&mut backlog.unlogged_expiries);
        tracing::warn!(job = state.job(slot).id(), earlier_unlogged, "{reason}");
    }

    pub(in crate::core) fn cancel_unwatched(&mut self, slot: Slot) {
        let grace = self
            .state()
            .job(slot)
            .value::<Option<Duration>>(Rule::UnwatchedGrace)
            .unwrap_or_default();
        let reason = format!("{} nobody watched it for {grace:?}", JobInfo::ABANDONED);
        self.end(slot, State::Cancelled, reason);
    }

    pub(in crate::core) fn fail_if_unmatched(&mut self, slot: Slot) {
        let job = self.state().job(slot);
        let grace_ms = job.value::<Option<Duration>>(Rule::UnmatchedGrace).map_or(0, millis);
        let (shape, now_ms) = (self.scheduler.matcher.shape_of(slot), self.env.clock.timer_ms);
        let claimable = self.view().state_of(slot) == State::Pending
            && !self.state().queues[job.queue()].paused;
        let (state, scheduler, env) = self.split();
        let matched_ms =
            if claimable { scheduler.matcher.last_matched_ms(state, env, shape) } else { now_ms };
        if matched_ms == now_ms || now_ms < matched_ms + grace_ms {
            let again_ms = (matched_ms + grace_ms).max(now_ms + MATCH_CHECK_MS);
            return self.scheduler.deadlines.graces.set((slot, Grace::Unmatched), again_ms);
        }
        let (state, reason) = (State::Failed, self.view().why_unmatched(shape));
        self.commit(Event::Finished(Finish {
            slot,
            state,
            reason,
            unmatched: true,
            ..Finish::default()
        }));
    }
}
