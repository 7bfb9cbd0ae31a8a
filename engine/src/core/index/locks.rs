//! Who holds each lock key, and which jobs have yet to start under it.

use std::collections::{BTreeMap, BTreeSet};

use crate::core::ledger::{Job, Slot};

#[derive(Default)]
pub(crate) struct Lock {
    /// One running job, or the unfinished jobs of a unit that has started.
    pub(crate) holders: BTreeSet<Slot>,
    /// The set whose jobs share the lock, or empty.
    unit: String,
    /// `(seq, slot)`, oldest first.
    pub(crate) unstarted: BTreeSet<(u64, Slot)>,
    /// The newest job that has held the lock while this entry lived.
    pub(crate) newest_holder_seq: u64,
}

#[derive(Default)]
pub(crate) struct Locks {
    by_key: BTreeMap<String, Lock>,
    /// Keys that were taken, freed or left unused.
    changed: Vec<String>,
}

/// The set with which a job shares its lock, or empty.
pub(crate) fn unit(job: &Job) -> &str {
    if job.rules().share_lock { &job.rules().set } else { "" }
}

impl Locks {
    pub(crate) fn get(&self, key: &str) -> Option<&Lock> {
        self.by_key.get(key)
    }

    /// Whether the key is free, or held by `unit`.
    pub(crate) fn admits(&self, key: &str, unit: &str) -> bool {
        self.get(key)
            .is_none_or(|lock| lock.holders.is_empty() || (!unit.is_empty() && lock.unit == unit))
    }

    /// Adds an unfinished job that has a lock.
    pub(crate) fn enter(&mut self, slot: Slot, job: &Job) {
        let key = &job.rules().lock;
        if job.holds_lock() {
            let lock = self.by_key.entry(key.clone()).or_default();
            lock.newest_holder_seq = lock.newest_holder_seq.max(job.seq);
            lock.holders.insert(slot);
            if lock.holders.len() == 1 {
                unit(job).clone_into(&mut lock.unit);
                self.changed.push(key.clone());
            }
        } else if !job.progress().started {
            self.by_key.entry(key.clone()).or_default().unstarted.insert((job.seq, slot));
        }
    }

    pub(crate) fn leave(&mut self, slot: Slot, job: &Job) {
        let key = &job.rules().lock;
        let Some(lock) = self.by_key.get_mut(key) else { return };
        let held = lock.holders.remove(&slot);
        lock.unstarted.remove(&(job.seq, slot));
        if lock.holders.is_empty() && (held || lock.unstarted.is_empty()) {
            self.changed.push(key.clone());
        }
    }

    /// A key whose gates need another look.
    pub(crate) fn pop_changed(&mut self) -> Option<String> {
        let key = self.changed.pop()?;
        if self.get(&key).is_some_and(|lock| lock.holders.is_empty() && lock.unstarted.is_empty()) {
            self.by_key.remove(&key);
        }
        Some(key)
    }
}
