//! Signs that the store is too small, for the log and for metrics.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use headrace_cas::Error;
use parking_lot::Mutex;

/// A full store refuses thousands of writes for one cause.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// How often the store has had no room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shortage {
    /// Actions that wait now until the store has room for their inputs.
    pub waiting_actions: u64,
    /// Writes and actions that were refused because the store or its disk was full.
    pub refusals: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Room {
    waiting_actions: AtomicU64,
    refusals: AtomicU64,
    logged_at: Mutex<Option<Instant>>,
}

impl Room {
    pub(crate) fn shortage(&self) -> Shortage {
        Shortage {
            waiting_actions: self.waiting_actions.load(Relaxed),
            refusals: self.refusals.load(Relaxed),
        }
    }

    /// Counts and logs an error of the store, if it is for lack of room.
    pub(crate) fn note(&self, error: &Error) {
        if let Error::Full(cause) = error {
            self.note_refusal(cause);
        }
    }

    pub(crate) fn note_refusal(&self, cause: &str) {
        let refusals = self.refusals.fetch_add(1, Relaxed) + 1;
        let mut logged_at = self.logged_at.lock();
        if logged_at.is_none_or(|at| at.elapsed() >= LOG_INTERVAL) {
            *logged_at = Some(Instant::now());
            tracing::warn!(cause, refusals, "refusing a request for lack of room in the store");
        }
    }

    /// Counts an action as waiting, until what this gives is dropped.
    pub(crate) fn wait(&self) -> impl Drop {
        struct Waiting<'a>(&'a AtomicU64);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }
        self.waiting_actions.fetch_add(1, Relaxed);
        Waiting(&self.waiting_actions)
    }
}
