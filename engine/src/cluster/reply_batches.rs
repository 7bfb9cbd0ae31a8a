//! When a leader's replies may leave. The replies made between two proposals are one batch.
//!
//! A reply needs two things: that every entry before it is committed, and that a majority still
//! followed this leader *after* the request was handled. An entry proposed with the reply proves
//! both when it commits. A reply that changed nothing, such as a read or a renewal, waits for a
//! round of heartbeats instead, which costs no disk a write.

use std::collections::VecDeque;

/// With this much uncommitted, no more requests are read.
const MAX_UNCOMMITTED_BYTES: usize = 16 << 20;

struct ReplyBatch {
    /// The last entry that its replies depend on.
    index: u64,
    /// The size of that entry if it was proposed with them, else zero.
    bytes: usize,
}

/// Batches are numbered from 1, and released in order.
#[derive(Default)]
pub(super) struct ReplyBatches {
    held: VecDeque<ReplyBatch>,
    /// The last batch released.
    pub released: u64,
    /// The last batch known to have been made while this node led.
    confirmed: u64,
    /// The last batch for which heartbeats went out.
    asked: u64,
    /// The last batch that has no entry of its own.
    last_read: u64,
    uncommitted_bytes: usize,
}

impl ReplyBatches {
    pub(super) fn last(&self) -> u64 {
        self.released + self.held.len() as u64
    }

    pub(super) fn has_room(&self, pending_bytes: usize) -> bool {
        self.uncommitted_bytes + pending_bytes < MAX_UNCOMMITTED_BYTES
    }

    /// Adds a batch that waits for the entry at `index`, which is new if it has `bytes`.
    pub(super) fn add(&mut self, index: u64, bytes: usize) {
        self.held.push_back(ReplyBatch { index, bytes });
        self.uncommitted_bytes += bytes;
        if bytes == 0 {
            self.last_read = self.last();
        }
    }

    /// The context for a round of heartbeats, if one is needed. Reads that come while one is under
    /// way share the next.
    pub(super) fn read_index_context(&mut self) -> Option<Vec<u8>> {
        (self.last_read > self.confirmed && self.asked <= self.confirmed).then(|| {
            self.asked = self.last();
            self.asked.to_le_bytes().into()
        })
    }

    /// A majority has answered the heartbeats with this context.
    pub(super) fn confirm(&mut self, context: &[u8]) {
        self.confirmed = self.confirmed.max(context.try_into().map_or(0, u64::from_le_bytes));
    }

    pub(super) fn release(&mut self, committed: u64) {
        let settled = self.held.partition_point(|batch| batch.index <= committed);
        if let Some(at) = self.held.range(..settled).rposition(|batch| batch.bytes > 0) {
            self.confirmed = self.confirmed.max(self.released + at as u64 + 1);
        }
        let count = settled.min((self.confirmed - self.released) as usize);
        self.uncommitted_bytes -= self.held.drain(..count).map(|batch| batch.bytes).sum::<usize>();
        self.released += count as u64;
    }
}
