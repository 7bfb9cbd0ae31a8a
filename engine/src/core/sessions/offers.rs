//! Probe dispatch: telling a few workers of each job that becomes claimable.
//!
//! An offer is a hint. It reserves nothing, and one that is never sent costs only time, because
//! idle workers sample the pending jobs.

use std::collections::BTreeMap;
use std::ops::Bound;

use headrace_wire::{Refusal, Reply, State, WorkerSpec};

use super::{OpenRequest, Replies, ReplyTo, Sessions, WaiterId};
use crate::core::Txn;
use crate::core::command::offer;
use crate::core::scheduler::{Claimant, WORKER_KEY};
use crate::core::state::Slot;

const PROBES: usize = 3;
/// Fitting streams that are ranked for a job, and streams searched to find them.
const RANKED: usize = 16;
const SEARCHED: usize = 1024;
/// Bounds on the offers that follow one command.
const JOBS_OFFERED: usize = 1024;
const BYTES_OFFERED: u64 = 4 << 20;

#[derive(Default)]
pub(super) struct OfferStreams {
    streams: BTreeMap<WaiterId, Claimant>,
    /// Where the last search stopped, so that every stream gets its turn in a large fleet.
    cursor: Option<WaiterId>,
}

impl OfferStreams {
    pub(super) fn add(&mut self, tx: &mut Txn<'_>, waiter: WaiterId, claimant: Claimant) {
        self.streams.insert(waiter, claimant);
        tx.scheduler.matcher.add_offer_stream(waiter, claimant);
        tx.scheduler.news.wanted_offers = JOBS_OFFERED;
    }

    pub(super) fn remove(&mut self, tx: &mut Txn<'_>, waiter: WaiterId, claimant: Claimant) {
        self.streams.remove(&waiter);
        tx.scheduler.matcher.remove_waiter(tx.env, waiter, claimant);
        if self.streams.is_empty() {
            tx.scheduler.news.wanted_offers = 0;
        }
    }

    /// The preferred worker first, then those with room, then the least loaded.
    fn best_for(&mut self, tx: &mut Txn<'_>, slot: Slot) -> Vec<(WaiterId, Claimant)> {
        let (state, scheduler, env) = tx.split();
        let (matcher, Self { streams, cursor }) = (&scheduler.matcher, self);
        let shape = matcher.shape_of(slot);
        let pin = matcher.shapes.table[shape].properties.get(WORKER_KEY);
        let wanted = pin
            .and_then(|name| matcher.workers.find(name))
            .or(matcher.preferred_worker(state, slot));
        let of_wanted = wanted.and_then(|worker| {
            streams.get_key_value(matcher.workers[worker].offer_streams.first()?)
        });
        let later =
            streams.range((cursor.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        let others = later.chain(&*streams).take(streams.len().min(SEARCHED));
        let others = others
            .inspect(|&(&waiter, _)| *cursor = Some(waiter))
            .filter(|&(waiter, _)| of_wanted.is_none_or(|(own, _)| own != waiter));
        let mut ranked: Vec<_> = of_wanted
            .into_iter()
            .chain(others)
            .filter(|&(_, &it)| {
                matcher.fits(it, shape) && !matcher.is_quarantined(state, it.worker)
            })
            .map(|(&waiter, &claimant)| (waiter, claimant))
            .take(RANKED)
            .collect();
        scheduler.rng.shuffle(&mut ranked);
        ranked.sort_by_key(|&(_, claimant)| {
            let worker = &matcher.workers[claimant.worker];
            let load = worker.running + worker.recent_offers(env.clock.mono_ms);
            (Some(claimant.worker) != wanted, !matcher.can_take(claimant, shape), load)
        });
        ranked.truncate(PROBES);
        ranked
    }
}

impl Sessions {
    pub(in crate::core) fn open_offers(
        &mut self,
        tx: &mut Txn<'_>,
        reply_to: ReplyTo,
        worker: WorkerSpec,
    ) -> Result<Reply, Refusal> {
        let claimant = self.identify(tx, reply_to, worker)?;
        self.open_request(tx, reply_to, OpenRequest::Offers(claimant), None)?;
        Ok(Reply::Offers(Vec::new()))
    }

    pub(in crate::core) fn make_offers(&mut self, tx: &mut Txn<'_>, out: &mut dyn Replies) {
        let (mut batches, mut bytes) = (BTreeMap::<ReplyTo, Vec<_>>::new(), 0);
        for slot in std::mem::take(&mut tx.scheduler.news.claimable) {
            let Some(job) = tx.state().get(slot) else { continue };
            if bytes >= BYTES_OFFERED
                || tx.view().state_of(slot) != State::Pending
                || tx.state().queues[job.queue()].paused
                || tx.scheduler.matcher.shapes.is_full(job.queue())
            {
                continue;
            }
            bytes += job.definition_bytes();
            tx.scheduler.steps += PROBES;
            for (waiter, claimant) in self.offer_streams.best_for(tx, slot) {
                tx.scheduler.matcher.workers[claimant.worker].count_offer(tx.env.clock.mono_ms);
                batches.entry(waiter.reply_to).or_default().push(offer(tx.state(), slot));
            }
        }
        for (reply_to, offers) in batches {
            reply_to.send(tx.state(), Reply::Offers(offers), out);
        }
    }
}
