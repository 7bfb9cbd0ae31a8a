//! Probe dispatch: telling a few workers of each job that becomes claimable.
//!
//! An offer is a hint. It reserves nothing, and one that is never sent costs only time, because
//! idle workers sample the pending jobs.

use std::collections::BTreeMap;
use std::ops::Bound;

use headrace_wire::{Refusal, Reply, State, WorkerSpec};

use crate::core::clients::{Asker, Open, Ticket};
use crate::core::index::{Rank, Taker, WORKER_KEY};
use crate::core::ledger::Slot;
use crate::core::{Call, Core};

const PROBES: usize = 3;
/// Fitting streams that are ranked for a job, and streams searched to find them.
const RANKED: usize = 16;
const SEARCHED: usize = 1024;
/// Bounds on the offers that follow one command.
const JOBS_OFFERED: usize = 1024;
const BYTES_OFFERED: u64 = 4 << 20;

#[derive(Default)]
pub(crate) struct Offering {
    streams: BTreeMap<Ticket, Taker>,
    /// Where the last search stopped, so that every stream gets its turn in a large fleet.
    cursor: Option<Ticket>,
    fresh: Vec<Slot>,
}

impl Offering {
    pub(crate) fn has_news(&self) -> bool {
        !self.fresh.is_empty()
    }

    pub(crate) fn note(&mut self, rank: Rank) {
        if !self.streams.is_empty() && self.fresh.len() < JOBS_OFFERED {
            self.fresh.push(rank.slot);
        }
    }
}

impl Core {
    pub(in crate::core) fn open_offers(
        &mut self,
        call: Call,
        mut worker: WorkerSpec,
    ) -> Result<Reply, Refusal> {
        let taker = self.identify(call, &mut worker)?;
        self.open_request(call.asker, Open::Offers(taker), None)?;
        Ok(Reply::Offers(Vec::new()))
    }

    pub(in crate::core) fn add_offer_stream(&mut self, ticket: Ticket, taker: Taker) {
        self.offering.streams.insert(ticket, taker);
        self.workers[taker.worker].offer_streams.insert(ticket);
        self.profiles.table[taker.profile].users += 1;
    }

    pub(in crate::core) fn remove_offer_stream(&mut self, ticket: Ticket, taker: Taker) {
        self.offering.streams.remove(&ticket);
        let worker = &mut self.workers[taker.worker];
        worker.offer_streams.remove(&ticket);
        worker.heard_ms = self.clock.mono_ms;
        self.profiles.table[taker.profile].users -= 1;
    }

    pub(in crate::core) fn make_offers(&mut self) {
        if !self.offering.has_news() {
            return;
        }
        let (mut batches, mut bytes) = (BTreeMap::<Asker, Vec<_>>::new(), 0);
        for slot in std::mem::take(&mut self.offering.fresh) {
            let Some(job) = self.ledger.jobs.get(slot) else { continue };
            if bytes >= BYTES_OFFERED
                || self.state_of(slot) != State::Pending
                || self.ledger.queues[job.queue].paused
            {
                continue;
            }
            bytes += job.definition_bytes();
            for (ticket, taker) in self.best_streams(slot) {
                self.workers[taker.worker].recent_offers += 1;
                batches.entry(ticket.asker).or_default().push(self.offer(slot));
            }
        }
        for (asker, offers) in batches {
            self.clients.send(asker, Reply::Offers(offers));
        }
    }

    /// The preferred worker first, then those with room, then the least loaded.
    fn best_streams(&mut self, slot: Slot) -> Vec<(Ticket, Taker)> {
        let shape = self.shapes.id_of(slot);
        let Offering { streams, cursor, .. } = &self.offering;
        let pinned = self.shapes.table[shape]
            .key
            .properties
            .get(WORKER_KEY)
            .and_then(|n| self.workers.find(n));
        let wanted = pinned.or(self.preferred_worker(slot).map(|taker| taker.worker));
        let of_wanted = wanted
            .and_then(|worker| streams.get_key_value(self.workers[worker].offer_streams.first()?));
        let later =
            streams.range((cursor.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        let others = later.chain(streams).take(streams.len().min(SEARCHED));
        let mut cursor = *cursor;
        let others = others
            .inspect(|&(&ticket, _)| cursor = Some(ticket))
            .filter(|&(ticket, _)| of_wanted.is_none_or(|(own, _)| own != ticket));
        let mut ranked: Vec<_> = of_wanted
            .into_iter()
            .chain(others)
            .filter(|&(_, &taker)| self.fits(taker, shape) && !self.is_quarantined(taker.worker))
            .map(|(&ticket, &taker)| (ticket, taker))
            .take(RANKED)
            .collect();
        self.offering.cursor = cursor;
        self.rng.shuffle(&mut ranked);
        ranked.sort_by_key(|&(_, taker)| {
            let worker = &self.workers[taker.worker];
            (
                Some(taker.worker) != wanted,
                !self.can_take(taker, shape),
                worker.running + worker.recent_offers,
            )
        });
        ranked.truncate(PROBES);
        ranked
    }
}
