//! The loop's side of the log: numbers the batches, knows which are durable, and decides when to
//! compact. It does no I/O.

use std::collections::VecDeque;

use super::batch::{Batch, OVERHEAD_BYTES};
use super::header::Position;
use super::space::Space;
use super::{DiskReport, WriteOp, snapshot};

/// From a batch to the [`WriteOp::Settle`] that covers it.
const SETTLE_MS: u64 = 100;
/// Between two when nothing is logged: others may fill or free the disk.
const IDLE_SETTLE_MS: u64 = 1000;
const SNAPSHOT_RETRY_MS: u64 = 5000;
/// With this much on its way to the disk, no more requests are read.
const MAX_UNSYNCED_BYTES: usize = 16 << 20;
/// Buffers of events that the writer has given back are kept up to this capacity in all.
const KEPT_BUFFER_BYTES: usize = 4 << 20;

/// The sizes at which the snapshot under way was taken.
struct Compaction {
    live_bytes: u64,
    log_bytes: u64,
}

pub(crate) struct Journal {
    format: u32,
    term: u64,
    last_index: u64,
    /// The size of each batch that is not yet durable, oldest first.
    in_flight: VecDeque<usize>,
    in_flight_bytes: usize,
    ops: Vec<WriteOp>,
    /// Of the batches among `ops`.
    queued_bytes: usize,
    open_ops: usize,
    /// Empty, for the next events.
    buffers: Vec<Vec<u8>>,
    buffer_bytes: usize,
    /// `None` while a [`WriteOp::Settle`] is out.
    settle_at_ms: Option<u64>,
    /// Logged since the last [`WriteOp::Settle`] was given.
    unsettled_bytes: u64,
    space: Space,
    compaction: Option<Compaction>,
    compact_from_ms: u64,
    pub batches: u64,
    pub logged_bytes: u64,
    pub snapshots: u64,
}

impl Journal {
    pub(super) fn new(end: Position, space: Space) -> Self {
        Self {
            format: end.format,
            term: end.term,
            last_index: end.index,
            in_flight: VecDeque::new(),
            in_flight_bytes: 0,
            ops: Vec::new(),
            queued_bytes: 0,
            open_ops: 0,
            buffers: Vec::new(),
            buffer_bytes: 0,
            settle_at_ms: Some(0),
            unsettled_bytes: 0,
            space,
            compaction: None,
            compact_from_ms: 0,
            batches: 0,
            logged_bytes: 0,
            snapshots: 0,
        }
    }

    /// Takes over the counters of the journal that this one replaces.
    pub(crate) fn count_on_from(&mut self, old: &Self) {
        (self.batches, self.logged_bytes) = (old.batches, old.logged_bytes);
        self.snapshots = old.snapshots;
    }

    pub(crate) fn format(&self) -> u32 {
        self.format
    }

    /// Marks the folder as needing `format`, before any later batch is written. Until then an
    /// older release can still open it.
    pub(crate) fn raise_format(&mut self, format: u32) {
        if format > self.format {
            self.format = format;
            self.ops.push(WriteOp::RaiseFormat(format));
        }
    }

    pub(crate) fn last_index(&self) -> u64 {
        self.last_index
    }

    /// Replies that depend on no later batch may leave.
    pub(crate) fn durable_index(&self) -> u64 {
        self.last_index - self.in_flight.len() as u64
    }

    /// Whether the writer has finished every operation taken so far.
    pub(crate) fn writer_is_idle(&self) -> bool {
        self.open_ops == 0
    }

    /// Whether more events may be made, with `pending_bytes` of them not yet appended.
    pub(crate) fn has_room(&self, pending_bytes: usize) -> bool {
        self.in_flight_bytes + pending_bytes < MAX_UNSYNCED_BYTES
    }

    pub(crate) fn has_ops(&self) -> bool {
        !self.ops.is_empty()
    }

    /// The size of the batches that the next [`Journal::take_ops`] gives.
    pub(crate) fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    pub(crate) fn next_wake_ms(&self) -> Option<u64> {
        if self.has_ops() { Some(0) } else { self.settle_at_ms }
    }

    /// Makes `events` the next batch, if there are any, and leaves an empty buffer in their place.
    pub(crate) fn append(&mut self, events: &mut Vec<u8>, now_ms: u64) {
        let bytes = match events.len() {
            0 => return,
            len => len + OVERHEAD_BYTES,
        };
        let empty = self.buffers.pop().unwrap_or_default();
        self.buffer_bytes -= empty.capacity();
        let events = std::mem::replace(events, empty);
        self.last_index += 1;
        self.ops.push(WriteOp::Append(Batch { index: self.last_index, term: self.term, events }));
        self.in_flight.push_back(bytes);
        self.in_flight_bytes += bytes;
        self.queued_bytes += bytes;
        self.space.logged(bytes as u64, now_ms);
        self.unsettled_bytes += bytes as u64;
        self.batches += 1;
        self.logged_bytes += bytes as u64;
        self.settle_at_ms = self.settle_at_ms.map(|at_ms| at_ms.min(now_ms + SETTLE_MS));
    }

    /// Queues what is due, and says whether enqueues must be refused for lack of room. `source`
    /// gives the state after every batch appended so far, or is asked again later.
    pub(crate) fn maintain(
        &mut self,
        now_ms: u64,
        live_bytes: u64,
        source: impl FnOnce() -> Option<snapshot::Source>,
    ) -> bool {
        let full = self.space.check_full(live_bytes);
        if self.compaction.is_none()
            && now_ms >= self.compact_from_ms
            && self.space.wants_snapshot(live_bytes)
            && let Some(source) = source()
        {
            self.compaction = Some(Compaction { live_bytes, log_bytes: self.space.log_bytes() });
            self.ops.push(WriteOp::Snapshot(source));
        }
        if self.settle_at_ms.take_if(|at_ms| *at_ms <= now_ms).is_some() {
            self.unsettled_bytes = 0;
            self.ops.push(WriteOp::Settle(self.space.free_limits(live_bytes, now_ms)));
        }
        full
    }

    /// The operations for the writer, which must get them in this order.
    pub(crate) fn take_ops(&mut self) -> std::vec::Drain<'_, WriteOp> {
        self.open_ops += self.ops.len();
        self.queued_bytes = 0;
        self.ops.drain(..)
    }

    pub(crate) fn receive(&mut self, report: DiskReport, now_ms: u64) {
        match report {
            DiskReport::Done { ops, index, buffers } => {
                buffers.into_iter().for_each(|buffer| self.keep_buffer(buffer));
                self.open_ops -= ops;
                let finished = (index - self.durable_index()) as usize;
                self.in_flight_bytes -= self.in_flight.drain(..finished).sum::<usize>();
            }
            DiskReport::Settled { free_bytes } => {
                if let Some(free_bytes) = free_bytes {
                    self.space.measured(free_bytes.saturating_sub(self.unsettled_bytes));
                }
                if self.unsettled_bytes == 0 {
                    (self.buffers, self.buffer_bytes) = (Vec::new(), 0);
                }
                let wait_ms = if self.unsettled_bytes > 0 { SETTLE_MS } else { IDLE_SETTLE_MS };
                self.settle_at_ms = Some(now_ms + wait_ms);
            }
            DiskReport::Prepared(plan) => {
                self.ops.push(WriteOp::Spare(plan));
                self.measure_soon(plan.is_some());
            }
            DiskReport::Snapshotted { saved, free } => {
                self.ops.extend((!free.is_empty()).then_some(WriteOp::Free(free)));
                match self.compaction.take().filter(|_| saved) {
                    Some(done) => {
                        self.space.compacted(done.live_bytes, done.log_bytes);
                        self.snapshots += 1;
                    }
                    None => self.compact_from_ms = now_ms + SNAPSHOT_RETRY_MS,
                }
                self.measure_soon(saved);
            }
            DiskReport::Discarded { left } => {
                self.measure_soon(left.is_empty());
                self.ops.push(WriteOp::Discarded { left });
            }
        }
    }

    fn keep_buffer(&mut self, mut buffer: Vec<u8>) {
        if self.buffer_bytes + buffer.capacity() <= KEPT_BUFFER_BYTES {
            buffer.clear();
            self.buffer_bytes += buffer.capacity();
            self.buffers.push(buffer);
        }
    }

    /// Makes the next snapshot due, as if the last had been huge.
    #[cfg(any(test, feature = "fuzzing"))]
    pub(crate) fn hasten_snapshot(&mut self) {
        self.space.recovered(u64::MAX / 2, self.space.log_bytes());
    }

    /// A disk task that succeeded has changed the free space.
    fn measure_soon(&mut self, changed: bool) {
        if changed {
            self.settle_at_ms = self.settle_at_ms.map(|_| 0);
        }
    }
}
