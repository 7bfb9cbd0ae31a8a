//! When a leader's replies may leave. The replies made between two proposals are one batch.
//!
//! A reply needs two things: that every entry before it is committed, and that a majority still
//! followed this leader *after* the request was handled. An entry proposed with the reply proves
//! both when it commits. A reply that changed nothing, such as a read or a renewal, waits for a
//! round of heartbeats instead, which costs no disk a write.

use std::collections::VecDeque;

/// With this much uncommitted, no more requests are read.
const MAX_UNCOMMITTED_BYTES: usize = 16 << 20;
/// A round of heartbeats costs more than the request that it serves. So those of idle clients,
/// which are many and in no hurry, share rounds that are at least this far apart.
const SHARED_ROUND_MS: u64 = 10;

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
    /// When the next shared round may begin.
    shared_round_ms: u64,
    /// The last batch that should not wait for a shared round.
    last_urgent: u64,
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

    /// The last batch has a reply that its client is waiting for.
    pub(super) fn hurry(&mut self) {
        self.last_urgent = self.last();
    }

    /// When the next round of heartbeats is due, if one is needed. Reads that come while one is
    /// under way share the next.
    pub(super) fn next_round_ms(&self) -> Option<u64> {
        (self.last_read > self.confirmed && self.asked <= self.confirmed)
            .then_some(if self.last_urgent > self.confirmed { 0 } else { self.shared_round_ms })
    }

    /// The context for a round of heartbeats, if one is due.
    pub(super) fn read_index_context(&mut self, now_ms: u64) -> Option<Vec<u8>> {
        self.next_round_ms().is_some_and(|due_ms| due_ms <= now_ms).then(|| {
            self.shared_round_ms = now_ms + SHARED_ROUND_MS;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_replies_in_no_hurry_wait_for_a_shared_round() {
        let mut batches = ReplyBatches::default();
        let mut read = |now_ms, is_urgent| {
            batches.add(0, 0);
            if is_urgent {
                batches.hurry();
            }
            batches.read_index_context(now_ms).inspect(|context| batches.confirm(context));
            batches.release(0);
            batches.released
        };
        let reads = [(0, false), (1, false), (9, false), (10, false), (11, false), (12, true)];
        assert_eq!(reads.map(|(now_ms, is_urgent)| read(now_ms, is_urgent)), [1, 1, 1, 4, 4, 6]);
    }
}
