//! The budget of disk space: how large a segment is, when to compact, how many replaced files to
//! keep, and when to refuse enqueues.

use super::disk::{Capacity, SECTOR_BYTES};
use super::recycle::FreeLimits;

const MAX_UNIT_BYTES: u64 = 16 << 20;
/// Snapshot and log together may grow to this many times the live data, plus a unit.
const LIVE_MULTIPLE: u64 = 3;
/// Free files are kept while a quarter of a unit is logged in this time.
const BUSY_MS: u64 = 10_000;
/// Of free files of one kind. A start after a crash has to remove them.
const MAX_FREE_UNITS: u64 = 64;

pub(super) struct Space {
    /// The largest segment, and the measure of every margin. It shrinks with a small disk.
    unit_bytes: u64,
    free_bytes: u64,
    /// The live data when the newest snapshot was taken. Comparing estimate with estimate means
    /// that a poor one cannot make compaction run for ever.
    snapshot_bytes: u64,
    log_bytes: u64,
    full: bool,
    /// Logged since `busy_until_ms` was set.
    recent_bytes: u64,
    busy_until_ms: u64,
}

impl Space {
    pub(super) fn new(Capacity { total_bytes, free_bytes }: Capacity) -> Self {
        let unit_bytes = (total_bytes / 32).clamp(SECTOR_BYTES as u64, MAX_UNIT_BYTES);
        Self {
            unit_bytes,
            free_bytes,
            snapshot_bytes: 0,
            log_bytes: 0,
            full: false,
            recent_bytes: 0,
            busy_until_ms: 0,
        }
    }

    /// Small, so that a new folder is small and starts at once.
    pub(super) fn first_segment_bytes(&self) -> u64 {
        (self.unit_bytes / 64).max(SECTOR_BYTES as u64)
    }

    pub(super) fn max_segment_bytes(&self) -> u64 {
        self.unit_bytes
    }

    pub(super) fn log_bytes(&self) -> u64 {
        self.log_bytes
    }

    pub(super) fn recovered(&mut self, snapshot_bytes: u64, log_bytes: u64) {
        (self.snapshot_bytes, self.log_bytes) = (snapshot_bytes, log_bytes);
    }

    pub(super) fn measured(&mut self, free_bytes: u64) {
        self.free_bytes = free_bytes;
    }

    pub(super) fn logged(&mut self, bytes: u64, now_ms: u64) {
        self.recent_bytes += bytes;
        if self.recent_bytes >= self.unit_bytes / 4 {
            (self.recent_bytes, self.busy_until_ms) = (0, now_ms + BUSY_MS);
        }
        self.log_bytes += bytes;
        self.free_bytes = self.free_bytes.saturating_sub(bytes);
    }

    /// A snapshot of `live_bytes` replaced the first `log_bytes` of the log.
    pub(super) fn compacted(&mut self, live_bytes: u64, log_bytes: u64) {
        self.recovered(live_bytes, self.log_bytes - log_bytes);
    }

    /// Whether what is free is all needed to write a snapshot and to drain the queues.
    pub(super) fn check_full(&mut self, live_bytes: u64) -> bool {
        let hysteresis = if self.full { self.unit_bytes / 4 } else { 0 };
        let reserve = self.reserve_bytes(live_bytes) + hysteresis;
        let full = self.free_bytes < reserve;
        match (self.full, full) {
            (false, true) => tracing::warn!(
                free_bytes = self.free_bytes,
                reserve_bytes = reserve,
                "the disk is nearly full: refusing enqueues"
            ),
            (true, false) => tracing::info!("the disk has room again: accepting enqueues"),
            _ => {}
        }
        self.full = full;
        full
    }

    fn reserve_bytes(&self, live_bytes: u64) -> u64 {
        live_bytes + live_bytes / 2 + 4 * self.unit_bytes
    }

    /// Enough for the log up to the next snapshot, and for that snapshot. Nothing if the engine is
    /// nearly idle, or long before the files could be the reason that the disk counts as full.
    pub(super) fn free_limits(&self, live_bytes: u64, now_ms: u64) -> FreeLimits {
        if now_ms >= self.busy_until_ms || self.free_bytes / 2 < self.reserve_bytes(live_bytes) {
            return FreeLimits::default();
        }
        let capped = |bytes: u64| bytes.min(MAX_FREE_UNITS * self.unit_bytes);
        FreeLimits {
            segment_bytes: capped(live_bytes * (LIVE_MULTIPLE - 1) + 2 * self.unit_bytes),
            snapshot_bytes: capped(live_bytes + live_bytes / 2 + self.unit_bytes / 4),
        }
    }

    pub(super) fn wants_snapshot(&self, live_bytes: u64) -> bool {
        // On a full disk even a little garbage is worth the work.
        let allowed = match self.full {
            true => live_bytes + live_bytes / 8 + self.unit_bytes / 2,
            false => live_bytes * LIVE_MULTIPLE + self.unit_bytes,
        };
        self.snapshot_bytes + self.log_bytes > allowed && self.free_bytes > live_bytes
    }
}
