//! The side of live leases that a restart need not keep.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};

use bytes::Bytes;

use super::WorkerId;
use crate::core::ledger::{Run, Slot};
use crate::core::store::{CowVec, Table, Timers};

#[derive(Clone)]
pub(crate) struct LiveLease {
    pub(crate) worker: WorkerId,
    /// The session that hears of the lease's loss.
    pub(crate) holder: u64,
    pub(crate) progress: Bytes,
    pub(crate) expires_ms: u64,
}

#[derive(Default)]
pub(crate) struct Leases {
    live: Table<LiveLease>,
    /// By slot, the row in `live`. Meaningful for running jobs only.
    rows: CowVec<u32>,
    pub(crate) expiries: Timers<Slot>,
    /// `(session, request, slot)`, so that a resent claim finds what its first copy took.
    by_claim: BTreeSet<(u64, u64, Slot)>,
}

impl Leases {
    pub(crate) fn insert(&mut self, slot: Slot, run: &Run, lease: LiveLease) {
        while self.rows.len() <= slot as usize {
            self.rows.push(0);
        }
        self.expiries.insert(lease.expires_ms, slot);
        self.by_claim.insert((run.session, run.request, slot));
        self.rows[slot as usize] = self.live.insert(lease);
    }

    pub(crate) fn remove(&mut self, slot: Slot, run: &Run) -> LiveLease {
        let lease = self.live.remove(self.rows[slot as usize]).expect("a running job has a lease");
        self.expiries.remove(lease.expires_ms, slot);
        self.by_claim.remove(&(run.session, run.request, slot));
        lease
    }

    pub(crate) fn extend(&mut self, slot: Slot, expires_ms: u64) {
        let old_ms = std::mem::replace(&mut self[slot].expires_ms, expires_ms);
        self.expiries.remove(old_ms, slot);
        self.expiries.insert(expires_ms, slot);
    }

    pub(crate) fn of_claim(&self, session: u64, request: u64) -> impl Iterator<Item = Slot> {
        self.by_claim.range((session, request, 0)..=(session, request, Slot::MAX)).map(|key| key.2)
    }
}

impl Index<Slot> for Leases {
    type Output = LiveLease;

    fn index(&self, slot: Slot) -> &LiveLease {
        &self.live[self.rows[slot as usize]]
    }
}

impl IndexMut<Slot> for Leases {
    fn index_mut(&mut self, slot: Slot) -> &mut LiveLease {
        &mut self.live[self.rows[slot as usize]]
    }
}
