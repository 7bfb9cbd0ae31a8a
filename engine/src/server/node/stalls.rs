//! Telling a client's silence from the engine's own.
//!
//! A worker cannot renew while the loop does not run, nor while its last request waits for the log.
//! Such time does not count against leases.

/// A shorter wait is ordinary. It still counts, so a slow disk cannot keep a lease alive for ever.
const STALL_MS: u64 = 250;
const WARNED_MS: u64 = 1000;

pub(super) struct Stalls {
    turn_ms: u64,
    /// When the next turn should start at the latest.
    due_ms: u64,
    /// The last turn took too long.
    was_slow: bool,
    /// Since when clients had been waiting for the log as that turn ended.
    waiting_since_ms: Option<u64>,
    /// The length of the stall under way.
    total_ms: u64,
}

impl Stalls {
    pub(super) fn new(now_ms: u64) -> Self {
        Self {
            turn_ms: now_ms,
            due_ms: now_ms,
            was_slow: false,
            waiting_since_ms: None,
            total_ms: 0,
        }
    }

    pub(super) fn plan_turn(&mut self, due_ms: u64, waiting_since_ms: Option<u64>) {
        (self.due_ms, self.waiting_since_ms) = (due_ms, waiting_since_ms);
    }

    pub(super) fn end_turn(&mut self, now_ms: u64) {
        self.was_slow = now_ms > self.turn_ms + STALL_MS;
    }

    /// Returns how much of the time since the last turn began was a stall.
    pub(super) fn start_turn(&mut self, now_ms: u64) -> u64 {
        let last_ms = std::mem::replace(&mut self.turn_ms, now_ms);
        // There is no telling when in its sleep a late loop was stopped.
        let was_stopped =
            std::mem::take(&mut self.was_slow) || now_ms > self.due_ms.max(last_ms) + STALL_MS;
        let since_ms = match self.waiting_since_ms.take() {
            _ if was_stopped => last_ms,
            Some(since_ms) => last_ms.max(since_ms + STALL_MS),
            None => u64::MAX,
        };
        self.total_ms += now_ms.saturating_sub(since_ms);
        if since_ms > now_ms
            && let stalled_ms @ WARNED_MS.. = std::mem::take(&mut self.total_ms)
        {
            tracing::warn!(
                stalled_ms,
                "the engine was stopped or waited for its log: leases got that time back"
            );
        }
        now_ms.saturating_sub(since_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_late_turn_a_slow_turn_and_a_long_wait_for_the_log_are_stalls() {
        let mut stalls = Stalls::new(0);
        let mut turn = |ended_ms, due_ms, waiting_since_ms, now_ms| {
            stalls.end_turn(ended_ms);
            stalls.plan_turn(due_ms, waiting_since_ms);
            stalls.start_turn(now_ms)
        };
        assert_eq!(turn(1, 1000, None, 1200), 0);
        assert_eq!(turn(1201, 2000, None, 5000), 3800);
        assert_eq!(turn(5600, 6000, None, 5700), 700);
        assert_eq!(turn(5701, 6700, Some(5700), 5900), 0);
        assert_eq!(turn(5901, 6900, Some(5700), 6900), 950);
        assert_eq!(turn(6901, 7900, Some(5700), 7000), 100);
        assert_eq!(turn(7001, 8000, None, 8000), 0);
    }
}
