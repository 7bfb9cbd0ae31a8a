//! A machine's wall clock, which jumps, and is put right after a while or at the end of a run.

use fastrand::Rng;

/// The true time at the start of a run.
const START_MS: u64 = 1_800_000_000_000;
const DAY_MS: i64 = 86_400_000;

#[derive(Default)]
pub(super) struct WallClock {
    error_ms: i64,
    corrected_at_ms: Option<u64>,
}

impl WallClock {
    /// What it shows `ms` into the run.
    pub(super) fn read(&self, ms: u64) -> u64 {
        (START_MS + ms).strict_add_signed(self.error_ms)
    }

    /// By anything from a second to two days, either way.
    pub(super) fn jump(&mut self, ms: u64, rng: &mut Rng) {
        self.error_ms += rng.i64(-2 * DAY_MS..2 * DAY_MS) >> rng.u8(..18);
        self.corrected_at_ms = (rng.u8(..4) > 0).then(|| ms + rng.u64(..12_000));
    }

    /// Puts it right if the time for that has come, or `at_once`. Says whether it jumped.
    pub(super) fn correct(&mut self, ms: u64, at_once: bool) -> bool {
        let is_due = self.corrected_at_ms.take_if(|at_ms| *at_ms <= ms).is_some();
        (is_due || at_once) && std::mem::take(&mut self.error_ms) != 0
    }
}
