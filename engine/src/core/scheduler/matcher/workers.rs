//! One worker of the registry, and the accounting that keeps it from being overcommitted.

use std::collections::BTreeSet;

use super::classes::ClassKey;
use super::demand::{Amounts, Footprint};
use super::{Demand, ProfileId, Resource, ShapeId};
use crate::core::collections::{Bound, Map, Owner};
use crate::core::sessions::WaiterId;

pub(crate) type WorkerId = u32;

/// Offers count towards a worker's load for the rest of the span in which they were made.
const OFFER_SPAN_MS: u64 = 1000;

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
    /// `None` while only its leases speak of it.
    pub(super) owner: Option<Owner>,
    pub(crate) heard_ms: u64,
    pub(crate) running: u64,
    /// Wide enough that no sum of demands overflows.
    held: Map<Resource, u128>,
    pub(crate) waiters: BTreeSet<WaiterId>,
    pub(crate) offer_streams: BTreeSet<WaiterId>,
    /// A span of time, and the offers made in it.
    offers: (u64, u64),
    /// The starved shape that it keeps room free for.
    pub(crate) draining_for: Option<ShapeId>,
}

impl Worker {
    #[inline]
    pub(super) fn hold(&mut self, demand: &Demand) {
        self.running += 1;
        for (resource, amount) in demand.0.iter() {
            match self.held.get_mut(resource) {
                Some(held) => *held += u128::from(amount),
                None => _ = self.held.insert(resource.clone(), amount.into()),
            }
        }
    }

    #[inline]
    pub(super) fn release(&mut self, demand: &Demand) {
        self.running -= 1;
        for (resource, amount) in demand.0.iter() {
            match self.held.get_mut(resource) {
                Some(held) if *held > amount.into() => *held -= u128::from(amount),
                _ => _ = self.held.remove(resource),
            }
        }
    }

    pub(crate) fn free(&self, resource: &Resource, total: u64) -> u64 {
        u128::from(total).saturating_sub(self.held.get(resource).copied().unwrap_or(0)) as u64
    }

    pub(crate) fn has_open_request(&self) -> bool {
        !self.waiters.is_empty() || !self.offer_streams.is_empty()
    }

    pub(crate) fn recent_offers(&self, now_ms: u64) -> u64 {
        if self.offers.0 == now_ms / OFFER_SPAN_MS { self.offers.1 } else { 0 }
    }

    pub(crate) fn count_offer(&mut self, now_ms: u64) {
        self.offers = (now_ms / OFFER_SPAN_MS, self.recent_offers(now_ms) + 1);
    }
}

/// What a worker has free, with some of it set aside.
#[derive(Clone, Copy)]
pub(super) struct Room<'a> {
    pub(super) worker: &'a Worker,
    pub(super) capacity: &'a Amounts,
    pub(super) reserved: Option<&'a Demand>,
}

impl<'a> Room<'a> {
    /// The most of each limited resource that a job may ask for. A learned size may exceed the
    /// worker, and then asks for all of it.
    #[inline]
    fn limits(self) -> impl Iterator<Item = (&'a Resource, u64)> {
        self.capacity.iter().map(move |(resource, total)| {
            let aside = self.reserved.and_then(|other| other.0.get(resource)).unwrap_or(0);
            let free = self.worker.free(resource, total).saturating_sub(aside);
            (resource, if free == total { u64::MAX } else { free })
        })
    }

    /// The first resource of which too little is free, and how much of it `demand` asks for.
    #[inline]
    pub(super) fn shortfall(self, demand: &Demand) -> Option<(&'a Resource, u64)> {
        self.limits().find_map(|(resource, limit)| {
            Some((resource, demand.0.get(resource).filter(|&amount| amount > limit)?))
        })
    }

    /// The largest footprint in a class that can have room. `None` if no job of the class has.
    #[inline]
    pub(super) fn limit_in(self, class: &ClassKey) -> Option<Footprint> {
        self.limits().try_fold(Footprint::HIGHEST, |mut footprint, (resource, limit)| {
            match resource {
                Resource::Cpu => footprint.0[0] = limit,
                Resource::Memory => footprint.0[1] = limit,
                _ if limit == 0 && class.counted.binary_search(resource).is_ok() => return None,
                _ if class.sized.as_ref() == Some(resource) => footprint.0[2] = limit,
                _ => {}
            }
            Some(footprint)
        })
    }
}
