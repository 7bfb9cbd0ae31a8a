//! Endings that the engine decides, rather than a worker.

use std::time::Duration;

use headrace_wire::{AttemptEnd, JobInfo, JobStatus, Lease, Refusal, Reply, State};

use crate::core::Core;
use crate::core::background::Grace;
use crate::core::clock::millis;
use crate::core::db::{Ending, Event, Finish, Slot, Sweep};

/// The least time between two searches of the registry for one job.
const MATCH_CHECK_MS: u64 = 100;

impl Core {
    pub(in crate::core) fn cancel(&mut self, id: &str) -> Result<JobStatus, Refusal> {
        let slot = self.slot_of(id)?;
        self.end(slot, State::Cancelled, "cancelled on request".into());
        Ok(self.status(slot))
    }

    /// Gives a job a final state unless it has one, and tells the holder of its lease.
    pub(super) fn end(&mut self, slot: Slot, state: State, reason: String) {
        if self.db.jobs[slot].state.is_final() {
            return;
        }
        let end =
            if state == State::Expired { AttemptEnd::Deadline } else { AttemptEnd::Cancelled };
        let ending = self.revoke_lease(slot, end, &reason);
        self.commit(Event::Finished(Finish { slot, state, ending, reason, ..Finish::default() }));
    }

    /// Tells the holder of a job's lease, if it has one, that the lease is over.
    fn revoke_lease(&mut self, slot: Slot, end: AttemptEnd, reason: &str) -> Option<Ending> {
        let job = &self.db.jobs[slot];
        let lease = Lease::default().id(job.id()).token(job.live_run()?.token);
        self.clients.push(self.leases[slot].holder, Reply::LeaseLost(lease, reason.into()));
        Some(Ending::by_engine(end, reason))
    }

    pub(in crate::core) fn expire(&mut self, slot: Slot) {
        self.end(slot, State::Expired, "its deadline passed".into());
    }

    /// Ends a pending job whose ending is due but has not had its turn yet. Returns whether it did.
    pub(super) fn end_if_overdue(&mut self, slot: Slot) -> bool {
        let job = &self.db.jobs[slot];
        if job.progress().deadline_ms.is_some_and(|at_ms| at_ms <= self.clock.wall_ms) {
            self.expire(slot);
        } else if self
            .db
            .set_of(job)
            .is_some_and(|set| self.db.sets[set].sweep == Some(Sweep::Cancel))
        {
            self.cancel_with_set(slot);
        } else {
            return false;
        }
        true
    }

    pub(in crate::core) fn expire_lease(&mut self, slot: Slot) {
        let worker = self.workers.name(self.leases[slot].worker);
        let reason = format!("the lease of worker {worker} expired");
        if let Some(ending) = self.revoke_lease(slot, AttemptEnd::LeaseExpired, &reason) {
            self.forget_affinity(slot);
            self.retry(slot, ending, None, bytes::Bytes::new());
        }
    }

    pub(in crate::core) fn cancel_unwatched(&mut self, slot: Slot) {
        let grace = self.db.jobs[slot].rules().unwatched_grace.unwrap_or(Duration::ZERO);
        let reason = format!("{} nobody watched it for {grace:?}", JobInfo::ABANDONED);
        self.end(slot, State::Cancelled, reason);
    }

    pub(in crate::core) fn fail_if_unmatched(&mut self, slot: Slot) {
        let job = &self.db.jobs[slot];
        let grace_ms = job.rules().unmatched_grace.map_or(0, millis);
        let (shape, now_ms) = (self.shapes.id_of(slot), self.clock.mono_ms);
        let claimable = self.state_of(slot) == State::Pending && !self.db.queues[job.queue].paused;
        let matched_ms = if claimable { self.last_matched_ms(shape) } else { now_ms };
        if matched_ms == now_ms || now_ms < matched_ms + grace_ms {
            let again_ms = (matched_ms + grace_ms).max(now_ms + MATCH_CHECK_MS);
            return self.graces.set((slot, Grace::Unmatched), again_ms);
        }
        let (state, reason) = (State::Failed, self.why_unmatched(shape));
        self.commit(Event::Finished(Finish {
            slot,
            state,
            reason,
            unmatched: true,
            ..Finish::default()
        }));
    }
}
