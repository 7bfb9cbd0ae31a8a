//! What the holder of a lease says: renewals and reports, fenced by the lease's token.

use std::time::Duration;

use bytes::Bytes;
use headrace_wire::view::{JobStatus, Lease, Renew, Report, Rule, RuleSet};
use headrace_wire::{AttemptEnd, Outcome, Refusal, RefusalKind, Size, State as JobState};

use super::Call;
use crate::core::clock::millis;
use crate::core::scheduler::Demand;
use crate::core::state::{Ending, Event, Finish, Job, Run, Slot, State};
use crate::core::txn::unknown_job;
use crate::core::{Txn, View};

/// Where a job stands after a report or a renewal.
#[derive(Clone, Copy)]
pub(in crate::core) struct Standing {
    /// `None` if the job is no longer retained.
    queue: Option<u32>,
    pub(in crate::core) state: JobState,
}

impl Standing {
    #[inline]
    pub(in crate::core) fn status<'a>(self, state: &'a State, id: &'a str) -> JobStatus<'a> {
        let queue = self.queue.map_or("", |queue| state.queues.name(queue));
        JobStatus { id, queue, state: self.state }
    }
}

fn run_of(job: Job<'_>, token: u64) -> Option<&Run> {
    job.progress().runs.iter().rev().find(|run| run.token == token)
}

impl<'a> View<'a> {
    #[inline]
    fn standing(self, slot: Slot) -> Standing {
        Standing { queue: Some(self.state.job(slot).queue()), state: self.state_of(slot) }
    }

    /// For the resend of a report that was accepted, and left its job in `state`.
    pub(in crate::core) fn standing_since(self, lease: Lease<'_>, state: JobState) -> Standing {
        // A job made later under the same id has no lease that old.
        let is_same = |&slot: &Slot| {
            let job = self.state.job(slot);
            job.seq < lease.token || run_of(job, lease.token).is_some()
        };
        self.find(lease.id)
            .filter(is_same)
            .map_or(Standing { queue: None, state }, |slot| self.standing(slot))
    }

    /// Tries the token first: reports come in about the order of the grants, so that look-up is
    /// sequential in memory where one by id is not.
    #[inline]
    fn slot_of_lease(self, lease: Lease<'_>) -> Option<Slot> {
        let is_named = |&slot: &Slot| self.state.get(slot).is_some_and(|job| job.id() == lease.id);
        let ahead = |tokens| self.scheduler.leases.guess(lease.token.wrapping_add(tokens));
        ahead(2).and_then(|slot| self.state.get(slot)).into_iter().for_each(Job::prefetch_head);
        ahead(4).into_iter().for_each(|slot| self.state.jobs.prefetch(slot));
        ahead(0).filter(is_named).or_else(|| self.find(lease.id))
    }

    #[inline]
    fn live_run(self, slot: Slot, lease: Lease<'_>) -> Option<&'a Run> {
        self.state.job(slot).live_run().filter(|run| run.token == lease.token)
    }

    #[cold]
    fn lease_lost(self, slot: Slot, Lease { id, token }: Lease<'_>) -> Refusal {
        let ending = run_of(self.state.job(slot), token).and_then(|run| run.ending.as_ref());
        let cause = ending.map_or("is not its live lease".into(), |it| {
            format!("has ended ({})", it.end.as_str())
        });
        let state = self.state_of(slot);
        let message =
            format!("lease lost: lease {token} of job {id:?} {cause}; the job is {state}");
        Refusal::new(RefusalKind::LeaseLost, message)
    }

    /// The answer to a report whose lease is not live. It may have been accepted before.
    #[cold]
    fn late_report(
        self,
        call: Call<'_>,
        slot: Option<Slot>,
        report: &Report<'_>,
    ) -> Result<Standing, Refusal> {
        let resent = call.resent_after.is_some();
        let unknown = |cause: &dyn std::fmt::Display| {
            Refusal::new(
                RefusalKind::OutcomeUnknown,
                format!("the report may have been accepted: {cause}"),
            )
        };
        let Some(slot) = slot else {
            let gone = unknown_job(report.lease.id);
            return Err(if resent && gone.kind == RefusalKind::NotFound {
                unknown(&gone)
            } else {
                gone
            });
        };
        let (job, token) = (self.state.job(slot), report.lease.token);
        let progress = job.progress();
        let Some(run) = run_of(job, token) else {
            // Releases are the first to leave the history.
            let released = matches!(report.outcome, Outcome::Release | Outcome::Shutdown);
            let trimmed = progress.runs.first().is_some_and(|run| run.token > token);
            return Err(match resent && (released || trimmed) {
                true => unknown(&"its lease has left the job's history"),
                false => self.lease_lost(slot, report.lease),
            });
        };
        let is_latest = progress.runs.last().is_some_and(|last| last.token == token);
        let same_result = !job.state.is_final() || progress.result == report.result.0;
        let same =
            run.ending.as_ref().is_some_and(|ending| ending.reported == Some(report.outcome));
        match same && (resent || (is_latest && same_result)) {
            true => Ok(self.standing(slot)),
            false => Err(self.lease_lost(slot, report.lease)),
        }
    }
}

impl Txn<'_> {
    /// `session` hears of the lease's loss from now on.
    pub(in crate::core) fn renew(
        &mut self,
        session: u64,
        renew: &Renew<'_>,
    ) -> Result<Standing, Refusal> {
        renew.validate()?;
        let (view, lease, progress) = (self.view(), renew.lease, renew.progress.0);
        let slot = view.slot_of_lease(lease).ok_or_else(|| unknown_job(lease.id))?;
        let run = view.live_run(slot, lease).ok_or_else(|| view.lease_lost(slot, lease))?;
        self.extend_lease(slot, if renew.ttl.is_zero() { run.ttl_ms } else { millis(renew.ttl) });
        let scheduler = &mut *self.scheduler;
        scheduler.steps += 1;
        scheduler.leases[slot].holder = session;
        if !progress.is_empty()
            && scheduler.leases.progress.get(&slot).is_none_or(|old| old != progress)
        {
            scheduler.leases.progress.insert(slot, Bytes::copy_from_slice(progress));
            scheduler.news.touch(slot);
        }
        Ok(self.view().standing(slot))
    }

    /// Only what a restart must know is logged, so a steady renewal costs no write.
    pub(super) fn extend_lease(&mut self, slot: Slot, ttl_ms: u64) {
        let run = self.state().job(slot).live_run();
        if run.is_some_and(|run| run.ttl_ms != ttl_ms || run.graced_ms.is_some()) {
            self.commit(Event::Renewed { slot, ttl_ms });
        }
        let (scheduler, now_ms) = (&mut *self.scheduler, self.env.clock.timer_ms);
        scheduler.leases.extend(slot, now_ms.saturating_add(ttl_ms));
        scheduler.matcher.workers[scheduler.leases[slot].worker].heard_ms = now_ms;
    }

    #[inline]
    pub(in crate::core) fn report(
        &mut self,
        call: Call<'_>,
        report: &Report<'_>,
    ) -> Result<Standing, Refusal> {
        report.validate()?;
        let (view, outcome) = (self.view(), report.outcome);
        let found = view.slot_of_lease(report.lease);
        let Some(slot) = found.filter(|&slot| view.live_run(slot, report.lease).is_some()) else {
            return view.late_report(call, found, report);
        };
        let ending = |end| Ending { end, reported: Some(outcome), reason: report.reason.into() };
        let result = match report.result.0 {
            [] => Bytes::new(),
            result => Bytes::copy_from_slice(result),
        };
        self.scheduler.steps += result.len() >> 11;
        match outcome {
            Outcome::Complete => {
                self.learn(slot, report.used);
                let (state, ending) = (JobState::Completed, Some(ending(AttemptEnd::Completed)));
                self.commit(Event::Finished(Finish {
                    slot,
                    state,
                    ending,
                    result,
                    ..Finish::default()
                }));
            }
            Outcome::Fail => {
                self.forget_affinity(slot);
                self.fail(slot, ending(AttemptEnd::Failed), report.reason.into(), result);
            }
            Outcome::Retry => {
                self.forget_affinity(slot);
                let wait_ms = report.after.map_or_else(|| self.backoff_ms(slot), millis);
                self.retry(slot, ending(AttemptEnd::Failed), wait_ms, result);
            }
            Outcome::Release | Outcome::Shutdown => {
                let end = if outcome == Outcome::Release {
                    AttemptEnd::Released
                } else {
                    AttemptEnd::WorkerShutdown
                };
                let due_ms = self.due_after(report.after.map_or(0, millis));
                self.commit(Event::Requeued { slot, ending: ending(end), due_ms });
            }
            _ => {
                return Err(Refusal::new(
                    RefusalKind::Unsupported,
                    "this engine lacks that outcome",
                ));
            }
        }
        Ok(self.view().standing(slot))
    }

    /// Ends an attempt that did not succeed: the job runs again, or fails if none is left.
    pub(super) fn retry(&mut self, slot: Slot, ending: Ending, wait_ms: u64, result: Bytes) {
        let (job, due_ms) = (self.state().job(slot), self.due_after(wait_ms));
        let limit = job.attempt_limit();
        if job.attempt() < limit {
            return self.commit(Event::Requeued { slot, ending, due_ms });
        }
        let cause = if ending.reason.is_empty() { "it failed" } else { &ending.reason };
        let reason = format!("{cause}, on attempt {limit} of {limit}");
        self.fail(slot, ending, reason, result);
    }

    fn fail(&mut self, slot: Slot, ending: Ending, reason: String, result: Bytes) {
        let (state, ending) = (JobState::Failed, Some(ending));
        self.commit(Event::Finished(Finish {
            slot,
            state,
            ending,
            result,
            reason,
            unmatched: false,
        }));
    }

    fn due_after(&self, wait_ms: u64) -> Option<u64> {
        (wait_ms > 0).then_some(self.env.clock.wall_ms + wait_ms)
    }

    /// The wait after the running attempt. Unless the job has its own, it doubles with each attempt,
    /// and is drawn from its upper half so that retries spread out.
    pub(super) fn backoff_ms(&mut self, slot: Slot) -> u64 {
        let (job, tuning) = (self.state().job(slot), self.env.policy.tuning());
        let (attempt, own) = (job.attempt(), job.value::<Vec<Duration>>(Rule::Backoff));
        if let Some(&wait) = own.get(attempt.saturating_sub(1) as usize).or(own.last()) {
            return millis(wait);
        }
        let doubled = tuning.backoff_base_ms.saturating_mul(1 << attempt.saturating_sub(1).min(32));
        let longest =
            doubled.min(tuning.backoff_max_ms).min(millis(headrace_wire::limits::MAX_DURATION));
        self.scheduler.rng.u64(longest.div_ceil(2)..=longest)
    }

    /// Remembers where a completed job ran and what it used. Both are written even when they are
    /// unchanged, which keeps keys in use from ageing out.
    #[inline]
    fn learn(&mut self, slot: Slot, used: Size) {
        const TAUGHT: RuleSet = RuleSet::of(&[Rule::Affinity, Rule::SizeKey]);
        let job = self.state().job(slot);
        let Some(run) = job.live_run().filter(|_| !job.rules().among(TAUGHT).is_empty()) else {
            return;
        };
        let [affinity, size_key] =
            [Rule::Affinity, Rule::SizeKey].map(|rule| job.text(rule).to_owned());
        if !affinity.is_empty() {
            self.commit(Event::AffinityLearned { key: affinity, worker: run.worker.clone() });
        }
        if !size_key.is_empty() && used != Size::default() {
            self.commit(Event::SizeLearned { key: size_key, size: Demand::bucket(used) });
        }
    }

    /// A worker stops being preferred for a key once it fails at it.
    pub(super) fn forget_affinity(&mut self, slot: Slot) {
        let job = self.state().job(slot);
        let key = job.text(Rule::Affinity);
        if job.live_run().is_some_and(|run| self.state().affinities.get(key) == Some(&run.worker)) {
            self.commit(Event::AffinityLearned { key: key.into(), worker: Default::default() });
        }
    }
}
