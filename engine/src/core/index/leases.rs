//! The side of live leases that a restart need not keep.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use bytes::Bytes;

use super::WorkerId;
use crate::core::collections::{LinkedRows, Sparse};
use crate::core::db::{Run, Slot};

const TOKEN_RING: u64 = 1 << 21;

#[derive(Clone, Copy, Default)]
pub(crate) struct LiveLease {
    pub(crate) worker: WorkerId,
    /// The session that hears of the lease's loss.
    pub(crate) holder: u64,
    pub(crate) expires_ms: u64,
}

#[derive(Default)]
pub(crate) struct Leases {
    /// By slot. Meaningful for running jobs only.
    live: Sparse<LiveLease>,
    by_expiry: LinkedRows,
    /// By the session that claimed, in the order of their tokens, so that a resent claim finds
    /// what its first copy took.
    by_session: LinkedRows,
    /// A ring of the slots that recent tokens were granted for.
    by_token: Sparse<Slot>,
    /// What workers last said with a renewal.
    pub(crate) progress: BTreeMap<Slot, Bytes>,
}

impl Leases {
    pub(crate) fn insert(&mut self, slot: Slot, run: &Run, lease: LiveLease) {
        self.live[slot as usize] = lease;
        self.by_expiry.insert(lease.expires_ms, slot);
        self.by_session.insert(run.session, slot);
        self.by_token[(run.token % TOKEN_RING) as usize] = slot;
    }

    pub(crate) fn remove(&mut self, slot: Slot, run: &Run) -> LiveLease {
        let lease = self[slot];
        self.by_expiry.remove(lease.expires_ms, slot);
        self.by_session.remove(run.session, slot);
        self.progress.remove(&slot);
        lease
    }

    pub(crate) fn extend(&mut self, slot: Slot, expires_ms: u64) {
        let old_ms = std::mem::replace(&mut self[slot].expires_ms, expires_ms);
        self.by_expiry.remove(old_ms, slot);
        self.by_expiry.insert(expires_ms, slot);
    }

    /// The slot that a token was granted for, or any other.
    pub(crate) fn guess(&self, token: u64) -> Option<Slot> {
        self.by_token.get((token % TOKEN_RING) as usize).copied()
    }

    /// The lease that expires first, and when.
    pub(crate) fn next_expiry(&self) -> Option<(u64, Slot)> {
        self.by_expiry.first()
    }

    /// The leases that a session claimed, newest first.
    pub(crate) fn claimed_by(&self, session: u64) -> impl Iterator<Item = Slot> {
        self.by_session.rows(session)
    }
}

impl Index<Slot> for Leases {
    type Output = LiveLease;

    fn index(&self, slot: Slot) -> &LiveLease {
        &self.live[slot as usize]
    }
}

impl IndexMut<Slot> for Leases {
    fn index_mut(&mut self, slot: Slot) -> &mut LiveLease {
        &mut self.live[slot as usize]
    }
}
