//! What the HTTP cache has done, for the metrics.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::path::Target;

/// The counts of one kind of entry.
#[derive(Default)]
pub(crate) struct KindCounts {
    pub(crate) hits: AtomicU64,
    pub(crate) misses: AtomicU64,
    pub(crate) writes: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Counts {
    results: KindCounts,
    blobs: KindCounts,
    values: KindCounts,
    pub(crate) sent_bytes: AtomicU64,
    pub(crate) stored_bytes: AtomicU64,
}

impl Counts {
    /// Each kind, with its label.
    pub(crate) fn kinds(&self) -> [(&'static str, &KindCounts); 3] {
        [("ac", &self.results), ("cas", &self.blobs), ("value", &self.values)]
    }

    fn of(&self, target: &Target) -> &KindCounts {
        match target {
            Target::Result(_) => &self.results,
            Target::Blob(_) => &self.blobs,
            Target::Value(_) | Target::Folder => &self.values,
        }
    }

    pub(super) fn count_lookup(&self, target: &Target, hit: bool) {
        let KindCounts { hits, misses, .. } = self.of(target);
        if hit { hits } else { misses }.fetch_add(1, Relaxed);
    }

    pub(super) fn count_write(&self, target: &Target, size_bytes: u64) {
        self.of(target).writes.fetch_add(1, Relaxed);
        self.stored_bytes.fetch_add(size_bytes, Relaxed);
    }

    pub(super) fn count_sent(&self, size_bytes: usize) {
        self.sent_bytes.fetch_add(size_bytes as u64, Relaxed);
    }
}
