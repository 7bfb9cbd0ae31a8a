//! Granting leases.

use std::time::Duration;

use bytes::Bytes;
use headrace_wire::limits::DEFAULT_TTL;
use headrace_wire::{Claim, Claimed, Lease, Reply, State};

use super::{REPLY_BYTES, page_size};
use crate::core::clients::Open;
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
    session: u64,
    request: u64,
    max: usize,
    ttl_ms: u64,
}

impl Core {
    pub(in crate::core) fn claim(&mut self, call: Call, claim: &mut Claim) -> Answer {
        claim.validate()?;
        let order = Order {
            taker: self.identify(call, &mut claim.worker)?,
            session: self.clients.peer(call.asker).session,
            request: call.asker.request,
            max: page_size(claim.max, 1),
            ttl_ms: millis(if claim.ttl.is_zero() { DEFAULT_TTL } else { claim.ttl }),
        };
        let mut jobs = call.resent_after.map_or_else(Vec::new, |seen| self.reclaim(order, seen));
        if jobs.is_empty() {
            jobs = if claim.id.is_empty() {
                self.fill(order)
            } else {
                self.take_by_id(order, &claim.id)
            };
        }
        if jobs.is_empty() && claim.id.is_empty() && !claim.wait.is_zero() {
            self.open_request(call.asker, Open::Claim(order), Some(millis(claim.wait)))?;
            return Ok(None);
        }
        Ok(Some(Reply::Claimed(jobs)))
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

    /// Leases what fits, in order.
    pub(super) fn fill(&mut self, order: Order) -> Vec<Claimed> {
        let mut jobs = Vec::new();
        let (mut bytes, mut overdue) = (0, 0);
        if self.is_quarantined(order.taker.worker) {
            return jobs;
        }
        let shapes = self.profiles.table[order.taker.profile].common_shapes.len();
        let max = order.max.min(1 + SHAPE_VISITS_PER_CLAIM / (1 + shapes));
        while jobs.len() < max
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
            bytes += self.ledger.jobs[slot].definition_bytes();
            jobs.reserve_exact(usize::from(jobs.is_empty()));
            jobs.push(self.grant(order, slot));
        }
        jobs
    }

    fn take_by_id(&mut self, order: Order, id: &str) -> Vec<Claimed> {
        let takeable = self.find(id).filter(|&slot| {
            self.state_of(slot) == State::Pending
                && !self.is_quarantined(order.taker.worker)
                && self.may_take_out_of_turn(order.taker, slot)
        });
        match takeable {
            Some(slot) if !self.end_if_overdue(slot) => vec![self.grant(order, slot)],
            _ => Vec::new(),
        }
    }

    fn grant(&mut self, order: Order, slot: Slot) -> Claimed {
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
        self.claimed(slot)
    }

    fn claimed(&self, slot: Slot) -> Claimed {
        let job = &self.ledger.jobs[slot];
        let run = job.live_run().expect("a claimed job is running");
        Claimed::default()
            .lease(Lease::default().id(job.id()).token(run.token))
            .queue(self.queue_of(job))
            .payload(Bytes::copy_from_slice(job.body.payload()))
            .attempt(job.attempt())
            .ttl(Duration::from_millis(run.ttl_ms))
            .properties(job.rules().properties.clone())
            .attrs(job.rules().attrs.clone())
    }
}
