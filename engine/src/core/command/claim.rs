//! Granting leases.

use std::time::Duration;

use headrace_wire::frequent::Leased;
use headrace_wire::limits::DEFAULT_TTL;
use headrace_wire::{Claim, Claimed, Lease, Refusal, Reply, State};

use super::{REPLY_BYTES, page_size};
use crate::core::clients::{Asker, Open};
use crate::core::clock::millis;
use crate::core::index::Taker;
use crate::core::ledger::{Event, Grant, Slot};
use crate::core::{Answer, Call, Core};

/// Overdue jobs that one claim ends on its way to a live one, before it leaves the rest to the
/// timers.
const OVERDUE_PER_CLAIM: usize = 4096;
/// Each job costs a look at every shape that fits, so among very many a claim takes fewer jobs.
const SHAPE_VISITS_PER_CLAIM: usize = 1 << 20;

/// A claim, as much of it as is needed to fill it later.
#[derive(Clone, Copy)]
pub(crate) struct Order {
    pub(crate) taker: Taker,
    pub(super) session: u64,
    pub(super) request: u64,
    pub(super) max: usize,
    pub(super) ttl_ms: u64,
    pub(super) wait_ms: u64,
}

impl Core {
    pub(in crate::core) fn claim(&mut self, call: Call, claim: &mut Claim) -> Answer {
        let order = self.order(call, claim)?;
        let mut jobs = call.resent_after.map_or_else(Vec::new, |seen| self.reclaim(order, seen));
        if jobs.is_empty() {
            jobs = if claim.id.is_empty() {
                self.fill(order)
            } else {
                self.take_by_id(order, &claim.id)
            };
        }
        if jobs.is_empty() && claim.id.is_empty() && order.wait_ms > 0 {
            return self.hold_claim(call.asker, order).map(|()| None);
        }
        Ok(Some(Reply::Claimed(jobs)))
    }

    pub(super) fn order(&mut self, call: Call, claim: &mut Claim) -> Result<Order, Refusal> {
        claim.validate()?;
        Ok(Order {
            taker: self.identify(call, &mut claim.worker)?,
            session: self.clients.peer(call.asker).session,
            request: call.asker.request,
            max: page_size(claim.max, 1),
            ttl_ms: millis(if claim.ttl.is_zero() { DEFAULT_TTL } else { claim.ttl }),
            wait_ms: millis(claim.wait),
        })
    }

    pub(super) fn hold_claim(&mut self, asker: Asker, order: Order) -> Result<(), Refusal> {
        self.open_request(asker, Open::Claim(order), Some(order.wait_ms))
    }

    /// The leases that the first copy of a resent claim was granted.
    fn reclaim(&mut self, order: Order, seen: u64) -> Vec<Claimed> {
        let leases = self.leases.claimed_by(order.session);
        let runs = leases.filter_map(|slot| Some((slot, self.ledger.jobs[slot].live_run()?)));
        let own = runs
            .take_while(|(_, run)| run.token > seen)
            .filter(|(_, run)| run.request == order.request);
        let slots: Vec<_> = own.map(|(slot, _)| slot).collect();
        slots.iter().for_each(|&slot| self.extend_lease(slot, order.ttl_ms));
        slots.into_iter().rev().map(|slot| self.claimed(slot)).collect()
    }

    pub(super) fn fill(&mut self, order: Order) -> Vec<Claimed> {
        let mut jobs = Vec::with_capacity(1);
        self.grant_all(order, |core, slot| jobs.push(core.claimed(slot)));
        jobs
    }

    /// Leases what fits, in order.
    pub(super) fn grant_all(&mut self, order: Order, mut granted: impl FnMut(&Self, Slot)) {
        if self.is_quarantined(order.taker.worker) {
            return;
        }
        let shapes = self.profiles.table[order.taker.profile].common_shapes.len();
        let (mut jobs, mut bytes, mut overdue) = (0, 0, 0);
        while jobs < order.max
            && jobs * (1 + shapes) <= SHAPE_VISITS_PER_CLAIM
            && bytes < REPLY_BYTES
            && let Some(slot) = self.pick(order.taker)
        {
            if self.end_if_overdue(slot) {
                overdue += 1;
                if overdue == OVERDUE_PER_CLAIM {
                    self.agenda.workers.insert(order.taker.worker);
                    break;
                }
                continue;
            }
            (jobs, bytes) = (jobs + 1, bytes + self.ledger.jobs[slot].definition_bytes());
            self.grant(order, slot);
            granted(self, slot);
        }
    }

    fn take_by_id(&mut self, order: Order, id: &str) -> Vec<Claimed> {
        let takeable = self.find(id).filter(|&slot| {
            self.state_of(slot) == State::Pending
                && !self.is_quarantined(order.taker.worker)
                && self.may_take_out_of_turn(order.taker, slot)
        });
        match takeable {
            Some(slot) if !self.end_if_overdue(slot) => {
                self.grant(order, slot);
                vec![self.claimed(slot)]
            }
            _ => Vec::new(),
        }
    }

    fn grant(&mut self, order: Order, slot: Slot) {
        self.start_under_lock(slot);
        self.waits.count_claim(&self.ledger.jobs[slot], self.clock.wall_ms);
        let group = self.ledger.jobs[slot].group;
        let weight = self.policy.group_weight(self.ledger.groups.name(group));
        // Found before the lease takes its room on the worker.
        let mut contenders = std::mem::take(&mut self.contenders);
        contenders.extend(self.takeable_shapes(order.taker));
        self.commit(Event::Leased(Grant {
            slot,
            token: self.position() + 1,
            worker: (&**self.workers.name(order.taker.worker)).into(),
            session: order.session,
            request: order.request,
            ttl_ms: order.ttl_ms,
            keeps_turn: self.ledger.groups[group].served.saturating_add(1) < weight,
        }));
        for shape in contenders.drain(..) {
            self.shapes.table[shape].set_turn(group, self.ledger.groups[group].turn);
        }
        self.contenders = contenders;
        let shape = self.shapes.id_of(slot);
        self.stop_draining_for(shape);
        // The next claim will most likely copy this job.
        if let Some(next) = self.shapes.table[shape].head() {
            self.ledger.jobs[next.rank.slot].prefetch();
        }
    }

    #[inline]
    pub(super) fn leased(&self, slot: Slot) -> Leased<'_> {
        let job = &self.ledger.jobs[slot];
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
