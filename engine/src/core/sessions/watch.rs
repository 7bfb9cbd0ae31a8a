//! Following one job.

use std::collections::{BTreeMap, BTreeSet};

use headrace_wire::{Refusal, Reply};

use super::{OpenRequest, Replies, ReplyTo, Sessions, WaiterId};
use crate::core::scheduler::Grace;
use crate::core::state::Slot;
use crate::core::{Txn, View, full};

/// Each change of a job is copied to all who watch it, so a large job has fewer watches.
const MAX_WATCHES_OF_JOB: u64 = 10_000;
const MAX_COPIED_BYTES: u64 = 256 << 20;

#[derive(Default)]
pub(super) struct Watches(BTreeMap<Slot, BTreeSet<WaiterId>>);

impl Watches {
    pub(super) fn add(&mut self, tx: &mut Txn<'_>, waiter: WaiterId, slot: Slot) {
        self.0.entry(slot).or_default().insert(waiter);
        tx.scheduler.news.watched.insert(slot);
        tx.scheduler.deadlines.graces.clear((slot, Grace::Unwatched));
    }

    pub(super) fn remove(&mut self, tx: &mut Txn<'_>, waiter: WaiterId, slot: Slot) {
        if self.0.get_mut(&slot).is_some_and(|all| all.remove(&waiter) && all.is_empty()) {
            self.0.remove(&slot);
            let (state, scheduler, env) = tx.split();
            scheduler.news.watched.remove(&slot);
            scheduler.restart_unwatched_grace(state, env, slot);
        }
    }
}

fn update(view: View<'_>, slot: Slot) -> Reply {
    let mut info = view.info(slot);
    (info.spec.after, info.spec.after_resolved) = Default::default();
    Reply::Job(Box::new(info))
}

impl Sessions {
    pub(in crate::core) fn watch(
        &mut self,
        tx: &mut Txn<'_>,
        reply_to: ReplyTo,
        id: &str,
    ) -> Result<Reply, Refusal> {
        let slot = tx.view().slot_of(id)?;
        let job = tx.state().job(slot);
        if !job.state.is_final() {
            let limit = MAX_WATCHES_OF_JOB.min(MAX_COPIED_BYTES / job.definition_bytes());
            // Past the limit there is room for first watches, so that no client can keep others out.
            let is_full = |all: &BTreeSet<WaiterId>| {
                all.len() as u64 >= limit + limit.div_ceil(4)
                    || (all.len() as u64 >= limit
                        && all.iter().any(|it| it.reply_to.conn == reply_to.conn))
            };
            if self.watches.0.get(&slot).is_some_and(is_full) {
                return Err(full(format!("job {id:?} has its limit of {limit} watches")));
            }
            self.open_request(tx, reply_to, OpenRequest::Watch(slot), None)?;
        }
        Ok(update(tx.view(), slot))
    }

    pub(in crate::core) fn notify_watchers(&mut self, tx: &mut Txn<'_>, out: &mut dyn Replies) {
        while let Some(slot) = tx.scheduler.news.touched.pop_first() {
            let Some(watchers) = self.watches.0.get(&slot) else { continue };
            let watchers: Vec<_> = watchers.iter().map(|waiter| waiter.reply_to).collect();
            let updates = std::iter::repeat_n(update(tx.view(), slot), watchers.len());
            tx.scheduler.steps += 4 * watchers.len();
            for (reply_to, update) in watchers.into_iter().zip(updates) {
                reply_to.send(tx.state(), update, out);
                if tx.state().job(slot).state.is_final() {
                    self.close_request(tx, reply_to);
                }
            }
        }
    }
}
