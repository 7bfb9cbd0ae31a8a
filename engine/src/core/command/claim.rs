//! Granting leases.

use std::time::Duration;

use headrace_wire::frequent::Leased;
use headrace_wire::limits::DEFAULT_TTL;
use headrace_wire::{Claim, Claimed, Lease, Refusal, Reply, State};

use super::{REPLY_BYTES, page_size};
use crate::core::clients::{OpenRequest, ReplyTo};
use crate::core::clock::millis;
use crate::core::db::{Event, Grant, Slot};
use crate::core::index::Claimant;
use crate::core::{Answer, Call, Core};

/// Overdue jobs that one claim ends on its way to a live one, before it leaves the rest to the
/// timers.
const OVERDUE_PER_CLAIM: usize = 4096;
/// Each job costs a look at every shape that fits, so among very many a claim takes fewer jobs.
const SHAPE_VISITS_PER_CLAIM: usize = 1 << 20;

/// A claim, as much of it as is needed to fill it later.
#[derive(Clone, Copy)]
pub(crate) struct ClaimParams {
    pub(crate) claimant: Claimant,
    pub(super) session: u64,
    pub(super) request: u64,
    pub(super) max: usize,
    pub(super) ttl_ms: u64,
    pub(super) wait_ms: u64,
}

impl Core {
    pub(in crate::core) fn claim(&mut self, call: Call, claim: &mut Claim) -> Answer {
        let params = self.params(call, claim)?;
        let mut jobs = call.resent_after.map_or_else(Vec::new, |seen| self.reclaim(params, seen));
        if jobs.is_empty() {
            jobs = if claim.id.is_empty() {
                self.fill(params)
            } else {
                self.take_by_id(params, &claim.id)
            };
        }
        if jobs.is_empty() && claim.id.is_empty() && params.wait_ms > 0 {
            return self.hold_claim(call.reply_to, params).map(|()| None);
        }
        Ok(Some(Reply::Claimed(jobs)))
    }

    pub(super) fn params(&mut self, call: Call, claim: &mut Claim) -> Result<ClaimParams, Refusal> {
        claim.validate()?;
        Ok(ClaimParams {
            claimant: self.identify(call, &mut claim.worker)?,
            session: self.clients.principal(call.reply_to).session,
            request: call.reply_to.request,
            max: page_size(claim.max, 1),
            ttl_ms: millis(if claim.ttl.is_zero() { DEFAULT_TTL } else { claim.ttl }),
            wait_ms: millis(claim.wait),
        })
    }

    pub(super) fn hold_claim(
        &mut self,
        reply_to: ReplyTo,
        params: ClaimParams,
    ) -> Result<(), Refusal> {
        self.open_request(reply_to, OpenRequest::Claim(params), Some(params.wait_ms))
    }

    /// The leases that the first copy of a resent claim was granted.
    fn reclaim(&mut self, params: ClaimParams, seen: u64) -> Vec<Claimed> {
        let leases = self.leases.claimed_by(params.session);
        let runs = leases.filter_map(|slot| Some((slot, self.db.jobs[slot].live_run()?)));
        let own = runs
            .take_while(|(_, run)| run.token > seen)
            .filter(|(_, run)| run.request == params.request);
        let slots: Vec<_> = own.map(|(slot, _)| slot).collect();
        slots.iter().for_each(|&slot| self.extend_lease(slot, params.ttl_ms));
        slots.into_iter().rev().map(|slot| self.claimed(slot)).collect()
    }

    pub(super) fn fill(&mut self, params: ClaimParams) -> Vec<Claimed> {
        let mut jobs = Vec::with_capacity(1);
        self.grant_all(params, |core, slot| jobs.push(core.claimed(slot)));
        jobs
    }

    /// Leases what fits, in order.
    pub(super) fn grant_all(&mut self, params: ClaimParams, mut granted: impl FnMut(&Self, Slot)) {
        if self.is_quarantined(params.claimant.worker) {
            return;
        }
        let shapes = self.profiles.table[params.claimant.profile].common_shapes.len();
        let (mut jobs, mut bytes, mut overdue) = (0, 0, 0);
        while jobs < params.max
            && jobs * (1 + shapes) <= SHAPE_VISITS_PER_CLAIM
            && bytes < REPLY_BYTES
            && let Some(slot) = self.pick(params.claimant)
        {
            if self.end_if_overdue(slot) {
                overdue += 1;
                if overdue == OVERDUE_PER_CLAIM {
                    self.pending_work.workers.insert(params.claimant.worker);
                    break;
                }
                continue;
            }
            (jobs, bytes) = (jobs + 1, bytes + self.db.jobs[slot].definition_bytes());
            self.grant(params, slot);
            granted(self, slot);
        }
    }

    fn take_by_id(&mut self, params: ClaimParams, id: &str) -> Vec<Claimed> {
        let takeable = self.find(id).filter(|&slot| {
            self.state_of(slot) == State::Pending
                && !self.is_quarantined(params.claimant.worker)
                && self.may_take_out_of_turn(params.claimant, slot)
        });
        match takeable {
            Some(slot) if !self.end_if_overdue(slot) => {
                self.grant(params, slot);
                vec![self.claimed(slot)]
            }
            _ => Vec::new(),
        }
    }

    fn grant(&mut self, params: ClaimParams, slot: Slot) {
        self.start_under_lock(slot);
        self.wait_times.count_claim(&self.db.jobs[slot], self.clock.wall_ms);
        let group = self.db.jobs[slot].group;
        let weight = self.policy.group_weight(self.db.groups.name(group));
        // Found before the lease takes its room on the worker.
        let mut contenders = std::mem::take(&mut self.contenders);
        contenders.extend(self.takeable_shapes(params.claimant));
        self.commit(Event::Leased(Grant {
            slot,
            token: self.position() + 1,
            worker: (&**self.workers.name(params.claimant.worker)).into(),
            session: params.session,
            request: params.request,
            ttl_ms: params.ttl_ms,
            keeps_turn: self.db.groups[group].served.saturating_add(1) < weight,
        }));
        for shape in contenders.drain(..) {
            self.shapes.table[shape].set_turn(group, self.db.groups[group].turn);
        }
        self.contenders = contenders;
        let shape = self.shapes.id_of(slot);
        self.stop_draining_for(shape);
        // The next claim will most likely copy this job.
        if let Some(next) = self.shapes.table[shape].head() {
            self.db.jobs[next.rank.slot].prefetch();
        }
    }

    #[inline]
    pub(super) fn leased(&self, slot: Slot) -> Leased<'_> {
        let job = &self.db.jobs[slot];
        let (run, rules) = (job.live_run().expect("a claimed job is running"), job.rules());
        Leased {
            id: job.id(),
            token: run.token,
            queue: self.queue_of(job),
            payload: job.body.payload(),
            attempt: job.attempt(),
            ttl: Duration::from_millis(run.ttl_ms),
            properties: &rules.properties,
            attrs: &rules.attrs,
        }
    }

    fn claimed(&self, slot: Slot) -> Claimed {
        let job = self.leased(slot);
        Claimed::default()
            .lease(Lease::default().id(job.id).token(job.token))
            .queue(job.queue)
            .payload(job.payload)
            .attempt(job.attempt)
            .ttl(job.ttl)
            .properties(job.properties.clone())
            .attrs(job.attrs.clone())
    }
}
