//! The most recent state changes, under cursors that survive a restart.

use std::sync::Arc;

use compact_str::CompactString;
use headrace_wire::{State, sparse_serde};

use crate::core::collections::{CowVec, prefetch};

/// Changes kept. A subscriber that falls further behind is told of the gap.
pub(crate) const FEED_CAPACITY: u64 = 1 << 17;

#[derive(Clone, Debug, Default)]
pub(crate) struct FeedEntry {
    pub(crate) at_ms: u64,
    pub(crate) id: CompactString,
    pub(crate) queue: u32,
    pub(crate) state: State,
    pub(crate) set: Option<Arc<str>>,
    pub(crate) set_resolved: bool,
}

sparse_serde!(FeedEntry { at_ms, id, queue, state, set, set_resolved });

/// A ring of changes. Cursors count from 1.
#[derive(Clone, Debug, Default)]
pub(crate) struct Feed {
    ring: CowVec<FeedEntry>,
    /// The cursor before that of the first entry ever put in this ring.
    base: u64,
    head: u64,
}

impl Feed {
    /// An empty feed whose next change follows `cursor`.
    pub(super) fn after(cursor: u64) -> Self {
        Self { ring: CowVec::default(), base: cursor, head: cursor }
    }

    /// The cursor of the newest change.
    pub(crate) fn head(&self) -> u64 {
        self.head
    }

    /// The lowest cursor after which every change is still here.
    pub(crate) fn tail(&self) -> u64 {
        self.head - self.ring.len() as u64
    }

    fn place(&self, cursor: u64) -> usize {
        ((cursor - self.base - 1) % FEED_CAPACITY) as usize
    }

    #[inline]
    pub(super) fn push(&mut self, entry: FeedEntry) {
        self.head += 1;
        // The ring is far larger than the processor's cache.
        self.ring.get(self.place(self.head + 8)).into_iter().for_each(prefetch);
        match self.ring.get_mut(self.place(self.head)) {
            Some(oldest) => *oldest = entry,
            None => self.ring.push(entry),
        }
    }

    pub(super) fn newest_mut(&mut self) -> Option<&mut FeedEntry> {
        if self.ring.is_empty() { None } else { self.ring.get_mut(self.place(self.head)) }
    }

    /// The changes still here that follow `cursor`, oldest first, with their cursors.
    pub(crate) fn since(&self, cursor: u64) -> impl Iterator<Item = (u64, &FeedEntry)> {
        (cursor.max(self.tail())..self.head).map(|before| {
            let cursor = before + 1;
            (cursor, &self.ring[self.place(cursor)])
        })
    }
}
