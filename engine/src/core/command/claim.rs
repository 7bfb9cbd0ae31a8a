//! Granting leases.

use headrace_wire::State;
use headrace_wire::limits::DEFAULT_TTL;
use headrace_wire::view::{Claim, Rule};

use super::{REPLY_BYTES, page_size};
use crate::core::Txn;
use crate::core::clock::millis;
use crate::core::scheduler::Claimant;
use crate::core::state::{Event, Grant, Slot};

/// Jobs that one claim finds overdue or held back on its way to one that it can take, before it
/// leaves the rest to later turns.
const DETOURS_PER_CLAIM: usize = 2048;
/// How long a claim that stopped there waits for those turns, even if it asked not to wait.
const CATCH_UP_WAIT_MS: u64 = 250;
/// Each job costs a look at every class that fits, so among very many a claim takes fewer jobs.
const VISITS_PER_CLAIM: usize = 1 << 18;

/// A claim, as much of it as is needed to fill it later.
#[derive(Clone, Copy)]
pub(in crate::core) struct ClaimParams {
    pub(in crate::core) claimant: Claimant,
    session: u64,
    request: u64,
    max: usize,
    ttl_ms: u64,
    wait_ms: u64,
}

impl ClaimParams {
    #[inline]
    pub(in crate::core) fn new(
        claimant: Claimant,
        session: u64,
        request: u64,
        claim: &Claim<'_>,
    ) -> Self {
        let ttl_ms = millis(if claim.ttl.is_zero() { DEFAULT_TTL } else { claim.ttl });
        Self {
            claimant,
            session,
            request,
            max: page_size(claim.max, 1),
            ttl_ms,
            wait_ms: millis(claim.wait),
        }
    }
}

impl Txn<'_> {
    /// Finds the leases that the first copy of a resent claim was granted, past the position `seen`.
    pub(in crate::core) fn reclaim(
        &mut self,
        params: ClaimParams,
        seen: u64,
        granted: &mut Vec<Slot>,
    ) {
        let (state, scheduler, _) = self.split();
        let leases = scheduler.leases.of_worker(params.claimant.worker);
        let runs = leases.filter_map(|slot| Some((slot, state.job(slot).live_run()?)));
        let recent =
            runs.take_while(|(_, run)| run.token > seen).inspect(|_| scheduler.matcher.visits += 2);
        let own = recent
            .filter(|(_, run)| (run.session, run.request) == (params.session, params.request));
        granted.extend(own.map(|(slot, _)| slot));
        granted.reverse();
        granted.iter().for_each(|&slot| self.extend_lease(slot, params.ttl_ms));
    }

    /// Leases what fits, in order. Returns how long the claim is to wait if it got nothing.
    #[inline]
    pub(in crate::core) fn fill(&mut self, params: ClaimParams, granted: &mut Vec<Slot>) -> u64 {
        let mut wait_ms = params.wait_ms;
        if self.scheduler.matcher.is_quarantined(self.state(), params.claimant.worker) {
            return wait_ms;
        }
        let last_visit = self.scheduler.matcher.visits + VISITS_PER_CLAIM;
        let (mut bytes, mut detours) = (0, 0);
        while granted.len() < params.max && bytes < REPLY_BYTES {
            let (state, scheduler, env) = self.split();
            if !granted.is_empty() && scheduler.matcher.visits > last_visit {
                break;
            }
            match scheduler.matcher.pick(state, env, params.claimant) {
                Some(slot) if self.may_be_outranked(slot) => self.step_round(),
                Some(slot) if self.may_start(slot) => {
                    bytes += self.state().job(slot).definition_bytes();
                    self.grant(params, slot);
                    granted.push(slot);
                    continue;
                }
                Some(_) => {}
                // A lock that was just freed may hide a job for this worker.
                None if granted.is_empty() && self.scheduler.wait_lists.has_round() => {
                    self.step_round()
                }
                None => break,
            }
            detours += 1;
            if detours == DETOURS_PER_CLAIM {
                self.scheduler.matcher.workers_to_serve.insert(params.claimant.worker);
                wait_ms = wait_ms.max(CATCH_UP_WAIT_MS);
                break;
            }
        }
        self.scheduler.steps += (bytes >> 11) as usize;
        wait_ms
    }

    pub(in crate::core) fn take_by_id(&mut self, params: ClaimParams, id: &str) -> Option<Slot> {
        let slot =
            self.view().find(id).filter(|&slot| self.view().state_of(slot) == State::Pending)?;
        let (state, scheduler, env) = self.split();
        scheduler.wait_lists.make_stale(slot);
        scheduler.refresh_wait_lists(state);
        let may_take = !scheduler.matcher.is_quarantined(state, params.claimant.worker)
            && scheduler.matcher.may_take_out_of_turn(state, env, params.claimant, slot);
        (may_take && self.may_start(slot)).then(|| self.grant(params, slot)).and(Some(slot))
    }

    /// Whether a more urgent job for this one's lock may be in a list that has yet to show it.
    #[inline]
    fn may_be_outranked(&self, slot: Slot) -> bool {
        let lists = &self.scheduler.wait_lists;
        lists.has_round() && {
            let job = self.state().job(slot);
            !job.holds_lock() && lists.has_round_for(job.text(Rule::Lock))
        }
    }

    /// Catches up on what other turns have yet to do for a claimable job: it may be overdue, or a
    /// condition may hold it back. If so it is no longer claimable afterwards.
    #[inline]
    fn may_start(&mut self, slot: Slot) -> bool {
        if self.scheduler.wait_lists.has_round() && self.scheduler.is_held_back(self.state(), slot)
        {
            let (state, scheduler, _) = self.split();
            scheduler.wait_lists.make_stale(slot);
            scheduler.refresh_wait_lists(state);
            return false;
        }
        !self.end_if_overdue(slot)
    }

    #[inline]
    fn grant(&mut self, params: ClaimParams, slot: Slot) {
        if self.state().job(slot).has(Rule::Lock) {
            self.start_under_lock(slot);
        }
        let (state, scheduler, env) = self.split();
        let job = state.job(slot);
        scheduler.wait_times.count_claim(job, env.clock.wall_ms);
        let (group, weight) = (job.group, env.policy.group_weight(state.groups.name(job.group)));
        let limits =
            env.policy.has_queue_limits().then(|| env.policy.queue_limits(state.queue_of(job)));
        let queue_rate =
            limits.flatten().and_then(|it| it.rate.as_ref()).map(|it| (it.max, millis(it.span)));
        let has_rates = queue_rate.is_some() || job.has(Rule::Rates);
        let grant = Grant {
            slot,
            token: state.counters.position + 1,
            worker: (&**scheduler.matcher.workers.name(params.claimant.worker)).into(),
            session: params.session,
            request: params.request,
            ttl_ms: params.ttl_ms,
            keeps_turn: state.groups[group].served.saturating_add(1) < weight,
            queue_rate,
        };
        self.commit(Event::Leased(grant));
        if has_rates {
            self.watch_new_starts(slot, queue_rate.is_some());
        }
        let (state, scheduler, _) = self.split();
        scheduler.matcher.note_granted(state, slot, group, state.groups[group].turn);
    }
}
