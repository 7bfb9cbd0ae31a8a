//! Runs of the simulation.
//!
//! `HEADRACE_SIM_SEED` replays one seed. `HEADRACE_SIM_CRASHES` goes on from that seed, or from 0,
//! until so many crashes have been survived.

use std::panic::catch_unwind;

use super::probes::CHECKS;
use super::world::{Tally, World};

const QUICK_CRASHES: u64 = 500;
/// A run goes on for up to so many seeds while a probe has not had its chance.
const MAX_SEEDS: usize = 300;

pub(super) fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

fn run(seed: u64) -> Tally {
    catch_unwind(|| World::new(seed).run()).unwrap_or_else(|_| {
        panic!("to replay: HEADRACE_SIM_SEED={seed} cargo test -p headrace-engine --lib simulation")
    })
}

#[test]
fn simulation() {
    let (seed, crashes) = (setting("HEADRACE_SIM_SEED"), setting("HEADRACE_SIM_CRASHES"));
    if let (Some(seed), None) = (seed, crashes) {
        return println!("{:?}", run(seed));
    }
    let (mut tallies, mut left) = (Vec::new(), crashes.unwrap_or(QUICK_CRASHES).max(QUICK_CRASHES));
    let is_made = |tallies: &[Tally], check| {
        tallies.iter().any(|it| it.checks.get(check).is_some_and(|count| *count > 0))
    };
    while left > 0 || (tallies.len() < MAX_SEEDS && !CHECKS.iter().all(|it| is_made(&tallies, it)))
    {
        let tally = run(seed.unwrap_or(0).wrapping_add(tallies.len() as u64));
        left = left.saturating_sub(tally.crashes);
        tallies.push(tally);
    }
    println!("{} seeds", tallies.len());
    let met = |what: &str, count: &dyn Fn(&Tally) -> u64| {
        let total: u64 = tallies.iter().map(count).sum();
        println!("{total} {what}");
        assert!(total > 0, "the runs had no {what}");
    };
    met("crashes", &|it| it.crashes);
    met("power cuts", &|it| it.power_cuts);
    met("crashes in recovery", &|it| it.crashes_in_recovery);
    met("failed syncs", &|it| it.failed_syncs);
    met("starts refused for a flipped bit", &|it| it.flips_refused);
    met("enqueues refused for a full disk", &|it| it.refused_as_full);
    met("snapshots", &|it| it.snapshots);
    met("recycled segments", &|it| it.recycled_segments);
    met("resent requests", &|it| it.resends);
    met("frames with many parts", &|it| it.work_frames);
    met("audits", &|it| it.audits);
    met("requests and replies", &|it| it.messages);
    for check in CHECKS {
        met(check, &|it| it.checks.get(check).copied().unwrap_or(0));
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..3 {
        assert_eq!(run(seed), run(seed));
    }
}
