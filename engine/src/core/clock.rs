//! The core's view of time.

use std::time::Duration;

/// A reading of both clocks. Leases and waits run on the monotonic one, so a jump of the wall
/// clock cannot expire them; delays, deadlines and schedules need the wall clock to outlast a
/// restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Now {
    pub(crate) wall_ms: u64,
    pub(crate) mono_ms: u64,
}

/// The last instant that the calendar can name, in the year 9999. It keeps sums from overflowing.
pub(super) const MAX_WALL_MS: u64 = 253_402_000_000_000;

/// Wall time that never falls. While the system's clock is behind, this one runs a sixteenth slow
/// until they meet, rather than standing still and holding every delay back.
#[derive(Clone, Copy, Debug)]
pub(super) struct Clock {
    pub(super) wall_ms: u64,
    pub(super) mono_ms: u64,
    /// The last reading at which the system's clock was not behind.
    anchor: Now,
}

impl Clock {
    pub(super) fn new(now: Now, logged_wall_ms: u64) -> Self {
        let wall_ms = now.wall_ms.max(logged_wall_ms).min(MAX_WALL_MS);
        Self { wall_ms, mono_ms: now.mono_ms, anchor: Now { wall_ms, ..now } }
    }

    pub(super) fn set(&mut self, now: Now) {
        self.mono_ms = self.mono_ms.max(now.mono_ms);
        let elapsed_ms = self.mono_ms - self.anchor.mono_ms;
        let slowed_ms = self.anchor.wall_ms + elapsed_ms - elapsed_ms.div_ceil(16);
        self.wall_ms = now.wall_ms.max(slowed_ms).min(MAX_WALL_MS);
        if now.wall_ms >= slowed_ms {
            self.anchor = Now { wall_ms: self.wall_ms, mono_ms: self.mono_ms };
        }
    }

    /// The monotonic time at which the wall clock should read `wall_ms`.
    pub(super) fn mono_at(&self, wall_ms: u64) -> u64 {
        self.mono_ms + wall_ms.saturating_sub(self.wall_ms)
    }
}

/// Whole milliseconds, rounded up so that nothing happens early.
pub(super) fn millis(duration: Duration) -> u64 {
    let whole = duration.as_secs().saturating_mul(1000).min(MAX_WALL_MS);
    whole + u64::from(duration.subsec_nanos().div_ceil(1_000_000))
}

/// A wall time as RFC 3339 text in UTC.
pub(super) fn timestamp(wall_ms: u64) -> String {
    jiff::Timestamp::from_millisecond(wall_ms.min(MAX_WALL_MS) as i64)
        .map_or_else(|_| wall_ms.to_string(), |time| time.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backward_step_slows_time_until_the_clocks_meet() {
        let mut clock = Clock::new(Now { wall_ms: 100_000, mono_ms: 0 }, 0);
        clock.set(Now { wall_ms: 100_600, mono_ms: 1600 });
        assert_eq!(clock.wall_ms, 101_500);
        clock.set(Now { wall_ms: 131_000, mono_ms: 32_000 });
        assert_eq!(clock.wall_ms, 131_000);
    }

    #[test]
    fn time_starts_no_earlier_than_the_log() {
        assert_eq!(Clock::new(Now { wall_ms: 5, mono_ms: 0 }, 900).wall_ms, 900);
    }
}
