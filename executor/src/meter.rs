//! What an executor has done since it started.

use std::sync::Arc;
use std::time::{Duration, Instant};

use headrace_client::Outcome;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::dispatch::GatewayState;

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
pub struct Meter {
    counts: Arc<Mutex<Counts>>,
    gateway: watch::Receiver<GatewayState>,
}

impl Meter {
    pub(crate) fn new(slots: u32, gateway: watch::Receiver<GatewayState>) -> Self {
        Self { counts: Arc::new(Counts { slots, ..Counts::default() }.into()), gateway }
    }

    /// Why the executor claims no actions, if it has no gateway to use. Just after the start, this
    /// waits up to `patience` for the first check of the gateway.
    pub async fn why_not_ready(&self, patience: Duration) -> Option<&'static str> {
        let mut gateway = self.gateway.clone();
        let _ = tokio::time::timeout(patience, gateway.wait_for(|state| state.checked)).await;
        gateway.borrow().why_unusable()
    }

    /// The counts now.
    pub fn counts(&self) -> Counts {
        *self.counts.lock()
    }

    pub(crate) fn begin(&self) -> Instant {
        self.counts.lock().running += 1;
        Instant::now()
    }

    pub(crate) fn end(&self, began: Instant, outcome: Option<Outcome>) {
        let counts = &mut *self.counts.lock();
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
