//! What the holder of a lease says: renewals and reports, fenced by the lease's token.

use bytes::Bytes;
use headrace_wire::{
    AttemptEnd, JobStatus, Lease, Outcome, Refusal, RefusalKind, Renew, Report, Size, State,
};

use crate::core::clock::millis;
use crate::core::db::{Ending, Event, Finish, Job, Run, Slot};
use crate::core::index::Demand;
use crate::core::{Call, Core, unknown_job};

fn run_of(job: &Job, token: u64) -> Option<&Run> {
    job.progress().runs.iter().rev().find(|run| run.token == token)
}

impl Core {
    pub(in crate::core) fn renew(
        &mut self,
        call: Call,
        renew: Renew,
    ) -> Result<JobStatus, Refusal> {
        renew.validate()?;
        let slot = self.retained_slot(&renew.lease)?;
        let run = self.live_run(slot, &renew.lease)?;
        let ttl_ms = if renew.ttl.is_zero() { run.ttl_ms } else { millis(renew.ttl) };
        self.extend_lease(slot, ttl_ms);
        self.leases[slot].holder = self.clients.principal(call.reply_to).session;
        if !renew.progress.is_empty() && self.leases.progress.get(&slot) != Some(&renew.progress) {
            self.leases.progress.insert(slot, renew.progress);
            self.watches.touch(slot);
        }
        Ok(self.status(slot))
    }

    /// Tries the token first: reports come in about the order of the grants, so that look-up is
    /// sequential in memory where one by id is not.
    pub(super) fn slot_of_lease(&self, id: &str, token: u64) -> Option<Slot> {
        let named = |slot: &Slot| self.db.jobs.get(*slot).is_some_and(|job| job.id() == id);
        let ahead = |tokens| self.leases.guess(token.wrapping_add(tokens));
        ahead(2).and_then(|slot| self.db.jobs.get(slot)).into_iter().for_each(Job::prefetch);
        ahead(4).into_iter().for_each(|slot| self.db.jobs.prefetch(slot));
        self.leases.guess(token).filter(named).or_else(|| self.find(id))
    }

    fn retained_slot(&self, lease: &Lease) -> Result<Slot, Refusal> {
        self.slot_of_lease(&lease.id, lease.token).ok_or_else(|| unknown_job(&lease.id))
    }

    /// Only what a restart must know is logged, so a steady renewal costs no write.
    pub(super) fn extend_lease(&mut self, slot: Slot, ttl_ms: u64) {
        let run = self.db.jobs[slot].live_run();
        if run.is_some_and(|run| run.ttl_ms != ttl_ms || run.graced_ms.is_some()) {
            self.commit(Event::Renewed { slot, ttl_ms });
        }
        self.leases.extend(slot, self.clock.mono_ms.saturating_add(ttl_ms));
        self.workers[self.leases[slot].worker].heard_ms = self.clock.mono_ms;
    }

    pub(in crate::core) fn report(
        &mut self,
        call: Call,
        report: Report,
    ) -> Result<JobStatus, Refusal> {
        report.validate()?;
        let slot = match self.retained_slot(&report.lease) {
            Err(gone) if gone.kind == RefusalKind::NotFound && call.resent_after.is_some() => {
                let message = format!("the report may have been accepted: {gone}");
                return Err(Refusal::new(RefusalKind::OutcomeUnknown, message));
            }
            found => found?,
        };
        if let Err(lost) = self.live_run(slot, &report.lease) {
            return self.repeated_report(call, slot, &report).unwrap_or(Err(lost));
        }
        let Report { lease, outcome, result, reason, used, .. } = report;
        let ending = |end, reason| Ending { end, reported: Some(outcome), reason };
        match outcome {
            Outcome::Complete => self.complete(slot, result, reason, used),
            Outcome::Fail => {
                self.forget_affinity(slot);
                self.fail(slot, ending(AttemptEnd::Failed, reason.clone()), reason, result);
            }
            Outcome::Retry => {
                self.forget_affinity(slot);
                let due_ms = self.clock.wall_ms + self.backoff_ms(self.db.jobs[slot].attempt());
                let due_ms = Some(due_ms).filter(|&due_ms| due_ms > self.clock.wall_ms);
                self.retry(slot, ending(AttemptEnd::Failed, reason), due_ms, result);
            }
            Outcome::Release | Outcome::Shutdown => {
                let end = if outcome == Outcome::Release {
                    AttemptEnd::Released
                } else {
                    AttemptEnd::WorkerShutdown
                };
                self.commit(Event::Requeued { slot, ending: ending(end, reason), due_ms: None });
            }
            _ => {
                return Err(Refusal::new(
                    RefusalKind::Unsupported,
                    "this engine lacks that outcome",
                ));
            }
        }
        let queue = self.queue_of(&self.db.jobs[slot]);
        Ok(JobStatus::default().id(lease.id).queue(queue).state(self.state_of(slot)))
    }

    pub(super) fn complete(&mut self, slot: Slot, result: Bytes, reason: String, used: Size) {
        self.learn(slot, used);
        let (end, reported) = (AttemptEnd::Completed, Some(Outcome::Complete));
        let (state, ending) = (State::Completed, Some(Ending { end, reported, reason }));
        self.commit(Event::Finished(Finish { slot, state, ending, result, ..Finish::default() }));
    }

    /// The answer to a report that was accepted before, or may have been.
    fn repeated_report(
        &self,
        call: Call,
        slot: Slot,
        report: &Report,
    ) -> Option<Result<JobStatus, Refusal>> {
        let job = &self.db.jobs[slot];
        let (progress, resent) = (job.progress(), call.resent_after.is_some());
        let Some(run) = run_of(job, report.lease.token) else {
            // Releases are the first to leave the history.
            let released = matches!(report.outcome, Outcome::Release | Outcome::Shutdown);
            let trimmed = progress.runs.first().is_some_and(|run| run.token > report.lease.token);
            let message = "the report may have been accepted: its lease has left the job's history";
            return (resent && (released || trimmed))
                .then(|| Err(Refusal::new(RefusalKind::OutcomeUnknown, message)));
        };
        let is_latest = progress.runs.last().is_some_and(|last| last.token == run.token);
        let same_result = !job.state.is_final() || progress.result == report.result;
        let same = run.ending.as_ref()?.reported == Some(report.outcome);
        (same && (resent || (is_latest && same_result))).then(|| Ok(self.status(slot)))
    }

    fn live_run(&self, slot: Slot, lease: &Lease) -> Result<&Run, Refusal> {
        let job = &self.db.jobs[slot];
        job.live_run().filter(|run| run.token == lease.token).ok_or_else(|| {
            let ending = run_of(job, lease.token).and_then(|run| run.ending.as_ref());
            let cause = ending.map_or("is not its live lease".into(), |e| {
                format!("has ended ({})", e.end.as_str())
            });
            let (token, id, state) = (lease.token, &lease.id, self.state_of(slot));
            let message =
                format!("lease lost: lease {token} of job {id:?} {cause}; the job is {state}");
            Refusal::new(RefusalKind::LeaseLost, message)
        })
    }

    /// Ends an attempt that did not succeed: the job runs again, or fails if none is left.
    pub(super) fn retry(&mut self, slot: Slot, ending: Ending, due_ms: Option<u64>, result: Bytes) {
        let job = &self.db.jobs[slot];
        let limit = job.attempt_limit();
        if job.attempt() < limit {
            return self.commit(Event::Requeued { slot, ending, due_ms });
        }
        let cause = if ending.reason.is_empty() { "it failed" } else { &ending.reason };
        let reason = format!("{cause}, on attempt {limit} of {limit}");
        self.fail(slot, ending, reason, result);
    }

    fn fail(&mut self, slot: Slot, ending: Ending, reason: String, result: Bytes) {
        let (state, ending) = (State::Failed, Some(ending));
        self.commit(Event::Finished(Finish {
            slot,
            state,
            ending,
            result,
            reason,
            unmatched: false,
        }));
    }

    /// Doubles with each attempt, and is drawn from its upper half so that retries spread out.
    fn backoff_ms(&mut self, attempt: u32) -> u64 {
        let tuning = self.policy.tuning();
        let doubled = tuning.backoff_base_ms.saturating_mul(1 << attempt.saturating_sub(1).min(32));
        let longest =
            doubled.min(tuning.backoff_max_ms).min(millis(headrace_wire::limits::MAX_DURATION));
        self.rng.u64(longest.div_ceil(2)..=longest)
    }

    /// Remembers where a completed job ran and what it used. Both are written even when they are
    /// unchanged, which keeps keys in use from ageing out.
    fn learn(&mut self, slot: Slot, used: Size) {
        let job = &self.db.jobs[slot];
        let (Some(rules), Some(run)) = (job.rules.clone(), job.live_run()) else { return };
        if !rules.affinity.is_empty() {
            let worker = run.worker.clone();
            self.commit(Event::AffinityLearned { key: rules.affinity.clone(), worker });
        }
        if !rules.size_key.is_empty() && used != Size::default() {
            self.commit(Event::SizeLearned {
                key: rules.size_key.clone(),
                size: Demand::bucket(used),
            });
        }
    }

    /// A worker stops being preferred for a key once it fails at it.
    pub(super) fn forget_affinity(&mut self, slot: Slot) {
        let job = &self.db.jobs[slot];
        let key = &job.rules().affinity;
        if job.live_run().is_some_and(|run| self.db.affinities.get(key) == Some(&run.worker)) {
            self.commit(Event::AffinityLearned { key: key.clone(), worker: Default::default() });
        }
    }
}
