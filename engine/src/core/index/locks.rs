//! Who holds each lock key, and which jobs have yet to start under it.

use std::collections::{BTreeMap, BTreeSet};

use headrace_wire::Collapse;

use super::arrival_order::{Arrival, ArrivalOrder};
use crate::core::db::{Job, Slot};

#[derive(Default)]
pub(crate) struct Lock {
    /// One running job, or the unfinished jobs of a unit that has started.
    pub(crate) holders: BTreeSet<Slot>,
    /// The set whose jobs share the lock, or empty.
    unit: String,
    pub(crate) unstarted: ArrivalOrder,
    /// Those of them whose dependencies are met.
    pub(crate) triggered: ArrivalOrder,
    /// Those of them that will collapse at their trigger if a newer job runs before it.
    pub(crate) overtakable: BTreeSet<Arrival>,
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
            lock.holders.insert(slot);
            if lock.holders.len() == 1 {
                unit(job).clone_into(&mut lock.unit);
                self.changed.push(key.clone());
            }
        } else if !job.progress().started {
            let lock = self.by_key.entry(key.clone()).or_default();
            lock.unstarted.set(slot, job, true);
            lock.triggered.set(slot, job, job.is_triggered());
            if job.rules().collapse == Collapse::WhenTriggered && !job.progress().overtaken {
                lock.overtakable.insert((job.seq, slot));
            }
        }
    }

    /// Follows a change in the number of dependencies that an unfinished job waits for.
    pub(crate) fn follow_dependencies(&mut self, slot: Slot, job: &Job) {
        if let Some(lock) = self.by_key.get_mut(&job.rules().lock) {
            lock.triggered.set(slot, job, job.is_triggered() && !job.progress().started);
        }
    }

    pub(crate) fn leave(&mut self, slot: Slot, job: &Job) {
        let key = &job.rules().lock;
        let Some(lock) = self.by_key.get_mut(key) else { return };
        let held = lock.holders.remove(&slot);
        lock.unstarted.set(slot, job, false);
        lock.triggered.set(slot, job, false);
        lock.overtakable.remove(&(job.seq, slot));
        if lock.holders.is_empty() && (held || lock.unstarted.is_empty()) {
            self.changed.push(key.clone());
        }
    }

    pub(crate) fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    /// A key whose wait lists need another look.
    pub(crate) fn pop_changed(&mut self) -> Option<String> {
        let key = self.changed.pop()?;
        if self.get(&key).is_some_and(|lock| lock.holders.is_empty() && lock.unstarted.is_empty()) {
            self.by_key.remove(&key);
        }
        Some(key)
    }
}
