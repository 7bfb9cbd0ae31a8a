//! Following one job, and noticing when nobody does.

use std::collections::{BTreeMap, BTreeSet};

use headrace_wire::{Refusal, Reply};

use crate::core::background::Grace;
use crate::core::clients::{OpenRequest, WaiterId};
use crate::core::clock::millis;
use crate::core::db::Slot;
use crate::core::{Call, Core, full};

/// Each change of a job is copied to all who watch it, so a large job has fewer watches.
const MAX_WATCHES_OF_JOB: u64 = 10_000;
const MAX_COPIED_BYTES: u64 = 256 << 20;

#[derive(Default)]
pub(crate) struct Watches {
    by_job: BTreeMap<Slot, BTreeSet<WaiterId>>,
    /// Watched jobs that the current command changed.
    touched: BTreeSet<Slot>,
}

impl Watches {
    pub(crate) fn has_news(&self) -> bool {
        !self.touched.is_empty()
    }

    pub(crate) fn touch(&mut self, slot: Slot) {
        if self.by_job.contains_key(&slot) {
            self.touched.insert(slot);
        }
    }
}

impl Core {
    pub(in crate::core) fn watch(&mut self, call: Call, id: &str) -> Result<Reply, Refusal> {
        let slot = self.slot_of(id)?;
        let job = &self.db.jobs[slot];
        if !job.state.is_final() {
            let limit = MAX_WATCHES_OF_JOB.min(MAX_COPIED_BYTES / job.definition_bytes());
            if self.watches.by_job.get(&slot).is_some_and(|all| all.len() as u64 >= limit) {
                return Err(full(format!("job {id:?} has its limit of {limit} watches")));
            }
            self.open_request(call.reply_to, OpenRequest::Watch(slot), None)?;
        }
        Ok(self.watch_update(slot))
    }

    fn watch_update(&self, slot: Slot) -> Reply {
        let mut info = self.info(slot);
        (info.spec.after, info.spec.after_resolved) = Default::default();
        Reply::Job(Box::new(info))
    }

    pub(in crate::core) fn add_watch(&mut self, waiter: WaiterId, slot: Slot) {
        self.watches.by_job.entry(slot).or_default().insert(waiter);
        self.graces.clear((slot, Grace::Unwatched));
    }

    pub(in crate::core) fn remove_watch(&mut self, waiter: WaiterId, slot: Slot) {
        let watchers = self.watches.by_job.get_mut(&slot);
        if watchers.is_some_and(|all| all.remove(&waiter) && all.is_empty()) {
            self.watches.by_job.remove(&slot);
            self.restart_unwatched_grace(slot);
        }
    }

    pub(in crate::core) fn restart_unwatched_grace(&mut self, slot: Slot) {
        let job = &self.db.jobs[slot];
        if let Some(grace) = job.rules().unwatched_grace
            && !job.state.is_final()
            && !self.watches.by_job.contains_key(&slot)
        {
            self.graces.set((slot, Grace::Unwatched), self.clock.mono_ms + millis(grace));
        }
    }

    pub(in crate::core) fn notify_watchers(&mut self) {
        while let Some(slot) = self.watches.touched.pop_first() {
            let Some(watchers) = self.watches.by_job.get(&slot) else { continue };
            let askers: Vec<_> = watchers.iter().map(|waiter| waiter.reply_to).collect();
            let updates = std::iter::repeat_n(self.watch_update(slot), askers.len());
            for (reply_to, update) in askers.into_iter().zip(updates) {
                self.clients.send(reply_to, update);
                if self.db.jobs[slot].state.is_final() {
                    self.close_request(reply_to);
                }
            }
        }
    }
}
