//! The side of live leases that a restart need not keep.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use bytes::Bytes;

use super::WorkerId;
use crate::core::collections::{Sparse, Table};
use crate::core::state::{Run, Slot};

const TOKEN_RING: u64 = 1 << 21;
const NONE: Slot = Slot::MAX;

/// The lists that a lease is in.
const SAME_EXPIRY: usize = 0;
const SAME_WORKER: usize = 1;

#[derive(Clone, Copy)]
struct Neighbours {
    newer: Slot,
    older: Slot,
}

#[derive(Clone, Copy)]
pub(crate) struct LiveLease {
    pub(crate) worker: WorkerId,
    /// The session that hears of the lease's loss.
    pub(crate) holder: u64,
    expires_ms: u64,
    neighbours: [Neighbours; 2],
}

#[derive(Default)]
pub(crate) struct Leases {
    /// By slot.
    live: Table<LiveLease>,
    /// The newest lease of each expiry. Only the times are in a tree, which so stays small.
    by_expiry: BTreeMap<u64, Slot>,
    /// The newest lease of each worker, so that a resent claim finds what its first copy took.
    by_worker: Vec<Slot>,
    /// A ring of the slots that recent tokens were granted for.
    by_token: Sparse<Slot>,
    /// What workers last said with a renewal.
    pub(crate) progress: BTreeMap<Slot, Bytes>,
}

impl Leases {
    #[inline]
    pub(super) fn insert(&mut self, slot: Slot, run: &Run, worker: WorkerId, expires_ms: u64) {
        if self.by_worker.len() <= worker as usize {
            self.by_worker.resize(worker as usize + 1, NONE);
        }
        let of_worker = std::mem::replace(&mut self.by_worker[worker as usize], slot);
        let of_expiry = self.file(expires_ms, slot);
        let neighbours =
            [self.link(SAME_EXPIRY, slot, of_expiry), self.link(SAME_WORKER, slot, of_worker)];
        self.live.put(slot, LiveLease { worker, holder: run.session, expires_ms, neighbours });
        self.by_token[(run.token % TOKEN_RING) as usize] = slot;
    }

    /// Makes a lease the newest of its expiry, and returns the one that was.
    #[inline]
    fn file(&mut self, expires_ms: u64, slot: Slot) -> Slot {
        match self.by_expiry.last_entry() {
            Some(mut last) if *last.key() == expires_ms => last.insert(slot),
            _ => self.by_expiry.insert(expires_ms, slot).unwrap_or(NONE),
        }
    }

    #[inline]
    fn link(&mut self, list: usize, slot: Slot, older: Slot) -> Neighbours {
        if older != NONE {
            self.live[older].neighbours[list].newer = slot;
        }
        Neighbours { newer: NONE, older }
    }

    /// Returns the newest lease of the list, if this one was that.
    #[inline]
    fn unlink(&mut self, list: usize, lease: &LiveLease) -> Option<Slot> {
        let Neighbours { newer, older } = lease.neighbours[list];
        if older != NONE {
            self.live[older].neighbours[list].newer = newer;
        }
        if newer != NONE {
            self.live[newer].neighbours[list].older = older;
        }
        (newer == NONE).then_some(older)
    }

    #[inline]
    fn unfile(&mut self, lease: &LiveLease) {
        match self.unlink(SAME_EXPIRY, lease) {
            Some(NONE) => _ = self.by_expiry.remove(&lease.expires_ms),
            Some(newest) => _ = self.by_expiry.insert(lease.expires_ms, newest),
            None => {}
        }
    }

    /// Returns the lease's worker.
    #[inline]
    pub(super) fn remove(&mut self, slot: Slot) -> WorkerId {
        let lease = self.live.remove(slot).expect("a running job has a live lease");
        self.unfile(&lease);
        if let Some(newest) = self.unlink(SAME_WORKER, &lease) {
            self.by_worker[lease.worker as usize] = newest;
        }
        if !self.progress.is_empty() {
            self.progress.remove(&slot);
        }
        lease.worker
    }

    pub(crate) fn extend(&mut self, slot: Slot, expires_ms: u64) {
        self.unfile(&self[slot].clone());
        let older = self.file(expires_ms, slot);
        self[slot].neighbours[SAME_EXPIRY] = self.link(SAME_EXPIRY, slot, older);
        self[slot].expires_ms = expires_ms;
    }

    /// The slot that a token was granted for, or any other.
    #[inline]
    pub(crate) fn guess(&self, token: u64) -> Option<Slot> {
        self.by_token.get((token % TOKEN_RING) as usize).copied()
    }

    /// The lease that expires first, and when.
    pub(crate) fn next_expiry(&self) -> Option<(u64, Slot)> {
        self.by_expiry.first_key_value().map(|(&at_ms, &slot)| (at_ms, slot))
    }

    /// The leases of a worker, newest first.
    pub(crate) fn of_worker(&self, worker: WorkerId) -> impl Iterator<Item = Slot> {
        let some = |slot| Some(slot).filter(|&slot| slot != NONE);
        let newest = self.by_worker.get(worker as usize).copied().and_then(some);
        std::iter::successors(newest, move |&slot| some(self[slot].neighbours[SAME_WORKER].older))
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        (self.live.len() * size_of::<Option<LiveLease>>()) as u64
    }
}

impl Index<Slot> for Leases {
    type Output = LiveLease;

    fn index(&self, slot: Slot) -> &LiveLease {
        &self.live[slot]
    }
}

impl IndexMut<Slot> for Leases {
    fn index_mut(&mut self, slot: Slot) -> &mut LiveLease {
        &mut self.live[slot]
    }
}
