//! The recent entries, in memory, as Raft reads them.

use std::cell::Cell;
use std::collections::VecDeque;

use raft::eraftpb::{Entry, HardState, Snapshot};
use raft::{GetEntriesContext, RaftState, Storage, StorageError};

use super::membership::{Id, Membership};
use super::record::Base;

/// Applied entries are kept up to this size. A follower that lags further gets a snapshot.
pub(super) const KEPT_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(super) struct Log {
    pub hard: HardState,
    /// As of the last entry applied.
    pub membership: Membership,
    /// The index and term of the entry before the first one held.
    before: (u64, u64),
    entries: VecDeque<Entry>,
    bytes: usize,
    /// Where the snapshot stands that the leader has ready to send.
    pub offer: Option<Base>,
    /// Raft has asked for a snapshot in vain.
    pub wants_offer: Cell<bool>,
}

fn weight(entry: &Entry) -> usize {
    size_of::<Entry>() + entry.data.len() + entry.context.len()
}

impl Log {
    pub(super) fn start(&self) -> u64 {
        self.before.0
    }

    pub(super) fn end(&self) -> u64 {
        self.start() + self.entries.len() as u64
    }

    /// The entries past `index`, which is within the log.
    pub(super) fn after(&self, index: u64) -> impl Iterator<Item = &Entry> {
        self.entries.range((index - self.start()) as usize..)
    }

    /// The place after the entry at `index`, which is within the log and under today's membership.
    pub(super) fn base_at(&self, index: u64) -> Base {
        let term = self.term(index).expect("the index is within the log");
        Base { index, term, membership: self.membership.clone() }
    }

    /// Drops every entry, and starts after `base`.
    pub(super) fn reset(&mut self, base: Base) {
        (self.before, self.membership) = ((base.index, base.term), base.membership);
        (self.entries, self.bytes) = (VecDeque::new(), 0);
        self.hard.commit = base.index;
    }

    /// Puts `entry`, which leaves no gap, in the place of those from its index on.
    pub(super) fn put(&mut self, entry: Entry) {
        let replaced = self.entries.drain((entry.index - self.start() - 1) as usize..);
        self.bytes -= replaced.map(|entry| weight(&entry)).sum::<usize>();
        self.bytes += weight(&entry);
        self.entries.push_back(entry);
    }

    /// Drops the oldest entries, but none past `index`, until at most `max_bytes` are left.
    pub(super) fn trim(&mut self, index: u64, max_bytes: usize) {
        while self.bytes > max_bytes
            && let Some(entry) = self.entries.pop_front_if(|entry| entry.index <= index)
        {
            self.bytes -= weight(&entry);
            self.before = (entry.index, entry.term);
        }
    }
}

impl Base {
    /// Raft's view of a snapshot. The chunks travel apart from it.
    pub(super) fn to_snapshot(&self) -> Snapshot {
        let mut snapshot =
            Snapshot { data: self.membership.encode().into(), ..Snapshot::default() };
        let metadata = snapshot.mut_metadata();
        (metadata.index, metadata.term) = (self.index, self.term);
        metadata.set_conf_state(self.membership.conf_state());
        snapshot
    }
}

impl Storage for Log {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(RaftState::new(self.hard.clone(), self.membership.conf_state()))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        if low <= self.start() {
            return Err(StorageError::Compacted.into());
        }
        if high > self.end() + 1 {
            return Err(StorageError::Unavailable.into());
        }
        // Raft takes a short answer for one that reached the limit, which the first entry may pass.
        let (max_bytes, mut bytes) = (max_size.into().unwrap_or(u64::MAX), 0);
        let fits = |entry: &&Entry| {
            bytes += weight(entry) as u64;
            entry.index < high && (entry.index == low || bytes <= max_bytes)
        };
        Ok(self.after(low - 1).take_while(fits).cloned().collect())
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        match index.checked_sub(self.start()).ok_or(StorageError::Compacted)? {
            0 => Ok(self.before.1),
            nth => Ok(self.entries.get(nth as usize - 1).ok_or(StorageError::Unavailable)?.term),
        }
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.start() + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.end())
    }

    fn snapshot(&self, _: u64, to: u64) -> raft::Result<Snapshot> {
        // A node turns down a snapshot from before it was a member.
        let offer = self.offer.as_ref().filter(|base| base.membership.has(Id(to)));
        offer.map(Base::to_snapshot).ok_or_else(|| {
            self.wants_offer.set(true);
            StorageError::SnapshotTemporarilyUnavailable.into()
        })
    }
}
