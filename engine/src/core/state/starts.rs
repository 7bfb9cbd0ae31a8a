//! When the recent jobs of each rate key started.

use std::collections::VecDeque;

use headrace_wire::sparse_serde;

use super::NAMED_ROW_BYTES;
use crate::core::collections::{Named, Row, Table};

const ENTRY_BYTES: u64 = 32;

/// The key of a queue's own rate. No job's key has a control character.
pub(crate) fn queue_rate_key(queue: &str) -> String {
    format!("\0{queue}")
}

pub(crate) fn queue_of_rate_key(key: &str) -> Option<&str> {
    key.strip_prefix('\0')
}

/// As many starts of one key as the largest and longest of its rates can need.
#[derive(Clone, Debug, Default)]
pub(crate) struct Starts {
    max: u32,
    span_ms: u64,
    pub(crate) total: u64,
    /// Each millisecond that had a start, with the total before it. Oldest first.
    times: VecDeque<(u64, u64)>,
}

sparse_serde!(Starts { max, span_ms, total, times });

impl Starts {
    /// When a rate admits the next job, if it has had `max` of them. That may be past.
    pub(crate) fn next_start_ms(&self, max: u32, span_ms: u64) -> Option<u64> {
        let number = self.total.checked_sub(max.into())?;
        let at = self.times.partition_point(|&(_, before)| before <= number).checked_sub(1)?;
        // One more, since times are cut to whole milliseconds.
        Some(self.times[at].0.saturating_add(span_ms).saturating_add(1))
    }

    /// From then on none of it can hold a job back.
    pub(crate) fn expires_ms(&self) -> u64 {
        self.next_start_ms(1, self.span_ms).unwrap_or(0)
    }

    fn add(&mut self, now_ms: u64, max: u32, span_ms: u64) {
        (self.max, self.span_ms) = (self.max.max(max), self.span_ms.max(span_ms));
        if self.times.back().is_none_or(|&(at_ms, _)| at_ms != now_ms) {
            self.times.push_back((now_ms, self.total));
        }
        self.total = self.total.saturating_add(1);
        while let Some(&(_, next)) = self.times.get(1)
            && (next.saturating_add(self.max.into()) <= self.total
                || self.times[0].0.saturating_add(self.span_ms) < now_ms)
        {
            self.times.pop_front();
        }
    }
}

#[derive(Default)]
pub(crate) struct RecentStarts {
    pub(crate) by_key: Named<Starts>,
    entries: u64,
}

impl RecentStarts {
    pub(super) fn table(&self) -> &Table<Row<Starts>> {
        self.by_key.table()
    }

    #[inline]
    pub(super) fn size_bytes(&self) -> u64 {
        self.by_key.len() as u64 * NAMED_ROW_BYTES + self.entries * ENTRY_BYTES
    }

    pub(super) fn add(&mut self, key: &str, now_ms: u64, max: u32, span_ms: u64) {
        let id = self.by_key.intern(key);
        let starts = &mut self.by_key[id];
        self.entries -= starts.times.len() as u64;
        starts.add(now_ms, max, span_ms);
        self.entries += starts.times.len() as u64;
    }

    pub(super) fn forget(&mut self, key: &str) -> Option<()> {
        self.entries -= self.by_key.remove(self.by_key.find(key)?)?.times.len() as u64;
        Some(())
    }

    /// Follows a clock that is put back, so that no start comes to lie in the future.
    pub(super) fn move_back(&mut self, by_ms: u64) {
        for id in self.table().ids() {
            for (at_ms, _) in &mut self.by_key[id].times {
                *at_ms = at_ms.saturating_sub(by_ms);
            }
        }
    }

    pub(super) fn load(&mut self, row: Row<Starts>) -> Option<u32> {
        self.entries += row.value.times.len() as u64;
        self.by_key.push_cell(Some(row))
    }
}
