//! What an executor has done since it started.

use std::sync::Arc;
use std::time::{Duration, Instant};

use headrace_client::Outcome;
use parking_lot::Mutex;

/// An executor's slots and attempts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// How many actions it may run at once.
    pub slots: u32,
    /// How many it runs now.
    pub running: u32,
    /// Attempts whose command ran to its end, with any exit code.
    pub completed: u64,
    /// Attempts that the action itself spoiled, as by a timeout or a missing input.
    pub failed: u64,
    /// Attempts that a fault of the service spoiled.
    pub retried: u64,
    /// Attempts that lost their lease, or were handed back.
    pub interrupted: u64,
    /// The time that all of these took, from claim to report.
    pub attempt_time: Duration,
}

/// Reads an executor's [`Counts`], also while it runs. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Meter(Arc<Mutex<Counts>>);

impl Meter {
    pub(crate) fn new(slots: u32) -> Self {
        Self(Arc::new(Counts { slots, ..Counts::default() }.into()))
    }

    /// The counts now.
    pub fn counts(&self) -> Counts {
        *self.0.lock()
    }

    pub(crate) fn begin(&self) -> Instant {
        self.0.lock().running += 1;
        Instant::now()
    }

    pub(crate) fn end(&self, began: Instant, outcome: Option<Outcome>) {
        let counts = &mut *self.0.lock();
        counts.running -= 1;
        counts.attempt_time += began.elapsed();
        *match outcome {
            Some(Outcome::Complete) => &mut counts.completed,
            Some(Outcome::Fail) => &mut counts.failed,
            Some(Outcome::Retry) => &mut counts.retried,
            _ => &mut counts.interrupted,
        } += 1;
    }
}
