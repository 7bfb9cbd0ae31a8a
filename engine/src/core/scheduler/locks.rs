//! Who holds each lock key, and which jobs have yet to start under it.

use std::collections::{BTreeMap, BTreeSet};

use headrace_wire::Collapse;
use headrace_wire::view::Rule;

use super::arrival_order::{Arrival, ArrivalOrder};
use crate::core::state::{Job, Slot};

/// About what a lock takes, and each job that has one.
pub(crate) const LOCK_BYTES: u64 = 800;
pub(crate) const UNIT_BYTES: u64 = 750;
const MEMBER_BYTES: u64 = 64;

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
    members: u64,
    key_bytes: u64,
    /// Counted in each order that they are in.
    units: u64,
}

/// The set with which a job shares its lock, or empty.
pub(crate) fn unit(job: Job<'_>) -> &str {
    if job.has(Rule::ShareLock) { job.text(Rule::Set) } else { "" }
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
    pub(crate) fn enter(&mut self, slot: Slot, job: Job<'_>) {
        let key = job.text(Rule::Lock);
        self.members += 1;
        if job.holds_lock() {
            let lock = self.intern(key);
            lock.holders.insert(slot);
            if lock.holders.len() == 1 {
                unit(job).clone_into(&mut lock.unit);
                self.changed.push(key.into());
            }
        } else if !job.progress().started {
            let lock = self.intern(key);
            let added = lock.unstarted.set(slot, job, true)
                + lock.triggered.set(slot, job, job.is_triggered());
            if job.collapse() == Collapse::WhenTriggered && !job.progress().overtaken {
                lock.overtakable.insert((job.seq, slot));
            }
            self.units = self.units.strict_add_signed(added);
        }
    }

    fn intern(&mut self, key: &str) -> &mut Lock {
        self.by_key.entry(key.into()).or_insert_with(|| {
            self.key_bytes += key.len() as u64;
            Lock::default()
        })
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        self.by_key.len() as u64 * LOCK_BYTES
            + self.key_bytes
            + self.members * MEMBER_BYTES
            + self.units * UNIT_BYTES
    }

    /// Follows a change in the number of dependencies that an unfinished job waits for.
    pub(crate) fn follow_dependencies(&mut self, slot: Slot, job: Job<'_>) {
        if let Some(lock) = self.by_key.get_mut(job.text(Rule::Lock)) {
            let added =
                lock.triggered.set(slot, job, job.is_triggered() && !job.progress().started);
            self.units = self.units.strict_add_signed(added);
        }
    }

    pub(crate) fn leave(&mut self, slot: Slot, job: Job<'_>) {
        let key = job.text(Rule::Lock);
        self.members -= 1;
        let Some(lock) = self.by_key.get_mut(key) else { return };
        let held = lock.holders.remove(&slot);
        let added = lock.unstarted.set(slot, job, false) + lock.triggered.set(slot, job, false);
        self.units = self.units.strict_add_signed(added);
        lock.overtakable.remove(&(job.seq, slot));
        if lock.holders.is_empty() && (held || lock.unstarted.is_empty()) {
            self.changed.push(key.into());
        }
    }

    #[inline]
    pub(crate) fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    /// A key whose wait lists need another look.
    pub(crate) fn pop_changed(&mut self) -> Option<String> {
        let key = self.changed.pop()?;
        if self.get(&key).is_some_and(|lock| lock.holders.is_empty() && lock.unstarted.is_empty()) {
            self.by_key.remove(&key);
            self.key_bytes -= key.len() as u64;
        }
        Some(key)
    }
}
