//! Slowing down an executor whose attempts keep failing.
//!
//! It fails far sooner than others succeed, so it would take most jobs and spend their attempts.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

const FIRST_REST: Duration = Duration::from_millis(250);
const MAX_REST: Duration = Duration::from_secs(30);

/// Counts the faults of the service since an attempt last had none.
#[derive(Default)]
pub(crate) struct FaultStreak(watch::Sender<u32>);

impl FaultStreak {
    pub(super) fn end(&self) {
        self.0.send_if_modified(|faults| std::mem::take(faults) > 0);
    }

    /// Counts a fault, and waits longer with each, or until an attempt in another slot succeeds.
    pub(super) async fn rest(&self) {
        let mut faults = self.0.subscribe();
        let rest = FIRST_REST.saturating_mul(2_u32.saturating_pow(*faults.borrow())).min(MAX_REST);
        self.0.send_modify(|faults| *faults = faults.saturating_add(1));
        let _ = timeout(rest, faults.wait_for(|faults| *faults == 0)).await;
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn rests_grow_to_a_bound_and_a_success_ends_them() {
        let (streak, mut rests) = (FaultStreak::default(), Vec::new());
        for _ in 0..40 {
            let began = Instant::now();
            streak.rest().await;
            rests.push(began.elapsed());
        }
        assert_eq!([rests[0], rests[1], rests[39]], [FIRST_REST, 2 * FIRST_REST, MAX_REST]);
        let began = Instant::now();
        tokio::join!(biased; streak.rest(), async { streak.end() });
        assert_eq!(began.elapsed(), Duration::ZERO);
    }
}
