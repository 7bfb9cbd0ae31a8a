//! One worker of the registry, and the accounting that keeps it from being overcommitted.

use std::collections::{BTreeMap, BTreeSet};

use super::{Amounts, Demand, ProfileId, Resource, ShapeId};
use crate::core::clients::WaiterId;

pub(crate) type WorkerId = u32;

/// A worker as one request describes it. Two processes may share a name and differ in profile.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claimant {
    pub(crate) worker: WorkerId,
    pub(crate) profile: ProfileId,
}

#[derive(Clone, Default)]
pub(crate) struct Worker {
    /// What it last offered. `None` once it is silent, while its leases keep the entry.
    pub(crate) profile: Option<ProfileId>,
    /// Changes with the profile, to a number that no worker has had.
    pub(crate) description: u64,
    pub(crate) heard_ms: u64,
    pub(crate) running: u64,
    /// Wide enough that no sum of demands overflows.
    held: BTreeMap<Resource, u128>,
    pub(crate) waiters: BTreeSet<WaiterId>,
    pub(crate) offer_streams: BTreeSet<WaiterId>,
    /// Offers since the last housekeeping, which count towards its load.
    pub(crate) recent_offers: u64,
    /// The starved shape that it keeps room free for.
    pub(crate) draining_for: Option<ShapeId>,
}

impl Worker {
    pub(crate) fn hold(&mut self, demand: &Demand) {
        self.running += 1;
        for (resource, &amount) in &demand.0 {
            *self.held.entry(resource.clone()).or_default() += u128::from(amount);
        }
    }

    pub(crate) fn release(&mut self, demand: &Demand) {
        self.running -= 1;
        for (resource, &amount) in &demand.0 {
            if let Some(held) = self.held.get_mut(resource) {
                *held -= u128::from(amount);
                if *held == 0 {
                    self.held.remove(resource);
                }
            }
        }
    }

    pub(crate) fn free(&self, resource: &Resource, total: u64) -> u64 {
        u128::from(total).saturating_sub(self.held.get(resource).copied().unwrap_or(0)) as u64
    }

    /// The first resource of which too little is free for `demand`, with `reserved` set aside.
    ///
    /// A learned size may exceed the worker, and then asks for all of it.
    pub(crate) fn shortfall<'a>(
        &self,
        capacity: &Amounts,
        demand: &'a Demand,
        reserved: Option<&Demand>,
    ) -> Option<(&'a Resource, u64)> {
        demand.0.iter().find_map(|(resource, &amount)| {
            let total = *capacity.get(resource)?;
            let aside = reserved.and_then(|other| other.0.get(resource)).copied().unwrap_or(0);
            let free = self.free(resource, total).saturating_sub(aside);
            (amount.min(total) > free).then_some((resource, amount))
        })
    }

    pub(crate) fn has_open_request(&self) -> bool {
        !self.waiters.is_empty() || !self.offer_streams.is_empty()
    }
}
