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

/// The last instant that the calendar can name. It keeps sums from overflowing.
pub(super) const MAX_WALL_MS: u64 = headrace_wire::limits::MAX_TIME_MS;

/// A difference between the system's wall clock and the engine's that is more than drift.
const JUMP_MS: u64 = 5000;
/// How long a jump must last to be believed.
const PROBATION_MS: u64 = 5000;

/// The engine's times.
///
/// While the system's wall clock is a little behind, this one runs a sixteenth slow until they meet,
/// rather than standing still and holding every delay back. It ignores a jump that is soon taken
/// back, and follows one that lasts, backwards too.
#[derive(Clone, Copy, Debug)]
pub(super) struct Clock {
    pub(super) wall_ms: u64,
    pub(super) mono_ms: u64,
    /// Monotonic time without the stalls, for timers that measure a client's silence.
    pub(super) timer_ms: u64,
    /// That of the turn before. Whatever had arrived by then has been read.
    pub(super) heard_ms: u64,
    /// The last reading at which the system's clock was believed and not behind.
    anchor: Now,
    /// When the jump was first seen that is not believed yet.
    jumped_ms: Option<u64>,
}

impl Clock {
    pub(super) fn new(now: Now, logged_wall_ms: u64) -> Self {
        let mut wall_ms = now.wall_ms.max(logged_wall_ms).min(MAX_WALL_MS);
        if wall_ms > now.wall_ms.saturating_add(JUMP_MS) {
            warn_of_jump(wall_ms, now.wall_ms);
            wall_ms = now.wall_ms;
        }
        let (mono_ms, anchor) = (now.mono_ms, Now { wall_ms, ..now });
        Self { wall_ms, mono_ms, timer_ms: mono_ms, heard_ms: mono_ms, anchor, jumped_ms: None }
    }

    pub(super) fn set(&mut self, now: Now, stalled_ms: u64) {
        let passed_ms = now.mono_ms.saturating_sub(self.mono_ms);
        self.mono_ms += passed_ms;
        self.heard_ms = self.timer_ms;
        self.timer_ms += passed_ms.saturating_sub(stalled_ms);

        let (system_ms, elapsed_ms) =
            (now.wall_ms.min(MAX_WALL_MS), self.mono_ms - self.anchor.mono_ms);
        let expected_ms = (self.anchor.wall_ms + elapsed_ms).min(MAX_WALL_MS);
        if system_ms.abs_diff(expected_ms) <= JUMP_MS {
            self.jumped_ms = None;
            let slowed_ms = expected_ms.saturating_sub(elapsed_ms.div_ceil(16));
            self.wall_ms = self.wall_ms.max(slowed_ms).max(system_ms);
        } else if self.mono_ms < *self.jumped_ms.get_or_insert(self.mono_ms) + PROBATION_MS {
            self.wall_ms = (self.wall_ms + passed_ms).min(MAX_WALL_MS);
            return;
        } else {
            warn_of_jump(expected_ms, system_ms);
            (self.wall_ms, self.jumped_ms) = (system_ms, None);
        }
        if self.wall_ms == system_ms {
            self.anchor = Now { wall_ms: system_ms, mono_ms: self.mono_ms };
        }
    }
}

fn warn_of_jump(from_ms: u64, to_ms: u64) {
    let (from, to) = (timestamp(from_ms), timestamp(to_ms));
    let way = if to_ms < from_ms { "back" } else { "forward" };
    tracing::warn!(%from, %to, "the system's clock has jumped {way}: windows and schedules follow it");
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
        clock.set(Now { wall_ms: 100_600, mono_ms: 1600 }, 0);
        assert_eq!(clock.wall_ms, 101_500);
        clock.set(Now { wall_ms: 131_000, mono_ms: 32_000 }, 0);
        assert_eq!(clock.wall_ms, 131_000);
    }

    #[test]
    fn time_starts_no_earlier_than_the_log_unless_that_is_far_ahead() {
        assert_eq!(Clock::new(Now { wall_ms: 5, mono_ms: 0 }, 900).wall_ms, 900);
        assert_eq!(Clock::new(Now { wall_ms: 5, mono_ms: 0 }, 9000).wall_ms, 5);
    }
}
