//! What goes wrong in a run, and how often.

use fastrand::Rng;

use super::disk::SimDisk;
use super::workload::some_rate;
use crate::storage::SyncMode;
use crate::storage::disk::Disk;

/// Chances, for each step of a run unless said otherwise.
#[derive(Debug, Default)]
pub(super) struct Faults {
    pub crash: f64,
    /// That a crash is one of the whole machine.
    pub power_cut: f64,
    /// That a power cut also flips a stored bit.
    pub bit_flip: f64,
    /// That a start is cut short by another crash.
    pub crash_in_recovery: f64,
    /// That a step of the disk fails.
    pub disk_error: f64,
    /// That another program fills the disk, or frees it.
    pub disk_hog: f64,
    pub broken_connection: f64,
    pub client_death: f64,
    pub clock_jump: f64,
    /// That everything stands still, the clients too.
    pub standstill: f64,
    /// That the engine alone is paused for seconds.
    pub pause: f64,
    /// That one sync takes seconds.
    pub slow_sync: f64,
    /// The most time that a step takes.
    pub step_ms: u64,
}

impl Faults {
    pub(super) fn new(rng: &mut Rng, mode: SyncMode) -> Self {
        // The other modes promise nothing once the page cache is lost.
        let lossy = f64::from(mode == SyncMode::Always);
        // Some runs have seconds between crashes, as a stall or a jump of the clock needs.
        let (step_ms, haste) = if rng.u8(..3) == 0 { (15, 0.05) } else { (3, 1.0) };
        Self {
            step_ms,
            crash: (0.001 + rng.f64() * 0.008) * haste,
            power_cut: 0.7 * lossy,
            bit_flip: some_rate(rng, 0.3),
            crash_in_recovery: some_rate(rng, 0.5),
            disk_error: some_rate(rng, 0.02) * lossy * haste,
            disk_hog: some_rate(rng, 0.003),
            broken_connection: some_rate(rng, 0.02),
            client_death: some_rate(rng, 0.002),
            clock_jump: some_rate(rng, 0.002),
            standstill: some_rate(rng, 0.002),
            pause: some_rate(rng, 0.0002) * step_ms as f64 / 3.0,
            slow_sync: some_rate(rng, 0.0002) * step_ms as f64 / 3.0,
        }
    }

    pub(super) fn none() -> Self {
        Self { step_ms: 15, ..Self::default() }
    }
}

/// Mostly seconds, and sometimes nearly as long as a resend is safe.
pub(super) fn standstill_ms(rng: &mut Rng) -> u64 {
    if rng.u8(..4) == 0 { rng.u64(..590_000) } else { rng.u64(..40_000) }
}

/// One stored bit, which a second flip puts right.
pub(super) struct Flip {
    name: String,
    at: usize,
    mask: u8,
}

impl Flip {
    pub(super) fn choose(disk: &SimDisk, rng: &mut Rng) -> Option<Self> {
        let name = rng.choice(disk.list().unwrap())?;
        let at = rng.choice(0..disk.read(&name).unwrap().len())?;
        Some(Self { name, at, mask: 1 << rng.u8(..8) })
    }

    pub(super) fn apply(&self, disk: &SimDisk) {
        let mut state = disk.state();
        state.file(&self.name).unwrap().damage(|bytes| bytes[self.at] ^= self.mask);
    }
}
