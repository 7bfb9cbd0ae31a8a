//! Slowing down an executor whose attempts keep failing.
//!
//! It fails far sooner than others succeed, so it would take most jobs and spend their attempts.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(30);

/// Counts the faults of the service since an attempt last had none.
#[derive(Default)]
pub(crate) struct FaultStreak(watch::Sender<u32>);

impl FaultStreak {
    pub(super) fn end(&self) {
        self.0.send_if_modified(|faults| std::mem::take(faults) > 0);
    }

    /// Counts a fault, and waits longer with each, or until an attempt in another slot succeeds.
    pub(super) async fn back_off(&self) {
        let mut faults = self.0.subscribe();
        let delay =
            FIRST_BACKOFF.saturating_mul(2_u32.saturating_pow(*faults.borrow())).min(MAX_BACKOFF);
        self.0.send_modify(|faults| *faults = faults.saturating_add(1));
        let _ = timeout(delay, faults.wait_for(|faults| *faults == 0)).await;
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn delays_grow_to_a_bound_and_a_success_ends_them() {
        let (streak, mut delays) = (FaultStreak::default(), Vec::new());
        for _ in 0..40 {
            let began = Instant::now();
            streak.back_off().await;
            delays.push(began.elapsed());
        }
        assert_eq!(
            [delays[0], delays[1], delays[39]],
            [FIRST_BACKOFF, 2 * FIRST_BACKOFF, MAX_BACKOFF]
        );
        let began = Instant::now();
        tokio::join!(biased; streak.back_off(), async { streak.end() });
        assert_eq!(began.elapsed(), Duration::ZERO);
    }
}
