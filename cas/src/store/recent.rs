//! Holding the large trees of finished actions a little longer.
//!
//! The next action of a build most likely shares their folders, and a folder that is still held
//! need not be checked file by file again. They give way whenever the store needs the room.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::hold::Held;

const KEPT_FOR: Duration = Duration::from_secs(120);
const MAX_TREES: usize = 64;

/// Oldest first. Dropping a tree locks the disk's state, so that is never done under this lock.
#[derive(Debug, Default)]
pub(super) struct RecentTrees(Mutex<VecDeque<(Instant, Arc<Held>)>>);

impl RecentTrees {
    pub(super) fn keep(&self, tree: Arc<Held>, now: Instant) {
        self.0.lock().push_back((now + KEPT_FOR, tree));
        self.expire(now);
    }

    pub(super) fn expire(&self, now: Instant) {
        let mut trees = self.0.lock();
        let expired = trees.iter().take_while(|(until, _)| *until <= now).count();
        let excess = trees.len().saturating_sub(MAX_TREES);
        let released: Vec<_> = trees.drain(..expired.max(excess)).collect();
        drop(trees);
        drop(released);
    }

    pub(super) fn clear(&self) {
        let released = std::mem::take(&mut *self.0.lock());
        drop(released);
    }
}
