//! Probe dispatch: telling a few workers of each job that becomes claimable.
//!
//! An offer is a hint. It reserves nothing, and one that is never sent costs only time, because
//! idle workers sample the pending jobs.

use std::collections::BTreeMap;
use std::ops::Bound;

use headrace_wire::{Refusal, Reply, State, WorkerSpec};

use crate::core::clients::{OpenRequest, ReplyTo, WaiterId};
use crate::core::db::Slot;
use crate::core::index::{Claimant, Rank, WORKER_KEY};
use crate::core::{Call, Core};

const PROBES: usize = 3;
/// Fitting streams that are ranked for a job, and streams searched to find them.
const RANKED: usize = 16;
const SEARCHED: usize = 1024;
/// Bounds on the offers that follow one command.
const JOBS_OFFERED: usize = 1024;
const BYTES_OFFERED: u64 = 4 << 20;

#[derive(Default)]
pub(crate) struct OfferState {
    streams: BTreeMap<WaiterId, Claimant>,
    /// Where the last search stopped, so that every stream gets its turn in a large fleet.
    cursor: Option<WaiterId>,
    fresh: Vec<Slot>,
}

impl OfferState {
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
        let claimant = self.identify(call, &mut worker)?;
        self.open_request(call.reply_to, OpenRequest::Offers(claimant), None)?;
        Ok(Reply::Offers(Vec::new()))
    }

    pub(in crate::core) fn add_offer_stream(&mut self, waiter: WaiterId, claimant: Claimant) {
        self.offer_state.streams.insert(waiter, claimant);
        self.workers[claimant.worker].offer_streams.insert(waiter);
        self.profiles.table[claimant.profile].users += 1;
    }

    pub(in crate::core) fn remove_offer_stream(&mut self, waiter: WaiterId, claimant: Claimant) {
        self.offer_state.streams.remove(&waiter);
        let worker = &mut self.workers[claimant.worker];
        worker.offer_streams.remove(&waiter);
        worker.heard_ms = self.clock.mono_ms;
        self.profiles.table[claimant.profile].users -= 1;
    }

    pub(in crate::core) fn make_offers(&mut self) {
        if !self.offer_state.has_news() {
            return;
        }
        let (mut batches, mut bytes) = (BTreeMap::<ReplyTo, Vec<_>>::new(), 0);
        for slot in std::mem::take(&mut self.offer_state.fresh) {
            let Some(job) = self.db.jobs.get(slot) else { continue };
            if bytes >= BYTES_OFFERED
                || self.state_of(slot) != State::Pending
                || self.db.queues[job.queue].paused
            {
                continue;
            }
            bytes += job.definition_bytes();
            for (waiter, claimant) in self.best_streams(slot) {
                self.workers[claimant.worker].recent_offers += 1;
                batches.entry(waiter.reply_to).or_default().push(self.offer(slot));
            }
        }
        for (reply_to, offers) in batches {
            self.clients.send(reply_to, Reply::Offers(offers));
        }
    }

    /// The preferred worker first, then those with room, then the least loaded.
    fn best_streams(&mut self, slot: Slot) -> Vec<(WaiterId, Claimant)> {
        let shape = self.shapes.id_of(slot);
        let OfferState { streams, cursor, .. } = &self.offer_state;
        let pinned = self.shapes.table[shape]
            .key
            .properties
            .get(WORKER_KEY)
            .and_then(|n| self.workers.find(n));
        let wanted = pinned.or(self.preferred_worker(slot).map(|claimant| claimant.worker));
        let of_wanted = wanted
            .and_then(|worker| streams.get_key_value(self.workers[worker].offer_streams.first()?));
        let later =
            streams.range((cursor.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        let others = later.chain(streams).take(streams.len().min(SEARCHED));
        let mut cursor = *cursor;
        let others = others
            .inspect(|&(&waiter, _)| cursor = Some(waiter))
            .filter(|&(waiter, _)| of_wanted.is_none_or(|(own, _)| own != waiter));
        let mut ranked: Vec<_> = of_wanted
            .into_iter()
            .chain(others)
            .filter(|&(_, &claimant)| {
                self.fits(claimant, shape) && !self.is_quarantined(claimant.worker)
            })
            .map(|(&waiter, &claimant)| (waiter, claimant))
            .take(RANKED)
            .collect();
        self.offer_state.cursor = cursor;
        self.rng.shuffle(&mut ranked);
        ranked.sort_by_key(|&(_, claimant)| {
            let worker = &self.workers[claimant.worker];
            (
                Some(claimant.worker) != wanted,
                !self.can_take(claimant, shape),
                worker.running + worker.recent_offers,
            )
        });
        ranked.truncate(PROBES);
        ranked
    }
}
