//! Jobs of one lock in the order of arrival, where a unit takes one place.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;

use super::unit;
use crate::core::state::{Job, Slot};

/// `(seq, slot)`.
pub(crate) type Arrival = (u64, Slot);

#[derive(Default)]
pub(crate) struct ArrivalOrder {
    /// Each job that is in no unit, and the oldest of each unit.
    fronts: BTreeSet<Arrival>,
    units: BTreeMap<String, BTreeSet<Arrival>>,
}

impl ArrivalOrder {
    pub(super) fn is_empty(&self) -> bool {
        self.fronts.is_empty()
    }

    /// One job for each place, oldest first.
    pub(crate) fn fronts(&self, range: impl RangeBounds<Arrival>) -> impl Iterator<Item = Slot> {
        self.fronts.range(range).map(|&(_, slot)| slot)
    }

    pub(crate) fn members(&self, unit: &str) -> impl Iterator<Item = Slot> + use<'_> {
        self.units.get(unit).into_iter().flatten().map(|&(_, slot)| slot)
    }

    /// Returns the change in the number of units.
    pub(super) fn set(&mut self, slot: Slot, job: Job<'_>, present: bool) -> i64 {
        let arrival = (job.seq, slot);
        let update = |set: &mut BTreeSet<_>| match present {
            true => _ = set.insert(arrival),
            false => _ = set.remove(&arrival),
        };
        if unit(job).is_empty() {
            update(&mut self.fronts);
            return 0;
        }
        let units_before = self.units.len() as i64;
        let members = self.units.entry(unit(job).into()).or_default();
        if let Some(front) = members.first() {
            self.fronts.remove(front);
        }
        update(members);
        match members.first() {
            Some(&front) => _ = self.fronts.insert(front),
            None => _ = self.units.remove(unit(job)),
        }
        self.units.len() as i64 - units_before
    }
}
