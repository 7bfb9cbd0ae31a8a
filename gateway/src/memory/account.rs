//! A count of bytes with a limit, and a queue of those who wait for room under it.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::sync::{Mutex, Notify};

/// Unlike a semaphore, it can be overdrawn, by memory that is in use already.
#[derive(Debug, Default)]
pub(super) struct Account {
    pub(super) max_bytes: u64,
    used_bytes: AtomicU64,
    /// Held by the first who waits, so that a large request is not passed for ever.
    queue: Mutex<()>,
    is_awaited: AtomicBool,
    freed: Notify,
    /// How many waits have ended. While it stands still, the queue does.
    served: AtomicU64,
}

impl Account {
    pub(super) fn new(max_bytes: u64) -> Self {
        Self { max_bytes, ..Self::default() }
    }

    pub(super) fn used_bytes(&self) -> u64 {
        self.used_bytes.load(SeqCst)
    }

    pub(super) fn served(&self) -> u64 {
        self.served.load(SeqCst)
    }

    /// Adds `bytes` whatever the limit, and says how many of them were within it.
    pub(super) fn add(&self, bytes: u64) -> u64 {
        bytes.min(self.max_bytes.saturating_sub(self.used_bytes.fetch_add(bytes, SeqCst)))
    }

    pub(super) fn release(&self, bytes: u64) {
        if bytes > 0 {
            self.used_bytes.fetch_sub(bytes, SeqCst);
            self.freed.notify_one();
        }
    }

    fn add_within(&self, bytes: u64, limit: u64) -> bool {
        let grown = |used: u64| used.checked_add(bytes).filter(|sum| *sum <= limit);
        self.used_bytes.fetch_update(SeqCst, SeqCst, grown).is_ok()
    }

    /// Adds `bytes` if nobody waits, and the sum is within `limit`.
    pub(super) fn try_add(&self, bytes: u64, limit: u64) -> bool {
        !self.is_awaited.load(SeqCst) && self.add_within(bytes, limit)
    }

    /// Waits in turn until `bytes`, which are within the limit, can be added.
    pub(super) async fn add_in_turn(&self, bytes: u64) {
        let _first = self.queue.lock().await;
        self.is_awaited.store(true, SeqCst);
        let _awaited = Lower(&self.is_awaited);
        while !self.add_within(bytes, self.max_bytes) {
            self.freed.notified().await;
        }
        self.served.fetch_add(1, SeqCst);
    }
}

/// Lowers a flag when it is dropped, since a wait may be cancelled.
struct Lower<'a>(&'a AtomicBool);

impl Drop for Lower<'_> {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}
